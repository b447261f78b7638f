"""The levels of a job: all solutions of a small ring, or a search among those of a large one."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._model.geometry import Ring
from ..._results.level import Level, in_order
from ..._runtime.failures import ConvergenceError, TooLarge
from ..._runtime.progress import progress_bar
from ..method import Job
from . import cost
from .complete import all_levels
from .follower import Follower
from .search import LabelSearch
from .sectors import Sectors

_HOPELESS_SECONDS = 3e6  # a month


def levels(job: Job) -> list[Level]:
    assert isinstance(job.model, Ring)
    if job.settings.max_time is None and cost.typical_roots(job).seconds > _HOPELESS_SECONDS:
        raise TooLarge(f"following {cost.typical_roots(job).unknown:,} Bethe roots would take months")
    sectors, solves_all = Sectors(job.model), cost.solves_all(job)
    total = round(cost.n_labels(job)) if solves_all else None
    with progress_bar(job.settings, "Bethe ansatz", total, "solution") as bar:
        follower = Follower(job.settings, bar)
        try:
            return _from_all_labels(job, sectors, follower) if solves_all else LabelSearch(job, sectors, follower).run()
        except ConvergenceError as failure:
            if not failure.best:
                raise type(failure)(str(failure)) from None
            raise type(failure)(
                f"{failure}. Each value found is a true level, but a slower one may be missing",
                [replace(level, error=math.inf, certain=False) if level.value else level for level in failure.best],
            ) from None


def _from_all_labels(job: Job, sectors: Sectors, follower: Follower) -> list[Level]:
    found: list[Level] = []
    searched: list[int] = []

    def slowest() -> list[Level]:
        mirrored = [
            level for level in found if job.momentum is None and not sectors.is_self_conjugate(level.momentum or 0)
        ]
        wanted = [level for level in (*found, *map(sectors.conjugate, mirrored)) if level.value or not job.decaying]
        sectors_searched = tuple(searched)
        return [replace(level, sectors=sectors_searched) for level in in_order(wanted)[: job.k]]

    for momentum in cost.momenta(job):
        searched.append(momentum)
        try:
            found += all_levels(sectors, momentum, follower)
        except ConvergenceError as failure:
            found += failure.best or []
            failure.best = slowest()
            raise
    return slowest()
