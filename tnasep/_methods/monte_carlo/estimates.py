"""From tallies to observables and their errors."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..._distributions import observables
from ..._model import traits
from ..._model.configurations import Batch
from ..._model.extra_moves import molecules
from ..._model.geometry import Model, kind_sizes, n_positions
from ..._model.moves import moves
from ..._runtime.failures import TooLarge
from ..._runtime.settings import Settings
from .costs import n_entries
from .scales import highest_pile
from .statistics import Average, joint_bounds
from .tally import Tally

KEPT_ROWS, KEPT_BYTES = 1 << 18, 3e8
"""The most configurations that a result keeps, over all its times."""

_SQUARED_BOUND = 25.0
"""The square of the number of standard errors in a joint bound on the observables of kept configurations."""

_RIDGE = 1e-12
"""Makes the balance of flows solvable where a number is conserved."""


class Summary(NamedTuple):
    """All that a simulation knows of one distribution.

    Attributes:
        moments: "density", "chances" and, if they were counted, "pairs" as (entry, entry).
        errors: By kind of observable. Without pairs, that of correlations is the one that they will be given.
        start_error: What a run from the `kept` configurations adds to those errors.
    """

    moments: dict[str, np.ndarray]
    errors: dict[str, float]
    standard_errors: dict[str, np.ndarray]
    kept: Batch
    start_error: float
    record: dict[str, Any]


class Estimator:
    """Args:
    stationary: Whether the tallies are stationary, so that all flows balance.
    pairs: Whether correlations are counted.
    """

    def __init__(self, model: Model, settings: Settings, stationary: bool, pairs: bool) -> None:
        self.model, self.settings, self.stationary, self.pairs = model, settings, stationary, pairs
        self.invariant = stationary and traits.has_momentum(model) and traits.n_stationary_states(model) == 1
        self.pair_rows = pairs * (model.n_classes if self.invariant else n_entries(model))
        self.pile = highest_pile(model)

    def tally(self) -> Tally:
        return Tally.empty(self.model, self.pair_rows)

    def require(self, tables: int) -> None:
        """Refuse if so many tables of correlations would not fit."""
        needed, limit = 8 * self.pair_rows * n_entries(self.model) * tables, self.settings.memory_limit
        if needed > limit:
            raise TooLarge(
                f"Monte Carlo would need about {needed / 1e9:.3g} GB for the correlations of {self.model}, and "
                f"max_memory allows {limit / 1e9:.3g} GB"
            )

    def n_kept(self, n_times: int = 1) -> int:
        """How many configurations to keep for each time: those that a run at this tolerance needs, if they fit."""
        room = min(KEPT_BYTES, self.settings.memory_limit / 8) / (
            5 * max(traits.most_molecules(self.model), 1) * n_times
        )
        wanted = max(self.settings.samples or 0, _SQUARED_BOUND / max(self.settings.tol, 1e-6) ** 2)
        return int(min(KEPT_ROWS, max(min(room, wanted), 64)))

    def observed(self, tally: Tally) -> dict[str, np.ndarray]:
        model, n = self.model, tally.snapshots[0]
        density, chances = tally.density.reshape(-1, model.n_classes).T / n, tally.chances / n
        if self.invariant:
            density, chances = (
                np.broadcast_to(part.mean(axis=1, keepdims=True), part.shape) for part in (density, chances)
            )
        elif self.stationary:
            chances = self._balanced(chances)
        flows = observables.bond_currents(model, chances)
        return {
            "density": density,
            "chances": chances,
            "coverage": observables.coverage(model, density),
            "bond_currents": flows,
            "current": flows.sum(axis=1) / max(flows.shape[1], 1),
            **({"pairs": self._ordered_pairs(tally.pairs) / n} if self.pairs else {}),
        }

    def _ordered_pairs(self, pairs: np.ndarray) -> np.ndarray:
        """The rows of the matrix of correlations that the tally has: all, or those of position 0."""
        if self.invariant:
            by_distance = pairs.reshape(len(pairs), -1, len(pairs))
            mirrored = np.roll(by_distance[:, ::-1], 1, axis=1).T.reshape(pairs.shape)
        result = pairs + (mirrored if self.invariant else pairs.T)
        result[np.diag_indices(len(pairs))] /= 2
        return result / (self.model.n_sites if self.invariant else 1)

    @cached_property
    def _balance(self) -> tuple[Any, np.ndarray, Any]:
        """The change of each entry by each move at each place, the rates, and the factors of the graph Laplacian."""
        model, sizes, x = self.model, kind_sizes(self.model), np.arange(n_positions(self.model))
        rates = np.ravel([move.rates for move in moves(model)]) / traits.rate_scale(model)
        changes = [
            (np.full(len(x), sign), (x + offset) % len(x) * model.n_classes + kind - 1, index * len(x) + x)
            for index, move in enumerate(moves(model))
            for sign, side in ((-1.0, move.before), (1.0, move.after))
            for offset, kind in molecules(side, sizes)
        ]
        signs, entries, places = map(np.concatenate, zip(*changes, strict=True))
        change = scipy.sparse.csr_array(
            (signs * (rates[places] > 0), (entries, places)), (n_entries(model), len(rates))
        )
        laplacian = (change * rates) @ change.T
        ridge = scipy.sparse.diags_array(_RIDGE * laplacian.diagonal() + (laplacian.diagonal() == 0))
        return change, rates, scipy.sparse.linalg.splu((laplacian + ridge).tocsc())

    def _balanced(self, chances: np.ndarray) -> np.ndarray:
        """The nearest chances whose flows change no density.

        The imbalance has mean 0, so this adds no bias. It removes the noise of fast moves, which snapshots rarely
        find ready, and gives all bonds of a chain one current.
        """
        if not chances.size:
            return chances
        change, rates, laplacian = self._balance
        return chances - (change.T @ laplacian.solve(change @ (rates * chances.ravel()))).reshape(chances.shape)

    def errors(self, average: Average, independent: float) -> dict[str, float]:
        """By kind, for at least so many `independent` snapshots."""
        if average.freedom < 0.5:
            return dict.fromkeys(("density", "current", "correlation"), math.inf)
        model = self.model
        counted = not (self.invariant and traits.conserves_counts(model))
        variances = [average.variance(name) for name in ("density", "bond_currents")]
        spans = [self.pile * counted, 2 * self._rate_of_ready_moves(average)]
        if self.invariant:
            variances = [part[:, :1] for part in variances]
        if self.pairs:
            pairs = average.variance("pairs")
            variances.append(pairs if self.invariant else pairs[np.triu(np.ones(pairs.shape, bool))])
            spans.append(self.pile**2)
        density, current, *correlation = joint_bounds(variances, spans, independent, average.freedom)
        rounding = 1e-13 * self.pile
        # Deferred correlations will be as good as the rest, or as the tolerance asks.
        promised = max(density, current / self.settings.current_unit, self.settings.tol * self.settings.tol_binds)
        return {"density": density + rounding, "correlation": (correlation or [promised])[0], "current": current}

    def _rate_of_ready_moves(self, average: Average) -> float:
        """How much one snapshot may change a current."""
        rates = np.ravel([move.rates for move in moves(self.model)])
        chances = abs(average.mean("chances").ravel()) * (rates > 0)
        return (
            float(rates @ chances / chances.sum())
            if self.stationary and chances.any()
            else traits.rate_scale(self.model)
        )

    def summary(self, average: Average, independent: float, kept: Batch, record: dict[str, Any]) -> Summary:
        moments = {name: average.mean(name) for name in ("density", "chances", "pairs") if name in average}
        if self.invariant and self.pairs:
            step = self.model.n_classes
            moments["pairs"] = np.concatenate(
                [np.roll(moments["pairs"], step * x, 1) for x in range(self.model.n_sites)]
            )
        errors, n_rows = self.errors(average, independent), len(kept.positions)
        start_error = max(errors["density"], errors["correlation"]) * (math.sqrt(max(average.weight / n_rows, 1)) - 1)
        if self.stationary:  # the means may be far better than those of snapshots, by symmetry or from whole paths
            fullest = float(moments["density"].max())
            variance = self.pile**3 * fullest if self.pile > 1 else min(fullest, 0.25)
            start_error = max(start_error, math.sqrt(_SQUARED_BOUND * variance / n_rows) - errors["density"])
        names = ("density", "coverage", "bond_currents", "current")
        standard_errors = {name: np.sqrt(average.variance(name)) for name in names}
        return Summary(moments, errors, standard_errors, kept, start_error, record)


def joined(parts: list[Batch]) -> Batch:
    return Batch(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def shortfall(settings: Settings, errors: dict[str, float], pairs: bool) -> float:
    """The largest measured error in the terms of `tol`."""
    return settings.error_in_tol_terms(errors if pairs else {**errors, "correlation": 0.0})
