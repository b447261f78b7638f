"""The gap, as the slowest of the decays of the sectors that may hold it."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._encodings.words import encoding_for_levels
from ..._model import traits
from ..._model.geometry import Model
from ..._results.level import Level, in_order
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar, report
from ..._runtime.settings import Settings
from ..sector_policy import SectorQueue, contends, kth_bound
from .decay import Decay
from .limits import Limits

_MOST_ROUNDS = 30


class _Race:
    def __init__(self, model: Model, momentum: int | None, settings: Settings) -> None:
        self.model, self.settings, self.limits = model, settings, Limits(settings)
        self.queue, self.encoding = SectorQueue(model, momentum), encoding_for_levels(model, settings.encoding)
        self.decays: list[Decay] = []

    def levels(self) -> list[Level]:
        return in_order(decay.level for decay in self.decays if decay.level)

    def unsure(self) -> list[Decay]:
        """The sectors that need more work. A new one is opened when no other does."""
        levels = self.levels()
        bound = kth_bound(levels)
        unsure = [
            decay
            for decay in self.decays
            if not decay.level
            or (contends(decay.level, bound) and decay.level.error > self.settings.allowed_error(decay.level.value))
        ]
        if all(decay.level and decay.level.error < decay.level.value.real for decay in unsure):
            for momentum in self.queue.take(levels[0] if levels else None, bound):
                self.limits.check_labels(self.model)
                self.decays.append(Decay(self.encoding, momentum, self.settings, self.limits))
                return self.decays[-1:]
        return unsure

    def slowest(self, finished: bool) -> list[Level]:
        """Until the race is finished, the error covers every level that may yet win."""
        levels = self.levels()
        either = [twin for level in levels for twin in self.queue.with_conjugate(level)]
        mirrored = [level for level in levels if not 2 * (level.momentum or 0) % self.model.n_sites]
        either += [replace(level, value=level.value.conjugate()) for level in mirrored]
        if not (best := in_order(either)[:1]):
            return []
        error = best[0].error
        if not finished:
            rivals = [level for level in levels if contends(level, kth_bound(levels))]
            opened = len(levels) == len(self.queue.taken) and not self.queue.remaining()
            error = max(abs(_upper(level) - _upper(best[0])) + level.error for level in rivals) if opened else math.inf
        sure_of_zeros = traits.uniform_rates(self.model) or not any(decay.met_stationary_part for decay in self.decays)
        certain = finished and self.queue.certain and bool(sure_of_zeros)
        return [replace(best[0], error=error, sectors=self.queue.searched, certain=certain)]


def _upper(level: Level) -> complex:
    return complex(level.value.real, abs(level.value.imag))


def slowest_level(model: Model, momentum: int | None, settings: Settings) -> list[Level]:
    race = _Race(model, momentum, settings)
    if not race.encoding.moves or traits.n_configurations(model) < 2:
        return []
    rounds = 0
    with progress_bar(settings, "TEBD", unit="round") as bar:
        try:
            while unsure := race.unsure():
                rounds += 1
                if rounds > _MOST_ROUNDS * len(race.decays):
                    raise ConvergenceError("the error does not fall")
                for decay in unsure:
                    decay.refine()
                bar.update()
                for level in race.levels()[:1]:
                    report(bar, level.error, settings.allowed_error(level.value), level.value)
            for decay in race.decays:
                decay.check_stationary_part()
        except (ConvergenceError, FloatingPointError) as error:
            kind = type(error) if isinstance(error, ConvergenceError) else ConvergenceError
            raise kind(f"TEBD cannot reach tol={settings.tol:g}: {error}", race.slowest(False)) from None
    return race.slowest(True)
