"""The ways in which a solve can fail. Code tells them apart by type, never by their text."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path
from typing import Any


class ConvergenceError(RuntimeError):
    """The tolerance was not met. `best` holds the best result so far, or None if there is none."""

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.best)


class OutOfTime(ConvergenceError):
    """`max_time` ran out."""


class OutOfMemory(ConvergenceError):
    """Going on would pass `max_memory`."""


class NotApplicable(ValueError):
    """The input is sound, but this method cannot treat it. "auto" turns to the next."""


class TooLarge(NotApplicable):
    """The job is past a stated limit, or plainly hopeless for this method."""


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep the call."""
    package, frame, level = str(Path(__file__).parent.parent), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
