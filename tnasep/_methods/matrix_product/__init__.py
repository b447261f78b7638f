"""The exact stationary state of a ring with two rates, as a matrix product."""

from __future__ import annotations

from ..method import Job, Method


def _obstacle(job: Job) -> str | None:
    from .solver import obstacle

    return obstacle(job.model)


def _seconds(job: Job) -> float:
    return 2.0


METHOD = Method("matrix_product", {"stationary_state": 1e-6}, {}, _obstacle, _seconds)
