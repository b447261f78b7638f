"""An eigenvalue problem as DMRG sees it: operators on words, trial vectors, and the way back to the lattice."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._distributions import mean_field
from ..._distributions.mps_form import MpsForm
from ..._encodings import generators, waves
from ..._encodings.waves import Sector, Wave
from ..._encodings.words import Encoding, Placed
from ..._model import sectors, traits
from ..._model.geometry import Closed, Model, Ring, Segment, kind_counts
from ..._model.moves import Transition
from ..._tensors import mps
from ..._tensors.mps import Mps
from ..._tensors.operator import Operator

_MOST_AVOIDED = 250


class Problem:
    """The slowest levels of a model without momentum. With a `tilt`, those of its tilted generator.

    `left` says how the vectors of the adjoint follow from those of `operator`: they are the "same", the
    "mirror" image, or need a solve of their "own". `attempt` counts the restarts with more caution.
    """

    base: Mps
    leading: list[Wave]  # trial vectors that must be in the block
    momentum: int | None = None
    shift: tuple[Operator, complex] | None = None
    offset = 0.0  # `driver` plus this is `operator` on the levels wanted

    def __init__(self, encoding: Encoding, attempt: int, tilt: np.ndarray | None) -> None:
        model = encoding.model
        self._begin(encoding, float, traits.n_configurations(model), attempt, tilt)
        self.gauge = mean_field.root_weights(encoding)
        self.symmetrised = tilt is None and _balances(model)
        weight = self._balancing if self.symmetrised else lambda move: move.weight(tilt)
        self.operator = generators.generator(encoding, float, weight)
        if not self.symmetrised or traits.uniform_rates(model):
            self.base = self.base.gauged(self.gauge).compressed(1e-14)
        self.driver = self.operator = self.operator if self.symmetrised else self.operator.similar(self.gauge)
        self.left = "same" if self.symmetrised else "own"
        if tilt is not None and not encoding.space.totals:
            # Against the drift, an empty and a jammed chain compete, and sweeps never get from one to the other.
            fillings = (np.where(encoding.kinds == kind, 1.0, 0.02) for kind in range(model.n_classes + 1))
            self.leading = [self._normalised((filling / self.gauge)[..., None, None]) for filling in fillings]

    def _normalised(self, wave: Wave) -> Wave:
        norm = self.base.gauged(wave[..., 0, 0]).orthonormalised().log_scale - self.base.log_scale
        return wave * math.exp(-norm / self.encoding.length)

    def _begin(self, encoding: Encoding, dtype: type, dimension: int, attempt: int, tilt: np.ndarray | None) -> None:
        self.encoding, self.dtype, self.dimension, self.attempt = encoding, dtype, dimension, attempt
        self.scale, self.base = traits.rate_scale(encoding.model), mps.flat(encoding.space)
        self.scale *= max([1.0, *(move.weight(tilt).real for move in encoding.moves)])
        model, reduced = encoding.model, encoding.name == "reduced"
        self.n_words = (
            traits.n_words(model) if reduced and isinstance(model, Closed) else traits.n_configurations(model)
        )
        if isinstance(encoding, Placed) and encoding.periodic:
            self.n_words *= encoding.length
        self.avoided: list[Mps] = []
        self.leading = []

    def _balancing(self, move: Transition) -> np.ndarray:
        """With detailed balance, H is similar to the symmetric matrix with the mean of each rate and its reverse."""
        reverse = next((other.rates for other in self.encoding.moves if other.before == move.after), 0.0)
        return np.sqrt(reverse / np.where(move.rates > 0, move.rates, np.inf))

    def _waves(self) -> Iterator[Wave]:
        yield np.ones((self.encoding.length, self.encoding.space.n_letters, 1, 1))
        yield from self.leading
        yield from waves.standing_waves(self.encoding)

    def block_size(self, wanted: int) -> int:
        """Enough vectors for the levels wanted, for those that may lie close, and one to show what lies beyond."""
        modes = len(waves.densities(self.encoding)) * (1 + self.encoding.periodic)
        return int((wanted + modes + len(self.leading)) * 1.5**self.attempt)

    def trials(self, count: int, seed: int) -> Mps:
        """Up to `count` orthonormal vectors. Any beyond the waves has a part in every mode, so that none is hidden."""
        rough = waves.random_waves(self.encoding, np.random.default_rng(seed))
        chosen = list(itertools.islice(self._waves(), max(count - 1, len(self.leading), 1)))
        base, count = self.base, min(count, self.n_words)
        for attempt in range(6):  # some may vanish or repeat others, above all on a sharply peaked base
            chosen += itertools.islice(rough, max(count - len(chosen), 0))
            spanned = waves.spanned(base, chosen, self.dtype)
            if spanned.n_vectors >= count:
                break
            base = mps.flat(self.encoding.space) if attempt else base
            chosen += itertools.islice(rough, count - spanned.n_vectors)
        return spanned

    def share(self, activity: float) -> float:
        """The calibrated ratio of a level's error to the activity of its sweep.

        The errors of different left and right vectors mostly cancel; those of one vector add up.
        """
        return 3.0 if self.left == "same" else 0.5

    def vectors(self, right: Mps, left: Mps) -> tuple[MpsForm, MpsForm] | None:
        """Single vectors of the operator and its adjoint, with <left|right> = 1, as weights of configurations."""
        if self.symmetrised or (isinstance(self.encoding, Placed) and self.encoding.periodic):
            return None
        right, left = right.gauged(self.gauge).compressed(), left.gauged(1 / self.gauge).conjugate()
        left = replace(left, log_scale=left.log_scale + right.log_scale)
        return MpsForm(self.encoding, replace(right, log_scale=0.0)), MpsForm(self.encoding, left)


class SectorProblem(Problem):
    """The slowest levels of one momentum of a ring.

    The words have levels of other momenta, or spurious ones, and those may be slower. Where they are few,
    simple waves that resemble them are lifted. That leaves the sector exactly as it is, since the waves have
    another eigenvalue of the shift. Otherwise the shift itself is a penalty, which is much dearer.
    """

    def __init__(self, encoding: Encoding, momentum: int, wanted: int, attempt: int, tilt: np.ndarray | None) -> None:
        ring = encoding.model
        assert isinstance(ring, Ring)
        self._begin(encoding, complex, traits.sector_size(ring, momentum), attempt, tilt)
        self.momentum, self.sector = momentum, Sector(encoding, momentum)
        sector, length = self.sector, encoding.length
        self.operator = self.driver = generators.generator(
            encoding, complex, lambda move: sector.weight(move) * move.weight(tilt)
        )
        shift = generators.shift(encoding, complex)
        self.shift = shift, sector.eigenvalue
        self.left = "mirror" if _mirrors(encoding) else "own"
        self._likeness = _likeness(ring) if tilt is None and sector.reduced else None
        rates = traits.pair_rates(ring)
        if tilt is None and rates and all(rate == rates[b, a] for (a, b), rate in rates.items()):
            self.left = "same"
        quantum, least = sectors.sound_quantum(ring), sector.branches[0].estimate
        self.leading, sound = sector.slowest(), abs(sector.quanta) * quantum if least else 2 * quantum
        # The estimate is less sure of the strain than of the sound.
        limit = (2.2 * max(least - sound, 0) + 1.1 * sound + 0.6 * quantum) * (1 + attempt / 2)
        limit += 2 * quantum * (wanted > len(self.leading) + (least == 0))
        simple = sector.reduced and attempt < 2 and wanted <= 3 * len(self.leading) + 2
        if simple and len(spurious := list(itertools.islice(sector.spurious(limit), _MOST_AVOIDED))) < _MOST_AVOIDED:
            self.avoided = [waves.normalised(self.base, wave, complex) for wave in spurious]
        elif length > 1:
            # Lift the nearest other sectors above the levels wanted, which lie near this estimate.
            level = (least + math.sqrt(wanted) * quantum) * max(1.5, math.sqrt(ring.n_tokens) / 3)
            penalty = (
                self.scale
                * 3 ** max(attempt - 2, 0)
                * min(level, 2 + wanted / 4)
                / (1 - math.cos(2 * math.pi / length))
            )
            self.driver = self.operator.plus(shift, -penalty / sector.eigenvalue)
            self.driver = self.driver.plus(shift.adjoint(), -penalty * sector.eigenvalue)
            self.offset = 2 * penalty

    def share(self, activity: float) -> float:
        if self.left == "same":
            return super().share(activity)
        if self._likeness is None:
            return 0.12
        return 0.01 + self._likeness + min(math.sqrt(activity), 0.1)

    def _waves(self) -> Iterator[Wave]:
        yield from self.leading
        yield from self.sector.pairs()

    def block_size(self, wanted: int) -> int:
        leading = len(self.leading)
        if self.driver is self.operator and wanted <= leading:
            # On a long ring the sound modes decay too much alike to be told apart while the vectors are rough.
            return max(leading + (self.encoding.length > 20), wanted + 1) + 2 * self.attempt
        return int((max(wanted, leading) + len(waves.densities(self.encoding)) + 1) * 1.5**self.attempt)

    def vectors(self, right: Mps, left: Mps) -> tuple[MpsForm, MpsForm]:
        factors, momentum = self.sector.untwisting(), (self.momentum or 0) * self.sector.reduced
        # A unit vector on reduced words has the norm sqrt(L N) on the configurations.
        log_norm = math.log(self.encoding.length * self.encoding.model.n_sites) / 2 * self.sector.reduced
        right, left = (replace(own.gauged(factors), log_scale=-log_norm) for own in (right, left))
        return MpsForm(self.encoding, right, momentum), MpsForm(self.encoding, left.conjugate(), -momentum)


def builder(encoding: Encoding, momentum: int | None, tilt: np.ndarray | None = None) -> Callable[[int, int], Problem]:
    """(levels wanted, attempt) -> the problem."""
    if momentum is None:
        return lambda _, attempt: Problem(encoding, attempt, tilt)
    return lambda wanted, attempt: SectorProblem(encoding, momentum, wanted, attempt, tilt)


def _balances(model: Model) -> bool:
    """Whether the model has detailed balance for a reason that holds at any rates."""
    return isinstance(model, Segment) and (
        traits.pair_rates(model) is not None or len(traits.present_kinds(model)) == 2
    )


def _likeness(ring: Ring) -> float:
    """How alike the errors of left and right vectors are: most with nearly equal rates, or with a rare kind."""
    rates, counts = traits.pair_rates(ring) or {}, [count for count in kind_counts(ring) if count]
    pairs = [(rate, rates[b, a]) for (a, b), rate in rates.items()]
    evenness = max((min(pair) / max(pair) if max(pair) else 1.0 for pair in pairs), default=1.0)
    rarity = 1 - len(counts) * min(counts) / sum(counts)
    return 0.5 * evenness**2 + 0.5 * rarity**2 + rarity**6


def _mirrors(encoding: Encoding) -> bool:
    """With two kinds on a reduced ring, reversing the words transposes H."""
    return encoding.name == "reduced" and encoding.periodic and len(traits.present_kinds(encoding.model)) == 2
