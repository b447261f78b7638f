"""Runs from many starts compete for the slowest levels. Only those that may hold one are refined."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._results.level import Level
from ...._runtime.budget import MemoryMeter
from ...._runtime.failures import ConvergenceError, OutOfMemory, OutOfTime
from ...._runtime.progress import progress_bar, report
from ...._tensors import mps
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


class Race:
    """Attributes:
    stored: What the checkpoint held, until that has been taken up.
    complete: Whether every start has been entered. Until then no error is known.
    """

    def __init__(self, job: Job, k: int) -> None:
        self.job, self.settings, self.standings = job, job.settings, Standings(k)
        self.memory, self.checkpoint = MemoryMeter(job.settings.memory_limit), job.settings.checkpoint
        self.stored = (self.checkpoint.read() if self.checkpoint else None) or {}
        self.complete = False
        self._leads: list[Lead] = []
        self._numbers: dict[Run, int] = {}

    @contextmanager
    def running(self, finish: Callable[[list[Level]], Any]) -> Iterator[None]:
        """A failure within the block gets `finish` of the levels so far as its best result."""
        settings = self.settings
        try:
            with progress_bar(settings, "DMRG", unit="sweep") as self._bar, mps.watched(settings.deadline.check):
                yield
        except ConvergenceError as failure:
            found = self.standings.levels(finished=False)
            best = finish([level if self.complete else replace(level, error=math.inf) for level in found]) or None
            shown = best[0] if isinstance(best, list) and len(best) == 1 else best
            kind = type(failure) if isinstance(failure, OutOfTime | OutOfMemory) else ConvergenceError
            reached = f"; the best so far is {shown}" if best else ""
            raise kind(f"DMRG cannot reach tol={settings.tol:g}: {failure}{reached}", best) from None

    def sweep(self, run: Run) -> None:
        self.memory.check(_GROWTH_OF_MEMORY * run.n_bytes, "the next sweep")
        run.advance()
        self._bar.update()
        if run.history:
            sweep, errors = run.history[-1]
            allowed = run.allowed(sweep.values)
            worst = int(np.argmax(errors / allowed))
            value = sweep.values[worst] if run.region.tilt is None else -sweep.values[worst].real
            report(self._bar, errors[worst], allowed[worst], value, f"bond {sweep.bond}")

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
            raise ConvergenceError(run.failure)
        self.sweep(run)
        if self.checkpoint and not self.stored and self.checkpoint.due() and (progress := run.stored()):
            self.checkpoint.write(progress | {"run": self._numbers[run]})

    def refine(self) -> None:
        """Sweep until the levels meet the tolerance, and no unsettled scout points to a slower one."""
        self.stored, standings = {}, self.standings
        while True:
            standings.note_separations()
            lead = min(self._leads, key=lambda lead: lead.rate, default=None)
            self.complete = not (lead and standings.sector is None and standings.is_undercut(lead.rate))
            if lead and not self.complete:
                self._leads.remove(lead)
                self.enter(lead.follow())
            elif (run := self._least_sure()) is None:
                return
            elif standings.k == 1 and standings.repeats(run):
                standings.runs.remove(run)
            else:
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
