"""The stationary state of one closed class, and the chances of ending in each, with bounds in the 1-norm."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from ..._runtime.compilation import kernel
from ..._runtime.failures import OutOfTime
from .assessment import EPS
from .watch import Watch

_LONG_EPS = float(np.finfo(np.longdouble).eps)
_OPERATIONS_PER_LOOK = 2e8  # of an elimination, between two looks at the deadline


def by_elimination(flows: sp.csr_array, watch: Watch) -> tuple[np.ndarray, float]:
    """The method of Grassmann, Taksar and Heyman. It never subtracts, so no spread of the rates harms it.

    The bound holds for the relative error of every single probability too.
    """
    rates = flows.T.toarray(order="C")
    escapes, last = np.zeros(len(rates)), len(rates) - 1
    while last:
        watch.tick()
        stop = max(last - 1 - int(_OPERATIONS_PER_LOOK / last**2), 0)
        _eliminate(rates, escapes, last, stop)
        last = stop
    vector = _substitute(rates, escapes)
    if not np.isfinite(vector).all():  # a product of rates has underflowed
        return np.full(len(vector), 1 / len(vector)), math.inf
    return vector, 4 * len(vector) * EPS


def by_iteration(flows: sp.csr_array, watch: Watch) -> tuple[np.ndarray, float]:
    """A Krylov solution, refined in extended precision.

    With one probability held fixed, a residual r changes the others by at most h . |r| in all, where h
    holds the mean times to reach that state. So these times are solved for too, and verified.
    """
    size, long_flows = flows.shape[0], flows.astype(np.longdouble)
    escapes = np.ones(size, np.longdouble) @ long_flows
    matrix = sp.csr_array(sp.diags_array(escapes.astype(float)) - flows)
    # H + u 1^T is regular, and maps the stationary state to u.
    border = np.full(size, matrix.diagonal().mean() / size)
    solve = _solver(matrix, lambda x: matrix @ x + border * x.sum(), watch)
    vector, last = np.full(size, 1 / size, np.longdouble), math.inf
    for _ in range(8):
        residual = long_flows @ vector - escapes * vector
        norm = float(abs(residual).sum())
        if watch.deadline.expired() or norm > last / 2 or norm <= 10 * _LONG_EPS * float(escapes @ abs(vector)):
            break
        vector, last = vector + norm * solve((residual / norm).astype(float), 1e-7), norm
    vector = np.maximum(vector, 0)
    vector /= vector.sum()
    if watch.deadline.expired():
        return vector.astype(float), math.inf
    terms = np.diff(flows.indptr).max() + np.bincount(flows.indices).max() + 2
    gains, losses = long_flows @ vector, escapes * vector
    residual = abs(gains - losses) + terms * _LONG_EPS * (gains + losses)

    pinned = int(np.argmax(losses))
    transposed = sp.csr_array(matrix.T)
    solve = _solver(transposed, lambda x: transposed @ x + border @ x, watch)
    wanted = np.ones(size)
    wanted[pinned] -= 1 / float(vector[pinned])
    times = solve(wanted, 0.05 / float(np.linalg.norm(wanted))).astype(np.longdouble)
    times -= times[pinned]
    reached = escapes * times - times @ long_flows - terms * _LONG_EPS * 2 * escapes * abs(times).max()
    reached[pinned] = 1
    bound = 2 * float(times @ residual / reached.min()) if reached.min() > 0 else math.inf
    return vector.astype(float), bound + EPS


def absorbed_by_iteration(
    flows: sp.csr_array, transient: np.ndarray, start: np.ndarray, watch: Watch
) -> tuple[np.ndarray, float]:
    """The probability with which each recurrent node is the first one reached. The residual bounds its error."""
    (nodes,) = np.nonzero(transient)
    leaving = flows[:, nodes].astype(np.longdouble)
    escapes = np.ones(flows.shape[0], np.longdouble) @ leaving
    matrix = sp.csr_array(sp.diags_array(escapes) - leaving[nodes])
    rounded = matrix.astype(float)
    solve = _solver(rounded, rounded.dot, watch)
    stays = np.zeros(len(nodes), np.longdouble)
    for _ in range(3):
        stays += solve((start[nodes] - matrix @ stays).astype(float), 1e-8)
    error = abs(start[nodes] - matrix @ stays).sum() + 20 * _LONG_EPS * (escapes @ abs(stays))
    return np.where(transient, 0, start + (leaving @ stays).astype(float)), float(error)


def absorbed_by_elimination(
    flows: sp.csr_array, transient: np.ndarray, start: np.ndarray, watch: Watch
) -> tuple[np.ndarray, float]:
    """The same from a stationary state: each recurrent node leads to a new node, and that to `start`."""
    size, positive = len(start), np.maximum(start, 0)
    onward = flows @ sp.diags_array(transient.astype(float))
    renewed = sp.block_array([[onward, sp.csr_array(positive[:, None])], [sp.csr_array(1.0 * ~transient[None]), None]])
    renewed = sp.csr_array(renewed)
    renewed.eliminate_zeros()
    reached = breadth_first_order(renewed.T, size, return_predecessors=False)
    vector = np.zeros(size + 1)
    vector[reached], bound = by_elimination(renewed[reached][:, reached], watch)
    ends = np.where(transient, 0, vector[:-1])
    return ends * (positive.sum() / ends.sum()), 2 * bound + float((positive - start).sum())


def _solver(
    matrix: sp.csr_array, product: Callable[[np.ndarray], np.ndarray], watch: Watch
) -> Callable[[np.ndarray, float], np.ndarray]:
    """Solves product(x) = b, with Gauss-Seidel sweeps over `matrix` as the preconditioner.

    When the time is up it gives its latest iterate.
    """
    matrix.sort_indices()
    arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data, matrix.diagonal()

    def sweep(vector: np.ndarray) -> np.ndarray:
        watch.tick()
        return _sweep(*arrays, np.ascontiguousarray(vector.ravel(), float))

    operator, preconditioner = (LinearOperator(matrix.shape, f, dtype=float) for f in (product, sweep))

    def solve(wanted: np.ndarray, rtol: float) -> np.ndarray:
        scale = np.linalg.norm(wanted)
        if not scale:
            return wanted
        wanted, rtol = wanted / scale, max(rtol, 1e-13)
        solution = np.zeros_like(wanted)
        options = {"rtol": rtol, "M": preconditioner, "callback": partial(np.copyto, solution)}
        with np.errstate(all="ignore"), suppress(OutOfTime):
            solution[:] = bicgstab(operator, wanted, maxiter=1000, **options)[0]
            miss = np.linalg.norm(product(solution) - wanted)
            if not miss <= 10 * rtol:  # BiCGStab is quick but can break down
                guess = solution.copy() if miss < 1 else None
                solution[:] = gcrotmk(operator, wanted, guess, maxiter=200, m=20, k=10, **options)[0]
        return scale * np.nan_to_num(solution)

    return solve


@kernel
def _sweep(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, diagonal: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """One Gauss-Seidel sweep up and one down, from zero."""
    result = np.zeros_like(vector)
    for step in range(2 * len(vector)):
        row = step if step < len(vector) else 2 * len(vector) - 1 - step
        total = vector[row]
        for i in range(indptr[row], indptr[row + 1]):
            total -= data[i] * result[indices[i]]
        result[row] += total / diagonal[row]
    return result


@kernel(error_model="numpy")
def _eliminate(rates: np.ndarray, escapes: np.ndarray, first: int, stop: int) -> None:
    """Take the states from `first` down to above `stop` out of the rates (source, target), and note their escapes."""
    for last in range(first, stop, -1):
        escapes[last] = rates[last, :last].sum()
        onward = rates[last, :last] / escapes[last]
        for i in range(last):
            rate, row = rates[i, last], rates[i]
            if rate:
                for j in range(last):
                    row[j] += rate * onward[j]


@kernel(error_model="numpy")
def _substitute(rates: np.ndarray, escapes: np.ndarray) -> np.ndarray:
    vector = np.ones(len(rates))
    for last in range(1, len(rates)):
        vector[last] = (vector[:last] * rates[:last, last]).sum() / escapes[last]
        if vector[last] > 1:
            vector[: last + 1] /= vector[last]
    return vector / vector.sum()
