"""The exact method's answer to each task."""

from __future__ import annotations

from ..._results.level import Level
from ..._results.state import State
from ..method import Job
from . import evolution, spectra, steady


def stationary(job: Job) -> State:
    return steady.stationary(job.model, job.initial, job.settings)


def evolve(job: Job) -> list[State]:
    assert job.initial is not None
    return evolution.evolve(job.model, job.initial, job.times, job.settings)


def levels(job: Job) -> list[Level]:
    return spectra.levels(job.model, job.k, job.momentum, job.decaying, job.settings)


def scgf(job: Job) -> Level:
    return spectra.scgf(job.model, job.tilt, job.settings)
