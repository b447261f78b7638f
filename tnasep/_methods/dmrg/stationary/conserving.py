"""Orthonormal sweeps for a distribution that conserve probability, and take implicit steps in time.

In plain orthonormal bases the local operator destroys probability wherever the bases misfit, at the rate of the fastest
move. The vector then gathers where they fit best, which has nothing to do with the slow moves. Here each basis also
holds the sum over its words, so that the local operator has the true left vector. This is the enrichment by invariants
of Dolgov's alternating minimal energy method for time steps.
"""

from __future__ import annotations

import math

import numpy as np

from ...._tensors import blocks, marginals, truncation
from ...._tensors.blocks import LETTER, Tensor
from ...._tensors.operator import Operator
from ..sweep.orthonormal import OrthonormalBasis
from ..sweep.sweeper import Basis, Report, Step, Update
from . import balanced, implicit

_DEPENDENT = 1e-28  # a basis that lacks less than this weight of the sum holds it, but for rounding


class Conserving(Update, Basis):
    """Refines P / `gauge` for a distribution P. The first sweep only makes the bases, for the labels of the start.

    Attributes:
        depth: See `implicit.euler_step`, also for `time`.
        rare: Letters with a smaller chance are not balanced. If it is infinite, the gauge stays as it is.
    """

    def __init__(self, operator: Operator, gauge: np.ndarray, scale: float, long_range: bool, seed: int) -> None:
        self.operator, self.gauge, self._shifts = operator.similar(gauge), gauge.copy(), np.array([scale])
        self.depth, self.time, self.rare = 0, 0.0, math.inf
        self._basis = OrthonormalBasis(self.operator, scale, long_range, seed)
        # For each bond, the sum of P over the words of each vector of its basis, up to a factor. The nearest is last.
        self._behind: list[np.ndarray] = [np.ones(1)]
        self._ahead: list[np.ndarray] = []

    def arrive(self, site: int, centre: Tensor) -> Tensor:
        if not self._ahead or math.isinf(self.rare):
            return centre
        sums = marginals.edge_sums(self._behind[-1][None], self._ungauged(site, centre), self._ahead[-1])[0]
        if not 0 < abs(sums.sum()) < math.inf:
            raise FloatingPointError("the vector vanished or overflowed")
        chances = np.bincount(centre.layout.edges[:, LETTER], sums / sums.sum(), self.gauge.shape[1])
        return balanced.rebalanced(site, centre, chances, self.rare, self.gauge, self.operator)

    def improved(self, step: Step, centre: Tensor, report: Report) -> Tensor:
        vector = centre.data / np.linalg.norm(centre.data)
        if self._ahead:
            self._ahead.pop()
            later = implicit.euler_step(step.plan(centre.layout), vector, self.time, self.depth, self._shifts)[0]
            later = later / np.linalg.norm(later)
            report.change, vector = report.change + float(np.sum((later - vector) ** 2)), later
        if step.is_last:
            self._ahead, self._behind = self._behind, [np.ones(1)]
        return Tensor(centre.layout, vector)

    def split(self, step: Step, centre: Tensor, cutoff: float, max_bond: int, report: Report) -> tuple[Tensor, Tensor]:
        """No label is dropped, since the probability that flows into it would be lost."""
        room = max(max_bond - centre.layout.far.shape[1], 1)
        basis = self._basis.split(step, centre, cutoff, room, report)[0]
        sums = self._sums(step, centre, np.union1d(centre.layout.far[0], basis.layout.far[0]))
        basis = truncation.enlarged(basis, sums, step.rule, _DEPENDENT, max_bond - basis.layout.far[1].sum())[0]
        reached = marginals.push(self._behind[-1][None], self._ungauged(step.site, basis))[0]
        self._behind.append(reached / np.abs(reached).max())
        return basis, basis

    def _ungauged(self, site: int, tensor: Tensor) -> Tensor:
        return blocks.scaled(tensor, self.gauge[site, tensor.layout.edges[:, LETTER]])

    def _sums(self, step: Step, centre: Tensor, labels: np.ndarray) -> Tensor:
        """For each of these far labels, the sum over all its words as a unit vector."""
        layout = blocks.layout_of(step.rule, centre.layout.near, np.array([labels, np.ones_like(labels)]))
        near, letters, far, offsets = layout.edges.T
        sizes = layout.near[1, near]
        edges = np.repeat(np.arange(len(sizes)), sizes)
        rows = np.arange(len(edges)) - (np.cumsum(sizes) - sizes)[edges]
        values = (
            self._behind[-1][marginals.places(layout.near)[near[edges]] + rows] * self.gauge[step.site, letters[edges]]
        )
        data = np.empty((1, len(edges)))
        data[0, offsets[edges] + rows] = values / np.sqrt(np.bincount(far[edges], values**2) + 1e-300)[far[edges]]
        return Tensor(layout, data)
