"""The exact method: the generator as a sparse matrix over all configurations, or over one momentum sector."""

from __future__ import annotations

import math

from ..method import Call, Job, Method
from . import budget

_TOL: dict[Call, float] = {"gap": 1e-6, "spectrum": 1e-6, "stationary_state": 1e-6, "evolve": 1e-4, "scgf": 1e-6}


def _seconds(job: Job) -> float:
    seconds = budget.seconds(job)
    return math.inf if budget.is_hopeless(job) else seconds


METHOD = Method("exact", _TOL, {}, budget.obstacle, _seconds)
