"""Runs from many starts compete for the slowest levels. Only those that may hold one are refined."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...._results.level import Level, in_order
from ...._runtime.budget import MemoryMeter
from ...._runtime.failures import ConvergenceError, OutOfMemory, OutOfTime
from ...._runtime.progress import progress_bar, report
from ...._tensors import mps
from ...method import Job
from ...sector_policy import DOUBT, contends, kth_bound
from . import checkpoints, results
from .run import Run, Vectors, product, products

_GROWTH_OF_MEMORY = 3.0
"""In one sweep, whose bonds grow by up to half, with the left vectors."""

_SCOUT_SWEEPS = 9
"""A scout that has no error by then mostly follows a complex pair, which one real vector cannot hold."""

_FIRST_COMPARISON, _SAME_LEVEL = 3, 0.3
"""From so many sweeps on, a scout is dropped if all but this share of it lies in another run's levels. The left and
right vectors of different levels are orthogonal."""


class Entry(NamedTuple):
    level: Level
    run: Run | None = None
    place: int = 0  # among the run's values


class Lead(NamedTuple):
    """A scout that did not settle."""

    rate: float  # its values stayed below this
    follow: Callable[[], Run]  # makes a sturdier run from where it stopped


class Race:
    """For the `k` slowest decaying levels, or under a tilt the lowest.

    Attributes:
        known: Levels that need no sweeps.
        complete: Whether every start has been entered. Until then no error is known.
    """

    def __init__(self, job: Job, k: int) -> None:
        self.job, self.k, self.settings = job, k, job.settings
        self.memory, self.checkpoint = MemoryMeter(job.settings.memory_limit), job.settings.checkpoint
        self.stored = self.checkpoint.read() if self.checkpoint else None
        self.runs: list[Run] = []
        self.known: list[Level] = []
        self.complete = False
        self._leads: list[Lead] = []
        self._numbers: dict[Run, int] = {}
        self._sector: int | None = None
        self._momenta: dict[tuple[Run, int, int], int | None] = {}

    @contextmanager
    def running(self, finish: Callable[[list[Level]], Any]) -> Iterator[None]:
        """A failure within the block gets `finish` of the levels so far as its best result."""
        try:
            with (
                progress_bar(self.settings, "DMRG", unit="sweep") as self._bar,
                mps.watched(self.settings.deadline.check),
            ):
                yield
        except ConvergenceError as failure:
            best = finish(self.levels(finished=False)) or None
            shown = best[0] if isinstance(best, list) and len(best) == 1 else best
            kind = type(failure) if isinstance(failure, OutOfTime | OutOfMemory) else ConvergenceError
            reached = f"; the best so far is {shown}" if best else ""
            opening = f"DMRG cannot reach tol={self.settings.tol:g}: "
            raise kind(f"{opening}{str(failure).removeprefix(opening)}{reached}", best) from None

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

    def enter(self, run: Run) -> None:
        """Add a run on which the search relies. It raises if the run finds no level."""
        self.runs.append(run)
        self._resume(run)
        while not run.has_errors:
            self._advance(run)
        self._rest_if_beaten(run)

    def scout(self, run: Run, follow: Callable[[Vectors], Run]) -> None:
        """Add a run that may fail, or find a level that is already known. `follow` goes on from where it failed."""
        while not (run.has_errors or run.failure or len(run.history) >= _SCOUT_SWEEPS):
            self.sweep(run)
            if self.repeats(run) or self._stays_behind(run):
                return
        if run.has_errors:
            self.runs.append(run)
            self._resume(run)
            self._rest_if_beaten(run)
        elif run.best:
            self._leads.append(Lead(run.rate_so_far(), partial(follow, run.vectors)))

    def _stays_behind(self, scout: Run) -> bool:
        """Whether a scout's last values are too fast to count, even if they go on falling as they have."""
        rates = [sweep.values[0].real for sweep, _ in scout.history[-_FIRST_COMPARISON:]]
        return len(scout.history) > _FIRST_COMPARISON and min(rates) - DOUBT * np.ptp(rates) > self._bound()

    def is_undercut(self, rate: float) -> bool:
        """Whether a level with this real part would be one of those wanted, and none of those found."""
        lowest = sorted(entry.level.value.real - DOUBT * entry.level.error for entry in self._entries())
        return len(lowest) < self.k or rate < lowest[self.k - 1]

    def _resume(self, run: Run) -> None:
        """Runs are numbered as they join the race. The scouts before a stored one are repeated, which is cheap."""
        self._numbers[run] = len(self._numbers)
        if self.stored and self.stored.get("run") == self._numbers[run]:
            run.resume(checkpoints.two_sided(self.stored, run.region.encoding), self.stored)
            self.stored = None

    def _advance(self, run: Run) -> None:
        if run.failure:
            raise ConvergenceError(run.failure)
        self.sweep(run)
        if (
            self.checkpoint
            and "run" not in (self.stored or {})
            and self.checkpoint.due()
            and (progress := run.stored())
        ):
            self.checkpoint.write(progress | {"run": self._numbers[run]})

    def _rest_if_beaten(self, run: Run) -> None:
        if not self.contends(run):
            run.rest()

    def contends(self, run: Run) -> bool:
        """Whether the run may hold one of the levels wanted."""
        bound = self._bound()
        return any(contends(entry.level, bound) for entry in self._entries_of(run))

    def repeats(self, scout: Run) -> bool:
        """Whether a run is on its way to a level that another one has with a smaller error."""
        if scout.best is None or len(scout.history) < _FIRST_COMPARISON:
            return False
        ahead = (run for run in self.runs if run is not scout and run.errors[0] < scout.errors[0])
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            own = scout.best.pair(scout.values[0])
            shares = [_share(own, run.vectors) for run in ahead if run.region.meets(scout.region)]
            shares += [sum(_share(own, pair) for pair in results.pairs_of(level)) for level in self.known]
            return any(abs(share - 1) < _SAME_LEVEL for share in shares)
        return False

    def refine(self) -> None:
        """Sweep until the levels meet the tolerance, and no unsettled scout points to a slower one."""
        self.stored = None
        while True:
            self.complete, entries = True, self._entries()
            lead, bound = min(self._leads, key=lambda lead: lead.rate, default=None), self._bound()
            unsure = [
                entry
                for entry in entries
                if contends(entry.level, bound) and entry.level.error > self.settings.allowed_error(entry.level.value)
            ]
            if lead and self._sector is None and self.is_undercut(lead.rate):
                self.complete = False
                self._leads.remove(lead)
                self.enter(lead.follow())
            elif runs := [entry.run for entry in sorted(unsure, key=lambda entry: -entry.level.error) if entry.run]:
                if self.k == 1 and self.repeats(runs[0]):
                    self.runs.remove(runs[0])
                else:
                    runs[0].drop_guards()
                    self._advance(runs[0])
            else:
                return

    def _entries_of(self, run: Run) -> list[Entry]:
        pairs = enumerate(zip(run.values.tolist(), run.errors.tolist(), strict=True))
        return [Entry(Level(value, None, error, "dmrg", self.job.model), run, i) for i, (value, error) in pairs]

    def _labelled(self, entry: Entry) -> list[Entry]:
        """The level with its momentum, and its conjugate if that lies in another sector."""
        if (run := entry.run) is None or run.best is None or not math.isfinite(entry.level.error):
            return [entry]
        if (key := (run, run.best.place, entry.place)) not in self._momenta:
            self._momenta[key] = results.momentum_of(run, entry.place)
        if (first := self._momenta[key]) is None:
            return [entry]
        value, n = entry.level.value, self.job.model.n_sites
        step = n // run.region.period
        own = [(value, m) for m in range(first, n, step)]
        mirrored = [(value.conjugate(), m) for m in range(-first % step, n, step)]
        listed = own + mirrored * (2 * first % step > 0)
        if mirrored and 2 * first % step and self._follows_twin(entry):
            return []
        return [entry._replace(level=replace(entry.level, value=value, momentum=m)) for value, m in listed]

    def _follows_twin(self, entry: Entry) -> bool:
        """Whether a level is the second of a pair at opposite momenta, which the first has brought along."""
        assert entry.run is not None and entry.run.best is not None
        run, n = entry.run, self.job.model.n_sites // entry.run.region.period
        momenta = [self._momenta.get((run, run.best.place, place)) or 0 for place in range(entry.place + 1)]  # type: ignore[union-attr]
        alike = [
            place
            for place, value in enumerate(run.values[: entry.place])
            if momenta[place] in (momenta[-1], -momenta[-1] % n)
            and abs(complex(value.real, abs(value.imag)) - complex(entry.level.value.real, abs(entry.level.value.imag)))
            <= run.errors[place] + entry.level.error
        ]
        return len(alike) % 2 == 1

    def leads_in(self, momentum: int | None) -> bool:
        """Whether the slowest level so far, or its conjugate, has this momentum."""
        first = min(self._entries(), key=lambda entry: entry.level.value.real, default=None)
        return first is not None and any(each.level.momentum == momentum for each in self._labelled(first))

    def keep_to(self, momentum: int | None) -> None:
        """From now on, only the levels of this sector count."""
        self._sector = momentum

    def uniform_gauge(self) -> np.ndarray | None:
        """The gauge of the slowest run, averaged over the sites."""
        runs = [run for run in self.runs if run.has_errors]
        if not runs:
            return None
        gauge = min(runs, key=lambda run: run.values[0].real).vectors.gauge
        shares = np.mean(gauge**2 / np.sum(gauge**2, axis=1, keepdims=True), axis=0)
        return np.tile(np.sqrt(shares), (len(gauge), 1))

    def _entries(self) -> list[Entry]:
        """The levels of all runs. If more than one is wanted, a level that several runs have found counts once."""
        entries = [Entry(level) for level in self.known if self._sector in (None, level.momentum)]
        for run in self.runs:
            own = self._entries_of(run)
            if self._sector is not None or self.k > 1:
                own = [
                    each
                    for entry in own
                    for each in self._labelled(entry)
                    if self._sector in (None, each.level.momentum)
                ]
            earlier = [
                each for each in entries if self.k > 1 and (each.run is None or each.run.region.meets(run.region))
            ]
            for entry in own:
                twin = next((each for each in earlier if _agree(each.level, entry.level)), None)
                if twin is not None:
                    earlier.remove(twin)
                if twin is None or entry.level.error < twin.level.error:
                    entries = [*(each for each in entries if each is not twin), entry]
        return entries

    def _bound(self) -> float:
        return kth_bound([entry.level for entry in self._entries()], self.k)

    def levels(self, finished: bool = True) -> list[Level]:
        """The slowest, with their vectors. Until the race is `finished`, the error covers each level that may win."""
        entries, bound = self._entries(), self._bound()
        entries = [entry for entry in entries if math.isfinite(entry.level.error)] or entries[: self.k]
        if self._sector is None and self.k == 1:
            entries = [each for entry in entries if contends(entry.level, bound) for each in self._labelled(entry)]
        placed = {replace(e.level, error=0.0) if e.level.error == math.inf else e.level: e for e in entries}
        ordered = [placed[level] for level in in_order(placed)]
        found = [results.detailed(*entry) if entry.run else entry.level for entry in ordered[: self.k]]  # type: ignore[arg-type]
        if finished or not found:
            return found
        if not self.complete:
            return [replace(level, error=math.inf, certain=False) for level in found]
        rivals = [entry.level for entry in ordered[self.k :] if contends(entry.level, bound)]
        reach = (abs(rival.value - found[-1].value) + rival.error for rival in rivals)
        return [*found[:-1], replace(found[-1], error=max(found[-1].error, *reach, 0.0))]


def _agree(one: Level, other: Level) -> bool:
    return one.momentum == other.momentum and abs(one.value - other.value) <= one.error + other.error < math.inf


def _share(single: Vectors, block: Vectors) -> complex:
    """How much of a level's vectors lies in a block: 1 if the level is one of the block's, and 0 if it is not."""
    inner = np.linalg.lstsq(products(block, block), products(block, single))[0]
    return complex((products(single, block) @ inner)[0, 0] / product(single, single))
