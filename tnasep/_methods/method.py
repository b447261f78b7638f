"""What a method is asked, and what it declares about itself."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from .._distributions.distribution import Distribution
from .._model.configurations import Configuration
from .._model.geometry import Model
from .._results.level import Level
from .._runtime.budget import uncounted
from .._runtime.settings import Settings

Call = Literal["gap", "spectrum", "stationary_state", "evolve", "scgf"]
_SOLVERS = {"gap": "levels", "spectrum": "levels", "stationary_state": "stationary", "evolve": "evolve", "scgf": "scgf"}


@dataclass(frozen=True, eq=False)
class Job:
    """One checked call."""

    call: Call
    model: Model
    settings: Settings = field(default_factory=Settings)
    k: int | None = 1  # how many levels; None is all
    momentum: int | None = None
    warm_start: Level | None = None  # of `gap`: a level of this model, or of one with other rates
    start: Configuration | None = None  # of levels and `scgf`: only what it can reach counts
    initial: Distribution | None = None
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    tilt: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def decaying(self) -> bool:
        """Whether the stationary zeros are left out."""
        return self.call == "gap"

    @property
    def task(self) -> str:
        """The name of the solver's function for this call."""
        return _SOLVERS[self.call]


@dataclass(frozen=True)
class Method:
    """The declaration of a method, which is read without loading its solver or any compiled code.

    Attributes:
        name: Also that of its package, whose module `solver` has a function of a `Job` for each task. `levels`
            returns a list of levels, `stationary` a state, `evolve` a list of states and `scgf` a level. Each gives
            its best result with an honest error, or raises `ConvergenceError` with one of that form.
        default_tol: The calls that it answers, each with its default tolerance.
        reads: For each option that only some methods read, the calls in which this one does.
        obstacle: Why it cannot treat a job, and what could, or None if it can. It is quick for any model.
        seconds: Roughly the wall time that a job without an obstacle needs at its tolerance, within a factor of
            three where that is near a minute. It is infinite where the tolerance is plainly out of reach.
    """

    name: str
    default_tol: Mapping[Call, float]
    reads: Mapping[str, tuple[Call, ...]]
    obstacle: Callable[[Job], str | None]
    seconds: Callable[[Job], float]

    def solve(self, job: Job) -> Any:
        with uncounted():
            solver = importlib.import_module(f".{self.name}.solver", __package__)
        return getattr(solver, job.task)(job)
