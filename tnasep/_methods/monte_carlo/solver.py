"""Monte Carlo's answer to each task."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._distributions.distribution import Distribution
from ..._model import traits
from ..._model.configurations import Batch
from ..._model.geometry import Model
from ..._results.state import State, state_with
from ..._runtime.failures import ConvergenceError
from ..._runtime.settings import Settings
from ..method import Job
from . import costs, steady, transient
from .estimates import Summary
from .levels import levels
from .samples import Samples, StationaryPairs, first_row

__all__ = ["evolve", "levels", "stationary"]

_MOST_START_ERROR = 0.9
"""The share of the tolerance that a sampled start may use up."""


def stationary(job: Job) -> State:
    def state(summary: Summary) -> State:
        pairs = StationaryPairs(job.model, first_row(summary.kept), summary.errors["correlation"], job.settings.seed)
        return _state(job.model, summary, pairs)

    try:
        return state(steady.stationary(job.model, job.initial, job.settings))
    except ConvergenceError as failure:
        failure.best = failure.best and state(failure.best)
        raise


def evolve(job: Job) -> list[State]:
    model, settings, initial = job.model, job.settings, job.initial
    assert initial is not None
    inherited = initial.start_error if isinstance(initial, Samples) else 0.0
    added = {"density": inherited, "correlation": inherited, "current": inherited * traits.rate_scale(model)}
    goal = settings.tol - settings.error_in_tol_terms(added)
    if not settings.samples and goal < (1 - _MOST_START_ERROR) * settings.tol:
        raise ConvergenceError(
            f"the start is a Monte Carlo state whose kept configurations add an error of {inherited:.1e}: "
            "run from its own start instead"
        )

    def states(summaries: list[Summary]) -> list[State]:
        pairs = _EvolvedPairs(model, initial, job.times, min(s.errors["correlation"] for s in summaries), settings.seed)
        widened = [s._replace(errors={kind: s.errors[kind] + added[kind] for kind in added}) for s in summaries]
        return [_state(model, summary, partial(pairs.at, i)) for i, summary in enumerate(widened)]

    try:
        own = settings if settings.samples else replace(settings, tol=goal * (1 - 1e-9))
        eager = costs.n_entries(model) <= costs.EAGER_ENTRIES
        return states(transient.evolve(model, partial(_independent_starts, initial), job.times, own, eager))
    except ConvergenceError as failure:
        failure.best = failure.best and states(failure.best)
        raise


def _independent_starts(initial: Distribution, n: int, rng: np.random.Generator) -> Batch:
    if isinstance(initial, Samples):  # with replacement
        rows = rng.integers(len(initial.values), size=n)
        return Batch(initial.batch.positions[rows], initial.batch.classes[rows])
    return initial.sample(n, rng)


@dataclass(frozen=True)
class _EvolvedPairs:
    """Simulates the correlations at all times of a run, up to the `error` that its states give for them."""

    model: Model
    initial: Distribution
    times: np.ndarray
    error: float
    seed: int

    @cached_property
    def _tables(self) -> list[np.ndarray]:
        settings = Settings(tol=self.error, seed=self.seed, current_unit=np.inf)
        summaries = transient.evolve(self.model, partial(_independent_starts, self.initial), self.times, settings, True)
        return [summary.moments["pairs"] for summary in summaries]

    def at(self, index: int) -> np.ndarray:
        return self._tables[index]


def _state(model: Model, summary: Summary, pairs: Callable[[], np.ndarray]) -> State:
    samples = Samples(model, summary.kept, summary.moments, summary.start_error, pairs)
    details = {"standard_errors": summary.standard_errors, "history": (summary.record,)}
    return state_with(samples, summary.errors, "monte_carlo", **details)
