"""The package's own exception."""

from __future__ import annotations

from typing import Any


class ConvergenceError(RuntimeError):
    """The tolerance was not met. `best` holds the best result so far, or None if there is none."""

    def __init__(self, message: str, best: Any = None) -> None:
        super().__init__(message)
        self.best = best

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.best)
