"""The levels that the runs of a race have found so far, as one list."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...._results.level import Level, in_order
from ...sector_policy import DOUBT, contends, covering, kth_bound
from ..region import Region
from . import results
from .run import Run, Vectors, product, products

_SAME_LEVEL = 0.3
"""A run repeats another if all but this share of its level lies in the other's vectors. The left and right vectors of
different levels are orthogonal."""


class Entry(NamedTuple):
    level: Level
    run: Run | None = None
    place: int = 0  # among the run's values


class Standings:
    """For the `k` slowest decaying levels, or under a tilt the lowest.

    Attributes:
        known: Levels that come from no run.
        faster: The last values of the scouts that were dropped as clearly faster, with their regions.
        sector: The one momentum that counts, if any.
    """

    def __init__(self, k: int) -> None:
        self.k = k
        self.runs: list[Run] = []
        self.known: list[Level] = []
        self.faster: list[tuple[Region, np.ndarray]] = []
        self.sector: int | None = None
        self._labels: dict[tuple[Run, int], list[int | None]] = {}

    def entries(self) -> list[Entry]:
        """If more than one level is wanted, one that several runs have found counts once."""
        entries = [Entry(level) for level in self.known if self.sector in (None, level.momentum)]
        for run in self.runs:
            own = _plain(run) if self.sector is None and self.k == 1 else self._with_momenta(run)
            rivals = [each for each in entries if self.k > 1 and (not each.run or each.run.region.meets(run.region))]
            for entry in (each for each in own if self.sector in (None, each.level.momentum)):
                if twin := next((each for each in rivals if _agree(each.level, entry.level)), None):
                    rivals.remove(twin)
                if twin is None or entry.level.error < twin.level.error:
                    entries = [*(each for each in entries if each is not twin), entry]
        return entries

    def _with_momenta(self, run: Run) -> list[Entry]:
        """A run's levels in all their sectors. Each brings along its conjugate at the opposite momentum."""
        if run.best is None or not run.has_errors or not run.region.period:
            return _plain(run)
        if (key := (run, run.best.place)) not in self._labels:
            self._labels[key] = [results.momentum_of(run, place) for place in range(run.wanted)]
        n = run.region.model.n_sites
        step, entries, brought = n // run.region.period, list[Entry](), list[Level]()
        for entry, first in zip(_plain(run), self._labels[key], strict=True):
            level = replace(entry.level, momentum=first)
            mirror = replace(level, value=level.value.conjugate(), momentum=-(first or 0) % step)
            is_real = abs(level.value.imag) <= level.error  # then its vectors do not tell m from -m
            if twin := next((x for x in brought if _agree(x, level) or (is_real and _agree(x, mirror))), None):
                brought.remove(twin)
                continue
            both = [level] if mirror.momentum == first else [level, mirror]
            brought += both[1:]
            for each in both:
                entries += [entry._replace(level=replace(each, momentum=m)) for m in range(each.momentum or 0, n, step)]
        return entries

    def note_separations(self) -> None:
        """Tell each run how near its levels lie to the different ones that other runs have seen."""
        settled = [run for run in self.runs if run.has_errors]
        seen = [(run.region, run.values, run.errors) for run in settled]
        seen += [(region, values, 0 * values.real) for region, values in self.faster]
        for run, (region, values, errors) in itertools.product(settled, seen):
            if run.region.meets(region):
                apart = np.abs(run.values[:, None] - values)
                shared = (apart <= DOUBT * (run.errors[:, None] + errors)).any(axis=0)
                run.separations = np.minimum(run.separations, apart[:, ~shared].min(axis=1, initial=math.inf))

    def bound(self) -> float:
        """Above the real part of the last level wanted."""
        return kth_bound([entry.level for entry in self.entries()], self.k)

    def contends(self, run: Run) -> bool:
        """Whether the run may hold one of the levels wanted."""
        bound = self.bound()
        return any(contends(entry.level, bound) for entry in _plain(run))

    def is_undercut(self, rate: float) -> bool:
        """Whether a level with this real part would be one of those wanted, and none of those found."""
        lowest = sorted(entry.level.value.real - DOUBT * entry.level.error for entry in self.entries())
        return len(lowest) < self.k or rate < lowest[self.k - 1]

    def repeats(self, run: Run) -> bool:
        """Whether a run is on its way to a level that is known, or that another run has with a smaller error."""
        if run.best is None or not run.has_left_start:
            return False
        ahead = [x for x in self.runs if x.has_errors and x.errors[0] < run.errors[0] and x.region.meets(run.region)]
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            own = run.best.pair(run.values[0])
            shares = [_share(own, other.vectors) for other in ahead]
            shares += [sum(_share(own, pair) for pair in results.pairs_of(level)) for level in self.known]
            return any(abs(share - 1) < _SAME_LEVEL for share in shares)
        return False

    def leader(self) -> Run | None:
        """The run with the slowest level."""
        return min((run for run in self.runs if run.has_errors), key=lambda run: run.values[0].real, default=None)

    def leads_in(self, momentum: int | None) -> bool:
        """Whether the slowest level so far, or its conjugate, has this momentum."""
        run, slowest = self.leader(), min((level.value.real for level in self.known), default=math.inf)
        if run is None or slowest < run.values[0].real:
            return False
        return any(entry.level.momentum == momentum and not entry.place for entry in self._with_momenta(run))

    def levels(self, finished: bool = True) -> list[Level]:
        """The slowest, with their vectors. Until the race is `finished`, the error covers each level that may win."""
        entries, bound = self.entries(), self.bound()
        entries = [entry for entry in entries if math.isfinite(entry.level.error)] or entries[: self.k]
        if self.sector is None and self.k == 1:
            contenders = (entry for entry in entries if contends(entry.level, bound))
            entries = [
                each for entry in contenders for each in (self._with_momenta(entry.run) if entry.run else [entry])
            ]
        placed = {replace(e.level, error=0.0) if e.level.error == math.inf else e.level: e for e in entries}
        ordered = [placed[level] for level in in_order(placed)]
        found = [results.detailed(level, run, place) if run else level for level, run, place in ordered[: self.k]]
        if finished or not found:
            return found
        return [*found[:-1], covering(found[-1], (entry.level for entry in ordered[self.k :]), bound)]


def _plain(run: Run) -> list[Entry]:
    pairs = enumerate(zip(run.values.tolist(), run.errors.tolist(), strict=True))
    return [Entry(Level(value, None, error, "dmrg", run.region.model), run, place) for place, (value, error) in pairs]


def _agree(one: Level, other: Level) -> bool:
    return one.momentum == other.momentum and abs(one.value - other.value) <= one.error + other.error < math.inf


def _share(single: Vectors, block: Vectors) -> complex:
    """How much of a level's vectors lies in a block: 1 if the level is one of the block's, and 0 if it is not."""
    inner = np.linalg.lstsq(products(block, block), products(block, single))[0]
    return complex((products(single, block) @ inner)[0, 0] / product(single, single))
