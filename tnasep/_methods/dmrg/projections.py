"""The two ways to project H P = 0 on the bases of a sweep, each with its starts, its caution and its least error."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ..._distributions import mean_field
from ..._distributions.mps_form import MpsForm
from ..._encodings import generators, waves
from ..._encodings.words import Encoding
from ..._model import traits
from ..._runtime.settings import Settings
from ..._tensors import mps
from ..._tensors.mps import Mps
from . import implicit, oblique, readings, schedule, state_estimates
from .balanced import BalancedEvolution, balanced_sweeper
from .oblique import Oblique
from .orthonormal import OrthonormalBasis
from .shock import Shock
from .state_estimates import StateSweep
from .sweep import Report, Sweeper

Start = tuple[np.ndarray, Mps]
"""A gauge, and the distribution divided by it."""

_CHEAP = 30  # vectors of a label, up to which a sweep costs little more than its bookkeeping
_RESOLUTION = 1e-2  # the share of the slowest move's amplitude that a cheap run resolves before it ends
_BYTES_PER_LETTER = 4000  # at one site, for the terms of the generator and the starts
_SKEW_WAVES = (0, 1, 2, 5)  # half wavelengths on the chain


class Projection(ABC):
    """Holds a main run, and for a while a witness from another start."""

    tag: ClassVar[str]  # in checkpoints
    first_cutoff: ClassVar[float]
    doubt: ClassVar[float]  # how much larger the main run's error may be than its distance from the witness
    wild: ClassVar[float]  # the unsettled weight of a site that a sound run may show
    keeps_flows: ClassVar[bool]  # whether truncation leaves the currents as they are
    sweepers: list[Sweeper[Any, Any]]

    def __init__(self, encoding: Encoding, settings: Settings) -> None:
        self.encoding, self.settings, self.retreats = encoding, settings, 0
        self.rough = True  # whether the vectors still change much
        self.operator, self.scale = generators.generator(encoding, float), traits.rate_scale(encoding.model)
        self.stiffness = self.scale / traits.slowest_rate(encoding.model)

    @staticmethod
    def set_up_bytes(encoding: Encoding) -> float:
        return float(_BYTES_PER_LETTER * encoding.length * encoding.space.n_letters)

    @abstractmethod
    def starts(self, hint: Mps | None, witness: bool) -> list[Start]: ...

    @abstractmethod
    def begin(self, starts: list[Start]) -> None:
        """Make the sweepers, with more caution after each of the `retreats`."""

    def sweep(self, cutoff: float, besides: float) -> list[Report]:
        return schedule.sweep_all(self.sweepers, [cutoff] * len(self.sweepers), self.settings, besides)

    @abstractmethod
    def states(self) -> list[Start]: ...

    def reading(self, form: MpsForm) -> readings.Reading:
        return readings.read(form, self.settings.deadline, self.keeps_flows)

    @abstractmethod
    def adapt(self, forms: list[MpsForm], sweeps: Sequence[StateSweep]) -> None:
        """Prepare the next sweep, given the distribution of each run and the record of the main one."""

    @abstractmethod
    def next_cutoff(self, sweeps: Sequence[StateSweep]) -> float: ...

    @abstractmethod
    def floor(self, report: Report, cutoff: float, limited: bool) -> float:
        """The least error to report after this sweep. `limited` says that `cutoff` or `max_bond` held the bonds."""

    @property
    def largest_label(self) -> int:
        return max(int(tensor.layout.far[1].max()) for tensor in self.sweepers[0].state.tensors)

    @property
    def is_dear(self) -> bool:
        return self.largest_label >= _CHEAP

    @property
    def resolving_cutoff(self) -> float:
        """Above it, all that the slowest move does may be cut off, so that a wrong state stands still."""
        return (_RESOLUTION / self.stiffness) ** 2

    def _seeds(self) -> range:
        return range(first := self.settings.seed + self.retreats, first + 2)

    def _skew(self) -> np.ndarray:
        """(site, letter): smooth waves and noise, of order 1, on the letters that begin a molecule."""
        encoding, rng = self.encoding, np.random.default_rng(self.settings.seed)
        x, n_letters = np.linspace(0, np.pi, encoding.length)[:, None], encoding.space.n_letters
        skew = sum(np.cos(n * x + rng.uniform(0, 7)) * rng.uniform(0.5, 1, n_letters) for n in _SKEW_WAVES)
        return np.asarray((skew + rng.standard_normal((len(x), n_letters))) * encoding.heads * encoding.kinds)


class Galerkin(Projection):
    """Orthonormal bases for the distribution divided by a gauge. The two starts differ by a few percent."""

    tag, first_cutoff, doubt, wild, keeps_flows = "balanced", 1e-7, 10.0, 0.0, False
    sweepers: list[Sweeper[BalancedEvolution, OrthonormalBasis]]

    _DOUBLINGS = 16  # of the time of a step, once a slow mode shows
    _SMOOTH, _SLOW_FALL = 1e-5, 0.1  # an unsettled weight below the first, that a pair of sweeps cuts by less
    _EXTRA_FALL = 1.5  # of the cutoff: one vector is cheap enough to be refined faster than a block
    _VISIBLE = 0.05  # the part of a lost or changed amplitude that shows in an observable

    @property
    def _needs_gauge(self) -> bool:
        """With momentum and fixed counts, all words have the same product of weights."""
        return not (traits.has_momentum(self.encoding.model) and traits.conserves_counts(self.encoding.model))

    def starts(self, hint: Mps | None, witness: bool) -> list[Start]:
        encoding, ones = self.encoding, np.ones((self.encoding.length, self.encoding.space.n_letters))
        gauge = mean_field.root_weights(encoding, self.settings.deadline) if self._needs_gauge else ones
        base = mps.flat(encoding.space).gauged(gauge) if hint is None else hint.gauged(1 / gauge)
        factors = [ones, np.exp(self._skew() / math.sqrt(encoding.length))][: 1 + witness]
        return [(gauge, waves.spanned(base, [each[..., None, None]], float)) for each in factors]

    def begin(self, starts: list[Start]) -> None:
        self.sweepers = [
            balanced_sweeper(self.operator, *start, self.scale, self.encoding.span > 2, seed)
            for start, seed in zip(starts, self._seeds(), strict=False)
        ]
        for sweeper in self.sweepers:
            sweeper.update.depth >>= self.retreats

    def states(self) -> list[Start]:
        return [(sweeper.update.gauge.copy(), sweeper.state) for sweeper in self.sweepers]

    def adapt(self, forms: list[MpsForm], sweeps: Sequence[StateSweep]) -> None:
        # Long steps cure a slow mode, but can set a rough vector off, so they wait until they are needed.
        creeping = len(sweeps) > 4 and self._SMOOTH > sweeps[-1].unsettled > self._SLOW_FALL * sweeps[-3].unsettled
        for sweeper, form in zip(self.sweepers, forms, strict=False):
            update = sweeper.update
            update.chances = form.letter_chances() if self._needs_gauge else None
            update.doublings = 0 if self.retreats else max(update.doublings, self._DOUBLINGS * creeping)

    def next_cutoff(self, sweeps: Sequence[StateSweep]) -> float:
        return schedule.next_cutoff(sweeps[-1].cutoff / self._EXTRA_FALL, sweeps[-1].unsettled, self.encoding.length)

    def floor(self, report: Report, cutoff: float, limited: bool) -> float:
        """A direction that is weaker than the cutoff is never tried, and so is in no report."""
        return math.sqrt(max(report.unsettled, cutoff)) * (1.0 if report.capped else self._VISIBLE)


class PetrovGalerkin(Projection):
    """Dual bases by canonical correlations, for open chains. Any Markov chain will do as a start."""

    tag, first_cutoff, doubt, wild, keeps_flows = "oblique", 1.5e-5, 2.0, 0.03, True
    sweepers: list[Sweeper[Oblique, Oblique]]

    _STRAY, _SKEW, _TILT = 0.03, 0.15, 1.5  # of the witness: extra chance of a letter, its noise, its shock's slope
    _ROUGH_RIDGE, _WARY_RIDGE, _RIDGE = 0.9, 0.65, 0.4  # a large one steadies, and a small one truncates with less bias
    _RESTLESS = 3e-4  # the unsettled weight of a site, above which a vector is rough
    _STIFF = 300  # a ratio of rates from which on even rough vectors need long steps
    _MOST_ROUGH_SWEEPS = 40  # after which they get them anyway
    _MOST_DEPTH = 256  # Krylov vectors
    _LONE_FALL = 1.3  # of the cutoff, once the witness no longer doubles the cost
    _PEAK_MARGIN, _VISIBLE, _VISIBLE_IF_LIMITED = 10.0, 0.06, 0.3  # see `floor`

    def starts(self, hint: Mps | None, witness: bool) -> list[Start]:
        shock = Shock(self.encoding, self.settings.deadline)
        if hint is None or _n_labels(hint) < _n_labels(mps.flat(self.encoding.space)):
            hint = shock.stationary(shock.sparse.weights, shock.dense.weights, 0.0)
        states = [hint]
        if witness:
            sparse, dense = self._skewed(shock.sparse.weights), self._skewed(shock.dense.weights)
            states.append(shock.stationary(sparse, dense, self._TILT))
        return [(self._no_gauge(), state.pointing(False)) for state in states]

    def _skewed(self, weights: np.ndarray) -> np.ndarray:
        """Far off in every mode: even a class that the mean field all but lacks is common in it."""
        encoding, slow = self.encoding, mean_field.slow_rate(self.encoding)
        needs, dwell = encoding.space.needs, slow / np.maximum(mean_field.fastest_rates(encoding), slow)
        skewed = (weights + self._STRAY / len(encoding.sizes) * dwell[:, None]) * np.exp(self._SKEW * self._skew())
        return np.asarray(skewed / (skewed @ (needs[:, None] == needs)))

    def _no_gauge(self) -> np.ndarray:
        return np.ones((self.encoding.length, self.encoding.space.n_letters))

    def begin(self, starts: list[Start]) -> None:
        if (self.settings.max_bond or math.inf) < self.encoding.space.n_links:
            raise schedule.Limited(f"max_bond={self.settings.max_bond} leaves no room for every position of a molecule")
        shifts, self.sweepers = implicit.preconditioner_shifts(self.encoding), []
        for (_, state), seed in zip(starts, self._seeds(), strict=False):
            parts = Oblique(self.operator, state, shifts, self.encoding.span > 2, seed)
            self.sweepers.append(Sweeper(self.operator, state, parts, parts, orthonormal=False))
        self._tune(False)

    def sweep(self, cutoff: float, besides: float) -> list[Report]:
        if not self.sweepers[0].ahead:
            super().sweep(cutoff, besides)  # only makes the bases
        return super().sweep(cutoff, besides)

    def states(self) -> list[Start]:
        return [(self._no_gauge(), sweeper.state) for sweeper in self.sweepers]

    def adapt(self, forms: list[MpsForm], sweeps: Sequence[StateSweep]) -> None:
        restless = max(each.unsettled for each in sweeps[-2:]) > self._RESTLESS * self.encoding.length
        self.rough = bool(restless or (self.rough and len(sweeps) < 4))
        # Long steps can set a rough vector off, so unless the rates are far apart they wait until it is smooth.
        ready = self.stiffness > self._STIFF or not self.rough or len(sweeps) > self._MOST_ROUGH_SWEEPS
        self._tune(ready and state_estimates.creeps(sweeps))

    def _tune(self, deeper: bool) -> None:
        for parts in (sweeper.update for sweeper in self.sweepers):
            parts.ridge = self._ROUGH_RIDGE if self.rough else self._WARY_RIDGE if self.retreats else self._RIDGE
            parts.enough = 2 * _CHEAP if self.rough else mps.UNLIMITED  # noise would fill any bond
            parts.depth = min(parts.depth << deeper, self._MOST_DEPTH)

    def next_cutoff(self, sweeps: Sequence[StateSweep]) -> float:
        """Long correlations take many sweeps to build up at any bond, so dear bonds wait until the runs agree."""
        cutoff = sweeps[-1].cutoff
        if self.sweepers[0].update.depth > oblique.FIRST_DEPTH and not self.is_dear:
            return schedule.next_cutoff(cutoff, 0.0, 1)  # a slow mode may pass through very rare words
        delay = min(max(3 * self.largest_label / _CHEAP, 1.0), 3.0) ** 2
        cutoff /= self._LONE_FALL if len(self.sweepers) == 1 else 1.0
        return schedule.next_cutoff(cutoff, delay * sweeps[-1].unsettled, self.encoding.length)

    def floor(self, report: Report, cutoff: float, limited: bool) -> float:
        """Steps near the longest allowed are cut short, and then say nothing of the way still to go.

        Under a limit the steps only put back what was truncated, so the two measures show the same error.
        """
        cut_short = self._PEAK_MARGIN * report.peak
        if limited:
            return max(cut_short, self._VISIBLE_IF_LIMITED * math.sqrt(report.unsettled))
        return cut_short + self._VISIBLE * math.sqrt(report.peak)


def _n_labels(state: Mps) -> int:
    return sum(tensor.layout.far.shape[1] for tensor in state.tensors)
