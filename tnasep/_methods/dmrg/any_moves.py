"""Levels and generating functions of models whose slow modes are not known beforehand.

The levels of H are those of its communicating classes. A closed class has the level 0 and decaying ones. Any other
class, and under a tilt every class, has its Perron root as its slowest level. A run finds the level that is slowest
near its start, so each class gets scouts from starts that lie far apart. Nothing proves that those have found every
slow mode, so no result is `certain`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._model import traits
from ..._results.level import Level, in_order
from ..._runtime.failures import ConvergenceError
from ..iteration import BUDGETS
from ..method import Job
from ..sector_policy import contends
from . import cost
from .layout import Layout
from .levels.search import LevelSearch
from .open_levels import stationary_level
from .region import Region
from .two_sided import decaying
from .two_sided.race import Race
from .two_sided.roots import Roots


def levels(job: Job) -> list[Level]:
    layout, k = Layout(job), job.k or 1
    zeros = [] if job.decaying else _stationary_levels(layout, k)

    def finish(found: list[Level]) -> list[Level]:
        searched = range(job.model.n_sites // 2 + 1) if job.momentum is None else [job.momentum]
        sectors = tuple(searched) if layout.is_invariant else None
        return [replace(level, certain=False, sectors=level.sectors or sectors) for level in zeros + found]

    race = Race(job, k - len(zeros), finish)
    if len(zeros) < k:
        with race.running():
            if layout.is_invariant and (cost.has_sound(job) or "solves" in race.stored):
                _sectors_first(race, layout)
            elif job.momentum is not None:
                _scouts_first(race, layout)
            else:
                _enter_all(race, layout)
                race.refine()
    return race.result(True)


def scgf(job: Job) -> Level:
    def negated(level: Level) -> Level:
        history = tuple(entry | {"value": -entry["value"].real} for entry in level.history)
        return replace(level, value=0.0 - level.value.real, certain=False, history=history)

    layout, race = Layout(job), Race(job, 1, lambda found: negated(found[0]) if found else None)
    if layout.parts and layout.parts.frozen:
        race.standings.known.append(Level(0j, 0 if layout.is_invariant else None, 0.0, "dmrg", job.model))
    with race.running():
        _enter_all(race, layout)
        race.refine()
    return race.result(True)


def _enter_all(race: Race, layout: Layout, thorough: bool = True) -> None:
    """Unless `thorough`, the closed classes get scouts alone."""
    if layout.leaky:
        Roots(race, layout, layout.leaky).enter()
    for region in layout.closed:
        decaying.enter(race, layout, region, thorough)


def _stationary_levels(layout: Layout, k: int) -> list[Level]:
    job = layout.job
    momenta = [m for m in layout.stationary_momenta(k) if job.momentum in (None, m)]
    if momenta and job.start is None and traits.n_stationary_states(job.model) == 1:
        return [replace(stationary_level(job, Region(layout.encoding)), momentum=momenta[0])]
    return in_order(Level(0j, momentum, 0.0, "dmrg", job.model) for momentum in momenta)[:k]


def _sectors_first(race: Race, layout: Layout) -> None:
    """Sound waves are found sooner one sector at a time. Before they are refined, scouts look for anything slower."""
    standings = race.standings
    standings.sector = race.job.momentum
    search = _sector_search(race, layout)
    try:
        _search_sectors(race, search, roughly=True)
    except ConvergenceError as failure:
        if isinstance(failure, BUDGETS) or standings.sector is not None:
            raise
        standings.known = []
    _enter_all(race, layout, thorough=not standings.known)
    race.complete, bound = True, standings.bound()
    if any(contends(level, bound) for level in standings.known):
        _search_sectors(race, search)
    race.refine()


def _scouts_first(race: Race, layout: Layout) -> None:
    """Real sweeps cannot keep to one momentum. So they settle a sector only if it holds the slowest level of all.

    Otherwise they fit the gauge for sweeps in the sector, and add any level of it that those miss.
    """
    momentum, standings = race.job.momentum, race.standings
    try:
        _enter_all(race, layout, thorough=standings.k == 1)
        if standings.k == 1 and standings.leads_in(momentum):
            race.refine()
            if standings.leads_in(momentum):
                return
    except ConvergenceError as failure:
        if isinstance(failure, BUDGETS):
            raise
    finally:
        standings.sector = momentum
    leader, race.complete = standings.leader(), False
    _search_sectors(race, _sector_search(race, layout, _averaged(leader.vectors.gauge) if leader else None))
    race.refine()


def _sector_search(race: Race, layout: Layout, gauge: np.ndarray | None = None) -> LevelSearch | None:
    """None if every configuration is frozen."""
    job = replace(race.job, call="gap", k=race.standings.k)
    return LevelSearch(job, layout.moving, gauge) if layout.moving else None


def _search_sectors(race: Race, search: LevelSearch | None, roughly: bool = False) -> None:
    """The levels that one-sided sweeps find in the sectors take the place of those known so far."""
    standings = race.standings
    if search:
        search.is_rough = roughly
        try:
            standings.known = search.run()
        except ConvergenceError as failure:
            found = [level for level in failure.best or () if np.isfinite(level.error) or not standings.known]
            standings.known = found or standings.known
            raise type(failure)(search.failure) from None


def _averaged(gauge: np.ndarray) -> np.ndarray:
    """The same on every site, so that it commutes with the shift."""
    shares = np.mean(gauge**2 / np.sum(gauge**2, axis=1, keepdims=True), axis=0)
    return np.tile(np.sqrt(shares), (len(gauge), 1))
