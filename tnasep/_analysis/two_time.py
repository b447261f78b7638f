"""`two_time_correlation`: the stationary state, weighted by one occupation number and then evolved."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._api import choice, dispatch
from .._api.states import check_times, evolve, stationary_state
from .._distributions.distribution import Distribution
from .._methods.method import Job
from .._methods.registry import METHODS
from .._model import checks
from .._model.configurations import Batch
from .._model.geometry import Model, check_model, n_positions
from .._results.run import Run
from .._results.state import State, distance, distribution_of, is_eigenvector
from .._results.two_time import TwoTimeCorrelation
from .._runtime.failures import ConvergenceError

_STATE_SHARE = 4
"""The error of the stationary state enters through the pair and through both means, with one to spare."""


def two_time_correlation(
    model: Model,
    times: Any,
    a: int = 1,
    b: int = 1,
    origin: int = 0,
    *,
    method: str = "auto",
    tol: float | None = None,
    state: State | None = None,
    **limits: Any,
) -> TwoTimeCorrelation:
    """The connected stationary correlation of n_a(x, t) with n_b(origin, 0), and its structure factor.

    Args:
        model: A `Ring`, `Segment` or `OpenChain`.
        times: Rising times from 0 on, or one time.
        a: The class at the later time, counted from 1.
        b: The class at time 0.
        origin: The position at time 0.
        method: That of the evolution: "auto", "exact", "tebd" or "monte_carlo".
        tol: The largest absolute error of the correlation. The defaults are those of `evolve`.
        state: The stationary state, if it is at hand or there are several. It is checked by evolving it.
        **limits: As for `evolve`.

    Raises:
        ConvergenceError: The tolerance was not met. Its `best` is the correlation up to the last good time.
    """
    times = check_times(times)
    job, fixed = dispatch.prepared(Job("evolve", check_model(model), times=times), method, tol, limits)
    name, settings = (fixed or choice.ranked(job)[0].method).name, job.settings
    binds = settings.tol_binds
    a, b, origin = (checks.whole(*pair, None) for pair in (("class a", a), ("class b", b), ("origin", origin)))
    if not (1 <= a <= model.n_classes and 1 <= b <= model.n_classes):
        raise ValueError(f"the classes are 1..{model.n_classes}, not {a} and {b}")
    if not 0 <= origin < n_positions(model):
        raise ValueError(f"origin must be a position in 0..{n_positions(model) - 1}, not {origin}")

    passing = {key: value for key, value in limits.items() if key != "checkpoint"}
    if state is None:
        state = _stationary(model, name, settings.tol / (10 * _STATE_SHARE), passing)
    else:
        _check_stationary(model, state, times[-1], {"method": name, "tol": settings.tol if binds else None, **passing})
    density = state.density()
    # A Monte Carlo state keeps fewer rows than the snapshots behind its own error.
    own_error = max(state.error, getattr(distribution_of(state), "start_error", 0.0))
    inherited = _STATE_SHARE * own_error * max(1.0, density.max())
    if binds and inherited >= settings.tol:
        raise ConvergenceError(f"the stationary state's error, {own_error:.1e}, is too large for tol={settings.tol:g}")

    start, mean = _weighted(distribution_of(state), b, origin, density[b - 1, origin])
    if start is None:
        zeros = np.zeros((len(times), n_positions(model)))
        return TwoTimeCorrelation(model, times, a, b, origin, zeros, np.full(len(times), inherited), name)

    def correlation(run: Run) -> TwoTimeCorrelation:
        values = mean * (run.density()[:, a - 1] - density[a - 1])
        return TwoTimeCorrelation(model, run.times, a, b, origin, values, mean * run.error + inherited, name)

    # The estimates of an evolution's error are not to be trusted at very loose tolerances.
    rest = min((settings.tol - inherited) / mean, max(settings.tol, 3e-2)) if binds else None
    try:
        return correlation(evolve(model, State(start, 0.0, state.method), times, method=name, tol=rest, **limits))
    except ConvergenceError as error:
        best = None if error.best is None else correlation(error.best)
        raise ConvergenceError(f"the correlation misses tol={settings.tol:g}: in its run, {error}", best) from None


def _stationary(model: Model, evolver: str, tol: float, limits: dict[str, Any]) -> State:
    """In the form that the evolution takes most cheaply."""
    method = "exact" if evolver == "exact" else "auto"
    if evolver == "tebd":
        method = "dmrg" if METHODS["matrix_product"].obstacle(Job("stationary_state", model)) else "matrix_product"
    shared = {name: limits.get(name) for name in ("max_memory", "threads", "seed", "progress")}
    if method == "dmrg":
        shared["encoding"] = limits.get("encoding")
    try:
        return stationary_state(model, method=method, tol=tol, **shared)
    except ConvergenceError as error:
        if error.best is None:
            raise
        return error.best  # its error may still leave room
    except ValueError as error:
        if "initial=" not in str(error):
            raise
        raise ValueError(f"{error}. Here, pass state=stationary_state(model, initial=...)") from None


def _check_stationary(model: Model, state: Any, time: float, keywords: dict[str, Any]) -> None:
    if not isinstance(state, State) or is_eigenvector(state):
        raise TypeError(f"state must be a State from stationary_state, not {state!r}")
    if state.model != model:
        raise ValueError(f"state belongs to {state.model}, not to {model}")
    try:
        later = evolve(model, state, time, **keywords).final
    except ConvergenceError as error:
        raise ConvergenceError(f"state could not be checked for being stationary: {error}") from None
    drift = distance(distribution_of(later), distribution_of(state))
    if drift > 3 * (later.error + state.error) + 1e-12:
        raise ValueError(f"state is not stationary: its observables change by {drift:.1e} up to time {time:g}")


def _weighted(distribution: Distribution, kind: int, position: int, mean: float) -> tuple[Distribution | None, float]:
    """The distribution weighted by the number of molecules of this class there, and that number's mean."""
    from .._distributions.conversions import conditioned
    from .._distributions.table import Table

    if not mean > 1e-15:
        return None, 0.0
    if not isinstance(distribution, Table):
        return conditioned(distribution.as_mps(), kind, position)
    positions, classes = distribution.batch
    weights = distribution.values * ((positions == position) & (classes == kind)).sum(axis=1)
    kept, mean = weights > 0, float(weights.sum())
    if not kept.any():
        return None, 0.0
    return Table(distribution.model, Batch(positions[kept], classes[kept]), weights[kept] / mean), mean
