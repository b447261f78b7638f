"""The parts of a sweep for the stationary state of an open chain, in the bases of `canonical`.

The vector is a sum of trial vectors, and its equation is tested by their dual functions. Those include the
constant, so the local operator conserves probability and has the exact level 0. The step therefore solves a
linear equation. Time evolution would not do: the local operator may have a spurious growing mode.
"""

from __future__ import annotations

import math

import numpy as np

from ...._tensors import blocks, canonical, marginals, truncation
from ...._tensors.blocks import OFFSET, Tensor
from ...._tensors.canonical import ThirdMoments, Whitening
from ...._tensors.mps import UNLIMITED, Mps
from ...._tensors.operator import Operator
from .. import tuning
from ..sweep.residual import Sketch
from ..sweep.sweeper import Basis, Report, Step, Update
from . import implicit

FIRST_DEPTH = 16  # Krylov vectors of a step
_GROWTH = 0.7  # by how much a label may be enlarged
_BLIND = 0.2  # the weight of the samples that stand in for long moves
_FAINT = 0.02  # a residual this small, in units of the slow rates, is worth one unit of the vector
_MOST_WORK = 1e7  # unknowns times depth squared, for a step that is deeper than at first
_EXACT = 1e-26  # the cutoff of the sweep that only makes the bases


class Oblique(Update, Basis):
    """Refines the distribution `state`, which must have every label at every bond.

    Attributes:
        ridge: See `Whitening`.
        depth: See `implicit.euler_step`, also for `shifts`.
        enough: The most vectors of a label, for now.
    """

    def __init__(self, operator: Operator, state: Mps, shifts: np.ndarray, long_range: bool, seed: int) -> None:
        self.shifts, self.sketch = shifts, Sketch(operator, _BLIND * long_range, False, seed)
        self.ridge, self.depth, self.enough = 0.0, FIRST_DEPTH, UNLIMITED
        self._sums_ahead = _sums(state)  # until the first sweep has made the bases

    def improved(self, step: Step, centre: Tensor, report: Report) -> Tensor:
        """Also keeps the means of the test functions behind, on each edge."""
        if step.number == 0:
            self._thirds = [ThirdMoments.start()]
        if step.ahead:
            means = centre = self._solved(step, centre, report)  # the first test function ahead is 1
        else:
            layout = centre.layout
            sums = enumerate(np.split(self._sums_ahead.pop(), marginals.places(layout.far)[1:-1]))
            columns = [each[None] @ canonical.columns_of(centre, j) for j, each in sums]
            means = canonical.joined(step.rule, layout.near, layout.far[0], columns)
        total = means.data[0, means.layout.edges[:, OFFSET]].sum()
        if not 0 < abs(total) < math.inf:
            raise FloatingPointError("the vector vanished or overflowed")
        self._means = means._replace(data=means.data / total)
        return centre._replace(data=centre.data / total)

    def _solved(self, step: Step, centre: Tensor, report: Report) -> Tensor:
        """Solve the local equation, with each edge measured against the root of its chance."""
        plan, roots = step.plan(centre.layout), np.sqrt(canonical.chances(centre))
        by_offset = np.empty(centre.data.size)
        by_offset[centre.layout.edges[:, OFFSET]] = roots
        plan.values[:] *= by_offset[plan.rows[:, 1]] / by_offset[plan.rows[:, 3]]
        depth = min(self.depth, max(math.isqrt(int(_MOST_WORK / centre.data.size)), FIRST_DEPTH))
        vector, change = implicit.euler_step(plan, blocks.scaled(centre, 1 / roots).data, math.inf, depth, self.shifts)
        report.change, report.peak = report.change + change, max(report.peak, change)
        return blocks.scaled(Tensor(centre.layout, vector), roots)

    def split(self, step: Step, centre: Tensor, cutoff: float, max_bond: int, report: Report) -> tuple[Tensor, Tensor]:
        whitening, basis = Whitening(self._means, step.rule, self._thirds, self.ridge), centre
        if whitening.edges and not step.ahead:
            basis = canonical.truncated(whitening, centre, _EXACT, UNLIMITED)[0]
        elif whitening.edges:
            allowed = max_bond // step.previous.space.n_links
            most = min(allowed, self.enough)
            basis, lost, capped = canonical.truncated(whitening, centre, cutoff, most - (most + 3) // 6)
            report.lost, report.capped = report.lost + lost, report.capped or (capped and most == allowed)
            samples = whitening.entered(self.sketch.at(step, centre, basis.layout.far, _GROWTH))
            basis = self._expanded(step, basis, samples, cutoff, most)
        trial, test, self._thirds = canonical.dual_bases(whitening, basis)
        return trial, test

    def _expanded(self, step: Step, basis: Tensor, samples: Tensor, cutoff: float, most: int) -> Tensor:
        sizes = basis.layout.far[1]
        floor = max(tuning.WEAKEST_DIRECTION * cutoff / sizes.sum(), 1e-30) * (self.shifts[0] * _FAINT) ** 2
        room = int(_GROWTH * sizes.sum()) + 2 * len(sizes)
        basis = truncation.enlarged(basis, samples, step.rule, floor, room)[0]
        labels, sizes = basis.layout.far
        if sizes.max() <= most:
            return basis
        columns = [canonical.columns_of(basis, j)[:most] for j in range(len(labels))]
        return canonical.joined(step.rule, basis.layout.near, labels, columns)


def _sums(state: Mps) -> list[np.ndarray]:
    """For each bond but the last, the sum over all letters before it, up to a factor."""
    sums = [np.ones(1)]
    for tensor in state.tensors[:-1]:
        pushed = marginals.push(sums[-1][None], tensor)[0]
        sums.append(pushed / np.abs(pushed).max())
    return sums
