"""The levels of a job: all solutions of a small ring, or a search among those of a large one."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._model.geometry import kind_counts
from ..._results.level import Level, in_order
from ..._runtime.progress import progress_bar
from ..method import Job
from .complete import all_levels
from .search import Search
from .sectors import Sectors

_FEW = 100  # so many solutions take about a second, and having them all makes the answer certain
_MOST = 10**6


def levels(job: Job) -> list[Level]:
    model, k, momentum, decaying, settings = job.model, job.k, job.momentum, job.decaying, job.settings
    sectors = Sectors(model)
    ring = sectors.ring
    momenta = range(ring.n_sites // 2 + 1) if momentum is None else range(momentum, momentum + 1)
    log_states = math.lgamma(ring.n_tokens) - sum(math.lgamma(count + 1) for count in kind_counts(ring))
    paths = math.exp(min(log_states, 100)) * len(momenta)
    wanted = paths if k is None else min(k, paths)
    if wanted > _MOST:
        raise ValueError(
            f"method='bethe' follows each level on its own, and more than {_MOST:,} are too many. Ask for a smaller k"
        )
    # Fast levels of long rings hold tight strings, so there only a large k is worth solving for all.
    few = max(_FEW if ring.n_tokens <= 12 else 0, 10 * (k or 0))
    with progress_bar(settings, "Bethe ansatz", unit="solution") as bar:
        if k is not None and paths > few and len(sectors.kinds) > 1:
            return Search(sectors, k, decaying, settings.memory_limit, bar.update).run(momentum)
        found = [level for m in momenta for level in all_levels(sectors, m, bar.update)]
    if momentum is None:
        found += [sectors.conjugate(level) for level in found if not sectors.is_own_conjugate(level.momentum or 0)]
    found = [level for level in found if level.value != 0 or not decaying]
    searched = tuple(momenta)
    return [replace(level, sectors=searched) for level in in_order(found)[:k]]
