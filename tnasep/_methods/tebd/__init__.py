"""Time-evolving block decimation: runs, and a second road to stationary states and gaps."""

from __future__ import annotations

from ..method import Call, Job, Method

_TOL: dict[Call, float] = {"gap": 1e-4, "stationary_state": 1e-6, "evolve": 1e-4}
_READS = dict.fromkeys(("encoding", "max_bond", "cutoff", "dt"), tuple(_TOL))


def _obstacle(job: Job) -> str | None:
    return None


def _seconds(job: Job) -> float:
    return 10.0 if job.call == "evolve" else 100.0


METHOD = Method("tebd", _TOL, {**_READS, "checkpoint": ("stationary_state", "evolve")}, _obstacle, _seconds)
