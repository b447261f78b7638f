"""One-site DMRG for the slowest few vectors of an operator, which share their bases.

After the step at a site, its far bond is truncated by the weights of the vectors, and then enlarged by
the directions in which the residual leads out of it. The next steps fill those in, and the return sweep
judges them. This costs a fraction of a two-site update, and also finds moves that span many sites.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event

import numpy as np

from ..._tensors import blocks, contraction, truncation
from ..._tensors.blocks import Carry, Tensor
from ..._tensors.contraction import Environment
from ..._tensors.mps import Mps, environments
from ..._tensors.operator import DONE, READY, Operator, identity
from . import local
from .residual import Sketch

_GROWTH, _DEAR_GROWTH = 0.5, 0.3  # by how much a bond may be enlarged, below and above `_DEAR`
_DEAR = 300
_BLIND = 0.05  # the weight of the samples that stand in for long moves
_RARE = 1e-6  # letters rarer than this are not balanced


@dataclass
class Report:
    """What one sweep did. Weights are shares of a vector's squared norm, summed over the sites."""

    lost: float = 0.0  # by truncation
    change: float = 0.0  # by the steps
    peak: float = 0.0  # the largest change at one site, in an oblique sweep
    refused: float = 0.0  # of the residual, for want of room
    time: float = 0.0  # for which the steps evolved the vectors
    capped: bool = False  # whether max_bond set some bond

    @property
    def activity(self) -> float:
        """The scale of the vectors' squared error."""
        return self.lost + self.change + self.refused


class Sweeper:
    """Refines `state`, which holds orthonormal vectors at its last bond.

    `scale` is the size of the operator's terms. Each vector of `avoided` is lifted by that much.
    `long_range` says that a term may span more than two sites.
    """

    depth, doublings = 8, 0  # see `local.relax`

    def __init__(
        self, operator: Operator, state: Mps, scale: float, long_range: bool, seed: int, avoided: Sequence[Mps] = ()
    ) -> None:
        self.operator, self.state, self.scale, self.long_range = operator, state, scale, long_range
        self.unit = identity(state.space.length, state.space.n_letters, operator.dtype)
        self.avoided = [{way: vector.pointing(way) for way in (True, False)} for vector in avoided]
        self.sketch, self.interrupted = Sketch(operator, _BLIND * long_range, True, seed), Event()
        self.matrix = np.zeros((0, 0))  # <x_i|H|x_j>
        overlaps = (environments(state, self.unit, vector[state.forward]) for vector in self.avoided)
        # For each bond ahead of the sweep, the nearest last: the operator's environment, then the overlaps.
        self.ahead = list(zip(environments(state, operator, state), *overlaps, strict=True))[:-1]

    @property
    def n_bytes(self) -> int:
        return 2 * self.state.n_bytes + sum(own[0].data.nbytes for own in self.ahead)

    def keep(self, combinations: np.ndarray) -> None:
        """Go on with these orthonormal combinations of the vectors."""
        self.state = self.state.combined(combinations)
        self.matrix = combinations.conj().T @ self.matrix @ combinations

    def sweep(self, cutoff: float, max_bond: int) -> Report:
        """One pass, in the direction opposite to the last."""
        state, forward, dtype = self.state, not self.state.forward, self.operator.dtype
        count, start, last = state.n_vectors, READY if forward else DONE, state.tensors[-1].layout.far
        end = blocks.end_bond(last[0, 0])
        carry = Carry(end, last, np.array([0, count]), np.eye(count, dtype=dtype))
        behind = [(contraction.boundary(end, start, dtype),) * (1 + len(self.avoided))]
        tensors, report = [], Report()
        for step, site in enumerate(state.space.sites(forward)):
            if self.interrupted.is_set():
                raise KeyboardInterrupt
            rule = state.space.rule(site, forward)
            unit, others = self.unit.slice(site, forward), [vector[forward].tensors[step] for vector in self.avoided]
            layout, vectors = self._arrive(site, blocks.absorb(carry, state.tensors[-1 - step], rule))
            entries = self.operator.slice(site, forward)
            if vectors.shape[1] < count:
                raise FloatingPointError(f"the bonds are too small to hold {count} vectors")
            near, far = behind[-1], self.ahead.pop()
            lifted = np.zeros((len(others), vectors.shape[1]), dtype)
            for i, other in enumerate(others):
                lifted[i] = contraction.applied(near[i + 1], layout, other, unit, far[i + 1], rule)
            lifted *= math.sqrt(2 * self.scale)
            here = local.Local(contraction.plan(near[0], layout, layout, entries, far[0], rule), lifted)
            vectors, change, time = local.relax(here, vectors, self.depth, self.doublings, self.scale)
            report.change += change / count
            report.time += time
            if not self.ahead:
                self.matrix = local.overlaps(local.image(here, vectors), vectors).T
                layout = blocks.layout_of(rule, layout.near, blocks.end_bond(layout.far[0, 0], count))
                tensors.append(Tensor(layout, vectors.T.reshape(1, -1).copy()))
                break
            centre = Tensor(layout, vectors)
            tensors.append(basis := self._basis(site, centre, near[0], cutoff, max_bond, report))
            carry = blocks.project(basis, centre)
            pairs = zip(near[1:], others, strict=True)
            overlaps = (contraction.extend(own, basis, other, unit, rule, -1) for own, other in pairs)
            behind.append((contraction.extend(near[0], basis, basis, entries, rule, start), *overlaps))
        self.state, self.ahead = Mps(state.space, tensors, forward), behind
        return report

    def _arrive(self, site: int, centre: Tensor) -> Tensor:
        """The centre as the step should find it."""
        return centre

    def _basis(
        self, site: int, centre: Tensor, near: Environment, cutoff: float, max_bond: int, report: Report
    ) -> Tensor:
        rule = self.state.space.rule(site, not self.state.forward)
        room = max_bond - (max_bond + 3) // 6
        basis, lost = truncation.truncated(centre, rule, cutoff, room)
        kept = int(basis.layout.far[1].sum())
        growth = _GROWTH if kept < _DEAR or self.long_range else _DEAR_GROWTH
        most = int(growth * kept) + 4 + 2 * len(centre.data) + self.long_range * centre.layout.near.shape[1]
        samples = self.sketch.samples(self.state, site, centre, near, self.ahead[-1][0], basis.layout.far, growth)
        floor = max(0.3 * cutoff / kept, 1e-30) * (self.scale * (_BLIND if self.long_range else 1)) ** 2
        basis, refused = truncation.enlarged(basis, samples, rule, floor, min(most, max_bond - kept))
        report.lost += lost
        if most > max_bond - kept and refused:
            report.capped = True
            report.refused += refused / self.scale**2
        return basis


class BalancedSweeper(Sweeper):
    """Sweeps P / G for a distribution P, and adjusts the product `gauge` G on the way.

    The 2-norm weighs a word by (P / G)^2. On a long chain that can be ruled by rare words, such as jams, and
    then truncation drops the typical ones. So on arrival at a site, G there is set to make the 2-norm give
    each letter its true chance, once `chances` holds them.
    """

    depth = 16

    def __init__(
        self, operator: Operator, gauge: np.ndarray, state: Mps, scale: float, long_range: bool, seed: int
    ) -> None:
        super().__init__(operator.similar(gauge), state, scale, long_range, seed)
        self.gauge = gauge.copy()
        self.chances: np.ndarray | None = None

    def _arrive(self, site: int, centre: Tensor) -> Tensor:
        if self.chances is None:
            return centre
        edges = centre.layout.edges
        order = np.argsort(edges[:, blocks.OFFSET])
        squares = np.add.reduceat(centre.data[0] ** 2, edges[order, blocks.OFFSET])
        weights = np.bincount(edges[order, blocks.LETTER], squares / squares.sum(), self.gauge.shape[1])
        factors = np.clip(np.sqrt((weights + _RARE) / (np.maximum(self.chances[site], 0) + _RARE)), 0.5, 2)
        self.gauge[site] *= factors
        self.operator.transform(site, factors)
        return blocks.scaled(centre, 1 / factors[edges[:, blocks.LETTER]])
