"""DMRG for generators: levels, stationary states and the generating function of the current."""

from __future__ import annotations

from ..method import Call, Job, Method

_TOL: dict[Call, float] = {"gap": 1e-6, "spectrum": 1e-6, "stationary_state": 1e-6, "scgf": 1e-6}
_READS = dict.fromkeys(("encoding", "max_bond", "cutoff", "checkpoint"), tuple(_TOL))


def _obstacle(job: Job) -> str | None:
    return None


def _seconds(job: Job) -> float:
    return 10.0


METHOD = Method("dmrg", _TOL, _READS, _obstacle, _seconds)
