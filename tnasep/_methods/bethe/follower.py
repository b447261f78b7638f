"""Following one label after another, within a call's limits."""

from __future__ import annotations

from typing import Any

from ..._runtime.budget import MemoryMeter
from ..._runtime.failures import OutOfTime, warn
from ..._runtime.settings import Settings
from .chain import NestedChain, Numbers
from .cost import Roots
from .solution import Route, Solution, solve

_FEWEST_STEPS = 10
"""Every solution takes more of Newton's steps than this, and a step cannot be cut short."""


_UNANNOUNCED_SECONDS = 240.0
"""A call without `max_time` warns once it is heading for more than this. More labels may join those that wait."""


class Follower:
    """Attributes:
    waiting: How many more labels the caller expects to ask for.
    """

    def __init__(self, settings: Settings, bar: Any) -> None:
        self.settings, self.bar, self.memory = settings, bar, MemoryMeter(settings.memory_limit)
        self.waiting, self._has_announced = 0, settings.max_time is not None

    def has_room(self, chain: NestedChain) -> bool:
        return _size(chain).bytes <= self.memory.left()

    def solve(self, chain: NestedChain, numbers: Numbers, route: Route, singular: bool = True) -> Solution:
        """Raises `Stalled`, `OutOfTime` or `OutOfMemory`. The caller attaches what it has found so far."""
        size, deadline = _size(chain), self.settings.deadline
        self.memory.check(size.bytes, f"following {chain.n_roots:,} Bethe roots")
        deadline.check()
        if size.seconds / _FEWEST_STEPS > max(deadline.left(), 1.0):
            raise OutOfTime(
                f"following {chain.n_roots:,} Bethe roots takes about {size.seconds:.0f} s, "
                f"far more than is left of max_time={deadline.seconds:g} s"
            )
        self._announce(chain.n_roots, deadline.elapsed() + (1 + self.waiting) * size.seconds)
        return solve(chain, numbers, route, singular, deadline)

    def _announce(self, n_roots: int, seconds: float) -> None:
        if seconds > _UNANNOUNCED_SECONDS and not self._has_announced:
            self._has_announced = True
            warn(
                f"method='bethe' may take {seconds / 60:.0f} minutes or more: it has {1 + self.waiting:,} more "
                f"solutions of {n_roots:,} roots to follow, and each can lead to others. With max_time= it stops, and "
                f"attaches the levels found so far to its error"
            )


def _size(chain: NestedChain) -> Roots:
    return Roots(chain.n_roots, chain.n_roots, not chain.separable, chain.has_three_rates)
