"""The ways in which a solve can fail. Code tells them apart by type, never by their text."""

from __future__ import annotations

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
