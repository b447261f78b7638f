"""The result of a simulation, and the statistics of its error."""

from __future__ import annotations

import math
import warnings
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, stdtr

from ..._distributions.table import Table, checked_batch
from ..._model.configurations import Batch
from ..._model.geometry import Model, n_positions
from ..._model.moves import moves

RISK = 0.01


class Samples(Table):
    """Means over all snapshots, and a bounded number of the snapshots themselves as the rows of a table.

    Densities, currents and correlations are the means. Probabilities are frequencies among the rows, and a
    continued run starts from the rows: `start_error` is what that adds to the error of the means.
    """

    tag = "samples"

    def __init__(self, model: Model, kept: Batch, moments: dict[str, np.ndarray], start_error: float) -> None:
        super().__init__(model, kept, np.full(len(kept.positions), 1 / len(kept.positions)))
        self._moments, self.start_error = moments, start_error

    def density(self) -> np.ndarray:
        return self._moments["density"].copy()

    def move_chances(self) -> np.ndarray:
        return self._moments["chances"].copy()

    def correlation(self, a: int, b: int) -> np.ndarray:
        step = self.model.n_classes
        return self._moments["pairs"][a - 1 :: step, b - 1 :: step].copy()

    def sample(self, n: int, rng: np.random.Generator) -> Batch:
        """Different snapshots, as far as they go."""
        size = len(self.values)
        if n > size:
            warnings.warn(f"this Monte Carlo state keeps {size} configurations, so {n} draws repeat them", stacklevel=3)
        rows = rng.choice(size, n, replace=n > size)
        return Batch(self.batch.positions[rows], self.batch.classes[rows])

    def stored(self) -> dict[str, Any]:
        return {**self.batch._asdict(), **self._moments, "start_error": self.start_error}

    @classmethod
    def restored(cls, model: Model, stored: dict[str, Any]) -> Self:
        columns, entries = n_positions(model), model.n_classes * n_positions(model)
        shapes = {
            "density": (model.n_classes, columns),
            "chances": (len(moves(model)), columns),
            "pairs": (entries,) * 2,
        }
        moments = {name: np.reshape(stored[name], shape) for name, shape in shapes.items()}
        kept = checked_batch(model, stored["positions"], stored["classes"])
        return cls(model, kept, moments, float(stored["start_error"]))


def symmetric(pairs: np.ndarray) -> np.ndarray:
    """The matrix of correlations, from sums that hold each unordered pair once."""
    result = pairs + pairs.T
    result[np.diag_indices(len(pairs))] /= 2
    return result


def joint_bound(variances: list[np.ndarray], ranges: list[float], n: float, freedom: int | None = None) -> float:
    """A distance that no mean exceeds, except with probability `RISK`, by the union of their tails.

    `variances` are those of the means of n snapshots, in groups whose values span `ranges`. An event that was
    never seen may still have a chance of a few in n, so each gets the variance that some more events would add.
    With `freedom`, the variances come from that many independent runs plus one.
    """
    unseen = math.log(max(sum(part.size for part in variances), 1) / RISK) / 2
    spreads = np.concatenate(
        [
            np.sqrt(np.maximum(part, 0).ravel() + unseen * (span / n) ** 2)
            for part, span in zip(variances, ranges, strict=True)
        ]
    )
    top = spreads.max()
    counts = np.bincount(np.ceil(spreads * (256 / top)).astype(int), minlength=2)[1:]
    widths = top * np.arange(1, len(counts) + 1) / 256
    low, high = 0.0, 100 * top
    for _ in range(30):
        middle = (low + high) / 2
        tails = ndtr(-middle / widths) if freedom is None else stdtr(freedom, -middle / widths)
        low, high = (middle, high) if 2 * counts @ tails > RISK else (low, middle)
    return float(high)
