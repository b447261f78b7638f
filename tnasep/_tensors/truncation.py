"""Orthonormal bases for the far bond of a tensor: exact, truncated or enlarged."""

from __future__ import annotations

import numpy as np

from .._runtime.compilation import kernel
from .automaton import Rule
from .blocks import Layout, Tensor, bond_of, find, layout_of, sorting
from .kernels.blas import ADJOINT, PLAIN, gemm
from .kernels.lapack import orthonormalise, singular_directions


@kernel
def gathered(rule: Rule, near: np.ndarray, labels: np.ndarray, sizes: np.ndarray, columns: list[np.ndarray]) -> Tensor:
    """The tensor whose matrix for each far label has as columns the first rows of `columns`."""
    layout = layout_of(rule, near, bond_of(labels, sizes))
    data, at = np.empty((1, layout.starts[-1]), columns[0].dtype), 0
    for j in range(len(labels)):
        vectors = columns[j]
        for row in range(vectors.shape[1]):
            for i in range(sizes[j]):
                data[0, at] = vectors[i, row]
                at += 1
    return Tensor(layout, data)


@kernel
def columns_of(layout: Layout, data: np.ndarray, j: int, spare: int) -> np.ndarray:
    """(column, row): the matrices of far label j of all the vectors, side by side, and `spare` zero columns."""
    n, start = layout.far[1, j], layout.starts[j]
    rows = (layout.starts[j + 1] - start) // n
    result = np.zeros((len(data) * n + spare, rows), data.dtype)
    for v in range(len(data)):
        for row in range(rows):
            for i in range(n):
                result[v * n + i, row] = data[v, start + row * n + i]
    return result


@kernel
def choose(weights: list[np.ndarray], budget: float, most: int) -> tuple[np.ndarray, float]:
    """How many of each label's falling weights to keep, and the weight lost.

    The smallest go while their sum stays within `budget`, or while over `most` are left.
    """
    n = 0
    for listed in weights:
        n += len(listed)
    flat, owner, sizes, n = np.empty(n), np.empty(n, np.int64), np.empty(len(weights), np.int64), 0
    for j in range(len(weights)):
        sizes[j] = len(weights[j])
        for weight in weights[j]:
            flat[n], owner[n] = weight, j
            n += 1
    lost = 0.0
    for i in sorting(flat):
        if n <= most and lost + flat[i] > budget:
            break
        lost, n = lost + flat[i], n - 1
        sizes[owner[i]] -= 1
    return sizes, lost


@kernel
def orthonormal(centre: Tensor, rule: Rule) -> Tensor:
    """A basis that holds the centre exactly."""
    layout = centre.layout
    columns = []
    sizes = np.zeros(layout.far.shape[1], np.int64)
    for j in range(len(sizes)):
        columns.append(orthonormalise(columns_of(layout, centre.data, j, np.int64(0))))
        sizes[j] = len(columns[j])
    return gathered(rule, layout.near, layout.far[0], sizes, columns)


@kernel
def truncated(centre: Tensor, rule: Rule, cutoff: float, max_bond: int) -> tuple[Tensor, float]:
    """The least basis that loses at most the share `cutoff` of the centre's weight, and the share lost."""
    layout, total = centre.layout, 0.0
    columns = []
    weights = []
    for j in range(layout.far.shape[1]):
        vectors, own = singular_directions(columns_of(layout, centre.data, j, np.int64(0)), cutoff)
        columns.append(vectors)
        weights.append(own)
        for weight in own:
            total += weight
    sizes, lost = choose(weights, max(cutoff, 1e-31) * total, max_bond)
    for j in range(len(sizes)):
        columns[j] = orthonormalise(columns[j][: sizes[j]])
    return gathered(rule, layout.near, layout.far[0], sizes, columns), lost / max(total, 1e-300)


@kernel
def enlarged(basis: Tensor, samples: Tensor, rule: Rule, floor: float, most: int) -> tuple[Tensor, float]:
    """`basis` with up to `most` of the strongest directions of `samples` that it lacks, none weaker than `floor`.

    Also the weight of those that found no room. The labels of `samples` include those of `basis`.
    """
    labels = samples.layout.far[0]
    columns = []
    weights = []
    known = np.zeros(len(labels), np.int64)
    for j in range(len(labels)):
        fresh = columns_of(samples.layout, samples.data, j, np.int64(0))
        own = find(basis.layout.far[0], labels[j])
        old = columns_of(basis.layout, basis.data, own, len(fresh)) if own >= 0 else fresh.copy()
        known[j], count = len(old) - len(fresh), len(fresh)
        fresh = fresh[: len(fresh) * (known[j] < fresh.shape[1])]
        _remove(fresh, old, known[j])
        if not np.vdot(fresh.ravel(), fresh.ravel()).real > floor * count:
            fresh = fresh[:0]
        fresh, strength = singular_directions(fresh, 1.0)
        n, least = 0, max(floor * count, 1e-12 * strength[0]) if len(strength) else 0.0
        while n < min(len(strength), fresh.shape[1] - known[j]) and strength[n] > least:
            strength[n] /= count
            n += 1
        # A weak direction is not orthogonal enough after one removal.
        fresh = fresh[:n]
        _remove(fresh, old, known[j])
        fresh = orthonormalise(fresh)
        for i in range(n):
            for row in range(fresh.shape[1]):
                old[known[j] + i, row] = fresh[i, row]
        columns.append(old)
        weights.append(strength[:n])
    sizes, refused = choose(weights, 0.0, most)
    for j in range(len(labels)):
        sizes[j] += known[j]
    return gathered(rule, basis.layout.near, labels, sizes, columns), refused


@kernel
def _remove(vectors: np.ndarray, basis: np.ndarray, count: int) -> None:
    """Take from each row of `vectors` its part along the first `count` rows of `basis`."""
    n, rows = vectors.shape
    if count and n:
        overlaps = np.empty((n, count), vectors.dtype)
        gemm(PLAIN, ADJOINT, (n, count, rows), (1.0, 0.0), (vectors, basis, overlaps), (0, 0, 0), (rows, rows, count))
        gemm(PLAIN, PLAIN, (n, rows, count), (-1.0, 1.0), (overlaps, basis, vectors), (0, 0, 0), (count, rows, rows))
