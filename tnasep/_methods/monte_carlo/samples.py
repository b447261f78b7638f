"""The distribution that a simulation returns."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._distributions.table import Table, checked_batch
from ..._model.configurations import Batch
from ..._model.geometry import Model, n_positions
from ..._model.moves import moves
from ..._runtime.settings import Settings
from . import steady


@dataclass(frozen=True)
class StationaryPairs:
    """Simulates the correlations of a stationary state, up to the `error` that the state gives for them."""

    model: Model
    start: Batch  # one row, which picks among several stationary states
    error: float
    seed: int

    def __call__(self) -> np.ndarray:
        settings = Settings(tol=self.error, seed=self.seed, current_unit=np.inf)
        return steady.stationary(self.model, Table(self.model, self.start, np.ones(1)), settings, True).moments["pairs"]


class Samples(Table):
    """Means over all snapshots, and a bounded number of the snapshots themselves as the rows of a table.

    Densities, currents and correlations are the means. Probabilities are frequencies among the rows, and a
    continued run starts from the rows: `start_error` is what that adds to the error of the means.

    Where `moments` lacks the "pairs", `deferred` simulates them when they are first asked for.
    """

    tag = "samples"

    def __init__(
        self,
        model: Model,
        kept: Batch,
        moments: dict[str, np.ndarray],
        start_error: float,
        deferred: Callable[[], np.ndarray] | None = None,
    ) -> None:
        super().__init__(model, kept, np.full(len(kept.positions), 1 / len(kept.positions)))
        self._moments, self.start_error, self._deferred = moments, start_error, deferred

    def density(self) -> np.ndarray:
        return self._moments["density"].copy()

    def move_chances(self) -> np.ndarray:
        return self._moments["chances"].copy()

    def _pairs(self) -> np.ndarray:
        if "pairs" not in self._moments:
            assert self._deferred is not None
            self._moments["pairs"] = self._deferred()
        return self._moments["pairs"]

    def correlation(self, a: int, b: int) -> np.ndarray:
        step = self.model.n_classes
        return self._pairs()[a - 1 :: step, b - 1 :: step].copy()

    def sample(self, n: int, rng: np.random.Generator) -> Batch:
        """Different snapshots, as far as they go."""
        size = len(self.values)
        if n > size:
            warnings.warn(f"this Monte Carlo state keeps {size} configurations, so {n} draws repeat them", stacklevel=3)
        rows = rng.choice(size, n, replace=n > size)
        return Batch(self.batch.positions[rows], self.batch.classes[rows])

    def stored(self) -> dict[str, Any]:
        if "pairs" not in self._moments and isinstance(self._deferred, StationaryPairs):
            pairs: dict[str, Any] = {"pairs_error": self._deferred.error, "seed": self._deferred.seed}
        else:
            pairs = {"pairs": self._pairs()}
        return {**self.batch._asdict(), **self._moments, **pairs, "start_error": self.start_error}

    @classmethod
    def restored(cls, model: Model, stored: dict[str, Any]) -> Self:
        columns, entries = n_positions(model), model.n_classes * n_positions(model)
        shapes = {"density": (model.n_classes, columns), "chances": (len(moves(model)), columns)}
        kept, deferred = checked_batch(model, stored["positions"], stored["classes"]), None
        if "pairs_error" in stored:
            deferred = StationaryPairs(model, first_row(kept), float(stored["pairs_error"]), int(stored["seed"]))
        else:
            shapes["pairs"] = entries, entries
        moments = {name: np.reshape(stored[name], shape) for name, shape in shapes.items()}
        return cls(model, kept, moments, float(stored["start_error"]), deferred)


def first_row(rows: Batch) -> Batch:
    return Batch(rows.positions[:1].copy(), rows.classes[:1].copy())
