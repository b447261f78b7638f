"""The stationary state of a job, with its rounding error."""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._distributions.distribution import Distribution
from ..._model import traits
from ..._model.geometry import Model, Ring, kind_counts, kind_sizes
from ..._results.state import State
from ..method import Job
from .distribution import MatrixProduct, ranked_kinds
from .three_ranks import core_sizes

_MOST_TERMS = 2e9  # for one start of the queue: some minutes in all


def obstacle(model: Model) -> str | None:
    rates = traits.uniform_rates(model)
    if not isinstance(model, Ring) or rates is None or traits.n_stationary_states(model) is None:
        return (
            "it needs a Ring with one rate `right` and one rate `left` for all sites, classes and overtakings. "
            "Use method='exact', 'dmrg', 'tebd' or 'monte_carlo'"
        )
    filled = list(itertools.accumulate(kind_counts(model)[kind] for kind in ranked_kinds(model)))
    for first, both in itertools.combinations(filled[:-1], 2) if rates[0] != rates[1] else ():
        totals, _ = core_sizes((first, both - first, model.n_tokens - both))
        if float(totals[-1]) ** 2 * (both - first) > _MOST_TERMS:
            return f"its sums over {model.n_tokens} tokens of several classes are too long. Use method='monte_carlo'"
    return None


def stationary(job: Job) -> State:
    model, initial, settings = job.model, job.initial, job.settings
    assert isinstance(model, Ring)
    distribution = MatrixProduct(model, _residues(model, initial), settings.memory_limit)

    # Binomials come from their logarithms, which are of the order of L log L, and so is their rounding.
    length = model.n_tokens
    rounding = np.finfo(float).eps * (16 + (length * math.log(length) if distribution.t < 1 else math.sqrt(length)))
    crowding = max(length * len(distribution.residues) / model.n_sites, 1.0)
    scale = max(crowding**2, traits.rate_scale(model) * max(kind_sizes(model)) * length / model.n_sites)
    return State(distribution, float((distribution.defect() + rounding) * scale), "matrix_product")


def _residues(ring: Ring, initial: Distribution | None) -> np.ndarray:
    """On a full ring all positions keep their remainder modulo the common divisor of the sizes."""
    period = traits.n_stationary_states(ring) or 1
    if period == 1:
        return np.ones(1)
    if initial is None:
        raise ValueError(
            f"this ring has no holes, and {period} stationary states: positions keep their remainder modulo "
            f"{period}. Pick one with initial="
        )
    masses = np.maximum(initial.density().real.sum(axis=0).reshape(-1, period).sum(axis=0), 0.0)
    return masses / masses.sum()
