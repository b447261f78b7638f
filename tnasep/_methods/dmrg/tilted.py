"""The generating function of the current: minus the lowest level of the tilted generator, which is real."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._encodings.words import Encoding
from ..._model import traits
from ..._results.level import Level
from ..method import Job
from .race import Race, Turn, detailed
from .solve import Solve


class LowestTilted(Race):
    def __init__(self, job: Job, encoding: Encoding) -> None:
        super().__init__(job, encoding)
        self.momentum = 0 if traits.has_momentum(self.model) else None

    @property
    def solve(self) -> Solve:
        return self.solves.get(self.momentum) or self.open(self.momentum, 1)

    def restore(self, stored: dict[str, Any]) -> None:
        self.solve.restore(stored)

    def stored(self) -> dict[str, Any]:
        return self.solve.stored()

    def next_turn(self) -> Turn | None:
        solve = self.solve
        if not len(solve.values):
            return Turn(solve)
        error, allowed = solve.errors[0], self.settings.allowed_error(solve.values[0])
        return None if error <= allowed and not solve.blocks[0].lags else Turn(solve, 0, error, allowed)

    def result(self, finished: bool) -> Level | None:
        solve = self.solves.get(self.momentum)
        if solve is None or not len(solve.values):
            return None
        level = Level(-solve.values[0].real, self.momentum, solve.errors[0], "dmrg", self.model)
        level = detailed(level, solve, 0, False)
        return replace(level, history=tuple(entry | {"value": -entry["value"].real} for entry in level.history))
