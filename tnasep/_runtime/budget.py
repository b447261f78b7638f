"""The time that a call may still spend."""

from __future__ import annotations

import math
import time
from typing import Any

from .failures import OutOfTime


class Deadline:
    """`seconds` from now, or never."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds, self._start = seconds, time.monotonic()

    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def left(self) -> float:
        """Seconds, infinite without a limit, and negative once it is passed."""
        return math.inf if self.seconds is None else self.seconds - self.elapsed()

    def expired(self) -> bool:
        return self.left() <= 0

    def check(self, best: Any = None) -> None:
        """Raise `OutOfTime`, with `best` attached, if the time is up."""
        if self.expired():
            raise OutOfTime(f"max_time={self.seconds:g} s ran out", best)
