"""Levels of a uniform ring from the nested Bethe equations. docs/bethe.md has the equations and the method."""

from __future__ import annotations

from ..._model import traits
from ..method import Job, Method


def _obstacle(job: Job) -> str | None:
    if traits.has_momentum(job.model) and traits.uniform_rates(job.model):
        return None
    return "it needs a Ring with one rate right and one rate left for all sites, classes and overtakings"


def _seconds(job: Job) -> float:
    return 5.0


METHOD = Method("bethe", {"gap": 1e-6, "spectrum": 1e-6}, {}, _obstacle, _seconds)
