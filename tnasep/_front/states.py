"""`stationary_state` and `evolve`."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._encodings.distribution import Distribution
from .._model import checks, traits
from .._model.geometry import Model, check_model
from .._results.errors import ConvergenceError
from .._results.run import Run
from .._results.state import State
from . import dispatch
from .interrupts import interruptible
from .starts import as_distribution


def stationary_state(
    model: Model, *, method: str = "auto", tol: float | None = None, initial: Any = None, **limits: Any
) -> State:
    """The distribution that the process settles into.

    Args:
        model: A `Ring`, `Segment` or `OpenChain`.
        method: "auto", "exact", "dmrg", "tebd", "matrix_product" or "monte_carlo".
        tol: The largest absolute error of a density, correlation or current. The default is 1e-6, or
            1e-2 for Monte Carlo.
        initial: A configuration or `State` to start from. Where there are several stationary states it
            is needed, and picks one.
        **limits: encoding, max_bond, cutoff, dt, samples, max_memory, threads, seed, progress, checkpoint.

    Raises:
        ConvergenceError: The tolerance was not met. Its `best` is the best state so far.
    """
    name = dispatch.candidates("stationary_state", check_model(model), method, limits)[0]
    settings = dispatch.settings_for("stationary_state", name, tol, limits)
    start = None if initial is None else as_distribution(model, initial)[0]
    several = traits.n_stationary_states(model) or 1
    if start is None and several > 1:
        raise ValueError(
            f"{model} has {several} stationary states, since it has no holes and its sizes share that divisor: "
            "pass initial= to pick one"
        )
    if name in ("dmrg", "tebd"):
        job = {"call": "stationary_state", "method": name, "encoding": settings.encoding, "initial": _digest(start)}
        settings = dispatch.with_checkpoint(settings, limits, model, **job)
    with interruptible():
        state = replace(dispatch.solver(name).stationary(model, start, settings), settings=settings.record())
    if dispatch.binds(tol, settings) and not state.error <= settings.tol:
        raise ConvergenceError(f"the stationary state has error {state.error:.1e}, above tol={settings.tol:g}", state)
    return state


def evolve(
    model: Model,
    initial: Any,
    times: Any,
    *,
    method: str = "auto",
    tol: float | None = None,
    observe: Callable[[State], Any] | None = None,
    **limits: Any,
) -> Run:
    """The distribution at each of `times`, starting from `initial` at time 0.

    Args:
        model: A `Ring`, `Segment` or `OpenChain`.
        initial: A configuration, such as that of `block`, or a `State`, which may belong to other rates.
        times: Rising times from 0 on, or one time.
        method: "auto", "exact", "tebd" or "monte_carlo".
        tol: The largest absolute error of a density, correlation or current that the evolution may add.
            The default is 1e-4, or 1e-2 for Monte Carlo, or none if `dt` or `samples` is given.
            `Run.error` also includes the error of `initial`.
        observe: Called with the `State` at each time. The results are in `Run.observed`.
        **limits: encoding, max_bond, cutoff, dt, samples, max_memory, threads, seed, progress, checkpoint.

    Raises:
        ConvergenceError: The tolerance was not met. Its `best` is the run up to the last good time.
    """
    name = dispatch.candidates("evolve", check_model(model), method, limits)[0]
    settings = dispatch.settings_for("evolve", name, tol, limits)
    start, inherited = as_distribution(model, initial)
    times = check_times(times)
    if observe is not None and not callable(observe):
        raise TypeError(f"observe must be a function of a State, not {observe!r}")
    if name == "tebd":
        job = {"call": "evolve", "times": times.tolist(), "encoding": settings.encoding, "initial": _digest(start)}
        settings = dispatch.with_checkpoint(settings, limits, model, **job)

    def as_run(states: list[State]) -> Run | None:
        if not states:
            return None
        kept = tuple(replace(state, error=state.error + inherited, settings=settings.record()) for state in states)
        observed = None if observe is None else tuple(map(observe, kept))
        return Run(model, times[: len(kept)], kept, name, observed, kept[-1].history, settings.record())

    reason = ""
    try:
        with interruptible():
            states = dispatch.solver(name).evolve(model, start, times, settings)
    except ConvergenceError as error:
        if not isinstance(error.best, list):
            raise
        states, reason = error.best, f" ({error})"
    limit = settings.tol if dispatch.binds(tol, settings) else np.inf
    good = next((i for i, state in enumerate(states) if not state.error <= limit), len(states))
    run = as_run(states[:good])
    if run is None or good < len(times):
        raise ConvergenceError(f"tol={settings.tol:g} is not met at time {times[good]:g}{reason}", run)
    return run


def check_times(times: Any) -> np.ndarray:
    array = np.atleast_1d(checks.reals("times", times))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"times must be one time or a flat, non-empty sequence, not of shape {array.shape}")
    if array.min() < 0:
        raise ValueError(f"times must not be negative, but holds {array.min():g}")
    if (falls := np.flatnonzero(np.diff(array) < 0)).size:
        raise ValueError(f"times must be sorted, but {array[falls[0] + 1]:g} follows {array[falls[0]]:g}")
    return array


def _digest(start: Distribution | None) -> str | None:
    """Tells starts apart in a checkpoint."""
    if start is None:
        return None
    numbers = np.concatenate([start.density().ravel(), start.correlation(1, start.model.n_classes).ravel()])
    return hashlib.sha256((np.round(numbers * np.pi, 9) + 0.0).tobytes()).hexdigest()[:16]
