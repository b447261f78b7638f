"""The error of a stationary state, as functions of the record of its sweeps.

Distances are those of `Reading.distance`. The factors are calibrated by `benchmarks/open_chains.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

_AGREED = 3e-5  # runs this near each other have met: no mode of ordinary amplitude can be left between them
_APART_OVER_MOVE = 3.0  # from here on the distance of the runs shows a slow mode, and not the noise of truncation
_SLOWEST_RATIO, _SLOWEST_PACE = 0.95, 0.8  # bounds on a ratio that is measured on noisy moves, over one and two pairs
_TAIL_MARGIN = 2.0  # on the sum of a geometric series
_TURNING_MARGIN, _TURNING_SHARE = 3.0, 0.35  # on the last stride, and on the last two, for a value that has overshot
_ROUNDING, _ROUNDING_SITES = 1e-15, 8  # for each site, and as if for so many more
_BLOW_UP = 100.0  # the rise of the unconverged weight that shows divergence
_STUCK_CONTROL = 0.8  # the share of their distance that two runs keep in a sweep, if they hardly close in
_SLOW_STRIDES = 0.25  # the same for the strides, over two pairs of sweeps


class StateSweep(NamedTuple):
    """Sweeps with and against the drift differ, so a pair of them is the unit."""

    cutoff: float
    unconverged: float  # see `Report`
    capped: bool  # by `max_bond`
    limited: bool  # by that, or by the user's `cutoff`
    bond: int
    move: float  # the distance from the last state
    stride: float  # and from the one before
    apart: float | None  # and from the control run, while there is one
    floor: float  # the least error that the sweep's truncation and changes allow


def state_error(sweeps: Sequence[StateSweep], doubt: float, length: int) -> float:
    """`doubt` is how much larger the error may be than the distance from the control run."""
    last = sweeps[-1]
    if len(sweeps) < 4 or math.isinf(last.stride):
        return math.inf
    by_control = 0.0 if last.apart is None else last.apart if runs_agree(last) else min(doubt * last.apart, 1.0)
    to_come = _to_come(sweeps)
    creeping = len(sweeps) > 4 and not last.limited and last.stride > _SLOWEST_PACE * sweeps[-3].stride
    if creeping:  # which shows better in one direction of the sweeps than in the other
        to_come = max(to_come, _to_come(sweeps[:-1]))
    return max(last.move, to_come, _turning(sweeps), last.floor, sweeps[-2].floor, by_control, rounding(length))


def rounding(length: int) -> float:
    """What it leaves in a number of order 1, after a sweep over so many sites."""
    return _ROUNDING * (_ROUNDING_SITES + length)


def _to_come(sweeps: Sequence[StateSweep]) -> float:
    """The sum of the later strides, if they fall as slowly as the moves and weights have, or as the runs close in."""
    weights, moves = [each.unconverged for each in sweeps[-4:]], [each.move for each in sweeps[-3:]]
    settling = math.sqrt(max(weights[2:]) / max(*weights[:2], 1e-300))
    slowing = (moves[2] + moves[1]) / max(2 * moves[0], 1e-300) if math.isfinite(moves[1]) else 1.0
    return _tail(sweeps[-1].stride, min(max(min(settling, slowing), _control_ratio(sweeps)), _SLOWEST_RATIO))


def _turning(sweeps: Sequence[StateSweep]) -> float:
    """A value that has overshot stands still for a moment, though not for two pairs."""
    strides = [each.stride for each in sweeps[-6:]]
    turning = min(_TURNING_MARGIN * strides[-1], _TURNING_SHARE * (strides[-1] + strides[-3]))
    if len(strides) < 6 or math.isinf(strides[-2]):
        return turning
    pace = math.sqrt(max(strides[-2:]) / max(*strides[:2], 1e-300))  # less erratic than the fall over one pair
    return max(turning, _tail(strides[-1], min(pace, _SLOWEST_PACE)))


def _tail(stride: float, ratio: float) -> float:
    return _TAIL_MARGIN * stride * ratio / (1 - ratio)


def _control_ratio(sweeps: Sequence[StateSweep]) -> float:
    """The share of their distance that the two runs kept in a sweep, when that distance last stood out."""
    for later, earlier in zip(sweeps[::-1], sweeps[-3::-1], strict=False):
        if later.apart and earlier.apart and later.apart > _APART_OVER_MOVE * later.move:
            return math.sqrt(later.apart / max(earlier.apart, later.apart))
    return 0.0


def runs_agree(sweep: StateSweep) -> bool:
    return sweep.apart is None or sweep.apart < _AGREED


def closes_in(sweeps: Sequence[StateSweep]) -> bool:
    """Whether the control run is on its way to the main run. If not, both may be far off."""
    return runs_agree(sweeps[-1]) or _control_ratio(sweeps) <= _STUCK_CONTROL


def creeps(sweeps: Sequence[StateSweep]) -> bool:
    return len(sweeps) >= 7 and (not closes_in(sweeps) or sweeps[-1].stride > _SLOW_STRIDES * sweeps[-5].stride)


def divergence_bound(usual: float, least_unconverged: float) -> float:
    """The largest unconverged weight of a sound run, given that which is `usual` at first, and the least so far."""
    return max(1.0, usual, _BLOW_UP * least_unconverged)
