"""The exact method: the generator as a sparse matrix over all configurations, or over one momentum sector."""

from __future__ import annotations

from ..method import Call, Job, Method
from . import budget

_TOL: dict[Call, float] = {"gap": 1e-6, "spectrum": 1e-6, "stationary_state": 1e-6, "evolve": 1e-4, "scgf": 1e-6}


def _obstacle(job: Job) -> str | None:
    return None


def _seconds(job: Job) -> float:
    return 1.0 if budget.cheap(job.model, job.task, job.momentum) else 1000.0


METHOD = Method("exact", _TOL, {}, _obstacle, _seconds)
