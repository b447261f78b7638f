"""Levels that decay alike but oscillate differently, such as the two sound modes of two classes.

Evolution in real time damps neither against the other, so they would have to share one block, whose bonds are
several times those of one vector. Evolution along a complex direction t exp(i angle) does damp one, by the angle
times the difference of their frequencies. So each level is refined alone, as a branch with an angle of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import tuning


class Branch(NamedTuple):
    value: complex  # roughly
    reach: float  # a level further than this from `value` is another one
    phase: complex  # of the time
    separation: float  # the least rate at which another level is damped against this one


def branches(values: np.ndarray, moves: np.ndarray, separation: float, time: float) -> list[Branch]:
    """One for each of the values, or none unless sweeps of this `time` would part them all.

    `moves` are those of the values in the last sweep, and `separation` is that from the levels left out.
    """
    if len(values) < 2:
        return []
    found = [_branch(value, np.delete(values, i) - value, separation) for i, value in enumerate(values)]
    parted = all(branch.separation * time > tuning.CLEAR_DAMPING for branch in found)
    steady = all(tuning.REACH_OVER_MOVE * move < branch.reach for branch, move in zip(found, moves, strict=True))
    return found if parted and steady else []


def _branch(value: complex, distances: np.ndarray, separation: float) -> Branch:
    frequency = max(np.abs(distances.imag).max(), abs(value.imag), 1e-300)
    angle = min(tuning.BRANCH_DAMPING * abs(value.real) / frequency, tuning.MOST_ANGLE)
    phase = max(np.exp([1j * angle, -1j * angle]), key=lambda phase: (phase * distances).real.min())
    damping = float((phase * distances).real.min())
    return Branch(
        complex(value), tuning.REACH * float(np.abs(distances).min()), complex(phase), min(damping, separation)
    )
