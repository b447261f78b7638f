"""`gap` and `spectrum`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._model import checks, traits
from .._model.geometry import Model, check_model
from .._results.errors import ConvergenceError
from .._results.level import Level
from .._results.settings import Settings
from . import dispatch
from .interrupts import interruptible


def gap(
    model: Model, momentum: int | None = None, *, method: str = "auto", tol: float | None = None, **limits: Any
) -> Level:
    """The slowest decaying level: the non-zero eigenvalue of H with the least real part.

    Args:
        model: A `Ring`, `Segment` or `OpenChain`.
        momentum: One sector m of a ring. By default the gap is that over all of them.
        method: "auto", "exact", "dmrg", "tebd" or "bethe".
        tol: Asks for error <= tol * |Re E| + atol. The default is 1e-6, or 1e-4 for TEBD.
        **limits: atol, encoding, max_bond, cutoff, dt, max_memory, threads, seed, progress, checkpoint.

    Raises:
        ConvergenceError: The tolerance was not met. Its `best` is the best level so far.
    """
    try:
        found = _levels("gap", model, 1, momentum, method, tol, limits)
    except ConvergenceError as error:
        if isinstance(error.best, list):
            error.best = error.best[0] if error.best else None
        raise
    if not found:
        where = "" if momentum is None else f" at momentum {momentum}"
        raise ValueError(f"{model} has no gap{where}: no level decays, since every state there is stationary or absent")
    return found[0]


def spectrum(
    model: Model,
    k: int | None = None,
    momentum: int | None = None,
    *,
    method: str = "auto",
    tol: float | None = None,
    **limits: Any,
) -> list[Level]:
    """The `k` slowest levels, or all of them, zero included. A level is repeated by its multiplicity.

    They are in order of real part; among ties Im E >= 0 comes first, then the least momentum. The list
    is shorter if there are fewer levels. The other arguments are those of `gap`.
    """
    return _levels("spectrum", model, None if k is None else checks.whole("k", k, 1), momentum, method, tol, limits)


def check_momentum(model: Model, momentum: Any) -> int | None:
    if momentum is None:
        return None
    momentum = checks.whole("momentum", momentum, None)
    if not traits.has_momentum(model):
        raise ValueError("momentum needs translation symmetry: a Ring whose rates are the same on every site")
    return momentum % model.n_sites


def _levels(
    call: str, model: Model, k: int | None, momentum: Any, method: str, tol: float | None, limits: dict[str, Any]
) -> list[Level]:
    momentum = check_momentum(check_model(model), momentum)
    whole = k is None and method == "auto"
    *first, last = ["exact"] if whole else dispatch.candidates(call, model, method, limits, momentum)

    def attempt(name: str) -> list[Level]:
        settings = dispatch.settings_for(call, name, tol, limits)
        if name in ("dmrg", "tebd"):
            job = {"call": call, "method": name, "k": k, "momentum": momentum, "encoding": settings.encoding}
            settings = dispatch.with_checkpoint(settings, limits, model, **job)
        with interruptible():
            found = dispatch.solver(name).levels(model, k, momentum, call == "gap", settings)
        return accepted([replace(level, settings=settings.record()) for level in found], settings)

    for name in first:
        try:
            return attempt(name)
        except (ConvergenceError, ValueError):
            continue  # the next method reports bad input again
    return attempt(last)


def accepted(levels: list[Level], settings: Settings) -> list[Level]:
    for level in levels:
        if not level.error <= settings.allowed_error(level.value):
            raise ConvergenceError(
                f"{level} misses the tolerance, which allows an error of {settings.allowed_error(level.value):.1e}",
                levels,
            )
    return levels
