"""Monte Carlo's answer to each task."""

from __future__ import annotations

from ..._results.state import State
from ..method import Job
from . import steady, transient


def stationary(job: Job) -> State:
    return steady.stationary(job.model, job.initial, job.settings)


def evolve(job: Job) -> list[State]:
    assert job.initial is not None
    return transient.evolve(job.model, job.initial, job.times, job.settings)
