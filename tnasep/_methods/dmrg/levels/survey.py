"""Telling the slowest levels of a block of vectors from the faster ones, which guard them.

A block is swept with more vectors than levels wanted. Once a clear step in the real parts sets some apart as faster,
nothing slower is left outside the block, and the faster ones can go. Both sides have the same levels, so only the
left one is surveyed: its vectors are observables, and far smoother than the right ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import tuning


class Bands(NamedTuple):
    """Where the real part of each of a block's levels lies."""

    low: np.ndarray
    high: np.ndarray


class Cut(NamedTuple):
    kept: int
    separation: float  # in the real part, from the levels kept to the others


def bands(real_parts: Sequence[np.ndarray], sweeps: int, margin: float = 1.0) -> Bands:
    """From the sorted real parts after each sweep: within `margin` times their moves in the last few `sweeps`."""
    latest = real_parts[-1]
    unsure = margin * np.abs(np.array(real_parts[-1 - sweeps : -1]) - latest).max(axis=0)
    return Bands(latest - unsure, latest + unsure)


def early_floors(values: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Below the real parts of the levels, from the values of the first two sweeps."""
    n = min(len(values), len(earlier))
    return tuning.EARLY_SHARE * values[:n].real - tuning.EARLY_MOVES * np.abs(values[:n] - earlier[:n])


def cut(
    real_parts: Sequence[np.ndarray],
    wanted: int,
    last: float,
    time: float,
    scale: float,
    is_large: bool,
    clustered: bool,
) -> Cut | None:
    """The first cut beyond which levels die away within a few sweeps of this `time`, or in the end the clearest one.

    Spurious levels may be among the slowest, so a cut must also lie beyond `last`, the last true level wanted. A
    block that `is_large` is also judged by its last move alone, once the sweeps have damped their start away.
    A `clustered` one is cut only where the rest does die away.
    """
    quick, sweeps = tuning.CLEAR_DAMPING / max(time, 1e-300), len(real_parts)
    needed = quick if clustered else min(quick, tuning.CLEAR_SCALE * scale + tuning.CLEAR_SHARE * abs(last))
    cuts = _cuts(bands(real_parts, 2), wanted, last)
    clear = [each for each in cuts if each.separation > needed]
    if is_large and not clear:
        recent = _cuts(bands(real_parts, 1, tuning.RECENT_MOVES), wanted, last)
        clear = [each for each in recent if each.separation * time * sweeps > tuning.START_FOLDINGS]
    if clear or clustered or sweeps < tuning.TAKE_ANY_CUT_AFTER:
        return clear[0] if clear else None
    return max((each for each in cuts if each.separation > quick / 10), key=lambda each: each.separation, default=None)


def _cuts(found: Bands, wanted: int, last: float) -> list[Cut]:
    return [Cut(n, found.low[n:].min() - max(*found.high[:n], last)) for n in range(wanted, len(found.low))]


def later_cut(values: np.ndarray, errors: np.ndarray, wanted: int, time: float) -> Cut | None:
    """The first cut between levels with known errors beyond which the others die away quickly."""
    cuts = _cuts(Bands(values.real - errors, values.real + errors), wanted, -np.inf)
    return next((each for each in cuts if each.separation * time > tuning.CLEAR_DAMPING), None)


def subspace_below(matrix: np.ndarray, values: np.ndarray, count: int) -> np.ndarray | None:
    """An orthonormal basis of the invariant subspace of the first `count` of the values, if the matrix has as many."""
    limit = values[count - 1 : count + 1].real.mean()
    _, vectors, found = scipy.linalg.schur(matrix, sort=lambda value, _=None: value.real < limit)
    return vectors[:, :count] if found == count else None
