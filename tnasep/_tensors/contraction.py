"""Contractions of a bra, an operator and a ket, one site at a time.

An environment is all that lies on one side of a bond. It has a dense block (bra index, ket index) for
each *node*: a channel of the operator with a bra label and a ket label. Each contraction starts by
listing the paths that lead from the nodes through one site, and then is a row of matrix products.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel
from .automaton import Rule, advance
from .blocks import (
    FAR,
    LETTER,
    NEAR,
    OFFSET,
    Layout,
    Tensor,
    bond_of,
    distinct,
    edge_at,
    find,
    first_at_least,
    layout_of,
)
from .kernels.blas import PLAIN, gemm, lean_kernel
from .kernels.product import product
from .operator import Slice

IDENTITY = -1  # in place of an offset: the block is the unit matrix, and is not stored
NODE, EDGE, ENTRY, OUT, LABEL = range(5)


class Environment(NamedTuple):
    bra: np.ndarray  # bonds
    ket: np.ndarray
    keys: np.ndarray  # sorted: (channel * bra labels + bra index) * ket labels + ket index
    offsets: np.ndarray
    data: np.ndarray  # with one spare entry, so that it is never empty


class Plan(NamedTuple):
    """The operator as the centre of a sweep sees it: a sum of products near @ block @ far."""

    rows: np.ndarray  # (term, 8): offsets of near, block, far and result; near's two sizes; far's two sizes
    values: np.ndarray
    near: np.ndarray
    far: np.ndarray  # blocks (ket index, bra index)
    scratch: np.ndarray


def boundary(bond: np.ndarray, channel: int, dtype: type) -> Environment:
    """The environment at an end of the chain."""
    unit = np.append(np.eye(bond[1, 0]), 0).astype(dtype)
    return Environment(bond, bond, np.array([channel]), np.array([0]), unit)


@kernel
def paths(
    keys: np.ndarray, bra: np.ndarray, ket: Layout, entries: np.ndarray, targets: np.ndarray, rule: Rule
) -> np.ndarray:
    """(path, column): a node, a ket edge, an operator entry, the bra's letter and the bra's far label."""
    n_bra, n_ket, width = bra.shape[1], ket.near.shape[1], len(rule.table) + 1
    found, n = np.empty((0, 5), np.int64), 0
    for counting in (True, False):
        for node in range(len(keys)):
            near, rest = keys[node] % n_ket, keys[node] // n_ket
            for edge in range(ket.first[near], ket.first[near + 1]):
                letter = ket.edges[edge, LETTER]
                for key in (rest // n_bra * width, rest // n_bra * width + letter + 1):
                    entry = first_at_least(entries, key)
                    while entry < len(entries) and entries[entry] == key:
                        if counting:
                            n += 1
                        else:
                            out = letter if targets[entry, 1] < 0 else targets[entry, 1]
                            label = advance(rule, bra[0, rest % n_bra], out)
                            if label >= 0:
                                found[n, NODE], found[n, EDGE], found[n, ENTRY] = node, edge, entry
                                found[n, OUT], found[n, LABEL] = out, label
                                n += 1
                        entry += 1
        if counting:
            found, n = np.empty((n, 5), np.int64), 0
    return found[:n]


@kernel
def _ends(
    keys: np.ndarray, found: np.ndarray, targets: np.ndarray, bra: Layout, ket: Layout
) -> tuple[np.ndarray, np.ndarray]:
    """For each path, the bra's edge and the key of the far node; -1 where the bra lacks the edge."""
    edges, reached = np.empty(len(found), np.int64), np.empty(len(found), np.int64)
    for p in range(len(found)):
        near = keys[found[p, NODE]] // ket.near.shape[1] % bra.near.shape[1]
        edge = edges[p] = reached[p] = edge_at(bra.edges, bra.first, near, found[p, OUT])
        if edge >= 0:
            rest = targets[found[p, ENTRY], 0] * bra.far.shape[1] + bra.edges[edge, FAR]
            reached[p] = rest * ket.far.shape[1] + ket.edges[found[p, EDGE], FAR]
    return edges, reached


@kernel
def _nodes(reached: np.ndarray, bra: np.ndarray, ket: np.ndarray, identity: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The keys and offsets of an environment with these nodes, and the size of its data."""
    keys = distinct(reached)[0]
    keys = keys[first_at_least(keys, 0) :]
    offsets, size = np.empty(len(keys), np.int64), 0
    for node in range(len(keys)):
        rest = keys[node] // ket.shape[1]
        offsets[node] = IDENTITY if rest // bra.shape[1] == identity else size
        if offsets[node] != IDENTITY:
            size += bra[1, rest % bra.shape[1]] * ket[1, keys[node] % ket.shape[1]]
    return keys, offsets, size


@kernel
def _largest(bond: np.ndarray) -> int:
    most = 1
    for size in bond[1]:
        most = max(most, size)
    return most


@kernel
def extend(near: Environment, bra: Tensor, ket: Tensor, site: Slice, rule: Rule, identity: int) -> Environment:
    """The environment beyond one more site. The channel `identity`, if not -1, is known to give the unit matrix."""
    above, below = bra.layout, ket.layout
    found = paths(near.keys, near.bra, below, site.keys, site.targets, rule)
    edges, reached = _ends(near.keys, found, site.targets, above, below)
    keys, offsets, size = _nodes(reached, above.far, below.far, identity)
    data = np.zeros(size + 1, ket.data.dtype)
    scratch = np.empty(_largest(above.near) * _largest(below.far), data.dtype)
    adjoint, kets, held = _adjoint_blocks(bra), ket.data[0], (-1, -1)  # the node and edge whose product is in scratch
    one, zero = data.dtype.type(1), np.int64(0)
    for p in range(len(found)):
        target = offsets[find(keys, reached[p])] if edges[p] >= 0 else IDENTITY
        if target == IDENTITY:
            continue
        up, down, at = edges[p], found[p, EDGE], near.offsets[found[p, NODE]]
        m, k = above.near[1, above.edges[up, NEAR]], below.near[1, below.edges[down, NEAR]]
        rows, n = above.far[1, above.edges[up, FAR]], below.far[1, below.edges[down, FAR]]
        value, start = data.dtype.type(site.values[found[p, ENTRY]]), below.edges[down, OFFSET]
        if at == IDENTITY:
            product(rows, n, m, value, adjoint, above.edges[up, OFFSET], kets, start, 1.0, data, target)
            continue
        if held != (found[p, NODE], down):
            product(m, n, k, one, near.data, at, kets, start, 0.0, scratch, zero)
            held = found[p, NODE], down
        product(rows, n, m, value, adjoint, above.edges[up, OFFSET], scratch, zero, 1.0, data, target)
    return Environment(above.far, below.far, keys, offsets, data)


@kernel
def _adjoint_blocks(tensor: Tensor) -> np.ndarray:
    layout, result = tensor.layout, np.empty(tensor.data.shape[1], tensor.data.dtype)
    for e in range(len(layout.edges)):
        m, n = layout.near[1, layout.edges[e, NEAR]], layout.far[1, layout.edges[e, FAR]]
        start = layout.edges[e, OFFSET]
        for i in range(m):
            for j in range(n):
                result[start + j * m + i] = tensor.data[0, start + i * n + j].conjugate()
    return result


@kernel
def plan(near: Environment, bra: Layout, ket: Layout, site: Slice, far: Environment, rule: Rule) -> Plan:
    """Plan the map from tensors laid out as `ket` to tensors laid out as `bra`."""
    found = paths(near.keys, near.bra, ket, site.keys, site.targets, rule)
    edges, reached = _ends(near.keys, found, site.targets, bra, ket)
    rows, values, n = np.empty((len(found), 8), np.int64), np.empty(len(found), site.values.dtype), 0
    for p in range(len(found)):
        node = find(far.keys, reached[p])
        if node >= 0:
            up, down = edges[p], found[p, EDGE]
            rows[n, 0], rows[n, 1] = near.offsets[found[p, NODE]], ket.edges[down, OFFSET]
            rows[n, 2], rows[n, 3] = far.offsets[node], bra.edges[up, OFFSET]
            rows[n, 4], rows[n, 5] = bra.near[1, bra.edges[up, NEAR]], ket.near[1, ket.edges[down, NEAR]]
            rows[n, 6], rows[n, 7] = ket.far[1, ket.edges[down, FAR]], bra.far[1, bra.edges[up, FAR]]
            values[n] = site.values[found[p, ENTRY]]
            n += 1
    flipped = np.empty(len(far.data), far.data.dtype)
    flipped[-1] = 0  # the spare entry
    for node in range(len(far.keys)):
        start, n_ket = far.offsets[node], far.ket.shape[1]
        if start != IDENTITY:
            m, k = far.bra[1, far.keys[node] // n_ket % far.bra.shape[1]], far.ket[1, far.keys[node] % n_ket]
            for i in range(m):
                for j in range(k):
                    flipped[start + j * m + i] = far.data[start + i * k + j]
    scratch = np.empty(_largest(ket.near) * _largest(bra.far), far.data.dtype)
    return Plan(rows[:n], values[:n], near.data, flipped, scratch)


@lean_kernel
def act(planned: Plan, vectors: np.ndarray, result: np.ndarray) -> None:
    """Add the planned map of each of the vectors to the matching row of `result`."""
    rows, values, near, far, scratch = planned
    one, zero = values.dtype.type(1), np.int64(0)
    for v in range(len(vectors)):
        vector, out = vectors[v], result[v]
        for t in range(len(rows)):
            left, source, right, target = rows[t, 0], rows[t, 1], rows[t, 2], rows[t, 3]
            m, k, inner, n = rows[t, 4], rows[t, 5], rows[t, 6], rows[t, 7]
            if left == IDENTITY and right == IDENTITY:
                for i in range(m * n):
                    out[target + i] += values[t] * vector[source + i]
            elif left == IDENTITY:
                product(m, n, inner, values[t], vector, source, far, right, 1.0, out, target)
            elif right == IDENTITY:
                product(m, n, k, values[t], near, left, vector, source, 1.0, out, target)
            else:
                product(k, n, inner, one, vector, source, far, right, 0.0, scratch, zero)
                product(m, n, k, values[t], near, left, scratch, zero, 1.0, out, target)


@kernel
def applied(near: Environment, bra: Layout, ket: Tensor, site: Slice, far: Environment, rule: Rule) -> np.ndarray:
    """`plan` and `act`, for a map that is used once."""
    result = np.zeros((len(ket.data), bra.starts[-1]), ket.data.dtype)
    act(plan(near, bra, ket.layout, site, far, rule), ket.data, result)
    return result


@kernel
def reach(
    near: Environment, ket: Layout, site: Slice, rule: Rule, kept: np.ndarray, growth: float, fresh: bool
) -> tuple[Layout, np.ndarray]:
    """A layout for samples of where the operator leads, and the key of the far node of each path.

    Each label of the bond `kept` gets `growth` times its size, and two more. If `fresh`, so do the other labels
    that the operator reaches.
    """
    found = paths(near.keys, near.bra, ket, site.keys, site.targets, rule)
    labels = distinct(found[:, LABEL].copy())[0] if fresh else kept[0]
    sizes = np.empty(len(labels), np.int64)
    for j in range(len(labels)):
        own = find(kept[0], labels[j])
        sizes[j] = 2 + (int(growth * kept[1, own]) if own >= 0 else 0)
    layout = layout_of(rule, near.bra, bond_of(labels, sizes))
    return layout, _ends(near.keys, found, site.targets, layout, ket)[1]


@kernel
def blurred(known: Environment, reached: np.ndarray, noise: np.ndarray, strength: float) -> Environment:
    """The environment on the nodes `reached`: `known` where it has them, plus `strength` times random numbers."""
    keys, offsets, size = _nodes(reached, known.bra, known.ket, np.int64(-1))
    data = np.empty(size + 1, noise.dtype)
    for start in range(0, size, len(noise)):
        for i in range(min(len(noise), size - start)):
            data[start + i] = strength * noise[i]
    for node in range(len(keys)):
        own = find(known.keys, keys[node])
        if own >= 0:
            for i in range((offsets[node + 1] if node + 1 < len(keys) else size) - offsets[node]):
                data[offsets[node] + i] += known.data[known.offsets[own] + i]
    return Environment(known.bra, known.ket, keys, offsets, data)


@kernel
def multiply(near: Environment, ket: Tensor, site: Slice, rule: Rule, last: bool) -> tuple[Tensor, Environment]:
    """One site of the exact product of an operator and a vector, and what is left over for the next.

    The result's far index is, label by label, the smaller of (near index, letter) and (channel, ket index).
    At the `last` site it is the latter, so that the operator's outputs become the end bond.
    """
    below = ket.layout
    found = paths(near.keys, near.bra, below, site.keys, site.targets, rule)
    labels = distinct(found[:, LABEL].copy())[0]
    thin = layout_of(rule, near.bra, bond_of(labels, np.ones(len(labels), np.int64)))
    edges, reached = _ends(near.keys, found, site.targets, thin, below)
    keys, where = distinct(reached)
    n_ket, column, widths = below.far.shape[1], np.empty(len(keys), np.int64), np.zeros(len(labels), np.int64)
    for node in range(len(keys)):
        j = keys[node] // n_ket % len(labels)
        column[node] = widths[j]
        widths[j] += below.far[1, keys[node] % n_ket]
    sizes = np.empty(len(labels), np.int64)
    for j in range(len(labels)):
        sizes[j] = widths[j] if last else min(widths[j], thin.starts[j + 1] - thin.starts[j])
    layout = layout_of(rule, near.bra, bond_of(labels, sizes))
    offsets, size = _nodes(reached, layout.far, below.far, np.int64(-1))[1:]
    data, rest = np.zeros((1, layout.starts[-1]), ket.data.dtype), np.zeros(size + 1, ket.data.dtype)
    for p in range(len(found)):
        up, down, node = edges[p], found[p, EDGE], where[p]
        j, m = layout.edges[up, FAR], layout.near[1, layout.edges[up, NEAR]]
        k, n = below.near[1, below.edges[down, NEAR]], below.far[1, below.edges[down, FAR]]
        if sizes[j] == widths[j]:
            out, target, stride = data[0], layout.edges[up, OFFSET] + column[node], sizes[j]
        else:
            out, target, stride = rest, offsets[node] + (thin.edges[up, OFFSET] - thin.starts[j]) * n, n
        starts = (near.offsets[found[p, NODE]], below.edges[down, OFFSET], target)
        scalars = (site.values[found[p, ENTRY]], 1.0)
        gemm(PLAIN, PLAIN, (m, n, k), scalars, (near.data, ket.data[0], out), starts, (k, n, stride))
    for node in range(len(keys)):
        j, n = keys[node] // n_ket % len(labels), below.far[1, keys[node] % n_ket]
        if sizes[j] == widths[j]:
            for i in range(n):
                rest[offsets[node] + (column[node] + i) * n + i] = 1
    for j in range(len(labels)):
        if sizes[j] < widths[j]:
            for i in range(sizes[j]):
                data[0, layout.starts[j] + i * sizes[j] + i] = 1
    return Tensor(layout, data), Environment(layout.far, below.far, keys, offsets, rest)
