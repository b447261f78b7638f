"""What a job costs, roughly. The constants are fitted to timed runs."""

from __future__ import annotations

import math

import numpy as np

from ..._model import traits
from ..._model.geometry import Ring
from ..method import Job
from . import tuning

_SECONDS_PER_SITE = 1.5e-3
"""To build a start, or to measure at one time."""

_SECONDS_PER_SITE_STEP = 6e-4
"""For all copies, with two colours of gates and small bonds."""

_DEAR_BOND = 110.0
"""At which the arithmetic of a step costs as much as its calls. From there the cost grows as the bond squared."""

_LAST_RESORT = 30.0
"""A factor on the cost of gaps and stationary states, which is hard to foresee. Other methods suit them better."""


def _hops(job: Job) -> float:
    """The time to be covered, in units of the largest rate."""
    if job.call == "evolve":
        return float(job.times[-1]) * traits.rate_scale(job.model)
    return 10.0 + tuning.length_of(job.model) ** 2


def n_steps(job: Job) -> float:
    """Of the finest copy, in the first pass."""
    settings = job.settings
    step = settings.dt * traits.rate_scale(job.model) if settings.dt else tuning.first_step(_allowed(job))
    return max(_hops(job) / step, len(job.times))


def _allowed(job: Job) -> float:
    return job.settings.tol if job.call == "gap" else tuning.allowed_chance(job.model, job.settings)


def seconds(job: Job) -> float:
    model, length, hops = job.model, tuning.length_of(job.model), _hops(job)
    if _allowed(job) < tuning.rounding(length):
        return math.inf
    digits, kinds = max(-math.log10(_allowed(job)), 1.0), len(traits.present_kinds(model))
    # Correlations spread with time, until they span the lattice or have met the stationary state's own.
    bond = (digits / 4) ** 2.8 * 7 * (1 + min(hops, 2.0 * length)) ** 0.9 * 3.0 ** max(kinds - 2, 0)
    bond = min(bond, math.sqrt(traits.n_configurations(model) * length), job.settings.max_bond or math.inf)
    on_tokens = length != model.n_sites or max(model.sizes) == 1
    colours = (
        2 if on_tokens and traits.only_swaps(model) else tuning.widest_move(model) * (2 - traits.only_swaps(model))
    )
    stages = max(2 * colours - 2, 1) + 2 * isinstance(model, Ring)
    step = _SECONDS_PER_SITE_STEP * stages / 2 * (1 + (bond / _DEAR_BOND) ** 2)
    total = _busy_sites(job) * n_steps(job) * step + _SECONDS_PER_SITE * length * (len(job.times) + 0.3)
    return total if job.call == "evolve" else _LAST_RESORT * total


def _busy_sites(job: Job) -> float:
    """From a configuration, only the neighbourhood of each border between two kinds of token is."""
    length, batch = tuning.length_of(job.model), getattr(job.initial, "batch", None)
    if job.call != "evolve" or batch is None or len(batch.classes) > 1 or not traits.only_swaps(job.model):
        return length
    positions, classes = batch.positions[0], batch.classes[0]
    touching = np.diff(positions) == np.array([0, *job.model.sizes])[classes[:-1]]
    borders = 1 + np.sum(~touching | (np.diff(classes) != 0)) + isinstance(job.model, Ring)
    return min(length, float(borders) * (8 + 2 * _hops(job)))
