"""The errors and the schedule of two-sided sweeps, as functions of their record.

The factors are calibrated by `benchmarks/open_gaps.py` and `benchmarks/any_moves.py`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._encodings.words import Encoding
from ...._runtime.settings import Settings
from .. import tuning
from ..stationary.estimates import rounding
from ..sweep.sweeper import Report

_FIRST_CUTOFF = 1e-4  # over the length squared; at 1e-6 a sharp shock loses its left vector
_LAST_CUTOFF = 1e-26  # below it only rounding is kept
_ROUGH_FALL, _FALL = 1.3, 4.0  # of the cutoff in a sweep: a rough vector would fill the new room with noise
FIRST_RIDGE = 1e-5  # a ket with less of the left vectors' weight is not tilted; at 1e-7 the first sweeps blow up
_RIDGE_POWER = 0.25  # of the cutoff, with which the ridge falls; a fixed one would bias the level
_RETRY_RIDGE = 10.0  # the factor on the ridge after each attempt that diverged
_FAR_RIDGE, _FAR_FINENESS = 1e-3, 1e-2  # the ridge and a factor on the cutoff that keep a run from a far start stable
_UPSET, _MOST_RIDGE = 5.0, 0.3  # a scatter that rises by this factor raises the ridge by as much, up to that
FIRST_DEPTH, _FAR_DEPTH, _MOST_DEPTH = 24, 16, 96  # Krylov vectors of a step
_SLOW_FALL = 0.3  # of the change over a pair of sweeps: a slower fall asks for deeper steps,
_ABOVE_TRUNCATION = 1e4  # if the change is this far above what the cutoff alone would cause
_ROUGH, _DIVERGING = 1e-2, 0.3  # scatters, relative to the level: no error is given above the first
_SCATTER_MARGIN, _MOVE_SHARE, _UNDAMPED_MARGIN = 2.8, 0.3, 3.0  # on the three parts of `level_errors`
_DIVERGING_SWEEPS, _LEAST_SWEEPS, _MOST_ROUGH_SWEEPS = 5, 7, 24  # see `diverges`
_PATIENCE, _PROGRESS = 8, 0.7  # the scatter must fall by that factor within so many sweeps
_SLOWEST_FALL = 0.9  # of the moves from one pair of sweeps to the next, which noise alone can make 1
SMALL_LEVEL = 1e-2  # of the rates: a metastable or a tilted level may be far smaller, though its vectors are as smooth
_CONJUGATE = 1e-6  # two values this near each other, relative to Im E, are a pair

STALLED = "the sweeps have stopped improving, as happens with badly conditioned levels"


class LevelSweep(NamedTuple):
    """Each site of a sweep gives the levels anew. `values` are the medians over the sites."""

    values: np.ndarray
    scatter: np.ndarray  # the distance from the median within which nine sites in ten lie
    cutoff: float
    change: float
    lost: float
    time: float  # for which the vectors were evolved
    capped: bool
    bond: int
    floor: float = 0.0  # the least size of a level against which its scatter is judged
    signed: bool = False  # whether the levels may be negative, as under a tilt

    @property
    def spread(self) -> float:
        """The largest scatter, relative to its level."""
        return float(np.max(self.scatter / np.maximum(np.abs(self.values), self.floor or 1e-300)))

    @property
    def grows(self) -> bool:
        """Whether some value is one that a generator cannot have."""
        return not self.signed and bool(self.values.real.min() <= -_ROUGH * self.floor)


def level_sweep(levels: np.ndarray, wanted: int, cutoff: float, done: Report, capped: bool, bond: int) -> LevelSweep:
    """The record of a sweep that saw these (site, level). All but the last `wanted` stand for stationary levels."""
    if not np.isfinite(levels).all():
        raise FloatingPointError("the levels overflowed")
    stationary, levels = np.hsplit(levels, [levels.shape[1] - wanted])
    folded = levels.real + 1j * np.abs(levels.imag)
    values = np.median(folded.real, axis=0) + 1j * np.median(folded.imag, axis=0)
    distances = np.abs(folded - values)
    for i in range(1, len(values)):  # of a pair, the second is the conjugate
        if values[i].imag and abs(values[i] - values[i - 1]) < _CONJUGATE * values[i].imag:
            values[i] = values[i - 1].conjugate()
    scatter = np.quantile(distances + np.abs(stationary).sum(axis=1, keepdims=True), 0.9, axis=0)
    return LevelSweep(values, scatter, cutoff, done.change, done.lost, done.time, capped, bond)


def is_rough(sweeps: Sequence[LevelSweep]) -> bool:
    return not sweeps or sweeps[-1].spread > _ROUGH


class Schedule(NamedTuple):
    """The settings of a sweep."""

    cutoff: float
    ridge: float
    depth: int


def shock_schedule(sweeps: Sequence[LevelSweep], attempt: int, encoding: Encoding) -> Schedule:
    """For the next sweep of a run from the slow mode of a shock."""
    first = _first_cutoff(encoding)
    cutoff = _next_cutoff(sweeps, first)
    ridge = FIRST_RIDGE * _RETRY_RIDGE**attempt * (cutoff / first) ** _RIDGE_POWER
    return Schedule(cutoff, ridge, _depth(FIRST_DEPTH << attempt, sweeps, [each.cutoff * each.bond for each in sweeps]))


def far_start_schedule(sweeps: Sequence[LevelSweep], attempt: int, encoding: Encoding) -> Schedule:
    """For the next sweep from a far start. The ridge falls only as long as the sweeps stay stable."""
    ridge = _FAR_RIDGE
    for earlier, later in itertools.pairwise(sweeps):
        upset = later.spread > max(_UPSET * earlier.spread, _ROUGH)
        ridge = (
            min(ridge * _UPSET, _MOST_RIDGE)
            if upset
            else ridge / _FALL**_RIDGE_POWER
            if later.spread < _ROUGH
            else ridge
        )
    cutoff = _next_cutoff(sweeps, _first_cutoff(encoding) * _FAR_FINENESS ** (1 + attempt))
    return Schedule(cutoff, ridge, _depth(_FAR_DEPTH, sweeps, [each.cutoff * each.bond + each.lost for each in sweeps]))


def _first_cutoff(encoding: Encoding) -> float:
    hides = encoding.model.n_classes > 1 and encoding.span >= tuning.LONG_MOVE_SPAN
    return _FIRST_CUTOFF / encoding.length**2 * (tuning.LONG_MOVE_REFINEMENT if hides else 1.0)


def _next_cutoff(sweeps: Sequence[LevelSweep], first: float) -> float:
    return max(sweeps[-1].cutoff / (_ROUGH_FALL if is_rough(sweeps) else _FALL), _LAST_CUTOFF) if sweeps else first


def _depth(first: int, sweeps: Sequence[LevelSweep], truncated: Sequence[float]) -> int:
    """Deeper steps, where the vectors keep changing by far more than the weight that each sweep has `truncated`."""
    slow = sum(
        later.change > max(_SLOW_FALL * earlier.change, _ABOVE_TRUNCATION * weight)
        for earlier, later, weight in zip(sweeps[1:], sweeps[3:], truncated[3:], strict=False)
    )
    return min(first << slow // 2, _MOST_DEPTH)


def level_errors(sweeps: Sequence[LevelSweep], scale: float, length: int, may_creep: bool) -> np.ndarray:
    """How far the sites of the last sweep disagree, and what the moves of the values leave to come.

    Each site truncates other bonds, so their scatter shows the error of truncation. A level that a sweep hardly damps
    has others like it, which stay in its vectors. A move then shows only the small share that the sweep took away.
    If it `may_creep`, its own rate says nothing of the damping, and the fall of the moves must tell that.
    """
    last = sweeps[-1]
    if len(sweeps) < 4 + may_creep or is_rough(sweeps) or last.grows:
        return np.full(len(last.values), math.inf)
    both, late = (np.abs(last.values - earlier.values) for earlier in sweeps[-3:-1])
    rates = np.maximum(np.abs(last.values.real), last.floor)
    foldings = rates * last.time if last.time else math.inf  # exact vectors are not evolved
    to_come = _UNDAMPED_MARGIN * np.maximum(both, late) * np.exp(-foldings) / -np.expm1(-foldings)
    if may_creep:
        ratio = np.minimum(both / (np.abs(sweeps[-3].values - sweeps[-5].values) + 1e-300), _SLOWEST_FALL)
        to_come = np.maximum(to_come, _UNDAMPED_MARGIN * both * ratio / (1 - ratio)) + scale * last.cutoff
    return _SCATTER_MARGIN * last.scatter + _MOVE_SHARE * late + to_come + scale * rounding(length)


def mixing_errors(sweep: LevelSweep, scale: float, separations: np.ndarray) -> np.ndarray:
    """What the levels may lack of their mixing with others that lie at these `separations`, by Temple's bound.

    A weak move feeds such an admixture slowly. Each sweep may then truncate all that it has fed, and the values stand
    still although they have not converged.
    """
    residual = scale * math.sqrt(sweep.lost + sweep.cutoff)
    return residual**2 / (separations + residual)


def diverges(sweeps: Sequence[LevelSweep]) -> bool:
    """Whether the last few sweeps all scattered widely, or after very many are still rough."""
    recent = sweeps[-_DIVERGING_SWEEPS:]
    diverging = all(each.spread > _DIVERGING or each.grows for each in recent)
    rough = all(is_rough([each]) for each in recent)
    return (diverging and len(sweeps) >= _LEAST_SWEEPS) or (rough and len(sweeps) >= _MOST_ROUGH_SWEEPS)


def standstill(sweeps: Sequence[LevelSweep], settings: Settings) -> str | None:
    """Why more sweeps will not help, if the levels have not closed in for many."""
    spreads = [each.spread for each in sweeps]
    recent, earlier = spreads[-_PATIENCE:], spreads[:-_PATIENCE]
    if not earlier or min(recent) < _PROGRESS * min(earlier):
        return None
    if sweeps[-1].capped:
        return f"max_bond={settings.max_bond} is too small"
    if settings.cutoff and sweeps[-1].cutoff <= settings.cutoff:
        return f"cutoff={settings.cutoff:g} is too large"
    if min(spreads) > _ROUGH:  # `diverges` decides on those
        return None
    return STALLED
