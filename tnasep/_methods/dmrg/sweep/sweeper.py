"""The sweep of one-site DMRG (White, Phys. Rev. Lett. 69, 2863; Schollwoeck, Ann. Phys. 326, 96).

What it does at a site is left to two parts, an `Update` and a `Basis`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from threading import Event
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...._runtime.budget import Deadline
from ...._tensors import blocks, contraction
from ...._tensors.automaton import Rule
from ...._tensors.blocks import Carry, Layout, Tensor
from ...._tensors.contraction import Environment, Plan
from ...._tensors.mps import Mps, environments
from ...._tensors.operator import DONE, READY, Operator, Slice


@dataclass
class Report:
    """What one sweep did. Weights are shares of a vector's squared norm, summed over the sites."""

    lost: float = 0.0  # by truncation
    change: float = 0.0  # by the updates
    peak: float = 0.0  # the largest change at one site
    refused: float = 0.0  # of the residual, for want of room
    time: float = 0.0  # for which the updates evolved the vectors
    capped: bool = False  # whether max_bond set some bond

    @property
    def unconverged(self) -> float:
        """The weight that the sweep changed, dropped or had no room for: the scale of the vectors' squared error."""
        return self.lost + self.change + self.refused


class Step(NamedTuple):
    """Where a sweep stands."""

    site: int
    number: int  # of the sites already passed
    forward: bool
    rule: Rule
    entries: Slice  # of the operator
    near: Environment
    ahead: list[Environment]  # of each bond still to come, the nearest last; empty if the sweeper has none yet
    previous: Mps  # the state of the last sweep, of which the tensors ahead are still valid

    @property
    def is_last(self) -> bool:
        return self.number == self.previous.space.length - 1

    def plan(self, layout: Layout) -> Plan:
        """The operator as the centre sees it."""
        return contraction.plan(self.near, layout, layout, self.entries, self.ahead[-1], self.rule)


class Update(ABC):
    """How the centre is improved."""

    def arrive(self, site: int, centre: Tensor) -> Tensor:
        """The centre as the step should find it. The operator at this site may still be changed."""
        return centre

    @abstractmethod
    def improved(self, step: Step, centre: Tensor, report: Report) -> Tensor: ...

    def leave(self, step: Step, kets: Tensor) -> None:  # noqa: B027  (optional)
        """Take note of the tensor that stays at the site."""


class Basis(ABC):
    """How the far bond of the improved centre is truncated and expanded."""

    @abstractmethod
    def split(self, step: Step, centre: Tensor, cutoff: float, max_bond: int, report: Report) -> tuple[Tensor, Tensor]:
        """The kets that stay at the site, and the bras that are dual to them. Not called at the last site."""


SomeUpdate = TypeVar("SomeUpdate", bound=Update)
SomeBasis = TypeVar("SomeBasis", bound=Basis)


class Sweeper(Generic[SomeUpdate, SomeBasis]):
    """Refines `state`, which holds its vectors at its last bond.

    Unless the state is `orthonormal`, the first sweep finds no environments ahead, and should only make the bases.
    A sweep that raises leaves `state` as it was, but the sweeper cannot go on.
    """

    def __init__(
        self, operator: Operator, state: Mps, update: SomeUpdate, basis: SomeBasis, orthonormal: bool = True
    ) -> None:
        self.operator, self.state, self.update, self.basis = operator, state, update, basis
        self.deadline, self.interrupted = Deadline(), Event()
        self.ahead = list(environments(state, operator, state))[:-1] if orthonormal else []

    @property
    def n_bytes(self) -> int:
        return 2 * self.state.n_bytes + sum(environment.data.nbytes for environment in self.ahead)

    def sweep(self, cutoff: float, max_bond: int) -> Report:
        """One pass, in the direction opposite to the last."""
        state, forward, dtype = self.state, not self.state.forward, self.operator.dtype
        count, start, last = state.n_vectors, READY if forward else DONE, state.tensors[-1].layout.far
        end = blocks.end_bond(last[0, 0])
        carry = Carry(end, last, np.array([0, count]), np.eye(count, dtype=dtype))
        behind, tensors, report = [contraction.boundary(end, start, dtype)], [], Report()
        for number, site in enumerate(state.space.sites(forward)):
            if self.interrupted.is_set():
                raise KeyboardInterrupt
            self.deadline.check()
            rule = state.space.rule(site, forward)
            centre = self.update.arrive(site, blocks.absorb(carry, state.tensors[-1 - number], rule))
            step = Step(site, number, forward, rule, self.operator.slice(site, forward), behind[-1], self.ahead, state)
            centre = self.update.improved(step, centre, report)
            del self.ahead[-1:]
            if step.is_last:
                tensors.append(at_end_bond(centre, rule))
                break
            kets, bras = self.basis.split(step, centre, cutoff, max_bond, report)
            self.update.leave(step, kets)
            tensors.append(kets)
            carry = blocks.project(bras, centre)
            behind.append(contraction.extend(step.near, bras, kets, step.entries, rule, start))
        self.state, self.ahead = Mps(state.space, tensors, forward), behind
        return report


def at_end_bond(centre: Tensor, rule: Rule) -> Tensor:
    """The last centre, with its several vectors as the indices of the end bond."""
    layout, vectors = centre
    end = blocks.end_bond(layout.far[0, 0], len(vectors))
    return Tensor(blocks.layout_of(rule, layout.near, end), vectors.T.reshape(1, -1).copy())
