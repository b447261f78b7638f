"""Tables that are not written out until they must be."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._distributions.table import Table
from ..._model.configurations import Batch
from ..._model.geometry import Model
from .space import ConfigurationSpace


class Wave(Table):
    """The weight `amplitudes[orbit] exp(2 pi i m t / N)` on configuration (orbit, t) of a ring.

    Observables come from the representatives alone, so they cost N times less than those of the whole table.
    """

    def __init__(self, space: ConfigurationSpace, amplitudes: np.ndarray, momentum: int) -> None:
        self.model, self._space, self._amplitudes = space.model, space, amplitudes
        sites = self.model.n_sites
        phases = np.exp(2j * np.pi * (momentum * np.arange(sites) % sites) / sites)
        self._phases = phases.real if 2 * momentum % sites == 0 else phases
        # Summing over all N shifts meets each configuration N / period times.
        self._unshifted = Table(self.model, space.representatives, amplitudes * space.periods / sites)

    @property
    def batch(self) -> Batch:  # type: ignore[override]
        return self._space.everything

    @cached_property
    def values(self) -> np.ndarray:  # type: ignore[override]
        orbits, shifts = self._space.members()
        return self._amplitudes[orbits] * self._phases[shifts]

    def _over_shifts(self, by_site: np.ndarray) -> np.ndarray:
        return (by_site @ self._phases.conj())[:, None] * self._phases

    def density(self) -> np.ndarray:
        return self._over_shifts(self._unshifted.density())

    def move_chances(self) -> np.ndarray:
        return self._over_shifts(self._unshifted.move_chances())

    def correlation(self, a: int, b: int) -> np.ndarray:
        x = np.arange(self.model.n_sites)
        diagonals = x, (x + x[:, None]) % len(x)
        by_distance = self._over_shifts(self._unshifted.correlation(a, b)[diagonals])
        result = np.empty_like(by_distance)
        result[diagonals] = by_distance
        return result

    def weights(self, batch: Batch) -> np.ndarray:
        orbits, shifts = self._space.locate(batch)
        return self._amplitudes[orbits] * self._phases[shifts]

    def sample(self, n: int, rng: np.random.Generator) -> Batch:
        chances = np.maximum(self._unshifted.values.real, 0)
        orbits = rng.choice(len(chances), n, p=chances / chances.sum())
        return self._space.rows(orbits, rng.integers(self.model.n_sites, size=n))

    @classmethod
    def restored(cls, model: Model, stored: dict[str, Any]) -> Any:
        return Table.restored(model, stored)


class Deferred(Table):
    """The table that `build` returns, built on first use. Most eigenvectors of a spectrum are never looked at."""

    def __init__(self, model: Model, build: Callable[[], Table]) -> None:
        self.model, self._build = model, build

    @cached_property
    def _table(self) -> Table:
        return self._build()

    @property
    def batch(self) -> Batch:  # type: ignore[override]
        return self._table.batch

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self._table.values

    def density(self) -> np.ndarray:
        return self._table.density()

    def move_chances(self) -> np.ndarray:
        return self._table.move_chances()

    def correlation(self, a: int, b: int) -> np.ndarray:
        return self._table.correlation(a, b)

    def weights(self, batch: Batch) -> np.ndarray:
        return self._table.weights(batch)

    @classmethod
    def restored(cls, model: Model, stored: dict[str, Any]) -> Any:
        return Table.restored(model, stored)
