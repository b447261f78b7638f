"""Levels and their errors from lagged correlations, by the generalised eigenproblem C(l + 1) v = exp(-E) C(l) v.

Time is in strides here. Levels outside the span of the observables bias the result at small lags l, and noise grows
with l. The bias is bounded by how far the result still moved on its way to l.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri, stdtrit

from ..statistics import RISK

_DEPENDENT = 1e-4
"""Combinations of observables with less than this share of the largest variance are lost in single precision."""

_CONSTANT = 1e-5
"""Observables are scaled to about 1. One with far less variance than this is a constant with rounding errors."""

_SIGNAL_OVER_NOISE = 1.5
"""A direction is kept if its singular value is this many times the largest that noise alone would give."""

_MOST_SCATTER, _SCATTER_RANGE = 0.04, 3.0
"""A combination is left out for now if the noise of its correlations with all others exceeds the first, and the second
times that of the best one. `_SIGNAL_OVER_NOISE` would soon reject all that it mixes into."""

FIRST_TRUSTED_LAG = 2
"""The bias is judged from the two steps that lead to a lag."""

_BIAS_PER_DRIFT = 1.5
"""The sum of all later drifts, if each is at most 0.6 of the one before. On rings it is about 0.35."""

_SLOWEST_FADING = 0.75
_MOST_BIAS_PER_DRIFT = 2 * _SLOWEST_FADING / (1 - _SLOWEST_FADING)
"""The same where the value is seen to rise slowly, with each rise up to `_SLOWEST_FADING` of the one before."""

_EARLIER_DRIFT, _FIRST_DRIFT = 0.25, 0.08
"""The share of the step before the last that counts, since the last may be small by chance or by a change of sign.
The step from lag 0 counts less: it is mostly the loss of very fast modes."""

_LATER_NOISE = 1.5
"""A later lag contradicts a result if it differs by this many times its own bound. There are several to compare."""

_SEEN_TURNING = 0.25
"""Im E over Re E. Below this a correlation sinks into the noise before it has turned by one radian."""

_FALSE_MODE = 0.2
"""A mode is false if the next lag falls short of what it foretells, and misses it by this share beyond the noise."""


class Mode(NamedTuple):
    """`value` has an imaginary part known only up to 2 pi. `weights` combine the observables into the mode."""

    value: complex
    noise: float  # a 99% bound
    weights: np.ndarray
    error: float = math.inf  # with the bias


def slowest_modes(batches: np.ndarray, k: int) -> list[Mode]:
    """The k slowest modes, and any that tie with them, each at its best lag. Fewer if no more are seen.

    Args:
        batches: (batch, lag, later observable, earlier observable): independent parts, whose sum is the correlation.
    """
    by_lag = _modes_by_lag(batches)
    trusted = [
        _with_errors(by_lag, lag, np.isrealobj(batches))
        for lag in range(FIRST_TRUSTED_LAG, len(by_lag))
        if len(by_lag[lag]) >= k
    ]
    if not trusted:
        return next((modes for modes in by_lag[FIRST_TRUSTED_LAG::-1] if modes), [])

    def worst_error(modes: list[Mode]) -> float:
        return max(*(mode.error for mode in modes[:k]), modes[k - 1].value.real - lowest_possible(modes[k - 1 :]))

    return min(trusted, key=worst_error)


def _modes_by_lag(batches: np.ndarray) -> list[list[Mode]]:
    whitening = orthonormalising(batches[:, 0].sum(axis=0))
    if not len(whitening):
        return []
    whitening = _well_sampled(whitening @ batches[:, 0] @ whitening.conj().T) @ whitening
    white = whitening @ batches @ whitening.conj().T
    return [_modes(white[:, lag : lag + 3], whitening) for lag in range(batches.shape[1] - 1)]


def _well_sampled(white: np.ndarray) -> np.ndarray:
    """Orthonormal combinations, less those whose variance rests on a few rare events and would drown all the others."""
    scatter, kept = white - white.mean(axis=0), np.eye(white.shape[1])
    while True:
        rows = np.hstack(list(kept @ scatter @ kept.conj().T))
        variances, axes = np.linalg.eigh(rows @ rows.conj().T)
        if variances[-1] <= max(_MOST_SCATTER**2, _SCATTER_RANGE**2 * abs(variances[0])):
            return kept
        kept = axes[:, :-1].conj().T @ kept


def lasting(batches: np.ndarray) -> float:
    """The largest correlation of any combination of the observables at the first trusted lag."""
    whitening = orthonormalising(batches[:, 0].sum(axis=0))
    white = whitening @ batches[:, FIRST_TRUSTED_LAG].sum(axis=0) @ whitening.conj().T
    return float(np.linalg.norm(white, 2)) if len(white) else 0.0


def highest_possible(batches: np.ndarray) -> float:
    """A real part that the slowest level does not exceed. Only a value that still rises with the lag can be too low."""
    by_lag, bounds = _modes_by_lag(batches), [math.inf]
    for lag in range(FIRST_TRUSTED_LAG, len(by_lag)):
        for mode in by_lag[lag][:1] if all(by_lag[:lag]) else ():
            path = [_nearest(mode, modes) for modes in by_lag[: lag + 1]]
            # Noise may hide the last rise, so the earlier ones count too, as far as they would have faded.
            rises = (_rise(path[each - 1], path[each]) * _SLOWEST_FADING ** (lag - each) for each in range(1, lag + 1))
            bounds.append(mode.value.real + _LATER_NOISE * mode.noise + _MOST_BIAS_PER_DRIFT * max(rises))
    return min(bounds)


def slowest_seen(batches: np.ndarray) -> Mode | None:
    """The slowest mode at the first trusted lag, if any is seen."""
    return next((modes[0] for modes in _modes_by_lag(batches)[FIRST_TRUSTED_LAG::-1] if modes), None)


def hinted(batches: np.ndarray) -> float:
    """A real part that the slowest level probably does not exceed, from the trusted lags at which it is least noisy."""
    slowest = sorted((modes[0] for modes in _modes_by_lag(batches)[FIRST_TRUSTED_LAG:] if modes), key=lambda m: m.noise)
    return min((mode.value.real + mode.noise / 2 for mode in slowest[:2]), default=math.inf)


def _rise(earlier: Mode, later: Mode) -> float:
    """How far a value moved, unless that was straight down."""
    step = later.value - earlier.value
    return math.hypot(max(step.real, 0), math.remainder(step.imag, 2 * math.pi))


def _bias_per_drift(by_lag: list[list[Mode]], mode: Mode, lag: int) -> float:
    """Close levels of a non-normal H give a power of the time as a prefactor. The value then rises ever more slowly.

    If each rise is r times the one before, about 2 r / (1 - r) times the last one is still to come.
    """
    path = [_nearest(mode, modes) for modes in by_lag[: lag + 1]]
    rises = [later.value.real - earlier.value.real for earlier, later in pairwise(path)]
    factor = _BIAS_PER_DRIFT
    for (before, rise), end in zip(pairwise(rises), path[2:], strict=True):
        if before > 0 and rise > end.noise:
            factor = max(factor, 2 * rise / (before - rise) if before > rise else math.inf)
    return min(factor, _MOST_BIAS_PER_DRIFT)


def lowest_possible(modes: list[Mode]) -> float:
    """The least real part that any of these may have. A faster mode's bias counts only as far as the first one's."""
    return min(mode.value.real - min(mode.error, mode.noise + modes[0].error) for mode in modes)


def orthonormalising(covariance: np.ndarray) -> np.ndarray:
    """(combination, observable): those that are uncorrelated, with variance 1."""
    scales = 1 / np.sqrt(covariance.diagonal().real + _CONSTANT)
    variances, axes = np.linalg.eigh(covariance * scales * scales[:, None])
    kept = variances > _DEPENDENT * max(variances[-1], 1)
    return (axes[:, kept] / np.sqrt(variances[kept])).conj().T * scales


def _modes(pair: np.ndarray, whitening: np.ndarray) -> list[Mode]:
    """From the batches of two successive lags, slowest first. A third lag, if there is one, weeds out false ones."""
    u, strengths, vh = np.linalg.svd(pair[:, 0].sum(axis=0))
    diagonals = np.einsum("ji,bjk,ik->bi", u.conj(), pair[:, 0], vh.conj(), optimize=True)
    # A random d x d matrix has singular values up to 2 sqrt(d) times its entries.
    noise = 2 * np.sqrt(len(strengths) * len(pair)) * diagonals.std(axis=0)
    kept = strengths > _SIGNAL_OVER_NOISE * noise
    later, earlier = u[:, kept].conj().T / strengths[kept, None], vh[kept].conj().T
    factors, vectors = np.linalg.eig(later @ pair[:, 1].sum(axis=0) @ earlier)
    later, earlier = np.linalg.pinv(vectors) @ later, earlier @ vectors
    own = np.einsum("ij,bljk,ki->ibl", later, pair, earlier, optimize=True)
    modes = [
        Mode(-np.log(complex(factor)), _bound(sums[:, 1] / factor - sums[:, 0]), left @ whitening)
        for factor, sums, left in zip(factors, own, later, strict=True)
        if factor and (sums.shape[1] < 3 or _persists(factor, sums))
    ]
    return sorted(modes, key=lambda mode: (mode.value.real, -mode.value.imag))


def _persists(factor: complex, sums: np.ndarray) -> bool:
    """Where two fast modes cancel at one lag, the next one seems to show a slow mode. The one after that does not."""
    foreseen, found = factor**2, sums[:, 2].sum()
    noise = _bound(sums[:, 2] - 2 * factor * sums[:, 1] + foreseen * sums[:, 0])
    return abs(found) > abs(foreseen) or abs(found - foreseen) < _FALSE_MODE * abs(foreseen) + noise


def _bound(parts: np.ndarray) -> float:
    """On the size of a sum of independent complex parts, by Hotelling's ellipse or, for real ones, Student's t."""
    n = len(parts)
    low, high = np.linalg.eigvalsh(n * np.cov(parts.real, parts.imag))
    factor = -stdtrit(n - 1, RISK / 2) if low < 1e-12 * high else math.sqrt(2 * fdtri(2, n - 1, 1 - RISK))
    return float(factor * math.sqrt(high))


def _apart(one: Mode, other: Mode) -> float:
    difference = one.value - other.value
    return math.hypot(difference.real, math.remainder(difference.imag, 2 * math.pi))


def _nearest(mode: Mode, modes: list[Mode]) -> Mode:
    return min(modes, key=lambda other: _apart(mode, other), default=mode._replace(value=complex(math.inf)))


def _with_errors(by_lag: list[list[Mode]], lag: int, real: bool) -> list[Mode]:
    share = _FIRST_DRIFT if lag == FIRST_TRUSTED_LAG else _EARLIER_DRIFT

    def error(mode: Mode) -> float:
        before = _nearest(mode, by_lag[lag - 1])
        drift = max(_apart(mode, before), share * _apart(before, _nearest(mode, by_lag[lag - 2])))
        # A cluster of real levels looks like a complex pair that turns too slowly for its oscillation to be seen.
        turning = abs(math.remainder(mode.value.imag, 2 * math.pi))
        cluster = turning if real and turning < _SEEN_TURNING * mode.value.real else 0.0
        # Noise grows with the lag. Where rare events make it seem to fall, it is underestimated.
        noise = max(mode.noise, min(before.noise, _nearest(mode, by_lag[lag - 2]).noise))
        bias = max(_bias_per_drift(by_lag, mode, lag) * drift, cluster)
        return noise + bias if math.isfinite(before.value.real) else math.inf

    modes = [mode._replace(error=error(mode)) for mode in by_lag[lag]]
    # A slower mode of little weight stands out only at later lags.
    lowest = min(
        (m.value.real + _LATER_NOISE * m.noise for later in by_lag[lag + 1 :] for m in later), default=math.inf
    )
    # A slower mode that is noisy is lost at later lags.
    for earlier in filter(None, by_lag[FIRST_TRUSTED_LAG:lag]):
        if earlier[0].value.real < _nearest(modes[0], earlier).value.real:
            lowest = min(lowest, earlier[0].value.real + earlier[0].noise)
    # A front that crosses the lattice decays like a slow mode, until it arrives.
    highest = max(
        (later[0].value.real - _LATER_NOISE * later[0].noise for later in by_lag[lag + 1 :] if later), default=-math.inf
    )
    missed = max(modes[0].value.real - lowest, highest - modes[0].value.real)
    modes[0] = modes[0]._replace(error=max(modes[0].error, _BIAS_PER_DRIFT * missed + modes[0].noise))
    return modes


def unwrapped(mode: Mode, halved: np.ndarray) -> complex:
    """The value with its whole imaginary part. The phase at each halved lag decides one binary digit of the turns."""
    frequency = mode.value.imag
    for halving, matrix in enumerate(halved, 1):
        if (mode.weights @ matrix @ mode.weights.conj() * np.exp(1j * frequency / 2**halving)).real < 0:
            frequency -= math.copysign(math.pi * 2**halving, frequency)
    return complex(mode.value.real, frequency)
