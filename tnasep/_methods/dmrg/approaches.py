"""The two ways to sweep towards a stationary state: their starts, their caution, and what their activity tells."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ..._distributions import mean_field
from ..._distributions.mps_form import MpsForm
from ..._encodings import generators, waves
from ..._encodings.words import Encoding
from ..._model import traits
from ..._tensors import mps
from ..._tensors.mps import Mps
from . import schedule
from .oblique import ObliqueSweeper
from .sweeps import BalancedSweeper, Report

Start = tuple[np.ndarray, Mps]
"""A gauge, and the distribution divided by it."""

_DOUBLINGS = 16
_STIFF = 300  # the ratio of the largest rate to the smallest
_CHEAP = 30  # vectors of a label, up to which a sweep costs little more than its bookkeeping


class Approach(ABC):
    """Holds a main run, and for a while a second one from another start."""

    name: ClassVar[str]
    first_cutoff: ClassVar[float]
    doubt: ClassVar[float]  # how much larger the main run's error may be than its distance from the second
    wild: ClassVar[float]  # the activity of a site that a sound run may show
    sweepers: list[Any]

    def __init__(self, encoding: Encoding, seed: int) -> None:
        self.encoding, self.seed, self.retreats = encoding, seed, 0
        self.rough = True  # whether the vectors still change much
        self.operator, self.scale = generators.generator(encoding, float), traits.rate_scale(encoding.model)

    @abstractmethod
    def starts(self, hint: Mps | None, second: bool) -> list[Start]: ...

    @abstractmethod
    def begin(self, starts: list[Start]) -> None:
        """Make the sweepers, with more caution after each of the `retreats`."""

    @abstractmethod
    def states(self) -> list[Start]: ...

    @abstractmethod
    def adapt(self, chains: list[MpsForm], reports: list[Report], slow: bool) -> None:
        """Prepare the next sweep, given the distributions and the main run's reports so far.

        `slow` says that the last sweeps have hardly closed in.
        """

    @abstractmethod
    def next_cutoff(self, cutoff: float, reports: list[Report]) -> float: ...

    @abstractmethod
    def floor(self, report: Report, limited: bool) -> float:
        """The least error to report after this sweep. `limited` says that `cutoff` or `max_bond` held the bonds."""

    def _skew(self) -> np.ndarray:
        """(site, letter): smooth waves and noise, of order 1, on the letters that begin a molecule."""
        encoding, rng = self.encoding, np.random.default_rng(self.seed)
        x, n_letters = np.linspace(0, 2 * np.pi, encoding.length)[:, None], encoding.space.n_letters
        skew = sum(np.cos(n * x / 2 + rng.uniform(0, 7)) * rng.uniform(0.5, 1, n_letters) for n in (0, 1, 2, 5))
        return np.asarray((skew + rng.standard_normal((len(x), n_letters))) * encoding.heads * encoding.kinds)


class Balanced(Approach):
    """Orthonormal bases for the distribution divided by a gauge."""

    name, first_cutoff, doubt, wild = "balanced", 1e-7, 10.0, 0.0  # the starts differ by a few percent
    sweepers: list[BalancedSweeper]

    def starts(self, hint: Mps | None, second: bool) -> list[Start]:
        encoding, shape = self.encoding, (self.encoding.length, self.encoding.space.n_letters)
        # With momentum all letters of a kind are alike, and need no gauge.
        gauge = np.ones(shape) if traits.has_momentum(encoding.model) else mean_field.root_weights(encoding)
        base = mps.flat(encoding.space).gauged(gauge) if hint is None else hint.gauged(1 / gauge)
        factors = [np.ones(shape), np.exp(self._skew() / math.sqrt(encoding.length))][: 1 + second]
        return [(gauge, waves.spanned(base, [own[..., None, None]], float)) for own in factors]

    def begin(self, starts: list[Start]) -> None:
        self.sweepers = [
            BalancedSweeper(self.operator, *start, self.scale, self.encoding.span > 2, self.seed + i + self.retreats)
            for i, start in enumerate(starts)
        ]
        for sweeper in self.sweepers:
            sweeper.depth >>= self.retreats

    def states(self) -> list[Start]:
        return [(sweeper.gauge.copy(), sweeper.state) for sweeper in self.sweepers]

    def adapt(self, chains: list[MpsForm], reports: list[Report], slow: bool) -> None:
        # Long steps cure a slow mode, but can set a rough vector off, so they wait until they are needed.
        creeping = len(reports) > 4 and 1e-5 > reports[-1].activity > 0.1 * reports[-3].activity
        for sweeper, chain in zip(self.sweepers, chains, strict=False):
            sweeper.chances = None if traits.has_momentum(self.encoding.model) else chain.letter_chances()
            sweeper.doublings = 0 if self.retreats else max(sweeper.doublings, _DOUBLINGS * creeping)

    def next_cutoff(self, cutoff: float, reports: list[Report]) -> float:
        return schedule.next_cutoff(cutoff / 1.5, reports[-1].activity, self.encoding.length)

    def floor(self, report: Report, limited: bool) -> float:
        return math.sqrt(report.activity) * (1.0 if report.capped else 0.05)


class Oblique(Approach):
    """Dual bases by canonical correlations, for open chains. Any Markov chain will do as a start."""

    name, first_cutoff, doubt, wild = "oblique", 1.5e-5, 2.0, 0.03
    sweepers: list[ObliqueSweeper]

    def starts(self, hint: Mps | None, second: bool) -> list[Start]:
        space, weights = self.encoding.space, mean_field.root_weights(self.encoding) ** 2
        flat, plain = mps.flat(space), np.ones(weights.shape)
        if hint is None or _n_labels(hint) < _n_labels(flat):
            hint = flat.gauged(weights)
        # The second start is far off in every mode: even a class that the first all but lacks is common in it.
        other = (weights + 0.03 / len(self.encoding.sizes)) * np.exp(0.15 * self._skew())
        other /= other @ (space.needs[:, None] == space.needs)
        return [(plain, own.pointing(False)) for own in (hint, flat.gauged(other))][: 1 + second]

    def begin(self, starts: list[Start]) -> None:
        self.sweepers = [
            ObliqueSweeper(self.operator, state, self.scale, self.encoding.span > 2, self.seed + i + self.retreats)
            for i, (_, state) in enumerate(starts)
        ]
        self._tune(False)

    def states(self) -> list[Start]:
        plain = np.ones((self.encoding.length, self.encoding.space.n_letters))
        return [(plain, sweeper.state) for sweeper in self.sweepers]

    def adapt(self, chains: list[MpsForm], reports: list[Report], slow: bool) -> None:
        restless = max(own.activity for own in reports[-2:]) > 3e-4 * self.encoding.length
        self.rough = bool(restless or (self.rough and len(reports) < 4))
        # Long steps can set a rough vector off, so unless the rates are far apart they wait until it is smooth.
        least = min((move.rates[move.rates > 0].min() for move in self.encoding.moves), default=self.scale)
        self._tune(bool(slow and (self.scale > _STIFF * least or not self.rough or len(reports) > 40)))

    def _tune(self, deeper: bool) -> None:
        for sweeper in self.sweepers:
            sweeper.ridge = 0.9 if self.rough else 0.65 if self.retreats else 0.4
            sweeper.enough = 2 * _CHEAP if self.rough else mps.UNLIMITED  # noise would fill any bond
            sweeper.depth = min(sweeper.depth << deeper, 256)

    def next_cutoff(self, cutoff: float, reports: list[Report]) -> float:
        """Long correlations take many sweeps to build up at any bond, so dear bonds wait until the runs agree."""
        main = self.sweepers[0]
        if main.depth > ObliqueSweeper.depth and main.largest_label < _CHEAP:
            return schedule.next_cutoff(cutoff, 0.0, 1)  # a slow mode may pass through very rare words
        dear = min(max(3 * main.largest_label / _CHEAP, 1.0), 3.0) ** 2
        cutoff /= 1.3 if len(self.sweepers) == 1 else 1.0
        return schedule.next_cutoff(cutoff, dear * reports[-1].activity, self.encoding.length)

    def floor(self, report: Report, limited: bool) -> float:
        # Steps near the longest allowed are cut short, and then say nothing of the way still to go.
        return 10 * report.peak + (0.3 * math.sqrt(report.activity) if limited else 0.06 * math.sqrt(report.peak))


def _n_labels(state: Mps) -> int:
    return sum(tensor.layout.far.shape[1] for tensor in state.tensors)
