"""What runs in time and stationary runs share: buffers, random streams, and the limits on their cost."""

from __future__ import annotations

import numpy as np

from ..._distributions import observables
from ..._distributions.table import plain
from ..._model.configurations import Batch
from ..._model.geometry import Model, n_positions
from ..._runtime.settings import Settings
from .kernels import Dynamics, Sums, advance

EVENT_SECONDS = 5e-8
"""A typical cost of one event. Work is planned with it, and never by the clock, so that a seed fixes the result."""

DAY = 86400.0
KEPT_ROWS, KEPT_BYTES = 1 << 18, 3e8


class Simulation:
    def __init__(self, model: Model, settings: Settings) -> None:
        self.model, self.settings = model, settings
        self.dynamics = Dynamics.of(model, observables.n_bonds(model))
        self.n_entries = model.n_classes * n_positions(model)
        piles = [count for count, size in zip(getattr(model, "counts", ()), model.sizes, strict=False) if not size]
        self.pile = max([1, *piles])  # the largest density of a configuration
        self.top_rate = float(self.dynamics.bounds.max(initial=0.0))

    def stream(self, *key: int) -> np.random.Generator:
        """Independent random numbers for each key, whichever thread asks."""
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.settings.seed, spawn_key=key)))

    def rows(self, *shape: int) -> Batch:
        shape = (*shape, self.dynamics.width)
        return Batch(np.zeros(shape, np.int32), np.zeros(shape, np.int8))

    def widened(self, batch: Batch) -> Batch:
        """A copy with room for every molecule that can enter."""
        result, width = self.rows(len(batch.positions)), min(batch.positions.shape[1], self.dynamics.width)
        for new, old in zip(result, plain(batch), strict=True):
            new[:, :width] = old[:, :width]
        return result

    def sums(self, times: int, squares: bool, pairs: np.ndarray | None = None) -> Sums:
        """Empty sums. Occupations of 0 and 1 are their own squares."""
        model, powers = self.model, 1 + (squares and self.pile > 1)
        return Sums(
            np.zeros((times, powers, model.n_classes, n_positions(model))),
            np.zeros((times, *self.dynamics.rules.rates.shape)),
            np.zeros((times, model.n_classes * squares, self.dynamics.n_bonds + 1)),
            np.zeros((times, powers, self.n_entries, self.n_entries)) if pairs is None else pairs,
        )

    def run(
        self,
        rows: Batch,
        waits: np.ndarray,
        rng: np.random.Generator,
        sums: Sums | None = None,
        slices: np.ndarray | None = None,
        kept: Batch | None = None,
    ) -> int:
        """See `advance`. Without sums nothing is measured."""
        slices = np.full(len(waits), -1) if slices is None else slices
        return advance(
            self.dynamics, *rows, waits, slices, sums or self.sums(0, False), *(kept or self.rows(0, 0)), rng
        )

    def snapshot_cost(self, molecules: float) -> float:
        """The cost of measuring one configuration, in events."""
        return 5 + molecules + molecules**2 / 50

    def n_kept(self, times: int = 1) -> int:
        """How many configurations to keep for each time."""
        room = min(KEPT_BYTES, self.settings.memory_limit / 8)
        return int(min(KEPT_ROWS, max(room / (5 * max(self.dynamics.width, 1) * times), 64)))

    def require(self, tables: int, remedy: str) -> None:
        """Refuse if this many tables of correlations would not fit."""
        needed = 8 * self.n_entries**2 * tables
        if needed > self.settings.memory_limit:
            raise ValueError(
                f"Monte Carlo would need about {needed / 1e9:.3g} GB for the correlations of {self.model}, and "
                f"max_memory allows {self.settings.memory_limit / 1e9:.3g} GB: {remedy}"
            )


def too_long(events: float, goal: str, instead: str) -> str | None:
    """Why this much work is refused, or None if it is not."""
    days = events * EVENT_SECONDS / DAY
    if days < 2:
        return None
    return f"Monte Carlo would need about {events:.0e} events, or {days:.3g} days on one core, {goal}: {instead}"
