"""Current fluctuations: the scaled cumulant generating function."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._model import checks
from .._model.geometry import Model, check_model
from .._results.errors import ConvergenceError
from .._results.level import Level
from . import dispatch
from .interrupts import interruptible
from .levels import accepted


def scgf(model: Model, tilt: Any, *, method: str = "auto", tol: float | None = None, **limits: Any) -> Level:
    """The limit of ln<exp(tilt . X)> / t, where X_c is the summed displacement of class c up to time t.

    Entering or leaving an open chain counts as one step. The result's `value` is a real number.

    Args:
        model: A `Ring`, `Segment` or `OpenChain`.
        tilt: One number for each class.
        method: "auto", "exact" or "dmrg".
        tol: Asks for error <= tol * |value| + atol. The default is 1e-6.
        **limits: As for `gap`.
    """
    tilt = check_tilt(check_model(model), tilt)
    name = dispatch.candidates("scgf", model, method, limits)[0]
    settings = dispatch.settings_for("scgf", name, tol, limits)
    if name == "dmrg":
        job = {"call": "scgf", "tilt": tilt.tolist(), "encoding": settings.encoding}
        settings = dispatch.with_checkpoint(settings, limits, model, **job)
    with interruptible():
        level = dispatch.solver(name).scgf(model, tilt, settings)
    level = replace(level, value=float(np.real(level.value)), settings=settings.record())
    try:
        return accepted([level], settings)[0]
    except ConvergenceError as error:
        raise ConvergenceError(str(error), level) from None


def check_tilt(model: Model, tilt: Any) -> np.ndarray:
    array = np.atleast_1d(checks.reals("tilt", tilt))
    if array.shape != (model.n_classes,):
        raise ValueError(f"tilt needs one number for each of the {model.n_classes} classes, not {array.size}")
    if np.abs(array).sum() * max(*model.sizes, 1) > 300:
        raise ValueError(f"tilt {array.tolist()} is so large that the weights of the moves overflow")
    return array
