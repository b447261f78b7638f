"""Bases for a distribution P by its canonical correlations across a bond.

Each label of a bond has *test* functions f of the letters behind it, and as many *trial* vectors u, dual to
them. The first test function is 1 and the first trial vector is the marginal of P. The others have mean 0 and
unit covariance under P itself, so a centre holds the moments E[f g], and its singular values are correlations.
No fixed product of weights would do: on a long chain its norm comes to be ruled by rare words, such as jams.

The covariance after one more letter needs the third moments, the sums of u f f. They cost D^4 for a label of
size D, and so are worked out only where edges merge.
"""

from __future__ import annotations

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


class Thirds(NamedTuple):
    """The sums of u_a f_j f_k for one label, as a `table` in earlier bases and the maps (earlier, own) from there.

    The table holds the first `_MOST_TABLED` of each basis. Later test functions count as independent of all else.
    """

    table: np.ndarray  # single precision is enough, since these only set a metric
    trial: np.ndarray
    test: np.ndarray

    @classmethod
    def start(cls) -> Thirds:
        return cls(np.ones((1, 1, 1), np.float32), np.eye(1, dtype=np.float32), np.eye(1, dtype=np.float32))

    @classmethod
    def merged(cls, parts: list[Thirds]) -> Thirds:
        unit = np.eye(parts[0].test.shape[1], dtype=np.float32)
        return cls(reduce(np.add, map(cls._tabled, parts)), unit[:_MOST_TABLED], unit)

    def seconds(self, means: np.ndarray) -> np.ndarray:
        """E[f_j f_k] under the distribution that gives the test functions these means."""
        n, earlier = len(self.table), self.trial @ means.astype(np.float32)
        tabled, later = self.test[:n], self.test[n:]
        result = tabled.T @ (earlier @ self.table.reshape(n, n * n)).reshape(n, n) @ tabled
        return np.asarray(result + (earlier[0] * _LATER_VARIANCE) * (later.T @ later), float)

    def mapped(self, trial: np.ndarray, test: np.ndarray) -> Thirds:
        return Thirds(self.table, self.trial @ trial.astype(np.float32), self.test @ test.astype(np.float32))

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
    layout = blocks.layout_of(rule, near, np.array([labels, [len(own) for own in columns]]))
    return Tensor(layout, np.concatenate([own.T.ravel() for own in columns])[None])


class Frame:
    """Coordinates for the rows of a centre, in which the test functions times one letter are orthonormal.

    `means` is as for `chances`. An edge that is the only one at both of its labels, such
    as the inside of a rod, changes nothing. It is *passed*, and its far label takes no part in what follows.

    `ridge` is added to every variance, so that a function that lives on rare words is not scaled up without
    bound. It must stay below 1: from there on it compounds from site to site, and long correlations fade.
    """

    def __init__(self, means: Tensor, rule: Rule, thirds: list[Thirds], ridge: float) -> None:
        layout = means.layout
        self.layout, self.rule, self.thirds = layout, rule, thirds
        near, far = layout.edges[:, NEAR], layout.edges[:, FAR]
        self.passed = (np.diff(layout.first)[near] == 1) & (np.bincount(far)[far] == 1)
        self.edges = {j: np.flatnonzero(far == j).tolist() for j in sorted(set(far[~self.passed].tolist()))}
        self.labels = layout.far[0, list(self.edges)]
        own = chances(means)
        self.totals = np.bincount(far, own)
        self.forth: dict[int, np.ndarray] = {}  # for each edge, the matrix that leads to the new coordinates
        self.back: dict[int, np.ndarray] = {}
        for e in np.flatnonzero(~self.passed).tolist():
            root = (own[e] / self.totals[far[e]]) ** 0.5
            back, forth = _whitening(blocks.block(means, e)[:, 0], own[e], thirds[near[e]], ridge)
            self.back[e], self.forth[e] = back * root, forth / root

    def _columns(self, tensor: Tensor, place: int, j: int) -> np.ndarray:
        """(column, row): the matrix of the `place`th far label of `tensor`, which is the frame's `j`th."""
        return self._times(columns_of(tensor, place), j, self.forth, True) / self.totals[j] ** 0.5

    def _times(self, columns: np.ndarray, j: int, matrices: dict[int, np.ndarray], transposed: bool) -> np.ndarray:
        result, at = np.empty(columns.shape), 0
        for e in self.edges[j]:
            rows = slice(at, at := at + len(matrices[e]))
            result[:, rows] = columns[:, rows] @ (matrices[e].T if transposed else matrices[e])
        return result

    def truncated(self, centre: Tensor, cutoff: float, most: int) -> tuple[Tensor, float, bool]:
        """An orthonormal basis with at most `most` vectors a label, the weight lost, and whether that limit cut."""
        found, weights, lost = [], [], 0.0
        for j, edges in self.edges.items():
            constant = np.concatenate([np.eye(1, len(self.back[e]))[0] * self.back[e][0, 0] for e in edges])
            columns = self._columns(centre, j, j)
            columns -= np.outer(columns @ constant, constant)
            vectors, own = singular_directions(columns, cutoff)
            found.append(np.vstack([constant, vectors]))
            weights.append(own[: len(constant) - 1])
        budget, capped = max(cutoff, 1e-31) / len(found), False
        for place, own in enumerate(weights):
            wanted = 1 + int(np.sum(np.cumsum(own[::-1]) > budget))
            size = min(wanted, most)
            lost, capped = lost + own[size - 1 :].sum(), capped or wanted > most
            found[place] = orthonormalise(found[place][:size].copy())
            found[place][0] *= np.sign(found[place][0, 0])
        return joined(self.rule, self.layout.near, self.labels, found), lost, capped

    def entered(self, tensor: Tensor) -> Tensor:
        """A tensor on the frame's `labels`, in the new coordinates."""
        columns = [self._columns(tensor, place, j) for place, j in enumerate(self.edges)]
        return joined(self.rule, self.layout.near, self.labels, columns)

    def left(self, basis: Tensor) -> tuple[Tensor, Tensor, list[Thirds]]:
        """For an orthonormal `basis` in the new coordinates: the trial and test tensors, and their third moments."""
        layout, count = self.layout, self.layout.far.shape[1]
        trials, tests, thirds = [np.eye(1)] * count, [np.eye(1)] * count, self.thirds[:1] * count
        for e in np.flatnonzero(self.passed).tolist():
            i, _, j, _ = layout.edges[e]
            trials[j] = tests[j] = np.eye(layout.near[1, i])
            thirds[j] = self.thirds[i]
        for place, (j, edges) in enumerate(self.edges.items()):
            columns = columns_of(basis, place)
            trials[j], tests[j] = self._times(columns, j, self.back, True), self._times(columns, j, self.forth, False)
            parts, at = [], 0
            for e in edges:
                rows = slice(at, at := at + len(self.back[e]))
                parts.append(self.thirds[layout.edges[e, NEAR]].mapped(trials[j][:, rows].T, tests[j][:, rows].T))
            thirds[j] = parts[0] if len(parts) == 1 else Thirds.merged(parts)
        trial, test = (joined(self.rule, layout.near, layout.far[0], own) for own in (trials, tests))
        return trial, test, thirds


def _whitening(means: np.ndarray, chance: float, thirds: Thirds, ridge: float) -> tuple[np.ndarray, np.ndarray]:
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
