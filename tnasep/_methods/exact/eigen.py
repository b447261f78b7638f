"""The slowest levels of one irreducible block, with errors that include their conditioning.

A generator is often far from normal only because its vectors span many orders of magnitude. A diagonal
change of basis then cures it: exactly under detailed balance, and otherwise from a first solution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

from ..._runtime.failures import ConvergenceError, OutOfTime
from ..._runtime.settings import Settings
from . import budget
from .krylov import Damping, slow_subspace
from .watch import Watch

EPS = float(np.finfo(float).eps)
_DENSE_BYTES = 160  # for each entry of a matrix whose whole spectrum is found and assessed


class Modes(NamedTuple):
    """Levels by rising real part. The true vectors are the columns of `right` times exp(scales), and `left` over it."""

    values: np.ndarray
    errors: np.ndarray
    right: np.ndarray
    left: np.ndarray  # with left[:, i] @ right[:, j] = delta_ij
    scales: np.ndarray


def slowest(matrix: sp.csr_array, k: int | None, ceiling: float, settings: Settings, watch: Watch) -> Modes:
    """At least the k slowest levels (all, for None) and their ties. Those with Re E above `ceiling` may be missing."""
    size = matrix.shape[0]
    scales = _balancing_scales(matrix)
    dense = budget.is_dense(size, k)
    tol = min(max(1e-5 * settings.tol, 1e-15), 1e-10)
    best, best_miss = None, math.inf
    for _ in range(5):
        scaled = _rescaled(matrix, scales)
        try:
            modes = _solved(matrix, scaled, None if dense else k, ceiling, tol, settings.seed, watch)
        except OutOfTime:
            if best is None:
                raise
            break
        except ConvergenceError:
            if best is not None:
                break
            if dense or size > min(budget.MOST_DENSE, math.sqrt(settings.memory_limit / _DENSE_BYTES)):
                raise
            dense = True
            continue
        count = _n_wanted(modes.values, modes.errors, k, ceiling)
        modes = Modes._make([*(np.ascontiguousarray(part[..., :count]) for part in modes[:4]), scales])
        # A level within rounding of 0 is a stationary one, or beyond help.
        allowed = np.maximum(settings.tol * abs(modes.values.real) + settings.atol, 100 * EPS * _norm(matrix))
        allowed[abs(modes.values) <= modes.errors] = allowed.max(initial=0.0)
        misses = modes.errors / allowed
        miss = misses.max(initial=0.0)
        stalled = best is not None and miss > best_miss / 2 and miss < 1e4
        if best is None or miss < best_miss:
            best, best_miss = modes, miss
        if miss <= 0.5 or stalled:
            break
        poor = misses > 0.5
        scales = scales + np.log(_envelope(modes.right[:, poor]) / _envelope(modes.left[:, poor])) / 2
        tol = 1e-15
    assert best is not None
    return best


def _n_wanted(values: np.ndarray, errors: np.ndarray, k: int | None, ceiling: float) -> int:
    """How many of the sorted levels could be among the k slowest and below the ceiling."""
    edge = ceiling if k is None or len(values) < k else min(values[k - 1].real, ceiling)
    slack = np.minimum(errors, 1e-3 * abs(edge)) + 1e-9 * abs(edge)
    return int(np.flatnonzero(values.real - 3 * slack <= edge).max(initial=-1)) + 1


def _envelope(vectors: np.ndarray) -> np.ndarray:
    shapes = abs(vectors) / np.maximum(abs(vectors).max(axis=0), 1e-300)
    return shapes.max(axis=1) + 1e-14


def _norm(matrix: sp.csr_array) -> float:
    sizes = abs(matrix)
    return math.sqrt(sizes.sum(axis=0).max()) * math.sqrt(sizes.sum(axis=1).max())


def _is_hermitian(matrix: sp.csr_array) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= 1e-12 * abs(matrix).max())


def _rescaled(matrix: sp.csr_array, scales: np.ndarray) -> sp.csr_array:
    if not scales.any():
        return matrix
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    data = matrix.data * np.exp(np.minimum(scales[matrix.indices] - scales[rows], 300))
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def _balancing_scales(matrix: sp.csr_array) -> np.ndarray:
    """Half the logarithm of the weights of detailed balance, or zeros if there is no such balance."""
    sizes, scales = abs(matrix), np.zeros(matrix.shape[0])
    if len(scales) < 2 or ((sizes > 0) != (sizes.T > 0)).nnz:
        return scales
    order, parents = breadth_first_order(sizes, 0)
    nodes = order[1:]
    if len(nodes):
        scales[nodes] = np.log(sizes[nodes, parents[nodes]] / sizes[parents[nodes], nodes]) / 2
    # Sum along the paths of the search tree, doubling the stride each time.
    parents = np.maximum(parents, 0)
    while parents.any():
        scales, parents = scales + scales[parents], parents[parents]
    return scales if _is_hermitian(_rescaled(matrix, scales)) else 0 * scales


def _solved(
    original: sp.csr_array,
    matrix: sp.csr_array,
    k: int | None,
    ceiling: float,
    tol: float,
    seed: int,
    watch: Watch,
) -> Modes:
    """Levels of `matrix`, which is similar to `original`: all of them densely if k is None."""
    hermitian = _is_hermitian(matrix)
    if k is None:
        watch.afford(budget.dense_spectrum_seconds(matrix.shape[0]), "the whole spectrum of a block")
        if hermitian:
            values, right = np.linalg.eigh(matrix.toarray())
            left = right.conj()
        else:
            values, left, right = scipy.linalg.eig(matrix.toarray(), left=True)
            left = left.conj()
        return _assessed(matrix, values.astype(complex), right, values, left)
    rng = np.random.default_rng(seed)
    reach = min(_reach(original), _reach(matrix))
    basis = slow_subspace(Damping(matrix, reach, watch), k, tol, ceiling, rng)
    values, right = _ritz(matrix, basis, hermitian)
    if hermitian or not len(values):
        return _assessed(matrix, values, right, values, right.conj())
    count = _n_wanted(values, 1e-6 * abs(values), k, ceiling)
    values, right, transposed = values[:count], right[:, :count], sp.csr_array(matrix.T)
    basis = slow_subspace(Damping(transposed, reach, watch), count, tol, math.inf, rng) if count else basis[:, :0]
    return _assessed(matrix, values, right, *_ritz(transposed, basis, False))


def _reach(matrix: sp.csr_array) -> float:
    """A bound on the spectral radius of |d - H|, where d is the largest diagonal entry."""
    sizes = abs(matrix - sp.diags_array(np.full(matrix.shape[0], matrix.diagonal().real.max())))
    guess, bound = np.ones(matrix.shape[0]), math.inf
    for _ in range(60):  # every positive vector gives a bound (Collatz and Wielandt)
        image = guess @ sizes
        bound = min(bound, (image / guess).max())
        guess = guess + image / bound
    return bound


def _ritz(matrix: sp.csr_array, basis: np.ndarray, hermitian: bool) -> tuple[np.ndarray, np.ndarray]:
    small = basis.conj().T @ (matrix @ basis)
    values, vectors = np.linalg.eigh(small) if hermitian else np.linalg.eig(small)
    order = np.argsort(values.real)
    return values[order].astype(complex), basis @ vectors[:, order]


def _clusters(points: np.ndarray, errors: np.ndarray, norm: float) -> np.ndarray:
    """A label for each level, shared by those that are too close for their errors to tell them apart."""
    pairs = KDTree(points).query_pairs(1e-10 * norm, output_type="ndarray")
    pairs = pairs[np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) <= 100 * errors[pairs].sum(axis=1)]
    return connected_components(sp.coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2), directed=False)[1]


def _assessed(
    matrix: sp.csr_array, values: np.ndarray, right: np.ndarray, left_values: np.ndarray, left: np.ndarray
) -> Modes:
    """Pair the unit left and right vectors, and find the errors: residual times condition number.

    The vectors of a degenerate level are arbitrary within its space, so such a level is judged as a whole.
    """
    norm, none = _norm(matrix), np.zeros(0)
    if not len(values):
        return Modes(values, none, right, right, none)
    points = np.column_stack([values.real, values.imag])
    left_tree = KDTree(np.column_stack([left_values.real, left_values.imag]))
    distances, nearest = left_tree.query(points)
    right, duals = right.astype(complex), left[:, nearest].astype(complex)

    overlaps = np.einsum("ij,ij->j", duals, right)
    overlaps[abs(overlaps) < 1e-100] = 1e-100
    duals /= overlaps
    residuals = matrix @ right - right * values
    corrections = np.einsum("ij,ij->j", duals, residuals)
    # Twice the first-order estimate, since near a defective level that is short by the size of the Jordan block.
    errors = 2 * (np.linalg.norm(residuals, axis=0) + 2 * EPS * norm) / abs(overlaps)
    labels = _clusters(points, errors, norm)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        (members,) = np.nonzero(labels == label)
        partners = np.unique(np.concatenate(left_tree.query_ball_point(points[members], 2e-10 * norm))).astype(int)
        corrections[members] = 0
        errors[members] = errors[members].max()
        if len(partners) < len(members):
            continue
        ours, theirs = np.linalg.qr(right[:, members])[0], np.linalg.qr(left[:, partners])[0]
        overlap, mean = theirs.T @ ours, values[members].mean()
        residual = max(np.linalg.norm(matrix @ ours - mean * ours), np.linalg.norm(matrix.T @ theirs - mean * theirs))
        cosine = max(np.linalg.svd(overlap, compute_uv=False)[-1], 1e-100)
        error = 2 * (residual + 2 * EPS * norm) / cosine + abs(values[members] - mean).max()
        if error < 1e-6 * norm:
            right[:, members], duals[:, members] = ours, theirs @ np.linalg.pinv(overlap).T
        errors[members] = min(error, errors[members].max()) if error >= 1e-6 * norm else error
    errors = np.minimum(np.maximum(errors, distances), 2 * norm)
    values = values + np.where(errors < 1e-6 * norm, corrections, 0)
    if not np.iscomplexobj(matrix):
        values = np.where(points[:, 1] == 0, values.real, values)
    order = np.argsort(values.real, kind="stable")
    return Modes(values[order], errors[order], right[:, order], duals[:, order], none)
