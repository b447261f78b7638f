"""The observables in which slow modes are looked for: density waves, single sites, windings, and their products."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.fft

from ..._model import sectors, traits
from ..._model.geometry import Model, Ring, n_positions
from ..._model.moves import moves
from .tally import Watched

_LONG_WAVES = 3
"""So many waves have their powers watched. A frozen order of the classes shows there, while the waves still move."""

_RANKED_SECTORS = 8
"""So many of the ranking's best sectors contribute their windings."""

_MOST_PRODUCTS = 20_000
"""The search for products ends after so many, which takes a tenth of a second."""


class Factor(NamedTuple):
    """A "wave" sum of exp(-2 pi i number x / period) n(x), a "site" n(number), or a "winding".

    A winding is exp(-2 pi i sum of j_a X_a / N), with X_a the sum of the positions of class a, and j in `classes`. It
    is the phase of a crystal of rods, and so the cleanest view of a Bragg mode. Otherwise `classes` marks one class.
    """

    kind: Literal["wave", "site", "winding"]
    classes: tuple[int, ...]
    number: int = 0

    def conjugate(self) -> Factor:
        if self.kind == "winding":
            return self._replace(classes=tuple(-j for j in self.classes))
        return self._replace(number=-self.number) if self.kind == "wave" else self


Product = tuple[Factor, ...]


def conjugate(product: Product) -> Product:
    return tuple(sorted(factor.conjugate() for factor in product))


class Probes:
    """Sets of observables that are surveyed together, such as one wave of all classes.

    Attributes:
        sets: For each array of `values`, the observables as nested lists (set, member).
    """

    def __init__(self, model: Model, momentum: int | None) -> None:
        self.model, self.invariant = model, traits.has_momentum(model)
        self.period = model.n_sites if isinstance(model, Ring) else 2 * n_positions(model)  # half waves fit a chain
        self.classes = [kind - 1 for kind in traits.present_kinds(model) if kind]
        marks = [tuple(int(c == other) for other in range(model.n_classes)) for c in self.classes]
        waves = [[(Factor("wave", mark, k),) for mark in marks] for k in range(self.period // 2 + 1)]
        self._pairs = np.triu_indices(len(marks))
        powers = [
            [tuple(sorted(wave[a] + conjugate(wave[b])))]
            for wave in waves[1 : 1 + _LONG_WAVES]
            for a, b in zip(*self._pairs, strict=True)
        ]
        self._windings = _windings(model, momentum)
        windings = [[(Factor("winding", j),)] for j in self._windings]
        sites = [
            [(Factor("site", mark, x),) for mark in marks] for x in range(n_positions(model) * (not self.invariant))
        ]
        kinds: tuple[Any, ...] = waves, powers, windings, sites
        self.sets: list[list[list[Product]]] = [sets for sets in kinds if sets]

    def values(self, occupations: np.ndarray) -> list[np.ndarray]:
        """Arrays (set, member, replica)."""
        density = np.ascontiguousarray(occupations[:, self.classes].T)
        waves = scipy.fft.rfft(density, self.period, axis=0)
        long = waves[1 : 1 + _LONG_WAVES]
        arrays = [waves, (long[:, self._pairs[0]] * long[:, self._pairs[1]].conj()).reshape(-1, 1, len(occupations))]
        if self._windings:
            centres = np.array(self._windings) @ (occupations @ np.arange(len(density), dtype=np.float32)).T
            arrays.append(np.exp(-2j * np.pi / self.period * centres).astype(np.complex64)[:, None])
        return [array for array in arrays + [density] * (not self.invariant) if len(array)]

    def momentum(self, product: Product) -> int:
        """0 for a model without translation symmetry."""
        if not self.invariant:
            return 0
        assert isinstance(self.model, Ring)
        counts = self.model.counts
        return sum(f.number if f.kind == "wave" else int(np.dot(f.classes, counts)) for f in product) % self.period

    def products(self, rates: dict[Product, float]) -> Iterator[tuple[float, Product]]:
        """Products of the surveyed observables and their conjugates, by the rising sum of their rates.

        Modes that interact weakly multiply to a mode whose rate is that sum. The single ones all come, if only last.
        """
        both = {**{conjugate(product): rate for product, rate in rates.items()}, **rates}
        ranked = sorted((rate, product) for product, rate in both.items() if np.isfinite(rate))
        heap: list[tuple[float, tuple[int, ...]]] = [(ranked[0][0], (0,))] if ranked else []
        seen = set()
        for _ in range(_MOST_PRODUCTS if ranked else 0):
            total, chosen = heapq.heappop(heap)
            last, product = chosen[-1], tuple(sorted(factor for i in chosen for factor in ranked[i][1]))
            windings = sum(factor.kind == "winding" for factor in product)  # two would make one
            if windings < 2:
                heapq.heappush(heap, (total + ranked[last][0], (*chosen, last)))
            if last + 1 < len(ranked):
                heapq.heappush(heap, (total - ranked[last][0] + ranked[last + 1][0], (*chosen[:-1], last + 1)))
            if windings < 2 and product not in seen:
                seen.add(product)
                yield total, product
            if not heap:
                break


def _windings(model: Model, momentum: int | None) -> list[tuple[int, ...]]:
    """Of each opposite pair one, and only such as keep their momentum under every move."""
    if not isinstance(model, Ring):
        return []
    n = model.n_classes
    found = {*map(tuple, np.eye(n, dtype=int).tolist()), (1,) * n}
    found |= set(itertools.product(range(-2, 3) if n < 3 else range(-1, 2), repeat=n)) if n < 4 else set()
    if traits.pair_rates(model) is not None and model.n_tokens > 2:
        momenta = [m for _, m in sectors.ranked_sectors(model)[:_RANKED_SECTORS]] if momentum is None else [momentum]
        found |= {branch.windings[1:] for m in momenta for branch in sectors.branches(model, m)[:2]}
    present = [kind in traits.present_kinds(model) for kind in range(1, n + 1)]
    changes = [[move.after.count(c + 1) - move.before.count(c + 1) for c in range(n)] for move in moves(model)]
    kept = (np.multiply(j, present) for j in found if not np.dot(np.reshape(changes, (-1, n)), j).any())
    return sorted({max(tuple(j.tolist()), tuple((-j).tolist())) for j in kept if j.any()})


class Factors:
    """Evaluates some factors, by one product of matrices."""

    def __init__(self, probes: Probes, factors: Sequence[Factor]) -> None:
        self.listed = sorted({max(factor, factor.conjugate()) for factor in factors})
        x = np.arange(n_positions(probes.model))
        profiles = {
            "wave": lambda index: np.exp(-2j * np.pi * index * x / probes.period),
            "site": lambda index: x == index,
            "winding": lambda index: -2 * np.pi * x / probes.period,
        }
        weights = np.array([np.outer(f.classes, profiles[f.kind](f.number)).ravel() for f in self.listed], complex)
        self._weights = np.concatenate([weights.real, weights.imag]).astype(np.float32)
        self._phases = [i for i, factor in enumerate(self.listed) if factor.kind == "winding"]

    def __call__(self, group: Watched) -> np.ndarray:
        """(factor, replica), in the order of `listed`."""
        real, imaginary = group.sums(self._weights).reshape(2, len(self.listed), -1)
        real[self._phases], imaginary[self._phases] = np.cos(real[self._phases]), np.sin(real[self._phases])
        values = np.empty(real.shape, np.complex64)
        values.real, values.imag = real, imaginary
        return values
