"""A first look at a model's time scales: how long each observable remembers, at lags that double."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._model import traits
from ..._runtime.failures import ConvergenceError
from . import costs
from .crowd import Crowd
from .engines.tally import Watched
from .probes import Probes, Product

FIRST_LAG = 0.05
"""In units of the fastest move's time. No slow mode turns by half a cycle within it."""

_FORGOTTEN, _ABOVE_CHANCE = 0.15, 6.5
"""A correlation counts as gone below the first, or below the second over the square root of the replicas."""

_FEWEST = 8
"""An observable that differs from its usual value in fewer replicas has its correlation damped."""

_LEARNING_MEMORY = 0.25
"""Motifs are learnt at the last lag with this much correlation. Fast modes have gone by then, and noise is small."""

_MOST_DOUBLINGS = 200
"""Replicas that are stuck cost no work, and must be given up all the same."""

_TRANSIENT_GROWTH = 4.0
"""By this factor the distance from the stationary state may exceed what the gap's decay would leave of it."""

_DISTANCE_NOISE = 0.6
"""In standard deviations of an observable: the largest distance of a family's mean that is just noise."""


class Survey(NamedTuple):
    rates: dict[Product, float]  # roughly how fast each observable forgets in the end
    times: np.ndarray
    distances: np.ndarray  # at each time: the furthest that a family of starts is from the stationary state

    def fastest_possible_gap(self) -> float:
        """No larger gap is compatible with how long the starts took to relax."""
        later = self.distances - _DISTANCE_NOISE
        bounds = [
            math.log(_TRANSIENT_GROWTH * (self.distances[i] + _DISTANCE_NOISE) / later[j])
            / (self.times[j] - self.times[i])
            for j in np.flatnonzero(later > 0)
            for i in range(j)
            if later[j] < self.distances[i]
        ]
        return min(bounds, default=math.inf)


class _Look(NamedTuple):
    """One array of probes at one time. Covariances are about the mean of each group, which holds the shared noise."""

    family_means: np.ndarray  # (family, set, member)
    covariance: np.ndarray  # (set, member, member)
    lagged: np.ndarray  # with the first time


class Forgetting(NamedTuple):
    lags: np.ndarray  # from 0 on
    looks: list[list[_Look]]  # (lag, array of probes)
    memories: list[list[np.ndarray]]  # the same, by set


def survey(crowd: Crowd[Watched], probes: Probes, families: int, patience: float, rarest_wait: float) -> Survey:
    """Run until the starts are forgotten, and once more until the configurations of that time are."""
    from_starts = until_forgotten(crowd, probes, families, patience, rarest_wait)
    lags, looks, memories = until_forgotten(crowd, probes, 1, 3 * patience)
    if probes.motifs:
        probes.learn(_slowest_directions([each[-1] for each in looks], [each[-1] for each in memories], crowd.size))
    rates = {
        product: rate
        for sets, memory in zip(probes.sets, zip(*memories, strict=True), strict=True)
        for members, rate in zip(sets, _final_rates(lags, np.array(memory)), strict=True)
        for product in members
    }
    # A rare general move shifts a whole group at once, so those families are held against each other.
    distances = [
        max(
            _distance(one, one if probes.motifs else last, last, crowd.size)
            for one, last in zip(now, looks[-1], strict=True)
        )
        for now in from_starts.looks
    ]
    return Survey(rates, from_starts.lags, np.array(distances))


def until_forgotten(
    crowd: Crowd[Watched], probes: Probes, families: int, patience: float, rarest_wait: float = 0.0
) -> Forgetting:
    """Run until no observable is correlated with its first value, or tells the families apart.

    Replica i belongs to family i % `families`. Raises `ConvergenceError` if that takes more work than `patience`.
    """
    origins = {id(group): [_centred(part) for part in probes.values(group.occupations())] for group in crowd.groups}
    least_time, gone = costs.RAREST_WAITS * rarest_wait, max(_FORGOTTEN, _ABOVE_CHANCE / math.sqrt(crowd.size))
    apart = max(_DISTANCE_NOISE, _ABOVE_CHANCE * math.sqrt(families / crowd.size))

    def look(group: Watched, wait: float) -> list[_Look]:
        group.advance(wait)
        return list(map(partial(_look, families=families), probes.values(group.occupations()), origins[id(group)]))

    lags, looks, memories = [0.0], [], []
    while True:
        work, wait = crowd.work, lags[-1] - lags[-2] if looks else 0.0
        looks.append([_pooled(each) for each in zip(*crowd.map(look, wait), strict=True)])
        pairs = zip(looks[-1], looks[0], strict=True)
        memories.append([_memory(now, first, crowd.size, bool(probes.motifs)) for now, first in pairs])
        met = all(_distance(now, now, now, crowd.size) < apart for now in looks[-1])
        if lags[-1] > least_time and met and all(memory.max() < gone for memory in memories[-1]):
            return Forgetting(np.array(lags), looks, memories)
        if (spent := crowd.work - work) > costs.PIECE_SECONDS and spent * least_time / wait > patience:
            raise ConvergenceError(
                f"the model mixes only through a move of rate {1 / rarest_wait:.1e}, which is too rare beside the "
                "others for Monte Carlo. With max_time= it tries for that long"
            )
        if crowd.work > patience or len(lags) > _MOST_DOUBLINGS:
            raise ConvergenceError(
                f"after a time of {lags[-1]:.1e} the Monte Carlo runs still remember their starts: the model relaxes "
                "too slowly for this method, as from a metastable state. With max_time= it tries for that long"
            )
        lags.append(2 * lags[-1] or FIRST_LAG / traits.rate_scale(probes.model))


def _pooled(looks: tuple[_Look, ...]) -> _Look:
    return _Look(*(np.mean(part, axis=0) for part in zip(*looks, strict=True)))


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=-1, keepdims=True)


def _look(values: np.ndarray, origin: np.ndarray, families: int) -> _Look:
    now = _centred(values)
    means = np.array([values[..., family::families].mean(axis=-1) for family in range(families)])
    return _Look(means, *(now @ other.conj().swapaxes(1, 2) / now.shape[-1] for other in (now, origin)))


def _whitened(now: _Look, first: _Look, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlations between the two times in orthonormal observables, and those observables at the first time."""

    def whitening(covariance: np.ndarray) -> np.ndarray:
        variances, axes = np.linalg.eigh(covariance.astype(complex))
        return np.asarray(axes / np.sqrt(abs(variances) + 1e-5 * variances[:, -1:] + _FEWEST / size)[:, None])

    earlier = whitening(first.covariance)
    return whitening(now.covariance).conj().swapaxes(1, 2) @ now.lagged @ earlier, earlier


def _memory(now: _Look, first: _Look, size: int, large_sets: bool) -> np.ndarray:
    """The largest canonical correlation of each set between the two times, less what chance gives.

    Chance adds in quadrature, which matters where it is as large as in a set of words.
    """
    whitened, _ = _whitened(now, first, size)
    largest, chance = np.linalg.norm(whitened, 2, axis=(1, 2)), 2 * math.sqrt((whitened.shape[1] - 1) / size)
    return np.asarray(np.sqrt(np.maximum(largest**2 - chance**2, 0)) if large_sets else largest - chance)


def _slowest_directions(looks: list[_Look], memories: list[np.ndarray], size: int) -> np.ndarray:
    """(set, member): the weights of the combination that foretells most, from the looks of one array by lag."""
    lags = np.maximum(np.argmax(np.array(memories) < _LEARNING_MEMORY, axis=0) - 1, 1)
    late = _Look(np.zeros(0), *(np.array([looks[lag][part][i] for i, lag in enumerate(lags)]) for part in (1, 2)))
    whitened, earlier = _whitened(late, looks[0], size)
    best = np.einsum("smw,sw->sm", earlier.conj(), np.linalg.svd(whitened)[2][:, 0])
    return np.asarray(best / np.linalg.norm(best, axis=1, keepdims=True))


def _final_rates(lags: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """The slope of each column's logarithm over the last two doublings before it is gone; infinite for a constant."""
    gone, columns = np.argmax(memory < _FORGOTTEN, axis=0), np.arange(memory.shape[1])
    earlier, logarithm = np.maximum(gone - 2, 0), np.log(np.maximum(memory, _FORGOTTEN / 5))
    fall = np.maximum(logarithm[earlier, columns] - logarithm[gone, columns], 0.5)
    return np.divide(fall, lags[gone] - lags[earlier], out=np.full(len(gone), np.inf), where=gone > 0)


def _distance(now: _Look, centre: _Look, stationary: _Look, size: int) -> float:
    """Of the furthest family from the mean of `centre`, in stationary standard deviations."""
    spread = np.sqrt(abs(np.einsum("smm->sm", stationary.covariance)) + _FEWEST / size)
    return float((abs(now.family_means - centre.family_means.mean(axis=0)) / spread).max())
