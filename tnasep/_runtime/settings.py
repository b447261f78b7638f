"""The limits and choices of one call, checked once and handed to a method."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Protocol, TypedDict

from .._model import checks
from .budget import Deadline
from .resources import default_memory, usable_cores

OBSERVABLES = ("density", "correlation", "current")
"""The kinds of observable that have an error each. Only currents carry a unit."""


class Options(TypedDict, total=False):
    """The keywords that the solvers share. None is the default of each."""

    atol: float | None
    encoding: Literal["auto", "lattice", "reduced"] | None
    max_bond: int | None
    cutoff: float | None
    dt: float | None
    samples: int | None
    seed: int | None
    max_time: float | None
    max_memory: float | None
    threads: int | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None


class Checkpoint(Protocol):
    """Where a long run keeps its progress: numbers, strings and arrays, in dicts and lists."""

    def read(self) -> dict[str, Any] | None: ...

    def due(self) -> bool:
        """Whether enough time has passed for a write to be worth its cost."""

    def write(self, progress: dict[str, Any]) -> None: ...


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    atol: float = 1e-12
    encoding: str = "auto"
    max_bond: int | None = None
    cutoff: float | None = None
    dt: float | None = None
    samples: int | None = None
    seed: int = 0
    max_time: float | None = None  # seconds
    max_memory: float | None = None  # bytes; None is half of what is free
    threads: int | None = None
    progress: bool | None = None  # None shows a bar on long runs at a terminal or in a notebook
    checkpoint: Checkpoint | None = field(default=None, repr=False)
    deadline: Deadline = field(default_factory=Deadline, repr=False, compare=False)
    spare_memory: float = field(default_factory=default_memory, repr=False, compare=False)  # read once a call
    current_unit: float = 1.0  # a current may be off by `tol` times this: the model's rate scale unless `tol` was given
    tol_binds: bool = True  # a fixed `dt` or `samples` replaces the default tolerance

    def __post_init__(self) -> None:
        checks.choice("encoding", self.encoding, ("auto", "lattice", "reduced"))
        for name in ("tol", "atol", "cutoff", "dt", "max_time", "max_memory"):
            if getattr(self, name) is not None or name.endswith("tol"):
                value = checks.positive(name, getattr(self, name), zero=name in ("atol", "cutoff"))
                object.__setattr__(self, name, value)
        for name, least in (("max_bond", 1), ("samples", 2), ("seed", 0), ("threads", 1)):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.whole(name, getattr(self, name), least))
        if self.cutoff is not None and self.cutoff >= 1:
            raise ValueError(f"cutoff is a discarded share of the weight and must be below 1, not {self.cutoff}")
        if self.progress is not None and not isinstance(self.progress, bool):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")

    @property
    def memory_limit(self) -> float:
        return self.spare_memory if self.max_memory is None else self.max_memory

    @property
    def workers(self) -> int:
        return self.threads or usable_cores()

    def allowed_error(self, value: complex) -> float:
        """The largest error with which a level meets the tolerance."""
        return self.tol * abs(value.real) + self.atol

    def allowed_errors(self) -> dict[str, float]:
        """The largest error of each kind of observable with which a state meets the tolerance."""
        return {"density": self.tol, "correlation": self.tol, "current": self.tol * self.current_unit}

    def error_in_tol_terms(self, errors: Mapping[str, float]) -> float:
        """The one number to hold against `tol`, given a state's error for each kind of observable. NaN misses."""
        scaled = [errors["density"], errors["correlation"], errors["current"] / self.current_unit]
        return math.inf if any(map(math.isnan, scaled)) else float(max(scaled))

    def record(self) -> dict[str, Any]:
        """The settings that shape a result, to be kept with it."""
        passing = ("threads", "progress", "checkpoint", "deadline", "spare_memory", "current_unit", "tol_binds")
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in passing}
        return {name: value for name, value in values.items() if value is not None}
