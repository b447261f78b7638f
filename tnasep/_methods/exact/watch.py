"""What the inner loops tell the outside: that they are alive, and what they have so far."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._runtime.budget import Deadline
from ..._runtime.failures import OutOfTime


class Watch:
    """Keeps the `deadline`, and moves the progress `bar`."""

    def __init__(self, deadline: Deadline, bar: Any = None) -> None:
        self.deadline, self.bar = deadline, bar
        self.guesses = np.zeros(0, complex)  # unverified levels of the block in hand, slowest first

    def tick(self) -> None:
        self.deadline.check()
        if self.bar is not None:
            self.bar.update(0 if self.bar.total else 1)

    def afford(self, seconds: float, what: str) -> None:
        """Do not begin a step that cannot be interrupted if it would end long after the deadline."""
        self.tick()
        if seconds > self.deadline.left() + max(0.5 * (self.deadline.seconds or 0), 0.5):
            raise OutOfTime(f"max_time={self.deadline.seconds:g} s is too short: {what} takes about {seconds:.0f} s")
