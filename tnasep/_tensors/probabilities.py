"""Truncation of a matrix product whose entries are probabilities.

The 2-norm weighs a word by P squared, and so spends the bonds on the likeliest words. Here the norm is the
sum of P^2 / Q, where Q is the Markov chain on the labels that has the same edge sums as P. At each bond
the part that carries the sums over either side is kept whole, and only the correlation across the bond is
cut. A truncation therefore changes no marginal that lies on one side of it, unless a whole label goes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel
from . import blocks, marginals, truncation
from .automaton import Automaton, Rule
from .blocks import FAR, LETTER, NEAR, OFFSET, Carry, Layout, Tensor
from .kernels.blas import PLAIN, TRANSPOSED, gemm
from .kernels.lapack import orthonormalise, singular_vectors
from .mps import Mps

_LEAST_STEP = 1e-14  # of the Markov chain, so that an edge whose sum cancels is not blown up without bound


class Loss(NamedTuple):
    weight: float  # the largest share cut at one bond
    probability: float  # that went with whole labels


def truncate(mps: Mps, cutoff: float, max_bond: int, check: Callable[[], None] = lambda: None) -> tuple[Mps, Loss]:
    """The distribution with smaller bonds and sum 1. `mps` points forward."""
    tensors, loss = truncate_stretch(mps.space, mps.tensors, 0, cutoff, max_bond, check)
    return Mps(mps.space, tensors), loss


def truncate_stretch(
    space: Automaton,
    tensors: list[Tensor],
    first: int,
    cutoff: float,
    max_bond: int,
    check: Callable[[], None],
) -> tuple[list[Tensor], Loss]:
    """`truncate` for the sites from `first` on, between two bonds of size 1. `check` is called at every site."""
    one = np.ones(1)
    befores = [one]
    for tensor in tensors[:-1]:
        befores.append(_pushed(befores[-1], tensor))
    end = tensors[-1].layout.far
    carry, after, functional, back = Carry(end, end, np.array([0, 1]), one[None]), one, one, []
    for site, tensor in reversed(list(enumerate(tensors, first))):
        check()
        roots, following = _markov(befores.pop(), tensor, after)
        basis, carry, reached = _step_back(carry, tensor, roots, functional, space.rule(site, False))
        back.append((basis, tensor.layout, roots, functional))
        after, functional = following, reached
    total = float(carry.data[0, 0] * functional[0])
    before, result, worst, kept = one, [], 0.0, 1.0
    carry = carry._replace(data=np.full((1, 1), math.copysign(1.0, total)))
    for site in range(first, first + len(tensors)):
        check()
        basis, known, roots, functional = back.pop()
        limits = (cutoff, max_bond) if back else (0.0, 1)
        arguments = (known, roots, before, functional, space.rule(site, True))
        tensor, carry, before, lost, share = _step_on(carry, basis, *arguments, *limits)
        if not tensor.data.size:
            raise FloatingPointError("no probability is left")
        result.append(tensor)
        worst, kept = max(worst, lost), kept * share
    result[-1] = Tensor(tensor.layout, tensor.data / before[0])
    return result, Loss(worst, abs(1 - kept))


@kernel
def _unit(vector: np.ndarray) -> np.ndarray:
    norm = 1e-300
    for value in vector:
        norm = max(norm, abs(value))
    for i in range(len(vector)):
        vector[i] /= norm
    return vector


@kernel
def _pushed(vector: np.ndarray, tensor: Tensor) -> np.ndarray:
    return _unit(marginals.push(vector.reshape(1, len(vector)), tensor)[0])


@kernel
def _markov(before: np.ndarray, tensor: Tensor, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root of the chance of each edge given its left label, and the sums from this site on."""
    roots, first = marginals.edge_sums(before.reshape(1, len(before)), tensor, after)[0], tensor.layout.first
    for i in range(len(first) - 1):
        total = 1e-300
        for e in range(first[i], first[i + 1]):
            total += abs(roots[e])
        for e in range(first[i], first[i + 1]):
            roots[e] = np.sqrt(max(abs(roots[e]) / total, _LEAST_STEP)) if total > 1e-300 else 1.0
    return roots, _unit(marginals.pull(tensor, after))


@kernel
def _matching(layout: Layout, side: int, known: Layout, values: np.ndarray, power: float) -> np.ndarray:
    """For each edge, a power of the value of the edge of `known` with that letter and the label on this `side`."""
    bond, result = layout.near if side == NEAR else layout.far, np.ones(len(layout.edges))
    for e in range(len(result)):
        near = blocks.find(known.near[0], bond[0, layout.edges[e, side]])
        result[e] = values[blocks.edge_at(known.edges, known.first, near, layout.edges[e, LETTER])] ** power
    return result


@kernel
def _step_back(
    carry: Carry, tensor: Tensor, roots: np.ndarray, functional: np.ndarray, rule: Rule
) -> tuple[Tensor, Carry, np.ndarray]:
    """One site of the orthonormal basis to the right, and the sum over its letters as a vector in that basis."""
    centre = blocks.absorb(carry, tensor, rule)
    centre = blocks.scaled(centre, _matching(centre.layout, np.int64(FAR), tensor.layout, roots, -1.0))
    _unit(centre.data[0])
    basis = truncation.orthonormal(centre, rule)
    summing = blocks.scaled(basis, _matching(basis.layout, np.int64(FAR), tensor.layout, roots, 1.0))
    return basis, blocks.project(basis, centre), _pushed(functional, summing)


@kernel
def _step_on(
    carry: Carry,
    tensor: Tensor,
    known: Layout,
    roots: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    rule: Rule,
    cutoff: float,
    max_bond: int,
) -> tuple[Tensor, Carry, np.ndarray, float, float]:
    """One truncated site as plain probabilities, its carry, the sums up to it, the weight cut and the share kept."""
    centre = blocks.absorb(carry, tensor, rule)
    layout, data = centre.layout, centre.data[0]
    _unit(data)
    factors, near, far = (
        _matching(layout, np.int64(NEAR), known, roots, 1.0),
        marginals.places(layout.near),
        marginals.places(layout.far),
    )
    sums = []  # for each far label, the sum over all letters so far, as a vector on the rows of its matrix
    for j in range(layout.far.shape[1]):
        sums.append(np.empty((layout.starts[j + 1] - layout.starts[j]) // layout.far[1, j]))
    for e in range(len(layout.edges)):
        i, j = layout.edges[e, NEAR], layout.edges[e, FAR]
        for row in range(layout.near[1, i]):
            sums[j][(layout.edges[e, OFFSET] - layout.starts[j]) // layout.far[1, j] + row] = (
                factors[e] * before[near[i] + row]
            )
    total, chances = np.vdot(data, data), np.zeros(len(sums))
    columns = []
    weights = []
    wholes = []
    for j in range(len(sums)):
        matrix = truncation.columns_of(layout, centre.data, j, np.int64(0))
        vectors, own, whole, chances[j] = _connected(matrix, sums[j], after[far[j] : far[j + 1]], cutoff)
        for i in range(len(own)):
            own[i] /= total
        columns.append(vectors)
        weights.append(own)
        wholes.append(whole)
    sizes, lost = truncation.choose(weights, max(cutoff, 1e-31), max_bond)
    kept = everything = 0.0
    for j in range(len(sums)):
        kept, everything = kept + chances[j] * (sizes[j] > 0), everything + chances[j]
        if len(wholes[j]) and sizes[j]:
            _cut(data[layout.starts[j] : layout.starts[j + 1]], columns[j][: sizes[j]], wholes[j])
            columns[j] = orthonormalise(columns[j][: sizes[j]])
    basis = truncation.gathered(rule, layout.near, layout.far[0], sizes, columns)
    plain = blocks.scaled(basis, _matching(basis.layout, np.int64(NEAR), known, roots, 1.0))
    reached = marginals.push(before.reshape(1, len(before)), plain)[0]
    return plain, blocks.project(basis, centre), reached, lost, kept / everything if everything else 0.0


@kernel
def _connected(
    matrix: np.ndarray, left: np.ndarray, right: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Split M, given by its columns, into u v + C, where u = M right, v = left M / p and p = left M right.

    Both sums annihilate C, and any part of it. Returns u above the left singular vectors of C, their
    weights, v and p. If p is too small to divide by, it returns those of M itself and no v.
    """
    n, rows = matrix.shape
    u, v, chance, norm = np.zeros(rows), np.zeros(n), 0.0, 0.0
    for i in range(n):
        for row in range(rows):
            u[row] += matrix[i, row] * right[i]
            v[i] += matrix[i, row] * left[row]
            norm += matrix[i, row] ** 2
        chance += v[i] * right[i]
    if min(n, rows) < 2 or not np.vdot(u, u) * np.vdot(v, v) < 1e4 * norm * chance**2:
        vectors, weights = singular_vectors(matrix, cutoff)
        return vectors, weights, v[:0], chance
    for i in range(n):
        v[i] /= chance
        for row in range(rows):
            matrix[i, row] -= u[row] * v[i]
    vectors, weights = singular_vectors(matrix, cutoff)
    for i in range(len(weights) - 1, -1, -1):  # C has one rank less than M, which makes room for u
        weights[i] = weights[i - 1] if i else max(norm, 1.001 * weights[0])
        for row in range(rows):
            vectors[i, row] = vectors[i - 1, row] if i else u[row]
    return vectors, weights, v, chance


@kernel
def _cut(flat: np.ndarray, vectors: np.ndarray, v: np.ndarray) -> None:
    """Turn the matrix u v + C, where u is the first of `vectors`, into u v plus the part of C along the others."""
    (count, rows), n = vectors.shape, len(v)
    for row in range(rows):
        for i in range(n):
            flat[row * n + i] -= vectors[0, row] * v[i]
    parts = np.empty((count, n))
    gemm(PLAIN, PLAIN, (count, n, rows), (1.0, 0.0), (vectors, flat, parts), (0, 0, 0), (rows, n, n))
    for i in range(n):
        parts[0, i] = v[i]
    gemm(TRANSPOSED, PLAIN, (rows, n, count), (1.0, 0.0), (vectors, parts, flat), (0, 0, 0), (rows, n, n))
