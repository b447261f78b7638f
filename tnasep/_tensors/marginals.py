"""Contractions of a matrix product with sums over letters. A bond vector lists its labels' entries in a row."""

from __future__ import annotations

import numpy as np

from .._runtime.compilation import kernel
from .blocks import FAR, LETTER, NEAR, OFFSET, Tensor, edge_at
from .kernels.blas import PLAIN, gemm


@kernel
def places(bond: np.ndarray) -> np.ndarray:
    """Where each label begins in a bond vector, and where the last ends."""
    result = np.zeros(bond.shape[1] + 1, np.int64)
    for j in range(bond.shape[1]):
        result[j + 1] = result[j] + bond[1, j]
    return result


@kernel
def push(rows: np.ndarray, tensor: Tensor) -> np.ndarray:
    """Bond vectors (row, near index) carried to the far bond, summed over the letter."""
    layout = tensor.layout
    near, far = places(layout.near), places(layout.far)
    result = np.zeros((len(rows), far[-1]), rows.dtype)
    for e in range(len(layout.edges) if len(rows) else 0):
        i, j = layout.edges[e, NEAR], layout.edges[e, FAR]
        k, n = layout.near[1, i], layout.far[1, j]
        offsets, strides = (near[i], layout.edges[e, OFFSET], far[j]), (near[-1], n, far[-1])
        gemm(PLAIN, PLAIN, (len(rows), n, k), (1.0, 1.0), (rows, tensor.data[0], result), offsets, strides)
    return result


@kernel
def push_apart(vector: np.ndarray, tensor: Tensor, targets: np.ndarray, count: int) -> np.ndarray:
    """One bond vector carried to the far bond, where each edge adds to the row `targets[edge]`, or to none if -1."""
    layout = tensor.layout
    near, far = places(layout.near), places(layout.far)
    result = np.zeros((count, far[-1]), vector.dtype)
    for e in range(len(layout.edges)):
        if targets[e] >= 0:
            i, j = layout.edges[e, NEAR], layout.edges[e, FAR]
            n, start = layout.far[1, j], layout.edges[e, OFFSET]
            for row in range(layout.near[1, i]):
                for column in range(n):
                    result[targets[e], far[j] + column] += (
                        vector[near[i] + row] * tensor.data[0, start + row * n + column]
                    )
    return result


@kernel
def pull(tensor: Tensor, vector: np.ndarray) -> np.ndarray:
    """A vector on the far bond carried back to the near bond, summed over the letter."""
    layout = tensor.layout
    near, far = places(layout.near), places(layout.far)
    result = np.zeros(near[-1], vector.dtype)
    for e in range(len(layout.edges)):
        i, j = layout.edges[e, NEAR], layout.edges[e, FAR]
        n, start = layout.far[1, j], layout.edges[e, OFFSET]
        for row in range(layout.near[1, i]):
            for column in range(n):
                result[near[i] + row] += tensor.data[0, start + row * n + column] * vector[far[j] + column]
    return result


@kernel
def edge_sums(rows: np.ndarray, tensor: Tensor, vector: np.ndarray) -> np.ndarray:
    """(row, edge): the row on the near bond, times the edge's block, times the vector on the far bond."""
    layout = tensor.layout
    near, far = places(layout.near), places(layout.far)
    result = np.zeros((len(rows), len(layout.edges)), vector.dtype)
    for e in range(len(layout.edges)):
        i, j = layout.edges[e, NEAR], layout.edges[e, FAR]
        n, start = layout.far[1, j], layout.edges[e, OFFSET]
        for row in range(layout.near[1, i]):
            total = vector.dtype.type(0)
            for column in range(n):
                total += tensor.data[0, start + row * n + column] * vector[far[j] + column]
            for t in range(len(rows)):
                result[t, e] += rows[t, near[i] + row] * total
    return result


@kernel
def follow(rows: np.ndarray, at: np.ndarray, tensor: Tensor, letters: np.ndarray) -> np.ndarray:
    """Row t is a vector within the near label `at[t]`. Carry it along `letters[t]`, and update `at`; -1 is lost."""
    layout = tensor.layout
    width = 1
    for size in layout.far[1]:
        width = max(width, size)
    result = np.zeros((len(rows), width), rows.dtype)
    for t in range(len(rows)):
        e = edge_at(layout.edges, layout.first, at[t], letters[t])
        if e >= 0:
            n, start = layout.far[1, layout.edges[e, FAR]], layout.edges[e, OFFSET]
            for row in range(layout.near[1, at[t]]):
                for column in range(n):
                    result[t, column] += rows[t, row] * tensor.data[0, start + row * n + column]
        at[t] = layout.edges[e, FAR] if e >= 0 else -1
    return result


@kernel
def draw(rows: np.ndarray, at: np.ndarray, tensor: Tensor, vector: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """For rows as in `follow`, a letter drawn by its weight, if positive, with `vector` on the far bond."""
    layout = tensor.layout
    far = places(layout.far)
    letters, weights = np.empty(len(rows), np.int64), np.empty(len(layout.edges))
    for t in range(len(rows)):
        total, best = 0.0, layout.first[at[t]]
        for e in range(layout.first[at[t]], layout.first[at[t] + 1]):
            j, start, weight = layout.edges[e, FAR], layout.edges[e, OFFSET], 0.0
            n = layout.far[1, j]
            for row in range(layout.near[1, at[t]]):
                for column in range(n):
                    weight += rows[t, row] * tensor.data[0, start + row * n + column] * vector[far[j] + column]
            weights[e] = weight
            total += max(weight, 0.0)
            best = e if weight > weights[best] else best
        left = uniform[t] * total
        for e in range(layout.first[at[t]], layout.first[at[t] + 1]):
            left -= max(weights[e], 0.0)
            if left < 0:
                best = e
                break
        letters[t] = layout.edges[best, LETTER]
    return letters
