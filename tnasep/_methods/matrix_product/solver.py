"""The stationary state of a job, with its rounding error."""

from __future__ import annotations

import math

import numpy as np

from ..._distributions.distribution import Distribution
from ..._model import traits
from ..._model.geometry import OpenChain, Ring, kind_sizes
from ..._results.state import State, state_with
from ..._runtime.failures import OutOfTime
from ..._runtime.progress import progress_bar
from ..method import Job
from . import cost, open_chain
from .distribution import MatrixProduct
from .three_rates.distribution import ThreeRateProduct


def stationary(job: Job) -> State:
    ring, settings = job.model, job.settings
    if isinstance(ring, OpenChain):
        return open_chain.stationary(ring, settings)
    assert isinstance(ring, Ring)
    form = ThreeRateProduct if cost.ranks_of(ring).has_three_rates else MatrixProduct
    distribution = form(ring, _residues(ring, job.initial), settings.memory_limit)
    expected = cost.seconds(ring)
    with progress_bar(settings, "matrix product", expected) as bar:
        for _ in distribution.sum_in_steps():
            if settings.deadline.expired():
                errors = {**_errors(ring, distribution), "correlation": math.inf}
                best = state_with(distribution, errors, "matrix_product")
                raise OutOfTime(f"max_time={settings.deadline.seconds:g} s ran out before the sums were complete", best)
            bar.update(min(settings.deadline.elapsed(), 0.99 * expected) - bar.n)
    return state_with(distribution, _errors(ring, distribution), "matrix_product")


def _errors(ring: Ring, distribution: MatrixProduct) -> dict[str, float]:
    # Binomials come from their logarithms, which are of the order of L log L, and so is their rounding.
    length, eps = ring.n_tokens, float(np.finfo(float).eps)
    of_pairs = distribution.defect() + eps * (16 + (length * math.log(length) if distribution.t < 1 else length**0.5))
    crowding = max(length * len(distribution.residues) / ring.n_sites, 1.0)  # above 1 only with size 0
    largest_current = traits.rate_scale(ring) * max(kind_sizes(ring)) * length / ring.n_sites
    return {
        "density": eps * (16 + length**0.5) * crowding,
        "correlation": (of_pairs + distribution.correlation_defect()) * crowding**2,
        "current": of_pairs * largest_current,
    }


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
