"""Runs from many starts compete for the slowest levels. Only those that may hold one are refined."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._results.level import Level
from ...iteration import Iteration, Stalled, Status
from ...method import Job
from ...sector_policy import contends
from ..region import Region
from . import checkpoints
from .run import ATTEMPTS, Run, Vectors
from .standings import Standings

_GROWTH_OF_MEMORY = 3.0
"""In one sweep, whose bonds grow by up to half, with the left vectors."""

_ROUGH_SWEEPS = 5
"""Enough to fit a gauge."""

_SCOUT_SWEEPS = 9
"""A scout that has no error by then mostly follows a complex pair, which one real vector cannot hold."""


class Lead(NamedTuple):
    """A scout that did not settle."""

    rate: float  # its values stayed below this
    follow: Callable[[], Run]  # makes a sturdier run from where it stopped


class Race(Iteration[Any]):
    """The caller enters runs while it is `running`, and then calls `refine`.

    Attributes:
        finish: Turns the levels found into the result of the call.
        complete: Whether every start has been entered. Until then no error is known.
    """

    method, unit = "DMRG", "sweep"

    def __init__(self, job: Job, k: int, finish: Callable[[list[Level]], Any]) -> None:
        super().__init__(job.settings)
        self.job, self.standings, self.finish, self.complete = job, Standings(k), finish, False
        self._leads: list[Lead] = []
        self._numbers: dict[Run, int] = {}
        self._latest: Run | None = None  # of the runs in the race, the one that was swept last

    def result(self, converged: bool) -> Any:
        found = self.standings.levels(converged)
        if converged:
            return self.finish(found)
        return self.finish([level if self.complete else replace(level, error=math.inf) for level in found]) or None

    def progress(self) -> dict[str, Any] | None:
        """The run being refined. The checkpoint is left alone until the run that it holds has been taken up."""
        if self.stored or not self._latest or not (own := self._latest.stored()):
            return None
        return own | {"run": self._numbers[self._latest]}

    def sweep(self, run: Run) -> None:
        self.memory.check(_GROWTH_OF_MEMORY * run.n_bytes, "the next sweep")
        run.advance()
        self.show(_status(run))

    def stationary(self, region: Region, start: Vectors) -> Vectors:
        """The rough stationary vectors of a closed class, in a gauge that suits them."""
        run = Run(region, self.settings, 1, lambda _: start, ATTEMPTS, skipped=0)
        while not run.failure and len(run.sweeps) < _ROUGH_SWEEPS:
            self.sweep(run)
        return run.vectors if run.best else start

    def explore(self, run: Run) -> bool:
        """Sweep a run that is not in the race until it settles, or for a while. False if it has nothing new to show."""
        while not (run.has_errors or run.failure or len(run.history) >= _SCOUT_SWEEPS):
            self.sweep(run)
            if self.standings.repeats(run):
                return False
            if run.stays_above(self.standings.bound()):
                self.standings.faster.append((run.region, run.history[-1][0].values))
                return False
        return run.best is not None

    def enter(self, run: Run) -> None:
        """Add a run on which the search relies. It raises if the run finds no level."""
        self.standings.runs.append(run)
        # Runs are numbered as they join. A checkpoint holds the one being refined, and those before it are repeated.
        self._numbers[run] = len(self._numbers)
        if self.stored.get("run") == self._numbers[run]:
            run.resume(checkpoints.two_sided(self.stored, run.region.encoding), self.stored)
            self.stored = {}
        while not run.has_errors:
            self._advance(run)
            self.save()
        if not self.standings.contends(run):
            run.rest()

    def scout(self, region: Region, start: Callable[[], Vectors], follow: Callable[[Vectors], Run]) -> Run | None:
        """A run of one level that may fail, or find a level that is already known. It is returned if it joins the race.

        `follow` goes on from where it stopped, if it did not settle and yet seems to have seen a slower level.
        """
        run = Run(region, self.settings, 1, lambda _: start())
        if not self.explore(run):
            return None
        if run.has_errors:
            self.enter(run)
            return run
        self._leads.append(Lead(run.rate_so_far(), partial(follow, run.vectors)))
        return None

    def _advance(self, run: Run) -> None:
        if run.failure:
            raise Stalled(run.failure)
        self.sweep(run)
        self._latest = run

    def begin(self) -> None:
        self.stored = {}

    def refine(self) -> None:
        """Sweep until the levels meet the tolerance, and no scout that was given up points to a slower one."""
        self.begin()
        self.iterate()

    def is_converged(self) -> bool:
        standings, rate = self.standings, min((lead.rate for lead in self._leads), default=None)
        standings.note_separations()
        self.complete = rate is None or standings.sector is not None or not standings.is_undercut(rate)
        return self.complete and self._least_sure() is None

    def step(self) -> None:
        if not self.complete:
            self._leads.sort(key=lambda lead: lead.rate)
            return self.enter(self._leads.pop(0).follow())
        run = self._least_sure()
        assert run is not None
        if self.standings.k == 1 and self.standings.repeats(run):
            return self.standings.runs.remove(run)
        run.drop_guards()
        self._advance(run)

    def _least_sure(self) -> Run | None:
        """The run with the largest error among the contenders that miss the tolerance."""
        bound = self.standings.bound()
        unsure = [
            (level.error, run)
            for level, run, _ in self.standings.entries()
            if run and contends(level, bound) and level.error > self.settings.allowed_error(level.value)
        ]
        return max(unsure, key=lambda pair: pair[0])[1] if unsure else None


def _status(run: Run) -> Status | None:
    """Of the level that is furthest from its tolerance."""
    if not run.history:
        return None
    sweep, errors = run.history[-1]
    allowed = run.allowed(sweep.values)
    worst = int(np.argmax(errors / allowed))
    value = sweep.values[worst] if run.region.tilt is None else -sweep.values[worst].real
    return Status(errors[worst], allowed[worst], value, f"bond {sweep.bond}")
