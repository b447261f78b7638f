"""Current fluctuations: the scaled cumulant generating function."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from .._methods.method import Job
from .._model import checks, traits
from .._model.geometry import Model, check_model
from .._model.moves import moves
from .._results.level import Level
from .._runtime.settings import Options
from . import dispatch
from .levels import LevelsVerdict, check_start

_LARGEST_EXPONENT = 300.0
"""Of a move's counting factor, whose square must still be a float."""


def scgf(
    model: Model,
    tilt: Any,
    *,
    method: str = "auto",
    tol: float | None = None,
    initial: Any = None,
    **limits: Unpack[Options],
) -> Level:
    """The limit of ln<exp(tilt . X)> / t, where X_c is the summed displacement of class c up to time t.

    Entering or leaving an open chain counts as one step. The result's `value` is a real number.

    Args:
        model: A `Ring`, `Segment` or `OpenChain`.
        tilt: One number for each class.
        method: "auto", "exact" or "dmrg".
        tol: Asks for error <= tol * |value| + atol. The default is 1e-6.
        initial: A configuration from which the process starts. By default the value is the largest over all starts.
        **limits: As for `gap`.
    """
    job = Job("scgf", model, tilt=check_tilt(check_model(model), tilt), start=check_start(model, initial))
    return dispatch.solve(job, method, tol, limits, _ScgfVerdict())


class _ScgfVerdict:
    def finished(self, answer: Level, job: Job, method: str) -> Level:
        return replace(answer, value=float(np.real(answer.value)), settings=job.settings.record())

    def shortfall(self, result: Level | None, job: Job) -> str | None:
        return LevelsVerdict().shortfall([result] if result else None, job)

    def badness(self, result: Level, job: Job) -> float:
        return result.error


def longest_jump(model: Model) -> int:
    """A bound on the sites that a molecule crosses in one move."""
    return max(1, *model.sizes, *(abs(end - start) for move in moves(model) for _, start, end in move.jumps))


def check_tilt(model: Model, tilt: Any) -> np.ndarray:
    traits.check_currents(model)
    array = np.atleast_1d(checks.reals("tilt", tilt))
    if array.shape != (model.n_classes,):
        raise ValueError(f"tilt needs one number for each of the {model.n_classes} classes, not {array.size}")
    if np.abs(array).sum() * longest_jump(model) > _LARGEST_EXPONENT:
        raise ValueError(f"tilt {array.tolist()} is so large that the weights of the moves overflow")
    return array
