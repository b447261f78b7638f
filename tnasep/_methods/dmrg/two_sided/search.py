"""The slowest levels of a model with any moves, class by class.

The levels of H are those of its communicating classes. A closed class has the level 0 and decaying ones. Any other
class, and under a tilt every class, has its Perron root as its slowest level, with positive vectors. A run finds the
level that is slowest near its start, so each class gets scouts from starts that lie far apart.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...._distributions.mps_form import MpsForm
from ...._encodings import waves
from ...._model.configurations import Configuration
from ...._model.far_starts import escape_rates, far_starts
from ...._model.geometry import OpenChain
from ...._results.level import Level
from ...._tensors import assembly
from .. import leads
from ..layout import Layout
from ..region import Region
from ..shock import Shock
from . import checkpoints, starts
from .race import Race
from .run import Run, Vectors

ATTEMPTS = 3
"""Of a run on which the search relies. Each has more vectors and more caution than the last."""

_ROUGH_SWEEPS = 5
"""Enough to fit a gauge, or to see in which class a run ends."""

_LONGEST_SEARCH = 14
"""Sweeps of a run on several classes that stays below all their levels. A defective level does so without settling."""

_DRAWS, _DRAW_BOND = 12, 12
"""The likeliest of so many draws from a run's vectors is typical of its class. They are cut to this bond for it."""


class Search:
    """Enters the runs for the `race`."""

    def __init__(self, race: Race, layout: Layout) -> None:
        self.race, self.layout, self.settings = race, layout, race.settings
        self.model, self.encoding = layout.model, layout.encoding

    def everywhere(self, thorough: bool = True) -> None:
        """Unless `thorough`, the closed classes get scouts alone."""
        for region in self.layout.leaky:
            self._roots(region)
        for region in self.layout.closed:
            self._decaying(region, thorough)

    def _run(self, region: Region, wanted: int, start: Callable[[int], Vectors], attempts: int = 1) -> Run:
        return Run(region, self.settings, wanted, start, attempts)

    def _roughly(self, region: Region, start: Vectors) -> Run:
        """A few sweeps towards the lowest level near a start, even if that is stationary."""
        run = Run(region, self.settings, 1, lambda _: start, ATTEMPTS, skipped=0)
        while not run.failure and len(run.sweeps) < _ROUGH_SWEEPS and (region.closed or not self.race.repeats(run)):
            self.race.sweep(run)
        return run

    def _decaying(self, region: Region, thorough: bool) -> None:
        """The levels of a closed class."""
        seed, wanted = self.settings.seed, min(self.race.k, region.size - 1)
        stationary = self._roughly(region, starts.flat(region))
        closed = starts.ClosedClass(region, stationary.vectors if stationary.best else starts.flat(region))

        def count(attempt: int) -> int:
            """An odd number, so that complex pairs cannot fill the block. On a ring real levels come in pairs too."""
            return min((wanted + len(waves.densities(self.encoding)) + 2 * attempt) | 1, region.size - 1)

        def follow(lead: Vectors) -> Run:
            return self._run(region, wanted, lambda n: closed.around(lead, count(n), [seed, n]), ATTEMPTS)

        def scout(start: Callable[[], Vectors]) -> None:
            before = len(self.race.runs)
            self.race.scout(self._run(region, 1, lambda _: start()), follow)
            if wanted > 1 and len(self.race.runs) > before and self.race.contends(self.race.runs[-1]):
                self.race.enter(follow(self.race.runs[-1].vectors))

        if thorough:
            run = self._run(region, wanted, lambda n: closed.waves(count(n), [seed, n]), ATTEMPTS)
            if (stored := self._stored(region)) and stored[0].right.n_vectors >= wanted:
                with suppress(FloatingPointError):
                    run.resume(closed.beside_stationary(stored[0]), stored[1])
            self.race.enter(run)
        for classes in leads.weakly_joined(part) if (part := region.part or self.layout.whole) else ():
            scout(partial(closed.divided, classes[1:][: region.size - 2], seed))
        if warm := starts.warm(self.race.job.warm_start, self.encoding, closed.gauge):
            scout(partial(closed.around, warm, 1, seed))
        if isinstance(self.model, OpenChain) and not region.confines:
            scout(lambda: closed.around(Vectors(*Shock(self.encoding, self.settings.deadline).slow_mode()), 1, seed))
        for configuration in self._far_starts(region):
            scout(partial(closed.displaced, configuration))

    def _far_starts(self, region: Region) -> list[Configuration]:
        part = region.part or self.layout.whole
        trapped = [each for _, each in leads.traps(part, region.tilt)] if part else []
        return list(dict.fromkeys([*trapped, *far_starts(self.model, region.part, self.settings.seed)]))

    def _roots(self, region: Region) -> None:
        """The slowest levels of a union of classes that have no stationary state."""
        far = self._far_starts(region)
        if self.layout.is_one_class(region, far[0]):
            self._enter_class(region, far[0])
            for configuration in far:
                self._scout_root(region, starts.peaked(region, self._orbit(region, configuration)))
        else:
            self._explore(region, far)
        if self.race.k > 1 and region.size > 1:
            self._beyond_root(region)

    def _explore(self, region: Region, far: list[Configuration]) -> None:
        """Classes that lead into each other often share a level, which is defective in their union but simple in each.

        So runs on the union only show in which classes they end, and go on there.
        """
        classes: list[Region] = []

        def class_of(member: Configuration) -> Region | None:
            """None if it is a shifted copy of one that is known, or too intricate."""
            if known := [each for each in classes if any(c in each.part for c in self.layout.orbit(member))]:  # type: ignore[operator]
                return known[0] if member in known[0].part else None  # type: ignore[operator]
            if found := self.layout.class_of(member):
                classes.append(found)
                self._enter_class(found, member)
            return found

        def go_on_in_class(run: Run) -> None:
            for found in dict.fromkeys(map(class_of, self._typical(run))):
                if found and not self.race.repeats(run):
                    self._scout_root(found, run.vectors)

        for member in [far[0], *self.layout.closed_members]:
            class_of(member)
        unexplained = []
        for start in [starts.flat(region), *(starts.peaked(region, [each]) for each in far)]:
            if not self.race.repeats(run := self._roughly(region, start)):
                go_on_in_class(run)
                unexplained.append(run)
        for run in sorted(unexplained, key=Run.rate_so_far):
            while self.race.is_undercut(run.rate_so_far()) and not run.failure and len(run.history) < _LONGEST_SEARCH:
                self.race.sweep(run)
                go_on_in_class(run)
            if run.has_errors and not run.failure and self.race.is_undercut(run.rate_so_far()):
                self.race.enter(run)

    def _level_of(self, alone: Configuration) -> Level:
        """Of a class that is one configuration: the rate at which it is left."""
        assert self.layout.dynamics is not None
        rate = self.layout.dynamics.only(alone).cheapest(escape_rates(self.model))[0]
        momentum = 0 if self.layout.is_invariant else None
        return Level(complex(rate), momentum, float(np.spacing(rate)) * self.model.n_sites, "dmrg", self.model)

    def _enter_class(self, region: Region, member: Configuration) -> None:
        """The Perron root of one class, from all its configurations alike."""

        def start(attempt: int) -> Vectors:
            return starts.peaked(region, self._orbit(region, member)) if attempt == 1 else starts.flat(region)

        if region.size == 1:
            self.race.known.append(self._level_of(member))
            return
        run = self._run(region, 1, start, ATTEMPTS)
        if stored := self._stored(region):
            run.resume(starts.first_of(stored[0]), {})
        self.race.enter(run)

    def _stored(self, region: Region) -> tuple[Vectors, dict[str, Any]] | None:
        return None if region.confines else checkpoints.of_whole_model(self.race.stored, self.encoding, region.zeros())

    def _scout_root(self, region: Region, start: Vectors) -> None:
        if region.size > 1:
            self.race.scout(self._run(region, 1, lambda _: start), partial(self._followed_root, region))

    def _followed_root(self, region: Region, lead: Vectors) -> Run:
        return self._run(region, 1, lambda _: lead, ATTEMPTS)

    def _orbit(self, region: Region, configuration: Configuration) -> list[Configuration]:
        """A Perron vector has the symmetry of its class, and sweeps would be slow to spread a start round the ring."""
        return self.layout.orbit(configuration) if region.period == 1 else [configuration]

    def _beyond_root(self, region: Region) -> None:
        wanted, seed = min(self.race.k, region.size), self.settings.seed
        own = [run for run in self.race.runs if run.region.meets(region)]
        bases = starts.first_of(min(own, key=lambda run: run.values[0].real).vectors) if own else starts.flat(region)

        def start(attempt: int) -> Vectors:
            count = min((wanted + 1 + 2 * attempt) | 1, region.size)
            smooth = [waves.plain(self.encoding), *itertools.islice(waves.standing_waves(self.encoding), count)]
            return starts.rippled(starts.flat(region) if attempt else bases, self.encoding, smooth, count, True, seed)

        self.race.enter(self._run(region, wanted, start, ATTEMPTS))

    def _typical(self, run: Run) -> list[Configuration]:
        """Configurations of the class in which a run has ended.

        Its right vector also covers the classes downstream, and its left one those upstream, so their product tells.
        For a defective level that product vanishes, and the right vector alone has to.
        """
        found: list[Configuration] = []
        if run.best is None:
            return found
        gauge, right, left, _ = run.vectors
        for vector in (
            lambda: assembly.entrywise(*(v.compressed(1e-8, _DRAW_BOND) for v in (right, left))),
            lambda: right.gauged(gauge),
        ):
            with suppress(FloatingPointError, ValueError, IndexError), np.errstate(all="ignore"):
                weights = MpsForm.normalised(self.encoding, vector())
                drawn = weights.sample(_DRAWS, np.random.default_rng(self.settings.seed))
                ranked = sorted(zip(-weights.weights(drawn).real, drawn.listed(), strict=True))
                found += [each for _, each in ranked if run.region.part is None or each in run.region.part][:1]
        return found
