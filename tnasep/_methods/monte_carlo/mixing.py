"""Whether independent runs have forgotten their starts, judged from two rounds of each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._model.geometry import Model, n_positions
from .kernels import Sums
from .samples import symmetric

_MIXED = 0.12  # variance of a round's averages over that of snapshots: about 3 (correlation time) / (later round)
_DRIFT = 3.5  # standard errors


class Moments(NamedTuple):
    means: np.ndarray  # (run, observable)
    squares: np.ndarray  # (observable,): the mean square over all snapshots
    powers: np.ndarray  # (run, long wave): its mean square


def slow_moments(model: Model, sums: Sums, snapshots: int) -> Moments:
    """Moments of the densities and their waves: not only long ones, since dense rods melt slowly at a Bragg peak."""
    density, pairs = sums.density[:, 0] / snapshots, sums.pairs[:, 0]
    pooled = symmetric(pairs.sum(axis=0)) / (snapshots * len(pairs))
    x = np.arange(n_positions(model)) + 0.5
    # Half waves fit a chain, and whole ones a ring. In a very long system the long waves are the slowest.
    angles = np.pi * np.outer(x, np.arange(len(x) + 1 if len(x) <= 1000 else 17)) / len(x)
    waves = np.hstack([np.cos(angles), np.sin(angles[:, 2::2])])
    long_waves = np.exp(1j * angles[:, :7])
    means, squares, powers = [density.transpose(0, 2, 1).reshape(len(pairs), -1)], [pooled.diagonal()], []
    for c in range(model.n_classes):
        own = slice(c, None, model.n_classes)
        means.append(density[:, c] @ waves)
        squares.append(np.einsum("xw,xw->w", waves, pooled[own, own] @ waves))
        for part in (long_waves.real, long_waves.imag):
            powers.append([np.einsum("xw,xw->w", part, symmetric(run[own, own]) @ part) for run in pairs])
    by_class = np.add(powers[::2], powers[1::2]) / snapshots
    return Moments(np.hstack(means), np.concatenate(squares), np.hstack(list(by_class)))


def agree(earlier: Moments, later: Moments) -> bool:
    """The averages of all runs and both rounds must lie close together, as in the split R-hat of Gelman and Rubin.

    A travelling wave averages out of them long before it has died, so its power must have stopped changing too.
    """
    means, squares = np.concatenate([earlier.means, later.means]), (earlier.squares + later.squares) / 2
    total = np.maximum(squares - means.mean(axis=0) ** 2, 1e-9 * abs(squares) + 1e-12)
    change = later.powers - earlier.powers
    noise = change.std(axis=0, ddof=1) / np.sqrt(len(change)) + 1e-9 * (1 + abs(later.powers).max())
    return bool((means.var(axis=0) <= _MIXED * total).all() and (abs(change.mean(axis=0)) <= _DRIFT * noise).all())
