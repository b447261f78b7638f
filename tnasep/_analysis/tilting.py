"""`scgf` at many tilts, for the calls that are built on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._api import choice, dispatch, options
from .._api.fluctuations import longest_jump, scgf
from .._methods.method import Job
from .._model import traits
from .._model.geometry import Closed, Model, Segment, check_model
from .._runtime.failures import ConvergenceError, OutOfTime


class Tilted:
    """One model, method and set of limits.

    Attributes:
        step: About the tilt at which the slowest modes begin to mix into the generating function.
        reach: The largest tilt that is tried.
    """

    def __init__(self, call: str, model: Model, method: str, tol: float, limits: Mapping[str, Any]) -> None:
        if isinstance(check_model(model), Segment) and traits.conserves_counts(model):
            raise ValueError(f"{call} needs a Ring or an OpenChain: between closed ends no current lasts")
        traits.check_currents(model)
        if limits.get("checkpoint") is not None:
            raise ValueError(f"{call} makes many short solves and takes no checkpoint")
        job = Job("scgf", model, tilt=np.zeros(model.n_classes))
        job, fixed = dispatch.prepared(job, method, None, options.given(call, limits))
        self.model, self.method = model, (fixed or choice.ranked(job)[0].method).name
        self.settings = replace(job.settings, tol=tol)
        self._limits = {name: value for name, value in limits.items() if name not in ("atol", "max_time")}
        length = model.n_tokens if isinstance(model, Closed) else model.n_sites
        jump = 1 if model.n_classes == 1 and traits.only_swaps(model) else longest_jump(model)
        self.step = min(2 / length**1.5, 0.25) / math.sqrt(jump)
        self.reach = min(64 / jump, 140 / longest_jump(model))
        self._rounding = 1e-14 * (8 + length) * traits.rate_scale(model)

    def at(self, tilt: np.ndarray, atol: float, tol: float = 1e-13) -> tuple[float, float]:
        """The value and its error. A miss of the tolerance passes, since the caller judges its own result."""
        deadline = self.settings.deadline
        deadline.check()
        limits = {
            **self._limits,
            "atol": max(atol, self._rounding),
            "max_time": deadline.seconds and max(deadline.left(), 1e-3),
        }
        try:
            level = scgf(self.model, tilt, method=self.method, tol=tol, **limits)
        except OutOfTime:
            raise OutOfTime(f"max_time={deadline.seconds:g} s ran out") from None
        except ConvergenceError as error:
            if error.best is None or not math.isfinite(error.best.error):
                reason = str(error).split(": ", 1)[-1]  # without the tolerance, which is not the user's
                raise ConvergenceError(f"{self.method} fails at tilt {np.round(tilt, 8).tolist()}: {reason}") from None
            level = error.best
        return level.value.real, level.error
