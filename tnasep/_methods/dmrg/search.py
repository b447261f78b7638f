"""The slowest levels of a model: a race between its momentum sectors, in which only contenders are refined."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._distributions.mps_form import MpsForm
from ..._encodings.words import encoding_for_levels
from ..._model import sectors, traits
from ..._model.geometry import Model, Ring, Segment
from ..._results.level import Level, in_order
from ..._results.state import State
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from .problems import builder
from .schedule import Stuck
from .solve import Solve

_MOST_ZEROS = 12
_DOUBT = 3.0  # a level is ruled out only by this many times its error


class _Entry(NamedTuple):
    level: Level
    solve: Solve
    place: int  # among the solve's values
    conjugate: bool


class Search:
    def __init__(self, model: Model, k: int, momentum: int | None, decaying: bool, settings: Settings) -> None:
        self.model, self.k, self.decaying, self.settings = model, k, decaying, settings
        self.encoding = encoding_for_levels(model, settings.encoding)
        if (
            isinstance(model, Segment)
            and traits.is_one_way(model)
            and (k + decaying > 2 or not traits.uniform_rates(model))
        ):
            raise ValueError(
                "in a segment with moves that cannot be undone, the decaying levels are defective and DMRG may miss "
                "some: use method='exact'"
            )
        self.n_zeros = traits.n_stationary_states(model)
        self.both_signs = momentum is None and traits.has_momentum(model)
        self.waiting: list[tuple[float, int | None]] = [(0.0, momentum)]
        if self.both_signs:
            assert isinstance(model, Ring)
            wanted = sectors.contenders(model) if decaying and k == 1 else range(model.n_sites)
            self.waiting = [(estimate, m) for estimate, m in sectors.candidates(model) if m in wanted]
        elif momentum is not None and isinstance(model, Ring) and not traits.sector_size(model, momentum):
            self.waiting = []
        self.least = self.waiting[0][0] if self.waiting else 0.0
        self.solves: dict[int | None, Solve] = {}
        stored = settings.checkpoint.read() if settings.checkpoint else None
        for m, own in stored["solves"] if stored else ():
            self._open(m, own)

    def run(self) -> list[Level]:
        checkpoint = self.settings.checkpoint
        with progress_bar(self.settings, "DMRG", unit="sweep") as bar:
            try:
                while solve := self._next():
                    solve.advance(self.k, [other for other in self.solves.values() if other is not solve])
                    if solve.history:
                        last = solve.history[-1]
                        bar.set_postfix(m=solve.problem.momentum, bond=last["bond"], error=last["error"], refresh=False)
                    bar.update()
                    if checkpoint and checkpoint.due():
                        checkpoint.write(self._stored())
            except Stuck as stuck:
                best = self._finished(certain=False)
                reached = f"; the best so far is {best[0] if len(best) == 1 else best}" if best else ""
                raise ConvergenceError(f"DMRG cannot reach tol={self.settings.tol:g}: {stuck}{reached}", best) from None
        if checkpoint:
            checkpoint.write(self._stored())
        return self._finished(certain=self.n_zeros is not None)  # zero rates may wall a slower level off

    def _stored(self) -> dict[str, Any]:
        return {"solves": [[m, solve.stored()] for m, solve in self.solves.items()]}

    def _open(self, momentum: int | None, stored: dict[str, Any] | None = None) -> Solve:
        wanted = traits.sector_zeros(self.model, momentum) * self.decaying + self.k
        if self.both_signs:
            wanted = traits.sector_zeros(self.model, momentum) + 1
        self.waiting = [pair for pair in self.waiting if pair[1] != momentum]
        self.solves[momentum] = Solve(builder(self.encoding, momentum), wanted, self.settings, stored=stored)
        return self.solves[momentum]

    def _zeros(self, solve: Solve) -> int:
        """How many of a solve's levels are stationary: as the model says, or else as many as are 0 to rounding."""
        known = traits.sector_zeros(self.model, solve.problem.momentum)
        if self.n_zeros is not None:
            return known
        found = int(np.sum(np.abs(solve.values) + solve.errors < 1e-9 * solve.problem.scale))
        if found > _MOST_ZEROS:
            raise ValueError(f"{self.model} has too many stationary states for DMRG to look past: use method='exact'")
        return max(known, found)

    def _entries(self) -> Iterator[_Entry]:
        for momentum, solve in self.solves.items():
            zeros = self._zeros(solve)
            for place in range(zeros * self.decaying, len(solve.values)):
                value, error = (
                    (0j, 0.0) if place < zeros else (complex(solve.values[place]), float(solve.errors[place]))
                )
                yield _Entry(Level(value, momentum, error, "dmrg", self.model), solve, place, False)
                if self.both_signs and momentum is not None and 2 * momentum % self.model.n_sites:
                    mirror = Level(value.conjugate(), self.model.n_sites - momentum, error, "dmrg", self.model)
                    yield _Entry(mirror, solve, place, True)

    def _next(self) -> Solve | None:
        """The solve to advance, or None when the k slowest levels are known to the tolerance."""
        if not self.decaying:
            for _, momentum in self.waiting:
                if traits.sector_zeros(self.model, momentum):
                    return self._open(momentum)
        levels = [(entry.level, entry.solve) for entry in self._entries()]
        uppers = sorted(level.value.real + _DOUBT * level.error for level, _ in levels)
        bound = uppers[self.k - 1] if len(uppers) >= self.k else math.inf
        running = [solve for solve in self.solves.values() if not self._beaten(solve, bound)]
        for solve in running:
            if len(solve.errors) < solve.wanted or not np.isfinite(solve.errors[: solve.wanted]).all():
                return solve
        unsure = [
            (level, solve)
            for level, solve in levels
            if solve in running
            and level.value.real - _DOUBT * level.error <= bound
            and not level.error <= self.settings.allowed_error(level.value)
        ]
        # A rough bound is enough to look for more levels, and a level found later may save refining these.
        if not any(level.error > 0.02 * abs(level.value.real) for level, _ in unsure):
            for solve in running:
                found, enough = len(solve.values), self._zeros(solve) * self.decaying + self.k
                if found < min(enough, solve.problem.dimension) and solve.values[-1].real <= bound:
                    solve.restart(min(2 * found, enough), 0)
                    return solve
            slowest = min((level.value.real for level, _ in levels if level.value.real > 0), default=0.0)
            if self.waiting and (not slowest or self.waiting[0][0] * slowest <= sectors.SAFETY * self.least * bound):
                return self._open(self.waiting[0][1])
        return max(unsure, key=lambda pair: pair[0].error)[1] if unsure else None

    def _beaten(self, solve: Solve, bound: float) -> bool:
        """Whether all that a solve could add is clearly too fast, so that it need not tell its levels apart."""
        zeros = self._zeros(solve)
        if zeros and (not self.decaying or self.n_zeros is None):
            return False
        return len(solve.floors) > zeros and solve.floors[zeros] > 1.1 * bound

    def _finished(self, certain: bool) -> list[Level]:
        known = [entry for entry in self._entries() if math.isfinite(entry.level.error) or not certain]
        entries = {id(entry.level): entry for entry in known}
        searched = tuple(sorted(m for m in self.solves if m is not None)) or None
        chosen = in_order(entry.level for entry in entries.values())[: self.k]
        return [replace(detailed(*entries[id(level)]), certain=certain, sectors=searched) for level in chosen]


def detailed(level: Level, solve: Solve, place: int, conjugate: bool) -> Level:
    """The level with its vectors and its history."""
    history = []
    for entry in solve.history:
        if len(entry["values"]):
            i = int(np.abs(entry["values"] - solve.values[place]).argmin())
            value = complex(entry["values"][i])
            own = {"value": value.conjugate() if conjugate else value, "error": float(entry["errors"][i])}
            history.append(own | {"bond": int(entry["bond"]), "cutoff": float(entry["cutoff"])})
    level = replace(level, history=tuple(history))
    chains = solve.vectors(place)
    if chains is None:
        return level
    if conjugate:
        chains = tuple(MpsForm(chain.encoding, chain.mps.conjugate(), -chain.momentum) for chain in chains)  # type: ignore[assignment]
    error = 3 * math.sqrt(solve.errors[place] / solve.problem.scale + solve.history[-1]["activity"])
    right, left = (State(chain, error, "dmrg", _is_eigenvector=True) for chain in chains)
    return replace(level, right_vector=right, left_vector=left)
