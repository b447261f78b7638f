"""Independent groups of stationary replicas, and the rounds in which their averages reach a tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from ..._distributions.distribution import Distribution
from ..._model.configurations import Batch
from ..._model.geometry import Model
from ..._runtime.failures import ConvergenceError, OutOfTime
from ..._runtime.progress import report
from ..._runtime.settings import Settings
from . import costs, starts
from .costs import BATCHES, REPLICAS
from .crowd import Crowd, stream
from .domains import Domain
from .engines.choice import Engine
from .engines.multispin import Multispin
from .engines.tally import Replicas
from .estimates import joined
from .probes import Probes
from .survey import until_forgotten

GROUP_SIZE = REPLICAS // BATCHES
"""The independent replicas of each group. A multispin group holds copies of them, which soon part."""

_SURVEYED_GROUPS = 4

_SETTLING_TIMES = 2.5
"""The groups run apart for this many times the stationary memory, which leaves under 1% of any common offset."""

_MOST_GROWTH, _LAST_GROWTH = 16, 5
"""A round multiplies the samples by at most the first. A forecast is followed to its end only within the second."""

_MARGIN = 1.08
"""A round aims at this much more than the forecast, which is noisy."""

_RESOLVED = 0.02
"""Above this error, events not yet seen may weigh more than the noise, and they fade faster."""


class Origin(NamedTuple):
    """Configurations that have forgotten their starts."""

    rows: Batch  # `GROUP_SIZE` for each group in turn
    time: float  # that has passed
    memory: float  # after which a stationary configuration is forgotten


class Ensemble(NamedTuple):
    crowd: Crowd[Replicas]
    burn_in: float  # the time that has passed


def burnt_in(
    engine: Engine, domain: Domain, initial: Distribution | None, settings: Settings, pool: ThreadPoolExecutor
) -> Origin:
    """Raises `ConvergenceError` if the families of starts do not meet."""
    model, (first, families, rarest_wait) = engine.model, starts.far_apart(domain, settings, initial)
    if isinstance(engine, Multispin):
        surveyed = Crowd[Replicas](engine.groups(first, [stream(settings, 1, i) for i in range(2)]), pool)
    else:
        surveyed = _split(engine, first, np.arange(REPLICAS).reshape(_SURVEYED_GROUPS, -1), settings, pool, 1)
    probes, patience = Probes(model, 1, domain.invariant), patience_for(model, settings)
    from_starts = until_forgotten(surveyed, probes, families, patience, rarest_wait).lags[-1]
    memory = until_forgotten(surveyed, probes, 1, 3 * patience).lags[-1]

    # Groups of one family each make any start that is not quite forgotten show in the error.
    order = np.argsort(np.arange(REPLICAS) % families, kind="stable")
    rows = joined([group.rows(group.size) for group in surveyed.groups])
    return Origin(Batch(rows.positions[order], rows.classes[order]), float(from_starts + memory), float(memory))


def settled(engine: Engine, origin: Origin, settings: Settings, pool: ThreadPoolExecutor, group_size: int) -> Ensemble:
    """`BATCHES` independent groups."""
    members = np.tile(np.arange(REPLICAS).reshape(BATCHES, -1), math.ceil(group_size / GROUP_SIZE))[:, :group_size]
    crowd = _split(engine, origin.rows, members, settings, pool, 2)
    crowd.map(lambda group: group.advance(_SETTLING_TIMES * origin.memory))
    return Ensemble(crowd, origin.time + _SETTLING_TIMES * origin.memory)


def patience_for(model: Model, settings: Settings) -> float:
    """The work after which a mode that has not yet decayed counts as too slow. A given `max_time` is all used."""
    return math.inf if settings.max_time else costs.patience(model)


def _split(
    engine: Engine, rows: Batch, members: np.ndarray, settings: Settings, pool: ThreadPoolExecutor, key: int
) -> Crowd[Replicas]:
    parts = (Batch(rows.positions[each], rows.classes[each]) for each in members)
    return Crowd((engine.groups(part, [stream(settings, key, i)])[0] for i, part in enumerate(parts)), pool)


def refine(
    settings: Settings, bar: Any, first: int, extend: Callable[[int], float], error: Callable[[], float]
) -> ConvergenceError | None:
    """Sample in rounds until the error meets the tolerance, and return why not if it does not.

    Args:
        first: The number of samples in the first round, which is the only one if `settings.samples` is fixed.
        extend: Takes so many more samples, counts them on the bar, and returns their work.
        error: That of all samples so far.
    """
    done, target, goal = 0, first, settings.tol
    bar.total = first
    while True:
        try:
            seconds_each = extend(target - done) / (target - done)
        except OutOfTime as failure:
            return failure if settings.samples or not error() <= goal else None
        done, now = target, error()
        report(bar, now, goal)
        if settings.samples or now <= goal:
            return None
        # Without noise the error falls as 1 / n, and with it as 1 / sqrt(n). Only the first is sure to be needed.
        excess = min(now / goal, 1e100)
        needed = done * excess**2
        sure = needed if now < _RESOLVED else done * excess
        if not settings.max_time and (reason := costs.too_long(sure * seconds_each, f"for tol={settings.tol:g}")):
            return ConvergenceError(reason)
        bar.total = math.ceil(_MARGIN * needed)
        target = math.ceil(
            _MARGIN * needed if _MARGIN * needed < _LAST_GROWTH * done else min(needed / 3, _MOST_GROWTH * done)
        )
