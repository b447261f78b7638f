"""Kinetic Monte Carlo in continuous time, with a 99% bound on the error of all observables at once."""

from __future__ import annotations

from ..method import Call, Job, Method

_TOL: dict[Call, float] = {"stationary_state": 1e-2, "evolve": 1e-2}


def _obstacle(job: Job) -> str | None:
    return None


def _seconds(job: Job) -> float:
    return 100.0 * (1e-2 / job.settings.tol) ** 2


METHOD = Method("monte_carlo", _TOL, {"samples": tuple(_TOL)}, _obstacle, _seconds)
