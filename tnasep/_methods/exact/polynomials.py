"""Poisson sums of the powers of a sparse matrix, which stand for its exponential."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln, pdtrc, xlogy

from ..._runtime.compilation import kernel


@lru_cache(maxsize=64)
def poisson_weights(mean: float, tail: float) -> np.ndarray:
    """The chances of 0, 1, ... events, up to where the rest is below `tail`. They are scaled to sum 1."""
    events = np.arange(int(mean + 12 * math.sqrt(mean)) + 30)
    # One event is always kept: for a tiny mean it carries all that happens.
    events = events[: max(int(np.argmax(pdtrc(events, mean) < tail)), 1) + 1]
    weights = np.exp(xlogy(events, mean) - mean - gammaln(events + 1))
    return weights / weights.sum()


def polynomial(matrix: sp.csr_array, weights: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The sum of weights[j] matrix^j vector."""
    # Unsigned indices spare the compiled loop its test for negative ones.
    indptr, indices = (part.astype(np.int32, copy=False).view(np.uint32) for part in (matrix.indptr, matrix.indices))
    return _horner(indptr, indices, matrix.data, weights, np.ascontiguousarray(vector.ravel(), matrix.dtype))


@kernel(fastmath={"contract"})
def _horner(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, weights: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    old, new = weights[-1] * vector, np.empty_like(vector)
    for j in range(len(weights) - 2, -1, -1):
        for row in range(len(vector)):
            total = weights[j] * vector[row]
            for i in range(indptr[row], indptr[row + 1]):
                total += data[i] * old[indices[i]]
            new[row] = total
        old, new = new, old
    return old
