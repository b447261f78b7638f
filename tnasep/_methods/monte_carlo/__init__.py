"""Kinetic Monte Carlo in continuous time. Every error is a 99% bound."""

from __future__ import annotations

import math

from ..._model import traits
from ..._model.geometry import Closed, Model, Ring
from ..method import Call, Job, Method
from . import costs, scales

_TOL: dict[Call, float] = {"gap": 1e-2, "spectrum": 1e-2, "stationary_state": 1e-2, "evolve": 1e-2}

_MOST_LEVELS = 6


def _obstacle(job: Job) -> str | None:
    needed, limit = costs.least_bytes(job.model, job.call, len(job.times)), job.settings.memory_limit
    if needed > limit:
        return f"it would need about {needed / 1e9:.3g} GB, and max_memory allows {limit / 1e9:.3g} GB"
    if job.call == "evolve":
        return None
    return _stationary_obstacle(job) if job.call == "stationary_state" else _level_obstacle(job)


def _level_obstacle(job: Job) -> str | None:
    if traits.n_stationary_states(job.model) is None:
        return (
            "zero rates or its moves may split the model into parts that never mix, each with levels of its own, "
            'and Monte Carlo cannot visit them all. Use method="exact"'
        )
    if job.call == "spectrum" and (job.k is None or job.k > _MOST_LEVELS):
        return f"Monte Carlo sees only the few slowest levels: pass k up to {_MOST_LEVELS}"
    if job.call == "spectrum" and job.momentum is None and traits.has_momentum(job.model):
        return "Monte Carlo gives the spectrum of a ring one sector at a time: pass momentum="
    return None


def _stationary_obstacle(job: Job) -> str | None:
    several = traits.n_stationary_states(job.model)
    if several == 1:
        return None
    if several is None and not _never_branches(job.model):
        return (
            "zero rates or its moves may give the model several stationary states, among which Monte Carlo cannot "
            'weigh: use method="exact", or evolve() to a late time'
        )
    if len(getattr(job.initial, "values", ())) != 1:
        return (
            f"the model {'has' if several else 'may have'} several stationary states: "
            'pass one configuration as initial= to pick one, or use method="exact"'
        )
    return None


def _never_branches(model: Model) -> bool:
    """Whether a configuration is sure to lead to just one closed class."""
    if not isinstance(model, Closed):
        return False
    if not traits.is_one_way(model):
        return True
    possible = traits.possible_moves(model)
    free = {move.before for move in possible if move.everywhere}
    kinds = [kind for kind in traits.present_kinds(model) if kind]
    circles = any(free.issuperset((kind, 0)[::way] for kind in kinds) for way in (1, -1))
    single_file = traits.only_swaps(model) and all(0 in move.before for move in possible)
    return isinstance(model, Ring) and circles and single_file


def _seconds(job: Job) -> float:
    model, settings = job.model, job.settings
    tol = settings.tol * min(max(settings.current_unit / scales.typical_rate(model), 1e-150), 1)
    if job.call == "evolve":
        work = costs.evolve_seconds(model, tol, settings.samples, float(job.times[-1]), len(job.times))
    elif job.call == "stationary_state":
        if scales.is_queue(model) and not scales.has_free_shock(model):
            work = costs.queue_seconds(model, settings.tol, settings.allowed_errors()["current"])
        else:
            work = costs.stationary_seconds(model, tol)
    elif scales.hides_gap(model):
        return math.inf
    else:
        n_sectors = 3 if job.momentum is None and traits.has_momentum(model) else 1
        work = costs.level_seconds(model, settings.tol, n_sectors) * (job.k or 1)
    return work / min(settings.workers, costs.LEVEL_GROUPS)


def two_time_seconds(job: Job) -> float:
    """As `Method.seconds`, for a stationary correlation at the times of this job."""
    work = costs.two_time_seconds(job.model, job.settings.tol, float(job.times[-1]), len(job.times))
    return work / min(job.settings.workers, costs.LEVEL_GROUPS)


METHOD = Method("monte_carlo", _TOL, {"samples": tuple(_TOL)}, _obstacle, _seconds)
