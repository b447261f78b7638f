"""Block-sparse site tensors, and the matrices that pass between them.

A tensor points along a sweep, from its *near* bond to its *far* bond. It has one dense block
(near index, far index) for each *edge*: a near label, a letter, and the far label that they lead to.
The blocks of one far label lie one under the other, so that they form the matrix that a sweep factorises.

A bond is an array (2, labels): the sorted labels, and the size of each.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel
from .automaton import Rule, advance
from .kernels.blas import ADJOINT, PLAIN, TRANSPOSED, gemm, lean_kernel

NEAR, LETTER, FAR, OFFSET = range(4)


class Layout(NamedTuple):
    near: np.ndarray
    far: np.ndarray
    edges: np.ndarray  # (edge, column): near and far as indices into the bonds, the letter, the block's offset
    first: np.ndarray  # (near labels + 1,): where each near label's edges begin
    starts: np.ndarray  # (far labels + 1,): the offset of each far label's matrix


class Tensor(NamedTuple):
    layout: Layout
    data: np.ndarray  # (vector, offset). Only the centre of a sweep holds more than one vector.


class Carry(NamedTuple):
    """For each label of the bond `new`, a matrix (new index, old index) that rewrites the bond `old`."""

    new: np.ndarray
    old: np.ndarray
    starts: np.ndarray
    data: np.ndarray  # (vector, offset)


def end_bond(label: int, size: int = 1) -> np.ndarray:
    return np.array([[label], [size]], np.int64)


@lean_kernel
def find(values: np.ndarray, value: int) -> int:
    """The index of `value` among sorted values, or -1."""
    i = first_at_least(values, value)
    return i if i < len(values) and values[i] == value else -1


@lean_kernel
def first_at_least(values: np.ndarray, value: int) -> int:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def sorting(values: np.ndarray) -> np.ndarray:
    """The indices that sort the values. A short merge sort, since numba's own takes seconds to compile."""
    n = len(values)
    order, spare, width = np.empty(n, np.int64), np.empty(n, np.int64), 1
    for i in range(n):
        order[i] = i
    while width < n:
        for start in range(0, n, 2 * width):
            middle, end = min(start + width, n), min(start + 2 * width, n)
            i, j = start, middle
            for out in range(start, end):
                if j == end or (i < middle and values[order[i]] <= values[order[j]]):
                    spare[out], i = order[i], i + 1
                else:
                    spare[out], j = order[j], j + 1
        order, spare, width = spare, order, 2 * width
    return order


@kernel
def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct values, and the index of each value among them."""
    kept, where, n = np.empty(len(values), np.int64), np.empty(len(values), np.int64), 0
    for i in sorting(values):
        if n == 0 or kept[n - 1] != values[i]:
            kept[n], n = values[i], n + 1
        where[i] = n - 1
    return kept[:n], where


@kernel
def bond_of(labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The bond of those labels whose size is not 0."""
    n = 0
    for size in sizes:
        n += size > 0
    bond, n = np.empty((2, n), np.int64), 0
    for i in range(len(labels)):
        if sizes[i] > 0:
            bond[0, n], bond[1, n] = labels[i], sizes[i]
            n += 1
    return bond


@kernel
def layout_of(rule: Rule, near: np.ndarray, far: np.ndarray) -> Layout:
    """Every edge between the labels of two bonds."""
    links, most = len(rule.first) - 1, 0
    for label in near[0]:
        most += rule.first[label % links + 1] - rule.first[label % links]
    edges, n = np.empty((most, 4), np.int64), 0
    first, starts = np.zeros(near.shape[1] + 1, np.int64), np.zeros(far.shape[1] + 1, np.int64)
    far_labels = far[0]
    for i in range(near.shape[1]):
        link = near[0, i] % links
        for place in range(rule.first[link], rule.first[link + 1]):
            j = find(far_labels, advance(rule, near[0, i], rule.letters[place]))
            if j >= 0:
                edges[n, NEAR], edges[n, LETTER], edges[n, FAR] = i, rule.letters[place], j
                edges[n, OFFSET] = starts[j + 1]
                starts[j + 1] += near[1, i] * far[1, j]
                n += 1
        first[i + 1] = n
    for j in range(far.shape[1]):
        starts[j + 1] += starts[j]
    for e in range(n):
        edges[e, OFFSET] += starts[edges[e, FAR]]
    return Layout(near, far, edges[:n], first, starts)


@lean_kernel
def edge_at(edges: np.ndarray, first: np.ndarray, near: int, letter: int) -> int:
    """The edge with this near index and letter, or -1."""
    if near >= 0:
        for e in range(first[near], first[near + 1]):
            if edges[e, LETTER] == letter:
                return e
    return -1


@kernel
def project(basis: Tensor, centre: Tensor) -> Carry:
    """The coefficients of `centre` in an orthonormal `basis` that has the same near bond."""
    new, old = basis.layout.far, centre.layout.far
    starts = np.zeros(new.shape[1] + 1, np.int64)
    for j in range(new.shape[1]):
        own = find(old[0], new[0, j])
        starts[j + 1] = starts[j] + (new[1, j] * old[1, own] if own >= 0 else 0)
    data = np.empty((len(centre.data), starts[-1]), centre.data.dtype)
    for j in range(new.shape[1]):
        own = find(old[0], new[0, j])
        if own >= 0:
            m, n = new[1, j], old[1, own]
            rows = (basis.layout.starts[j + 1] - basis.layout.starts[j]) // m
            for v in range(len(data)):
                offsets = (basis.layout.starts[j], centre.layout.starts[own], starts[j])
                arrays = (basis.data[0], centre.data[v], data[v])
                gemm(ADJOINT, PLAIN, (m, n, rows), (1.0, 0.0), arrays, offsets, (m, n, n))
    return Carry(new, old, starts, data)


@kernel
def absorb(carry: Carry, tensor: Tensor, rule: Rule) -> Tensor:
    """The next centre: `carry` times a tensor that points the other way, and so is turned round."""
    old = tensor.layout
    layout = layout_of(rule, carry.new, old.near)
    data = np.zeros((len(carry.data), layout.starts[-1]), carry.data.dtype)
    for e in range(len(layout.edges)):
        near, far = layout.edges[e, NEAR], layout.edges[e, FAR]
        source = edge_at(old.edges, old.first, far, layout.edges[e, LETTER])
        if source >= 0 and carry.starts[near + 1] > carry.starts[near]:
            m, n, k = layout.near[1, near], layout.far[1, far], old.far[1, old.edges[source, FAR]]
            offsets = (carry.starts[near], old.edges[source, OFFSET], layout.edges[e, OFFSET])
            for v in range(len(data)):
                arrays = (carry.data[v], tensor.data[0], data[v])
                gemm(PLAIN, TRANSPOSED, (m, n, k), (1.0, 0.0), arrays, offsets, (k, k, n))
    return Tensor(layout, data)


@kernel
def turned(tensor: Tensor, rule: Rule, mirror: int) -> Tensor:
    """The tensor pointing the other way. If `mirror` is not negative, each label becomes `mirror` - label."""
    old = tensor.layout
    near, far = (old.far, old.near) if mirror < 0 else (_mirrored(old.far, mirror), _mirrored(old.near, mirror))
    layout = layout_of(rule, near, far)
    data = np.empty((1, layout.starts[-1]), tensor.data.dtype)
    for e in range(len(layout.edges)):
        j = layout.edges[e, FAR]
        source = edge_at(old.edges, old.first, j if mirror < 0 else far.shape[1] - 1 - j, layout.edges[e, LETTER])
        m, n = near[1, layout.edges[e, NEAR]], far[1, j]
        for row in range(m):
            for column in range(n):
                value = tensor.data[0, old.edges[source, OFFSET] + column * m + row]
                data[0, layout.edges[e, OFFSET] + row * n + column] = value
    return Tensor(layout, data)


@kernel
def _mirrored(bond: np.ndarray, mirror: int) -> np.ndarray:
    result = np.empty(bond.shape, np.int64)
    for i in range(bond.shape[1]):
        result[0, -1 - i], result[1, -1 - i] = mirror - bond[0, i], bond[1, i]
    return result


@kernel
def scaled(tensor: Tensor, factors: np.ndarray) -> Tensor:
    """Each edge's block times its factor."""
    layout, data = tensor.layout, np.empty(tensor.data.shape, tensor.data.dtype)
    for e in range(len(layout.edges)):
        start = layout.edges[e, OFFSET]
        for i in range(start, start + layout.near[1, layout.edges[e, NEAR]] * layout.far[1, layout.edges[e, FAR]]):
            data[0, i] = factors[e] * tensor.data[0, i]
    return Tensor(layout, data)


def as_type(tensor: Tensor, dtype: type | np.dtype) -> Tensor:
    return Tensor(tensor.layout, tensor.data.astype(dtype, copy=False))


def block(tensor: Tensor, edge: int) -> np.ndarray:
    """A view of one edge's block."""
    near, _, far, offset = tensor.layout.edges[edge]
    rows, columns = tensor.layout.near[1, near], tensor.layout.far[1, far]
    return tensor.data[0, offset : offset + rows * columns].reshape(rows, columns)
