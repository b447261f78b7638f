"""DMRG for generators: levels, stationary states and the generating function of the current."""

from __future__ import annotations

from ..method import Call, Job, Method
from . import cost, open_cost

_TOL: dict[Call, float] = {"gap": 1e-6, "spectrum": 1e-6, "stationary_state": 1e-6, "scgf": 1e-6}
_READS: dict[str, tuple[Call, ...]] = dict.fromkeys(("encoding", "max_bond", "cutoff", "checkpoint"), tuple(_TOL))


def _obstacle(job: Job) -> str | None:
    return open_cost.obstacle(job) if job.call == "stationary_state" else cost.obstacle(job)


def _seconds(job: Job) -> float:
    is_open = job.call == "stationary_state" or (cost.is_plain(job) and open_cost.takes_levels(job))
    return open_cost.seconds(job) if is_open else cost.seconds(job)


METHOD = Method("dmrg", _TOL, _READS | {"initial": ("gap",)}, _obstacle, _seconds)
