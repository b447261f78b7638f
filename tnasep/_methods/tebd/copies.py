"""Copies of one evolution with different time steps and cutoffs, whose differences give its error.

The splitting is symmetric, so its error is a series in dt^2. Unless the user fixes dt, the result is Richardson's
extrapolation (4 P(dt) - P(2 dt)) / 3, of fourth order, and a third copy at 4 dt measures what is left. One more
copy, with a coarser cutoff and half the `max_bond`, measures the truncation.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..._model import traits
from ..._runtime.settings import Settings
from ..._tensors import probabilities
from ..._tensors.blocks import Tensor
from ..._tensors.mps import UNLIMITED, Mps
from .limits import Limits
from .splitting import Splitting
from .tuning import LAST_CUTOFF, LONGEST_STEP

_COARSER = 16.0
"""The cutoff of the last copy over that of its twin: its error is then about four times as large."""

_MOST_SUBSTEPS = 32
"""Into which a saturated step is cut to measure its error. That of a longer step is unknown."""

_THREADS_FROM = 5e3
"""Bytes a site. With smaller tensors the threads would only wait for the interpreter."""


@dataclass
class Copy:
    mps: Mps
    pace: int  # steps for each stride
    cutoff: float
    max_bond: int
    cut: float = 0.0  # a bound on what `max_bond` has cut beyond the cutoff
    dropped: float = 0.0  # probability that went with whole labels, which all copies may lose alike
    largest: float = 0.0  # weight cut at one bond
    summed: float = 0.0  # over the steps, the root of the largest weight that the cutoff took

    def losses(self) -> list[float]:
        return [self.cut, self.dropped, self.largest, self.summed]


class Errors(NamedTuple):
    """Two numbers, or two arrays with an entry for each kind of observable."""

    splitting: Any
    truncation: Any

    @property
    def total(self) -> Any:
        return self.splitting + self.truncation


class Bundle:
    """Copies that advance together, stride by stride. Real vectors are probabilities; complex ones are waves."""

    def __init__(self, splitting: Splitting, copies: list[Copy], stride: float, limits: Limits) -> None:
        self.splitting, self.copies, self.stride, self.limits = splitting, copies, stride, limits
        self._abandoned = threading.Event()

    def strides(self, span: float) -> int:
        return math.ceil(span / self.stride * (1 - 1e-12))

    def advance(self, span: float, done: int = 0, after: Callable[[int], None] = lambda done: None) -> None:
        """Evolve for the time `span`, of whose strides so many are `done`. `after` hears of each.

        A stride that is cut short leaves the copies as they were before it.
        """
        strides = self.strides(span)
        with ThreadPoolExecutor(1) as pool:
            for stride in range(done, strides):

                def moved(copies: Sequence[Copy], stride: int = stride) -> list[Copy]:
                    return [self._after_stride(copy, span, stride, strides) for copy in copies]

                busy = [tensor for copy in self.copies for tensor in self._busy_tensors(copy)]
                size = sum(tensor.data.nbytes for tensor in busy)
                self.limits.check_step(len(busy), size)
                if self.limits.workers > 1 and size * len(self.copies) > _THREADS_FROM * len(busy):
                    others = pool.submit(moved, self.copies[1:])
                    try:
                        self.copies = moved(self.copies[:1]) + others.result()
                    except BaseException:
                        self._abandoned.set()
                        raise
                else:
                    self.copies = moved(self.copies)
                after(stride + 1)

    def _busy_tensors(self, copy: Copy) -> list[Tensor]:
        return [copy.mps.tensors[site] for site in np.flatnonzero(self.splitting.busy(copy.mps.tensors))]

    def _check(self) -> None:
        self.limits.check_time()
        if self._abandoned.is_set():
            raise InterruptedError  # nobody waits for this thread's result

    def _after_stride(self, copy: Copy, span: float, stride: int, strides: int) -> Copy:
        copy, space, steps = replace(copy), copy.mps.space, strides * copy.pace
        weights: list[float] = []

        def truncation(tensors: list[Tensor], first: int) -> list[Tensor]:
            if self.splitting.dtype is complex:
                wave = Mps(space, tensors).compressed(copy.cutoff, copy.max_bond)
                layout, data = wave.tensors[-1]
                return [*wave.tensors[:-1], Tensor(layout, data * math.exp(wave.log_scale))]
            tensors, loss = probabilities.truncate_stretch(
                space, tensors, first, copy.cutoff, copy.max_bond, self._check
            )
            copy.dropped, copy.largest = copy.dropped + loss.probability, max(copy.largest, loss.weight)
            if loss.weight > max(copy.cutoff, 1e-30):
                copy.cut = math.hypot(copy.cut, math.sqrt(loss.weight)) + loss.probability
            weights.append(min(loss.weight, copy.cutoff))
            return tensors

        for step in range(stride * copy.pace, (stride + 1) * copy.pace):
            self._check()
            for colour, share in self.splitting.stages(step, steps):
                copy.mps = self.splitting.applied(colour, share * span / steps, copy.mps, truncation, self._check)
            copy.summed += math.sqrt(max(weights, default=0.0))
            weights.clear()
        return copy

    def forget_losses(self) -> None:
        self.copies = [Copy(copy.mps, copy.pace, copy.cutoff, copy.max_bond) for copy in self.copies]

    def stored(self) -> list[dict[str, Any]]:
        return [{"mps": copy.mps.stored(), "losses": copy.losses()} for copy in self.copies]

    def restore(self, stored: list[dict[str, Any]]) -> None:
        self.copies = [
            Copy(Mps.restored(copy.mps.space, own["mps"]), copy.pace, copy.cutoff, copy.max_bond, *own["losses"])
            for copy, own in zip(self.copies, stored, strict=True)
        ]


class Richardson(Bundle):
    """The copies of one start. The second has another step than the first, and the last is coarser than its twin."""

    def __init__(
        self, splitting: Splitting, start: Mps, dt: float, cutoff: float, settings: Settings, limits: Limits
    ) -> None:
        self.dt, self.cutoff, self.settings, self.fixed = dt, cutoff, settings, settings.dt is not None
        substeps = math.ceil(dt * traits.rate_scale(splitting.encoding.model) / LONGEST_STEP * (1 - 1e-12))
        self.measurable = substeps <= _MOST_SUBSTEPS
        if not self.fixed:
            paces = [4, 2, 1, 2]
        elif substeps == 1 or not self.measurable:
            paces = [1, 2, 1]
        else:
            paces = [1, 2 * substeps, substeps, 1]
        # What a step adds has weight dt^2, so cutoffs in that proportion lose about the same in each copy.
        copies = [Copy(start, pace, cutoff * (paces[0] / pace) ** 2, settings.max_bond or UNLIMITED) for pace in paces]
        copies[-1].cutoff *= _COARSER
        copies[-1].max_bond = max(copies[-1].max_bond // 2, 1)
        super().__init__(splitting, copies, dt * paces[0], limits)

    @property
    def capped(self) -> bool:
        return any(copy.mps.bond_dimension() >= copy.max_bond or copy.cut for copy in self.copies)

    def extrapolated(self, values: Sequence[Any]) -> Any:
        """The result, from some number or array measured in each copy."""
        return values[0] if self.fixed else (4 * values[0] - values[1]) / 3

    def errors(self, values: Sequence[Any], size: Callable[[Any], Any] = abs, remembered: float = 0.0) -> Errors:
        """Of `extrapolated`, in the terms of `size`. The cuts of the `remembered` share of all steps may add up."""
        if self.fixed:
            # The finest copy is off by a third of its distance from one of twice its step; 0.6 leaves a margin.
            twice = values[2 if len(values) == 4 else 0]
            splitting = size(values[0] - values[1]) + 0.6 * size(twice - values[1])
            splitting, truncation = splitting + (0 if self.measurable else math.inf), size(values[0] - values[-1])
        else:
            # The extrapolations from (dt, 2 dt) and (2 dt, 4 dt) differ by 15 times the error of the first, or by
            # 5 times if that is to have a margin.
            splitting = size(4 * values[0] - 5 * values[1] + values[2]) / 3 / 5
            truncation = size(values[1] - values[-1])
        # What all copies lose alike. A cut of weight w moves a covariance of two chances by up to sqrt(w) / 4.
        first = self.copies[0]
        alike = max(0.1 * first.cut, 2 * first.dropped, math.sqrt(first.largest) / 2, remembered * first.summed / 4)
        return Errors(splitting, np.maximum(truncation, alike))

    def tightened(self, errors: Errors, allowed: float, ahead: float = 1.0) -> tuple[float, float] | None:
        """The (dt, cutoff) that should bring the errors within `allowed`, or None if those may not change.

        Each part aims at about a quarter of `allowed`, by its order: dt^4 and the root of the cutoff. The steps are
        bounded, since a large error is a rough one. The truncation is expected to grow by the factor `ahead`.
        """
        dt, cutoff = self.dt, self.cutoff
        if not self.fixed and errors.splitting > max(allowed / 2, errors.truncation / 3):
            dt *= min(max((0.3 * allowed / errors.splitting) ** 0.25, 0.2), 0.8)
        free = self.settings.cutoff is None and cutoff > LAST_CUTOFF and not self.copies[0].cut
        if errors.truncation > allowed / 2 and not free:
            return None
        if free and errors.truncation * ahead > allowed / 2:
            cutoff *= min(max((0.25 * allowed / (errors.truncation * ahead)) ** 2, 1e-4), 0.3)
        if free:
            cutoff = max(cutoff * (dt / self.dt) ** 2, LAST_CUTOFF)
        return (dt, cutoff) if (dt, cutoff) != (self.dt, self.cutoff) else None
