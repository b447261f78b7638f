"""Levels over all sectors, and the generating function of the currents."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._model import sectors, traits
from ..._model.geometry import Model, Ring
from ..._results.level import Level, in_order
from ..._results.state import State
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from . import budget
from .graph import Graph
from .sector import Found, ceiling_of, sector_levels
from .wave import Deferred


def levels(model: Model, k: int | None, momentum: int | None, decaying: bool, settings: Settings) -> list[Level]:
    by_orbit = traits.has_momentum(model)
    all_sectors = by_orbit and momentum is None
    budget.require(model, "levels", by_orbit, settings, k, model.n_sites // 2 + 1 if all_sectors else 1)
    graph = Graph(model, by_orbit)
    momenta: list[int | None] = [momentum]
    if all_sectors:
        assert isinstance(model, Ring)
        momenta = list(_momenta(model, k, decaying))
    result: list[Level] = []
    ceiling = math.inf
    with progress_bar(settings, "exact levels") as bar:
        for done, m in enumerate(momenta):
            if m is not None:
                bar.set_postfix_str(f"momentum {m}, sector {done + 1} of {len(momenta)}", refresh=False)
            for found in sector_levels(graph, m, None, k, decaying, ceiling, settings, bar.update):
                result.append(_level(found))
                if all_sectors and m is not None and 2 * m % model.n_sites:
                    result.append(_level(found, conjugate=True))
            if k is not None:
                ceiling = ceiling_of([level.value.real for level in result], k, graph)
                result = [level for level in result if level.value.real - level.error <= ceiling]
    searched = tuple(sorted(m for m in momenta if m is not None)) or None
    return [replace(level, sectors=searched) for level in in_order(result)[:k]]


def _momenta(ring: Ring, k: int | None, decaying: bool) -> list[int]:
    """Those of m = 0..N/2 that must be searched, the most promising first."""
    every = list(range(ring.n_sites // 2 + 1))
    if k is None or ring.n_tokens < 3:
        return every
    ranked = sectors.ranked_sectors(ring)
    small = len(every) * budget.sector_seconds(ring, True) < 5
    if small or not traits.uniform_rates(ring) or traits.n_stationary_states(ring) != 1:
        return [m for _, m in ranked]
    # The best sectors hold k levels, with their conjugates, so the last of them sets the scale. The
    # margin is wider than that seen for gaps, since there is no sharp bound behind it.
    limit = 1.5 * sectors.SAFETY * ranked[min(k // 2, len(ranked) - 1)][0]
    return [m for estimate, m in ranked if estimate <= limit or (m == 0 and not decaying)]


def _level(found: Found, conjugate: bool = False) -> Level:
    model, value, momentum = found.graph.model, found.value, found.momentum
    if conjugate and momentum is not None:
        value, momentum = value.conjugate() + 0j, model.n_sites - momentum
    vectors: list[State | None] = [None, None]
    if found.has_vectors:
        # A level's neighbours mix into its vectors. The nearest is not always known, so this is rough.
        error = min(10 * found.modes.errors[found.index] / (abs(value.real) or found.graph.rates.max(initial=1)), 1.0)
        tables = (Deferred(model, partial(found.table, left, conjugate)) for left in (False, True))
        vectors = [State(table, float(error), "exact", _is_eigenvector=True) for table in tables]
    return Level(value, momentum, found.error, "exact", model, vectors[0], vectors[1])


def scgf(model: Model, tilt: np.ndarray, settings: Settings) -> Level:
    """Minus the lowest level of the tilted H. Where that depends on the start, it is the largest value."""
    by_orbit = traits.has_momentum(model)
    budget.require(model, "scgf", by_orbit, settings)
    graph, momentum = Graph(model, by_orbit), 0 if by_orbit else None
    with progress_bar(settings, "exact scgf") as bar:
        found = sector_levels(graph, momentum, tilt if tilt.any() else None, 1, False, math.inf, settings, bar.update)
    lowest = min(found, key=lambda level: level.value.real)
    return replace(_level(lowest), value=0.0 - lowest.value.real)
