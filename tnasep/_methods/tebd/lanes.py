"""Copies of one evolution with different time steps and cutoffs, whose differences give its error.

The splitting is symmetric, so its error is a series in dt^2. Unless the user fixes dt, the result is the
extrapolation (4 P(dt) - P(2 dt)) / 3, of fourth order, and a third copy at 4 dt measures what is left.
One more copy, with a coarser cutoff and half the `max_bond`, measures the truncation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._model import traits
from ..._runtime.settings import Settings
from ..._tensors import probabilities
from ..._tensors.mps import UNLIMITED, Mps
from .gates import Splitting

LAST_CUTOFF = 1e-28
_COARSER = 16.0


class OutOfMemory(Exception):
    """The next step might pass `max_memory`."""


@dataclass
class Lane:
    mps: Mps
    pace: int  # steps for each stride
    cutoff: float
    max_bond: int
    cut: float = 0.0  # a bound on what `max_bond` has cut beyond the cutoff
    dropped: float = 0.0  # probability that went with whole labels, which all lanes may lose alike
    largest: float = 0.0  # weight cut at one bond


class Errors(NamedTuple):
    splitting: float
    truncation: float

    @property
    def total(self) -> float:
        return self.splitting + self.truncation


class Lanes:
    """`stochastic` vectors are probabilities; others are truncated in the 2-norm."""

    def __init__(
        self, splitting: Splitting, start: Mps, dt: float, cutoff: float, settings: Settings, stochastic: bool = True
    ) -> None:
        self.splitting, self.dt, self.cutoff, self.settings, self.stochastic = (
            splitting,
            dt,
            cutoff,
            settings,
            stochastic,
        )
        self.fixed, bond = settings.dt is not None, settings.max_bond or UNLIMITED
        paces = (1, 2, 1) if self.fixed else (4, 2, 1, 2)
        # What a step adds has weight dt^2, so cutoffs in that proportion lose about the same in each lane.
        self.lanes = [Lane(start, pace, cutoff * (paces[0] / pace) ** 2, bond) for pace in paces]
        self.lanes[-1].cutoff *= _COARSER
        self.lanes[-1].max_bond = max(bond // 2, 1)

    def strides(self, span: float) -> int:
        return math.ceil(span / (self.dt * self.lanes[0].pace) - 1e-9)

    def advance(self, span: float, done: int = 0, after: Callable[[int], None] | None = None) -> None:
        """Evolve every lane for the time `span`, of whose strides so many are `done`. `after` hears of each."""
        strides = self.strides(span)
        with ThreadPoolExecutor(1) as pool:
            for stride in range(done, strides):
                size = sum(lane.mps.n_bytes for lane in self.lanes)
                if 30 * size > self.settings.memory_limit:  # a product with gates is many times its factor
                    raise OutOfMemory(
                        f"the next step may need {30 * size / 1e9:.3g} GB of memory, "
                        f"above max_memory={self.settings.memory_limit:.3g} bytes"
                    )

                def run(lanes: Sequence[Lane], stride: int = stride) -> None:
                    for lane in lanes:
                        for step in range(stride * lane.pace, (stride + 1) * lane.pace):
                            self._step(lane, span / strides / lane.pace, step, strides * lane.pace)

                if self.settings.workers > 1 and size > 5e3 * self.splitting.encoding.length:
                    others = pool.submit(run, self.lanes[1:])
                    run(self.lanes[:1])
                    others.result()
                else:
                    run(self.lanes)
                if after:
                    after(stride + 1)

    def _step(self, lane: Lane, dt: float, step: int, steps: int) -> None:
        for colour, share in self.splitting.stages(step, steps):
            for operator in self.splitting.operators(colour, share * dt, lane.mps):
                product = lane.mps.times(operator)
                if self.stochastic:
                    lane.mps, loss = probabilities.truncate(product, lane.cutoff, lane.max_bond)
                    lane.dropped, lane.largest = lane.dropped + loss.probability, max(lane.largest, loss.weight)
                    if loss.weight > max(lane.cutoff, 1e-30):
                        lane.cut = math.hypot(lane.cut, math.sqrt(loss.weight)) + loss.probability
                else:
                    lane.mps = product.compressed(lane.cutoff, lane.max_bond)

    @property
    def capped(self) -> bool:
        return any(lane.mps.bond_dimension() >= lane.max_bond or lane.cut for lane in self.lanes)

    def weights(self) -> tuple[float, ...]:
        """Of the first lanes in the result."""
        return (1.0,) if self.fixed else (4 / 3, -1 / 3)

    def errors(self, values: Sequence[Any]) -> Errors:
        """Of the result, from some number or array measured in each lane."""

        def size(difference: Any) -> float:
            return float(np.abs(difference).max())

        if self.fixed:
            splitting, truncation = 1.6 * size(values[0] - values[1]), size(values[0] - values[2])
        else:
            # The extrapolations from (dt, 2 dt) and (2 dt, 4 dt) differ by 15 times the error of the first.
            splitting, truncation = size(4 * values[0] - 5 * values[1] + values[2]) / 3 / 5, size(values[1] - values[3])
        first, scale = self.lanes[0], max(traits.rate_scale(self.splitting.encoding.model), 1.0)
        unseen = max(0.1 * first.cut, 2 * first.dropped, math.sqrt(first.largest) / 2) * scale
        return Errors(splitting, max(truncation, unseen))

    def tightened(self, errors: Errors, allowed: float, ahead: float = 1.0) -> tuple[float, float] | None:
        """The (dt, cutoff) that should bring the errors within `allowed`, or None if those may not change.

        The truncation is expected to grow by the factor `ahead`.
        """
        dt, cutoff = self.dt, self.cutoff
        if not self.fixed and errors.splitting > max(allowed / 2, errors.truncation / 3):
            dt *= min(max((0.3 * allowed / errors.splitting) ** 0.25, 0.2), 0.8)
        free = self.settings.cutoff is None and cutoff > LAST_CUTOFF and not self.lanes[0].cut
        if errors.truncation > allowed / 2 and not free:
            return None
        if free and errors.truncation * ahead > allowed / 2:
            cutoff *= min(max((0.25 * allowed / (errors.truncation * ahead)) ** 2, 1e-4), 0.3)
        if free:
            cutoff = max(cutoff * (dt / self.dt) ** 2, LAST_CUTOFF)
        return (dt, cutoff) if (dt, cutoff) != (self.dt, self.cutoff) else None

    def stored(self) -> dict[str, Any]:
        lanes = [{"mps": lane.mps.stored(), "losses": [lane.cut, lane.dropped, lane.largest]} for lane in self.lanes]
        return {"dt": self.dt, "cutoff": self.cutoff, "lanes": lanes}

    def restore(self, stored: dict[str, Any]) -> None:
        for lane, own in zip(self.lanes, stored["lanes"], strict=True):
            lane.mps = Mps.restored(lane.mps.space, own["mps"])
            lane.cut, lane.dropped, lane.largest = own["losses"]


def first_guess(scale: float, allowed: float, settings: Settings) -> tuple[float, float]:
    """(dt, cutoff) for a first pass. `scale` is the largest rate."""
    dt = settings.dt or min(1.3 * allowed**0.25, 0.25) / scale
    cutoff = max((0.4 * min(allowed, 1e-2) * dt * scale) ** 2, LAST_CUTOFF)
    return dt, cutoff if settings.cutoff is None else settings.cutoff
