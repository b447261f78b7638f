"""The step at one site: a stretch of time evolution of a block of vectors, in a small Krylov space.

Nothing is variational for a generator, and a Ritz vector of so short a recurrence may drift between slow
modes. The exponential does not: it damps each mode by the real part of its level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._tensors import contraction
from ..._tensors.blas import kernel
from ..._tensors.contraction import Plan
from ..._tensors.lapack import orthonormalise

_REACH = 2  # the time of a step for each Krylov vector, in units of the fastest level that it meets


class Local(NamedTuple):
    """The operator at one site, plus the projector on each row of `lifted`."""

    plan: Plan
    lifted: np.ndarray


@kernel
def image(local: Local, vectors: np.ndarray) -> np.ndarray:
    result = np.zeros(vectors.shape, vectors.dtype)
    contraction.act(local.plan, vectors, result)
    _add(result, 1.0, overlaps(vectors, local.lifted), local.lifted)
    return result


@kernel
def overlaps(kets: np.ndarray, bras: np.ndarray) -> np.ndarray:
    """(ket, bra): the inner products of rows."""
    result = np.empty((len(kets), len(bras)), kets.dtype)
    for i in range(len(kets)):
        for j in range(len(bras)):
            result[i, j] = np.vdot(bras[j], kets[i])
    return result


@kernel
def _add(rows: np.ndarray, sign: float, coefficients: np.ndarray, others: np.ndarray) -> None:
    for i in range(len(rows)):
        row = rows[i]
        for j in range(len(others)):
            factor, other = sign * coefficients[i, j], others[j]
            for at in range(len(row)):
                row[at] += factor * other[at]


@kernel
def relax(local: Local, vectors: np.ndarray, depth: int, negligible: float) -> tuple[np.ndarray, float, float]:
    """Move the span of `vectors` towards the slowest invariant subspace.

    With X orthonormal, S = <X|H|X> and the residual R = H X - X S, the correction solves dD/dt = -A D - R,
    where A D = (1 - X X*)(H D - D S). Measuring each vector against its own level makes an exact
    subspace a fixed point, however short the recurrence. Returns orthonormal rows, the squared norm of
    the correction, and the time t, which is as long as `depth` Krylov vectors can resolve.
    """
    x = orthonormalise(vectors)
    fresh = image(local, x)
    levels = overlaps(fresh, x)
    _add(fresh, -1.0, levels, x)
    basis, small = np.empty((depth + 1, x.size), x.dtype), np.zeros((depth + 1, depth + 1), x.dtype)
    n, fastest = 0, negligible
    # Column 0 of `small` is the residual's norm; the rest is Arnoldi's matrix of A, shifted by one.
    while True:
        flat = fresh.reshape(1, x.size)
        own = overlaps(flat, basis[:n])
        _add(flat, -1.0, own, basis[:n])
        length, total = np.sqrt(overlaps(flat, flat)[0, 0].real), 0.0
        for i in range(n):
            small[i + 1, n] = own[0, i]
            total += abs(own[0, i])
        fastest = max(fastest, total + length) if n else fastest
        if n == depth or length <= (1e-7 * fastest if n else negligible):
            break
        small[n + 1, n] = length
        for i in range(x.size):
            basis[n, i] = flat[0, i] * (1 / length)
        direction, n = basis[n].reshape(x.shape), n + 1
        fresh = image(local, direction)
        _add(fresh, -1.0, levels, direction)
        _add(fresh, -1.0, overlaps(fresh, x), x)
    if n == 0:
        return x, 0.0, 0.0
    weights, time = _evolved(small, n + 1, _REACH * depth / fastest, _REACH * depth)
    _add(x.reshape(1, x.size), 1.0, weights.reshape(1, n + 1)[:, 1:].copy(), basis[:n])
    change = 0.0
    for i in range(1, n + 1):
        change += abs(weights[i]) ** 2
    return orthonormalise(x), change, time


@kernel
def _evolved(matrix: np.ndarray, n: int, time: float, steps: int) -> tuple[np.ndarray, float]:
    """The first column of exp(-t matrix), by Taylor steps, and t. It stops early if the correction outgrows 1."""
    vector, term, spare = np.zeros(n, matrix.dtype), np.zeros(n, matrix.dtype), np.zeros(n, matrix.dtype)
    vector[0] = 1
    for step in range(steps):
        for i in range(n):
            term[i] = vector[i]
        for order in range(1, 9):
            for i in range(n):
                spare[i] = 0
                for j in range(max(i - 1, 0), n):
                    spare[i] -= matrix[i, j] * term[j] * (time / steps / order)
                vector[i] += spare[i]
            term, spare = spare, term
        size = 0.0
        for i in range(1, n):
            size += abs(vector[i]) ** 2
        if size > 1:
            return vector, time * (step + 1) / steps
    return vector, time
