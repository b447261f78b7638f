"""The error of a level, from the record of its sweeps.

With left and right vectors that are off by dl and dr, the value is off by <dl|H - E|dr> / <l|r>. So it is
proportional to the geometric mean of the weights that the two sides lack. The last moves of the value tell the
factor, which is extrapolated to the present weights. Moves can vanish by chance or in a stall, so something must
stand beside them: in `level_errors` a wide floor from the weights alone, and in `measured_errors` the two-sided
variance <dl|(H - E)^2|dr> / <l|r>, which is costlier and far sharper. Its use as an error measure follows
Hubig, Haegeman and Schollwoeck (Phys. Rev. B 97, 045125).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from .. import tuning


@dataclass(frozen=True)
class SweepRecord:
    """One sweep of both sides. The weights are geometric means over the sides of those in their `Report`."""

    cutoff: float  # of the right side
    left_cutoff: float
    lost: float
    unconverged: float
    time: float  # for which the vectors were evolved
    capped: bool  # whether max_bond set some bond
    bond: int
    values: np.ndarray  # the levels after it, by real part
    errors: np.ndarray
    condition: float = 1.0  # the largest of the levels
    blur: float = 0.0  # the width of the `Cluster` of levels that rounding endangers
    merged: bool = False  # whether two of those could not be told apart

    @property
    def untried(self) -> float:
        """The weight of a direction below the cutoffs, which is in no report."""
        return math.sqrt(self.cutoff * self.left_cutoff)

    def near(self, value: complex) -> SweepRecord:
        """With only the level that is nearest to this value."""
        nearest = np.argsort(np.abs(self.values - value))[:1]
        return replace(self, values=self.values[nearest], errors=self.errors[nearest])

    def stored(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class ErrorModel(NamedTuple):
    """What the estimate needs to know of the problem."""

    scale: float  # of the rates
    length: int  # of the words
    symmetric: bool  # whether the left vectors are the right ones, or nearly so
    span: int  # the letters of the longest move
    hermitian: bool  # whether the left vectors are just the right ones
    real: bool
    penalised: bool  # whether the sweeps follow H plus a penalty on the shift
    tilted: bool

    @property
    def long_moves(self) -> bool:
        return self.span > 2


def level_errors(
    records: Sequence[SweepRecord], conditions: np.ndarray, separation: float, model: ErrorModel
) -> np.ndarray:
    """For the values of the last of three or more records. The levels left out are faster by `separation`."""
    hidden = np.array([hidden_level_error(records[-1], each, separation, model) for each in conditions])
    from_weights = conditions * (weight_error(records[-1], model) + hidden)
    rounding = rounding_error(conditions, model) + blur_error(records, conditions)
    return extrapolated_moves(records, model) + creep_error(records, rounding) + from_weights + rounding


def measured_errors(
    records: Sequence[SweepRecord], conditions: np.ndarray, separation: float, model: ErrorModel, variances: np.ndarray
) -> np.ndarray:
    """`level_errors`, given the sizes of the two-sided variances.

    The variance shows the fast modes that the vectors lack, and the moves show the slow ones. Where the sweeps hardly
    damp the slow modes, or the bases may lack all that follows a long move, the variance may only widen the error.
    """
    last, rounding = records[-1], rounding_error(conditions, model)
    variances = variances + variance_rounding(conditions, model)
    hidden = conditions * np.array([hidden_level_error(last, each, separation, model) for each in conditions])
    hidden = np.minimum(hidden, variances / max(separation, 1e-300))  # Temple's bound
    share = last.capped * (tuning.CAPPED_TILTED_SHARE if model.tilted else tuning.CAPPED_MEASURED_SHARE)
    share += tuning.UNSEEN_SHARE + tuning.NARROW_SHARE * model.length / last.bond**2
    weight = share * last.unconverged + tuning.UNTRIED_SHARE * last.untried
    seen = variances / lacking_rate(last, separation, model) + slow_mode_error(records, separation)
    seen *= tuning.PENALISED_FACTOR if model.penalised else 1.0
    seen *= tuning.WEAK_DRIFT_FACTOR if model.symmetric and not model.hermitian else 1.0
    errors = seen + hidden + conditions * model.scale * weight + rounding
    damped = _foldings(last, separation) > tuning.CLEAR_DAMPING and not creep_error(records, rounding).any()
    if damped and model.span < tuning.LONG_MOVE_SPAN:
        return np.asarray(errors)
    return np.maximum(errors, level_errors(records, conditions, separation, model))


def turns_defective(records: Sequence[SweepRecord]) -> bool:
    """A large condition number that does not settle marks a defective level."""
    recent = [record.condition for record in records[-3:]]
    return recent[-1] > tuning.DEFECTIVE_CONDITION and max(recent) > tuning.SETTLED_CONDITION * min(recent)


def with_defects(
    errors: np.ndarray, records: Sequence[SweepRecord], conditions: np.ndarray, model: ErrorModel
) -> np.ndarray:
    """A defective level is off by the root of the error."""
    defective = (conditions > tuning.DEFECTIVE_CONDITION) & turns_defective(records)
    return np.maximum(errors, np.where(defective, np.sqrt(errors * model.scale), 0.0))


def variance_floor(
    records: Sequence[SweepRecord], conditions: np.ndarray, separation: float, model: ErrorModel
) -> np.ndarray:
    """The error that the rounding of the variance alone would suggest."""
    return variance_rounding(conditions, model) / lacking_rate(records[-1], separation, model)


def lacking_rate(record: SweepRecord, separation: float, model: ErrorModel) -> float:
    """Below the mean rate of the modes that the vectors lack: the variance over this bounds the error.

    The smaller the bonds, as on a dilute ring, the larger the share of the slowest modes.
    """
    slowest = max(separation, 1 / max(record.time, 1e-300))
    share = tuning.REAL_RATE if model.real else tuning.COMPLEX_RATE
    fast = model.scale * (tuning.HERMITIAN_RATE if model.hermitian else share / math.sqrt(model.length))
    fast = min(fast, tuning.SLOWEST_RATE_FACTOR * math.sqrt(slowest * model.scale))
    return 1 / (1 / fast + tuning.SLOW_DIRECTIONS / (record.bond * slowest))


def slow_mode_error(records: Sequence[SweepRecord], separation: float) -> np.ndarray:
    """What the last moves leave, if it falls with the weights or else by the damping of the levels left out."""
    first, second, third = records[-3:]
    damping = math.exp(-_foldings(third, separation))
    to_come = tuning.MEASURED_MOVE_MARGIN * shrinkage(third, second, tuning.LEAST_MEASURED_RATIO)
    to_come += tuning.UNDAMPED_MARGIN * damping / (1 - damping + tuning.LEAST_DAMPING)
    whole = min(max(third.unconverged, 1e-300) / max(first.unconverged, 1e-300), 1.0)
    both = tuning.MEASURED_EARLIER_MARGIN * whole * distances(third.values, first.values)
    return to_come * distances(third.values, second.values) + both


def _foldings(record: SweepRecord, separation: float) -> float:
    """By which the sweep damped the levels left out."""
    return math.inf if separation == math.inf else max(separation, 0.0) * record.time


def shrinkage(later: SweepRecord, earlier: SweepRecord, least: float) -> float:
    """The ratio of the errors after two successive sweeps: that of whichever weight fell less."""
    ratio = later.unconverged / max(earlier.unconverged, 1e-300)
    if earlier.lost:
        ratio = max(ratio, later.lost / earlier.lost)
    return min(max(ratio, least), 1.0)


def extrapolated_moves(records: Sequence[SweepRecord], model: ErrorModel) -> np.ndarray:
    """A move is about the error before it. Each of the last two is carried forward to the present."""
    first, second, third = records[-3:]
    least = tuning.LEAST_RATIO_WITH_PLATEAUS if model.long_moves or model.symmetric else tuning.LEAST_RATIO
    late, early = shrinkage(third, second, least), shrinkage(second, first, least)
    last, both = distances(third.values, second.values), distances(third.values, first.values)
    return late * np.maximum(tuning.LAST_MOVE_MARGIN * last, tuning.EARLIER_MOVE_MARGIN * both * early)


def creep_error(records: Sequence[SweepRecord], rounding: np.ndarray) -> np.ndarray:
    """A level that a sweep hardly damps may creep towards a slower one. Each move is a small share of that way."""
    *earlier, last = records[-3:]
    foldings = np.abs(last.values.real).max(initial=0.0) * last.time
    moves = np.maximum(np.max([distances(last.values, each.values) for each in earlier], axis=0) - rounding, 0.0)
    return tuning.LAST_MOVE_MARGIN * moves / foldings if 0 < foldings < tuning.HARDLY_DAMPED else np.zeros(len(moves))


def weight_error(record: SweepRecord, model: ErrorModel) -> float:
    """The error, over the condition number, that the weights alone suggest."""
    share = tuning.CAPPED_SHARE if record.capped else tuning.UNCONVERGED_SHARE
    weight = max(share * record.unconverged, tuning.LOST_SHARE * max(record.lost, record.untried))
    return model.scale * weight * (tuning.UNCANCELLED_FACTOR if model.symmetric or model.long_moves else 1.0)


def hidden_level_error(record: SweepRecord, condition: float, separation: float, model: ErrorModel) -> float:
    """A close level left out hardly moves the vectors. It adds residual^2 / separation, or the residual itself.

    Once a sweep damps that level well, only the change that truncation does not explain can be due to it. A
    non-normal operator amplifies the truncated amplitudes by the condition number.
    """
    if separation == math.inf:
        return 0.0
    foldings = separation * record.time
    if foldings < tuning.CLEAR_DAMPING:
        weight = record.unconverged / model.length + record.cutoff
    else:
        unexplained = max(record.unconverged - tuning.CHANGE_OVER_LOSS * condition**2 * record.lost, 0.0)
        weight = unexplained / model.length * math.exp(min(1 - foldings, 0.0))
    residual = math.sqrt(weight) * min(model.length / max(record.time, 1e-300), model.scale)
    return residual**2 / max(separation, residual, 1e-300)


def rounding_error(conditions: np.ndarray, model: ErrorModel) -> np.ndarray:
    return model.scale * conditions * tuning.ROUNDING * (8 + model.length)


def blur_error(records: Sequence[SweepRecord], conditions: np.ndarray) -> np.ndarray:
    """A defective level lies within the cluster that rounding makes of it, whose width varies from sweep to sweep."""
    recent = records[-tuning.DISTINCT_SWEEPS :]
    distinct = len(recent) == tuning.DISTINCT_SWEEPS and not any(record.merged for record in recent)
    blur = 0.0 if distinct else max(record.blur for record in records[-3:])
    return np.where(conditions > tuning.DEFECTIVE_CONDITION, blur, 0.0)


def variance_rounding(conditions: np.ndarray, model: ErrorModel) -> np.ndarray:
    """The terms of H cancel in pairs now, and about one bond in four has a move."""
    return rounding_error(conditions, model) * model.scale * model.length / 4


def vector_error(error: float, unconverged: float, model: ErrorModel) -> float:
    """The rough relative error of a vector of a level that has this `error`, from the weight of its own side."""
    return tuning.VECTOR_MARGIN * math.sqrt(error / model.scale + unconverged)


def distances(values: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """How far each value is from its partner among the earlier ones."""
    table, result = np.abs(values[:, None] - earlier[None, :]), np.full(len(values), math.inf)
    if table.size and len(set(table.argmin(axis=1))) == len(values):
        return np.asarray(table.min(axis=1))
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    rows, columns = linear_sum_assignment(table)
    result[rows] = table[rows, columns]
    return result
