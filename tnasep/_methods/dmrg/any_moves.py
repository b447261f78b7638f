"""Levels and generating functions of models whose slow modes are not known beforehand.

Nothing proves that the scouts have found every slow mode, so no result is `certain`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._model import traits
from ..._results.level import Level, in_order
from ..._runtime.failures import ConvergenceError, OutOfMemory, OutOfTime
from ..method import Job
from . import cost
from .layout import Layout
from .open_levels import stationary_level
from .region import Region
from .search import LevelSearch
from .two_sided.race import Race
from .two_sided.search import Search


def levels(job: Job) -> list[Level]:
    layout, k = Layout(job), job.k or 1
    zeros = [] if job.decaying else _stationary_levels(layout, k)
    race = Race(job, k - len(zeros))

    def finish(found: list[Level]) -> list[Level]:
        searched = range(job.model.n_sites // 2 + 1) if job.momentum is None else [job.momentum]
        sectors = tuple(searched) if layout.is_invariant else None
        return [replace(level, certain=False, sectors=level.sectors or sectors) for level in zeros + found]

    with race.running(finish):
        if race.k and layout.is_invariant and (cost.has_sound(job) or "solves" in (race.stored or {})):
            _sectors_first(race, layout)
        elif race.k and job.momentum is not None:
            _scouts_first(race, layout)
        elif race.k:
            Search(race, layout).everywhere()
            race.refine()
    return finish(race.levels())


def _stationary_levels(layout: Layout, k: int) -> list[Level]:
    job = layout.job
    momenta = [m for m in layout.stationary_momenta(k) if job.momentum in (None, m)]
    if momenta and job.start is None and traits.n_stationary_states(job.model) == 1:
        return [replace(stationary_level(job, Region(layout.encoding)), momentum=momenta[0])]
    return in_order(Level(0j, momentum, 0.0, "dmrg", job.model) for momentum in momenta)[:k]


def _sectors_first(race: Race, layout: Layout) -> None:
    """Sound waves are found sooner one sector at a time. The scouts then look for anything slower."""
    race.keep_to(race.job.momentum)
    try:
        _search_sectors(race, layout, None)
    except ConvergenceError as failure:
        if isinstance(failure, OutOfTime | OutOfMemory) or race.job.momentum is not None:
            raise
        race.known = []
    Search(race, layout).everywhere(thorough=not race.known)
    race.refine()


def _scouts_first(race: Race, layout: Layout) -> None:
    """Real sweeps cannot keep to one momentum. So they settle a sector only if it holds the slowest level of all.

    Otherwise they fit the gauge for sweeps in the sector, and add any level of it that those miss.
    """
    momentum = race.job.momentum
    try:
        Search(race, layout).everywhere(thorough=race.k == 1)
        if race.k == 1 and race.leads_in(momentum):
            race.refine()
            if race.leads_in(momentum):
                return
    except ConvergenceError as failure:
        if isinstance(failure, OutOfTime | OutOfMemory):
            raise
    finally:
        race.keep_to(momentum)
    _search_sectors(race, layout, race.uniform_gauge())
    race.refine()


def _search_sectors(race: Race, layout: Layout, gauge: np.ndarray | None) -> None:
    race.complete = False
    if region := layout.moving:
        try:
            race.known += LevelSearch(replace(race.job, call="gap", k=race.k), region, gauge).run()
        except ConvergenceError as failure:
            race.known += failure.best or []
            raise


def scgf(job: Job) -> Level:
    layout, race = Layout(job), Race(job, 1)
    if layout.parts and layout.parts.frozen:
        race.known.append(Level(0j, 0 if layout.is_invariant else None, 0.0, "dmrg", job.model))

    def finish(found: list[Level]) -> Level | None:
        for level in found:
            history = tuple(entry | {"value": -entry["value"].real} for entry in level.history)
            return replace(level, value=0.0 - level.value.real, certain=False, history=history)
        return None

    with race.running(finish):
        Search(race, layout).everywhere()
        race.refine()
    result = finish(race.levels())
    assert result is not None
    return result
