"""Which engine runs a model."""

from __future__ import annotations

from ...._model import traits
from ...._model.geometry import Model
from ...._runtime.settings import Settings
from .. import costs, scales
from .events import Events
from .multispin import Multispin
from .queues import Queue
from .swaps import Swaps

Engine = Events | Multispin

_MOST_SHARE = 1 / 2

_SPARE = 1 / 8
"""The share of a look's cost that is worth spending on making the replicas less alike."""

_LEAST_READY = 1 / 200
"""Multispin coding pays for averages while this share of its tries moves something."""

_SHORTEST_QUEUE = 24
"""Sites. A shorter chain is done as soon by plain events, which count its correlations on the way."""

_SMALL_JOB_SECONDS = 0.5
"""Less work than this by events is not worth setting up groups of hundreds of replicas."""


def for_levels(model: Model, settings: Settings) -> Engine | Swaps:
    if costs.seconds_by_events(model) < costs.seconds_for_levels(model):
        return _by_events(model, settings)
    engine = Swaps if costs.steps_by_swaps(model) else Multispin
    return engine(model, settings.deadline, _MOST_SHARE, _SPARE * costs.level_look_seconds(model))


def for_two_times(model: Model, settings: Settings) -> Engine:
    """Noise that replicas share cannot be subtracted here, as it is for levels, so they share less."""
    if 0 in model.sizes or costs.seconds_by_events(model) < 4 * costs.seconds_by_bits(model):
        return _by_events(model, settings)
    return Multispin(model, settings.deadline, _MOST_SHARE / 2, _SPARE * costs.look_seconds(model))


def _by_events(model: Model, settings: Settings) -> Events:
    return (Queue if scales.is_queue(model) else Events)(model, settings.deadline)


def for_averages(model: Model, settings: Settings, pairs: bool, activity: float, events: float) -> Engine:
    """For a job of so many `events`, at `activity` events per unit of time and trajectory."""
    if scales.is_queue(model) and model.n_sites >= _SHORTEST_QUEUE:
        return Queue(model, settings.deadline)
    busy = activity > _LEAST_READY * scales.total_rate(model)
    large = events * costs.EVENT_SECONDS > _SMALL_JOB_SECONDS and not settings.samples  # which counts independent ones
    if traits.only_swaps(model) and (0 in model.sizes or not (busy and large)):
        return Events(model, settings.deadline)
    entries = costs.n_entries(model)
    return Multispin(model, settings.deadline, _MOST_SHARE, costs.count_seconds(entries, entries, pairs))
