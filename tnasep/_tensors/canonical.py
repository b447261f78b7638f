"""Bases for a distribution P by its canonical correlations across a bond.

Each label of a bond has *test* functions f of the letters behind it, and as many *trial* vectors u, dual to
them. The first test function is 1 and the first trial vector is the marginal of P. The others have mean 0 and
unit covariance under P itself, so a centre holds the moments E[f g], and its singular values are correlations.
No fixed product of weights would do: on a long chain its norm comes to be ruled by rare words, such as jams.

The covariance after one more letter needs the third moments, the sums of u f f. They cost D^4 for a label of
size D, and so are worked out only where edges merge.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._runtime.compilation import kernel
from . import blocks
from .automaton import Rule
from .blocks import FAR, NEAR, OFFSET, Tensor
from .kernels.lapack import orthonormalise, singular_directions

_LEAST_CHANCE = 1e-13  # below it a moment is rounding noise
_LARGEST_MEAN = 100.0  # of a test function on one edge; beyond it the edge's chance is not believed
_MOST_TABLED = 96  # with half as many, long jams of long rods blow up
_LATER_VARIANCE = 0.6  # with the ridge, such a function keeps its scale


class ThirdMoments(NamedTuple):
    """The sums of u_a f_j f_k for one label, as a `table` in earlier bases and the maps (earlier, own) from there.

    The table holds the first `_MOST_TABLED` of each basis. Later test functions count as independent of all else.
    """

    table: np.ndarray  # single precision is enough, since these only set a metric
    trial: np.ndarray
    test: np.ndarray

    @classmethod
    def start(cls) -> ThirdMoments:
        return cls(np.ones((1, 1, 1), np.float32), np.eye(1, dtype=np.float32), np.eye(1, dtype=np.float32))

    @classmethod
    def merged(cls, parts: list[ThirdMoments]) -> ThirdMoments:
        unit = np.eye(parts[0].test.shape[1], dtype=np.float32)
        return cls(reduce(np.add, map(cls._tabled, parts)), unit[:_MOST_TABLED], unit)

    def seconds(self, means: np.ndarray) -> np.ndarray:
        """E[f_j f_k] under the distribution that gives the test functions these means."""
        n, earlier = len(self.table), self.trial @ means.astype(np.float32)
        tabled, later = self.test[:n], self.test[n:]
        result = tabled.T @ (earlier @ self.table.reshape(n, n * n)).reshape(n, n) @ tabled
        return np.asarray(result + (earlier[0] * _LATER_VARIANCE) * (later.T @ later), float)

    def mapped(self, trial: np.ndarray, test: np.ndarray) -> ThirdMoments:
        return ThirdMoments(self.table, self.trial @ trial.astype(np.float32), self.test @ test.astype(np.float32))

    def _tabled(self) -> np.ndarray:
        table, trial = self.table, self.trial[:, :_MOST_TABLED]
        tabled, later = np.split(self.test[:, :_MOST_TABLED], [len(table)])
        for matrix in (trial, tabled, tabled):  # each product moves the first index to the back
            table = table.reshape(len(matrix), -1).T @ matrix
        table = table.reshape((trial.shape[1],) * 3)
        if len(later):
            table += np.multiply.outer(trial[0] * _LATER_VARIANCE, later.T @ later)
        return table


@kernel
def chances(means: Tensor) -> np.ndarray:
    """Positive stand-ins for the chances of the edges. Each block's first column sums the test functions over it."""
    layout, result = means.layout, np.empty(len(means.layout.edges))
    for e in range(len(result)):
        start, step, squares = layout.edges[e, OFFSET], layout.far[1, layout.edges[e, FAR]], 0.0
        for row in range(layout.near[1, layout.edges[e, NEAR]]):
            squares += means.data[0, start + row * step] ** 2
        result[e] = max(abs(means.data[0, start]), np.sqrt(squares) / _LARGEST_MEAN, _LEAST_CHANCE)
    return result


def columns_of(tensor: Tensor, place: int) -> np.ndarray:
    """A view (column, row) of the matrix of one far label."""
    start, end = tensor.layout.starts[place : place + 2]
    return tensor.data[0, start:end].reshape(-1, tensor.layout.far[1, place]).T


def joined(rule: Rule, near: np.ndarray, labels: np.ndarray, columns: list[np.ndarray]) -> Tensor:
    """The inverse of `columns_of`. Called from Python, this is much quicker than `truncation.gathered`."""
    layout = blocks.layout_of(rule, near, np.array([labels, [len(each) for each in columns]]))
    return Tensor(layout, np.concatenate([each.T.ravel() for each in columns])[None])


class Whitening:
    """Coordinates for the rows of a centre, in which the test functions times one letter are orthonormal.

    `means` is as for `chances`. An edge that is the only one at both of its labels, such
    as the inside of a rod, changes nothing. It is *passed*, and its far label is not among `labels`.

    `ridge` is added to every variance, so that a function that lives on rare words is not scaled up without
    bound. It must stay below 1: from there on it compounds from site to site, and long correlations fade.
    """

    def __init__(self, means: Tensor, rule: Rule, thirds: list[ThirdMoments], ridge: float) -> None:
        layout = means.layout
        self.layout, self.rule, self.thirds = layout, rule, thirds
        near, far = layout.edges[:, NEAR], layout.edges[:, FAR]
        self.passed = (np.diff(layout.first)[near] == 1) & (np.bincount(far)[far] == 1)
        self.edges = {j: np.flatnonzero(far == j).tolist() for j in sorted(set(far[~self.passed].tolist()))}
        self.labels = layout.far[0, list(self.edges)]
        of_edges = chances(means)
        self.totals = np.bincount(far, of_edges)
        self.forth: dict[int, np.ndarray] = {}  # for each edge, the matrix that leads to the new coordinates
        self.back: dict[int, np.ndarray] = {}
        for e in np.flatnonzero(~self.passed).tolist():
            root = (of_edges[e] / self.totals[far[e]]) ** 0.5
            back, forth = _root_of_moments(blocks.block(means, e)[:, 0], of_edges[e], thirds[near[e]], ridge)
            self.back[e], self.forth[e] = back * root, forth / root

    def rows(self, j: int) -> Iterator[tuple[int, slice]]:
        """The edges of the `j`th far label, each with its rows in that label's matrix."""
        at = 0
        for e in self.edges[j]:
            yield e, slice(at, at := at + len(self.back[e]))

    def columns(self, tensor: Tensor, place: int, j: int) -> np.ndarray:
        """(column, row): the matrix of the `place`th far label of `tensor`, which is the centre's `j`th."""
        columns = columns_of(tensor, place)
        return np.hstack([columns[:, rows] @ self.forth[e].T for e, rows in self.rows(j)]) / self.totals[j] ** 0.5

    def entered(self, tensor: Tensor) -> Tensor:
        """A tensor on `labels`, in the new coordinates."""
        columns = [self.columns(tensor, place, j) for place, j in enumerate(self.edges)]
        return joined(self.rule, self.layout.near, self.labels, columns)


def truncated(whitening: Whitening, centre: Tensor, cutoff: float, most: int) -> tuple[Tensor, float, bool]:
    """An orthonormal basis with at most `most` vectors a label, the weight lost, and whether that limit cut.

    It holds the constant on each edge, so that the last letter keeps its joint chances with all that lies ahead. A
    current then loses nothing, even where it is the product of a large rate and a small chance.
    """
    budget, bases, lost, capped = max(cutoff, 1e-31) / len(whitening.edges), [], 0.0, False
    for j in whitening.edges:
        columns = whitening.columns(centre, j, j)
        constants = _constants(whitening, j, columns.shape[1])[:most]
        vectors, weights = singular_directions(columns - (columns @ constants.T) @ constants, cutoff)
        weights = weights[: columns.shape[1] - len(constants)]
        wanted = int(np.sum(np.cumsum(weights[::-1]) > budget))
        kept = min(wanted, most - len(constants))
        lost, capped = lost + weights[kept:].sum(), capped or wanted > kept
        bases.append(orthonormalise(np.vstack([constants, vectors[:kept]])))
        bases[-1][0] *= np.sign(bases[-1][0, 0])
    return joined(whitening.rule, whitening.layout.near, whitening.labels, bases), lost, capped


def _constants(whitening: Whitening, j: int, n_rows: int) -> np.ndarray:
    """Orthonormal rows that span the constants on the edges of a label. The first is the constant on all."""
    firsts = [rows.start for _, rows in whitening.rows(j)]
    roots = np.array([whitening.back[e][0, 0] for e in whitening.edges[j]])
    normal = roots + np.eye(1, len(roots))[0]  # of Householder's reflection that takes the first axis to -roots
    constants = np.zeros((len(roots), n_rows))
    constants[:, firsts] = np.outer(normal, normal) / normal[0] - np.eye(len(roots))
    return constants


def dual_bases(whitening: Whitening, basis: Tensor) -> tuple[Tensor, Tensor, list[ThirdMoments]]:
    """For an orthonormal `basis` in the new coordinates: the trial and test tensors, and their third moments."""
    layout, count = whitening.layout, whitening.layout.far.shape[1]
    trials, tests, thirds = [np.eye(1)] * count, [np.eye(1)] * count, whitening.thirds[:1] * count
    for i, _, j, _ in layout.edges[whitening.passed].tolist():
        trials[j] = tests[j] = np.eye(layout.near[1, i])
        thirds[j] = whitening.thirds[i]
    for place, j in enumerate(whitening.edges):
        columns, parts = columns_of(basis, place), []
        trials[j], tests[j] = np.empty(columns.shape), np.empty(columns.shape)
        for e, rows in whitening.rows(j):
            trials[j][:, rows] = trial = columns[:, rows] @ whitening.back[e].T
            tests[j][:, rows] = test = columns[:, rows] @ whitening.forth[e]
            parts.append(whitening.thirds[layout.edges[e, NEAR]].mapped(trial.T, test.T))
        thirds[j] = parts[0] if len(parts) == 1 else ThirdMoments.merged(parts)
    kets, bras = (joined(whitening.rule, layout.near, layout.far[0], each) for each in (trials, tests))
    return kets, bras, thirds


def _root_of_moments(
    means: np.ndarray, chance: float, thirds: ThirdMoments, ridge: float
) -> tuple[np.ndarray, np.ndarray]:
    """W and its inverse, where W W^T holds the second moments of the test functions on one edge."""
    back, forth = np.eye(len(means)), np.eye(len(means))
    back[1:, 0] = means[1:] * means[0] / chance**2
    if len(means) > 1 and means[0] == chance:
        covariance = thirds.seconds(means / chance)[1:, 1:] - np.outer(back[1:, 0], back[1:, 0])
        if not np.isfinite(covariance).all():
            raise FloatingPointError("the moments overflowed")
        variances, axes = np.linalg.eigh(covariance)
        spreads = np.sqrt(np.abs(variances) + ridge)  # a truncated P may be negative on rare words
        back[1:, 1:], forth[1:, 1:] = axes * spreads, (axes / spreads).T
    forth[1:, 0] = -forth[1:, 1:] @ back[1:, 0]
    return back, forth
