"""Following one label after another, within a call's limits."""

from __future__ import annotations

from typing import Any

from ..._runtime.budget import MemoryMeter
from ..._runtime.failures import OutOfTime
from ..._runtime.settings import Settings
from .chain import NestedChain, Numbers
from .cost import Roots
from .solution import Route, Solution, solve

_FEWEST_STEPS = 10
"""Every solution takes more of Newton's steps than this, and a step cannot be cut short."""


class Follower:
    def __init__(self, settings: Settings, bar: Any) -> None:
        self.settings, self.bar, self.memory = settings, bar, MemoryMeter(settings.memory_limit)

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
        return solve(chain, numbers, route, singular, deadline)


def _size(chain: NestedChain) -> Roots:
    return Roots(chain.n_roots, chain.n_roots, dense=not chain.separable)
