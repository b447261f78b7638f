"""One-site DMRG for the stationary state of an open chain, in the bases of `canonical`.

The vector is a sum of trial vectors, and its equation is tested by their dual functions. Those include the
constant, so the local operator conserves probability and has the exact level 0. The step therefore solves a
linear equation. Time evolution would not do: the local operator may have a spurious growing mode.
"""

from __future__ import annotations

import math
from threading import Event

import numpy as np

from ..._tensors import blocks, canonical, contraction, marginals, truncation
from ..._tensors.blocks import OFFSET, Carry, Tensor
from ..._tensors.canonical import Frame, Thirds
from ..._tensors.contraction import Environment, Plan
from ..._tensors.mps import UNLIMITED, Mps
from ..._tensors.operator import DONE, READY, Operator
from . import local
from .residual import Sketch
from .schedule import Limited
from .sweeps import Report

_GROWTH = 0.7  # by how much a label may be enlarged
_BLIND = 0.2  # the weight of the samples that stand in for long moves
_FAINT = 0.02  # a residual this small, in units of the rates, is worth one unit of the vector
_MOST_WORK = 1e7  # unknowns times depth squared, for a step that is deeper than at first


class ObliqueSweeper:
    """Refines the distribution `state`, which must have every label at every bond."""

    ridge = 0.9  # see `Frame`: a large one steadies a rough vector, and a small one truncates with less bias
    depth = 16  # see `local.settle`
    enough = UNLIMITED  # vectors of a label, for now

    def __init__(self, operator: Operator, state: Mps, scale: float, long_range: bool, seed: int) -> None:
        self.operator, self.state, self.scale = operator, state, scale
        self.sketch, self.interrupted = Sketch(operator, _BLIND * long_range, False, seed), Event()
        self.ahead: list[Environment] = []  # for each bond ahead of the sweep, the nearest last

    @property
    def largest_label(self) -> int:
        return max(int(tensor.layout.far[1].max()) for tensor in self.state.tensors)

    @property
    def n_bytes(self) -> int:
        return 2 * self.state.n_bytes + sum(own.data.nbytes for own in self.ahead)

    def sweep(self, cutoff: float, max_bond: int) -> Report:
        """One pass, in the direction opposite to the last."""
        if max_bond < self.state.space.n_links:
            raise Limited(f"max_bond={max_bond} leaves no room for every position of a molecule")
        with np.errstate(over="ignore", invalid="ignore"):  # a run that blows up is told by its results
            if not self.ahead:
                self._pass(1e-26, UNLIMITED, _sums(self.state))
            most = max_bond // self.state.space.n_links
            report = self._pass(cutoff, min(most, self.enough), None)
        report.capped &= most <= self.enough
        return report

    def _pass(self, cutoff: float, most: int, sums: list[np.ndarray] | None) -> Report:
        """A sweep with at most `most` vectors a label. Given the `sums` ahead of each bond, it only makes the bases."""
        state, forward = self.state, not self.state.forward
        space, start, end = state.space, READY if forward else DONE, state.tensors[-1].layout.far
        carry, thirds = Carry(end, end, np.array([0, 1]), np.eye(1)), [Thirds.start()]
        behind, tensors, report = [contraction.boundary(end, start, float)], [], Report()
        for step, site in enumerate(space.sites(forward)):
            if self.interrupted.is_set():
                raise KeyboardInterrupt
            rule, entries, near = space.rule(site, forward), self.operator.slice(site, forward), behind[-1]
            centre = blocks.absorb(carry, state.tensors[-1 - step], rule)
            layout = centre.layout
            if sums is None:
                plan = contraction.plan(near, layout, layout, entries, self.ahead.pop(), rule)
                means = centre = self._step(centre, plan, report)  # the first test function ahead is 1
            else:
                afters = enumerate(np.split(sums.pop(), marginals.places(layout.far)[1:-1]))
                columns = [after[None] @ canonical.columns_of(centre, j) for j, after in afters]
                means = canonical.joined(rule, layout.near, layout.far[0], columns)
            total = means.data[0, means.layout.edges[:, OFFSET]].sum()
            if not 0 < abs(total) < math.inf:
                raise FloatingPointError("the vector vanished or overflowed")
            means, centre = (own._replace(data=own.data / total) for own in (means, centre))
            if step == space.length - 1:
                tensors.append(centre)
                break
            frame, basis = Frame(means, rule, thirds, self.ridge), centre
            if frame.edges:
                basis, lost, capped = frame.truncated(centre, cutoff, most - (most + 3) // 6)
                report.lost, report.capped = report.lost + lost, report.capped or capped
                if sums is None:
                    samples = self.sketch.samples(state, site, centre, near, self.ahead[-1], basis.layout.far, _GROWTH)
                    basis = self._enlarged(basis, frame.entered(samples), frame, cutoff, most)
            trial, test, thirds = frame.left(basis)
            tensors.append(trial)
            carry = blocks.project(test, centre)
            behind.append(contraction.extend(near, test, trial, entries, rule, start))
        self.state, self.ahead = Mps(space, tensors, forward), behind
        return report

    def _step(self, centre: Tensor, plan: Plan, report: Report) -> Tensor:
        """Solve the local equation, with each edge measured against the root of its chance."""
        roots, by_offset = np.sqrt(canonical.chances(centre)), np.empty(centre.data.size)
        by_offset[centre.layout.edges[:, OFFSET]] = roots
        plan.values[:] *= by_offset[plan.rows[:, 1]] / by_offset[plan.rows[:, 3]]
        depth = min(self.depth, max(math.isqrt(int(_MOST_WORK / centre.data.size)), ObliqueSweeper.depth))
        vector, change = local.settle(plan, blocks.scaled(centre, 1 / roots).data, depth, 1e-16 * self.scale)
        report.change, report.peak = report.change + change, max(report.peak, change)
        return blocks.scaled(Tensor(centre.layout, vector), roots)

    def _enlarged(self, basis: Tensor, samples: Tensor, frame: Frame, cutoff: float, most: int) -> Tensor:
        sizes = basis.layout.far[1]
        floor = max(0.3 * cutoff / sizes.sum(), 1e-30) * (self.scale * _FAINT) ** 2
        room = int(_GROWTH * sizes.sum()) + 2 * len(sizes)
        basis = truncation.enlarged(basis, samples, frame.rule, floor, room)[0]
        labels, sizes = basis.layout.far
        if sizes.max() <= most:
            return basis
        columns = [canonical.columns_of(basis, j)[:most] for j in range(len(labels))]
        return canonical.joined(frame.rule, basis.layout.near, labels, columns)


def _sums(state: Mps) -> list[np.ndarray]:
    """For each bond but the last, the sum over all letters before it, up to a factor."""
    sums = [np.ones(1)]
    for tensor in state.tensors[:-1]:
        pushed = marginals.push(sums[-1][None], tensor)[0]
        sums.append(pushed / np.abs(pushed).max())
    return sums
