"""The errors and the schedule of an open chain's levels, as functions of the record of its sweeps.

The factors are calibrated by `benchmarks/open_gaps.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._runtime.settings import Settings

_FIRST_CUTOFF = 1e-4  # at 1e-6 a sharp shock loses its left vector, and at 1e-10 noise enters the bases
_LAST_CUTOFF = 1e-26
_FIRST_RIDGE, _FIRST_DEPTH, _MOST_DEPTH = 1e-5, 24, 96
_ROUGH = 1e-2
_PATIENCE = 8
STEP, RIDGE_POWER = 4, 0.25


class LevelSweep(NamedTuple):
    """Each site of a sweep gives the levels anew. `values` are the medians over the sites."""

    values: np.ndarray
    spreads: np.ndarray  # the largest distance of a site's value from the median
    scatter: np.ndarray  # that distance at nine sites in ten
    cutoff: float
    change: float
    lost: float
    capped: bool
    bond: int


def level_sweep(levels: np.ndarray, cutoff: float, change: float, lost: float, capped: bool, bond: int) -> LevelSweep:
    """The record of a sweep that saw these (site, level)."""
    if not np.isfinite(levels).all():
        raise FloatingPointError("the levels overflowed")
    folded = levels.real + 1j * np.abs(levels.imag)
    values = np.median(folded.real, axis=0) + 1j * np.median(folded.imag, axis=0)
    distances = np.abs(folded - values)
    for i in range(1, len(values)):  # of a pair, the second is the conjugate
        if values[i].imag and abs(values[i] - values[i - 1]) < 1e-6 * values[i].imag:
            values[i] = values[i - 1].conjugate()
    return LevelSweep(
        values, distances.max(axis=0), np.quantile(distances, 0.9, axis=0), cutoff, change, lost, capped, bond
    )


def is_rough(sweeps: Sequence[LevelSweep]) -> bool:
    return not sweeps or bool(np.any(sweeps[-1].scatter > _ROUGH * np.abs(sweeps[-1].values)))


def level_schedule(sweeps: Sequence[LevelSweep], attempt: int, length: int) -> tuple[float, float, int]:
    """The cutoff, the ridge and the depth of the next sweep."""
    cutoff = _FIRST_CUTOFF / length**2
    if sweeps:
        cutoff = max(sweeps[-1].cutoff / (1.3 if is_rough(sweeps) else STEP), _LAST_CUTOFF)
    ridge = _FIRST_RIDGE * 10**attempt * (cutoff * length**2 / _FIRST_CUTOFF) ** RIDGE_POWER
    slow = sum(
        later.change > max(0.3 * earlier.change, 1e4 * later.cutoff * later.bond)
        for earlier, later in zip(sweeps[1:], sweeps[3:])
    )
    return cutoff, ridge, min(_FIRST_DEPTH << attempt + slow // 2, _MOST_DEPTH)


def level_errors(sweeps: Sequence[LevelSweep], scale: float, length: int) -> np.ndarray:
    last = sweeps[-1]
    if len(sweeps) < 4 or is_rough(sweeps) or last.values.real.min() <= 0:
        return np.full(len(last.values), math.inf)
    moves = [np.abs(last.values - earlier.values) for earlier in sweeps[-3:-1]]
    return np.maximum(*moves) + last.spreads + 1e-15 * scale * (8 + length)


def diverges(sweeps: Sequence[LevelSweep]) -> bool:
    recent = sweeps[-5:]
    wild = [np.any(each.scatter > 0.3 * np.abs(each.values)) or each.values.real.min() < 0 for each in recent]
    return len(sweeps) >= 7 and all(wild) or (len(sweeps) >= 24 and all(is_rough([each]) for each in recent))


def standstill(sweeps: Sequence[LevelSweep], scale: float, settings: Settings) -> str | None:
    """Why more sweeps will not help, if the levels have not closed in for many."""
    spreads = [float(np.max(each.scatter / np.abs(each.values))) for each in sweeps]
    recent, earlier = spreads[-_PATIENCE:], spreads[:-_PATIENCE]
    if not earlier or min(recent) < 0.7 * min(earlier):
        return None
    if sweeps[-1].capped:
        return f"max_bond={settings.max_bond} is too small"
    if settings.cutoff and sweeps[-1].cutoff <= settings.cutoff:
        return f"cutoff={settings.cutoff:g} is too large"
    return (
        None if min(spreads) > _ROUGH else "the sweeps have stopped improving, as happens with badly conditioned levels"
    )
