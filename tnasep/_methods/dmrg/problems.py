"""An eigenvalue problem as DMRG sees it: operators on words, trial vectors, and the way back to the lattice."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._encodings import generators, mean_field, waves
from ..._encodings.chain import Chain
from ..._encodings.waves import Sector, Wave
from ..._encodings.words import Encoding, Placed
from ..._model import sectors, traits
from ..._model.geometry import Model, Ring, Segment
from ..._model.moves import Move
from ..._tensors import mps
from ..._tensors.mps import Mps
from ..._tensors.operator import Operator

_MOST_AVOIDED = 80


class Problem:
    """The slowest levels of a model without momentum, or the lowest level of a tilted generator.

    `left` says how the vectors of the adjoint follow from those of `operator`: they are the "same", the
    "mirror" image, or need a solve of their "own". `attempt` counts the restarts with more caution.
    """

    momentum: int | None = None
    shift: tuple[Operator, complex] | None = None
    attempt = 0
    offset = 0.0  # `driver` plus this is `operator` on the levels wanted

    def __init__(self, encoding: Encoding, tilt: np.ndarray | None = None) -> None:
        model = encoding.model
        self._begin(encoding, float, traits.n_configurations(model))
        self.gauge = None if traits.has_momentum(model) else mean_field.root_weights(encoding)
        self.symmetrised = tilt is None and _balances(model)
        weight = self._balancing if self.symmetrised else lambda move: move.weight(tilt)
        self.operator = generators.generator(encoding, float, weight)
        if self.gauge is not None:
            self.base = self.base.gauged(self.gauge).compressed(1e-14)
            self.operator = self.operator if self.symmetrised else self.operator.similar(self.gauge)
        self.driver = self.operator
        self.left = "same" if self.symmetrised else "mirror" if _mirrors(encoding) else "own"
        if tilt is not None:
            self.scale *= max((max(move.weight(tilt).real, 1.0) for move in encoding.moves), default=1.0)

    def _begin(self, encoding: Encoding, dtype: type, dimension: int) -> None:
        self.encoding, self.dtype, self.dimension = encoding, dtype, dimension
        self.scale, self.base = traits.rate_scale(encoding.model), mps.flat(encoding.space)
        self.avoided: list[Mps] = []
        self.leading: list[Wave] = []

    def _balancing(self, move: Move) -> np.ndarray:
        """With detailed balance, H is similar to the symmetric matrix with the mean of each rate and its reverse."""
        reverse = next((other.rates for other in self.encoding.moves if other.before == move.after), 0.0)
        return np.sqrt(reverse / np.where(move.rates > 0, move.rates, np.inf))

    def _waves(self) -> Iterator[Wave]:
        yield np.ones((self.encoding.length, self.encoding.space.n_letters, 1, 1))
        yield from waves.standing_waves(self.encoding)

    def block_size(self, wanted: int) -> int:
        """Enough vectors for the levels wanted, for those that may lie close, and one to show what lies beyond."""
        modes = len(waves.densities(self.encoding)) * (1 + self.encoding.periodic)
        return int((wanted + modes) * 1.5**self.attempt)

    def trials(self, count: int, seed: int) -> Mps:
        """Up to `count` orthonormal vectors. Any beyond the waves has a part in every mode, so that none is hidden."""
        rough = waves.random_waves(self.encoding, np.random.default_rng(seed))
        chosen = list(itertools.islice(self._waves(), max(count - 1, len(self.leading), 1)))
        for _ in range(4):  # some may vanish or repeat others
            chosen += itertools.islice(rough, max(count - len(chosen), 0))
            spanned = waves.spanned(self.base, chosen, self.dtype)
            if spanned.n_vectors >= count:
                break
            chosen += itertools.islice(rough, count - spanned.n_vectors)
        return spanned

    def vectors(self, right: Mps, left: Mps) -> tuple[Chain, Chain] | None:
        """Single vectors of the operator and its adjoint, with <left|right> = 1, as weights of configurations."""
        if self.symmetrised or (isinstance(self.encoding, Placed) and self.encoding.periodic):
            return None
        if self.gauge is not None:
            right, left = right.gauged(self.gauge), left.gauged(1 / self.gauge)
        right, shift = right.compressed(), 0.0
        if self.momentum is None and traits.has_momentum(self.encoding.model):
            shift = self._log_copies()
        left = replace(left.conjugate(), log_scale=left.log_scale + right.log_scale - shift)
        return Chain(self.encoding, replace(right, log_scale=-shift)), Chain(self.encoding, left)

    def _log_copies(self) -> float:
        """A unit vector on reduced words has this log norm on the configurations of a ring."""
        return math.log(self.encoding.length * self.encoding.model.n_sites) / 2 * (self.encoding.name == "reduced")


class SectorProblem(Problem):
    """The slowest levels of one momentum of a ring.

    The words have levels of other momenta, or spurious ones, and those may be slower. Where they are few,
    simple waves that resemble them are lifted. That leaves the sector exactly as it is, since the waves have
    another eigenvalue of the shift. Otherwise the shift itself is a penalty, which is much dearer.
    """

    def __init__(self, encoding: Encoding, momentum: int, wanted: int, attempt: int) -> None:
        ring = encoding.model
        assert isinstance(ring, Ring)
        self._begin(encoding, complex, traits.sector_size(ring, momentum))
        self.momentum, self.attempt, self.sector = momentum, attempt, Sector(encoding, momentum)
        sector, length = self.sector, encoding.length
        self.operator = self.driver = generators.generator(encoding, complex, sector.weight if sector.reduced else None)
        shift = generators.shift(encoding, complex)
        self.shift = shift, sector.eigenvalue
        self.left = "mirror" if _mirrors(encoding) else "own"
        if (rates := traits.pair_rates(ring)) and all(rate == rates[b, a] for (a, b), rate in rates.items()):
            self.left = "same"
        quantum, least = sectors.sound_quantum(ring), sector.branches[0].estimate
        self.leading, sound = sector.slowest(), abs(sector.quanta) * quantum if least else 2 * quantum
        # The estimate is less sure of the strain than of the sound.
        limit = (2.2 * max(least - sound, 0) + 1.1 * sound + 0.6 * quantum) * (1 + attempt / 2)
        limit += 2 * quantum * (wanted > len(self.leading) + (least == 0))
        simple = sector.reduced and attempt < 2 and wanted <= 3 * len(self.leading) + 2
        if simple and len(spurious := list(itertools.islice(sector.spurious(limit), _MOST_AVOIDED))) < _MOST_AVOIDED:
            self.avoided = [waves.spanned(self.base, [wave], complex) for wave in spurious]
        elif length > 1:
            # Lift the nearest other sectors above the levels wanted, which lie near this estimate.
            level = (least + math.sqrt(wanted) * quantum) * max(1.5, math.sqrt(ring.n_tokens) / 3)
            penalty = self.scale * 3 ** max(attempt - 2, 0) * min(level, 2 + wanted / 4) / (1 - math.cos(2 * math.pi / length))
            self.driver = self.operator.plus(shift, -penalty / sector.eigenvalue)
            self.driver = self.driver.plus(shift.adjoint(), -penalty * sector.eigenvalue)
            self.offset = 2 * penalty

    def _waves(self) -> Iterator[Wave]:
        yield from self.leading
        yield from self.sector.pairs()

    def block_size(self, wanted: int) -> int:
        leading = len(self.leading)
        if self.driver is self.operator and wanted <= leading:
            return max(leading, wanted + 1) + 2 * self.attempt
        return int((max(wanted, leading) + len(waves.densities(self.encoding)) + 1) * 1.5**self.attempt)

    def vectors(self, right: Mps, left: Mps) -> tuple[Chain, Chain]:
        factors, momentum = self.sector.untwisting(), (self.momentum or 0) * self.sector.reduced
        right, left = (replace(own.gauged(factors), log_scale=-self._log_copies()) for own in (right, left))
        return Chain(self.encoding, right, momentum), Chain(self.encoding, left.conjugate(), -momentum)


def _balances(model: Model) -> bool:
    """Whether the model has detailed balance for a reason that holds at any rates."""
    return isinstance(model, Segment) and (traits.pair_rates(model) is not None or len(traits.present_kinds(model)) == 2)


def _mirrors(encoding: Encoding) -> bool:
    """With two kinds on a reduced ring, reversing the words transposes H."""
    return encoding.name == "reduced" and encoding.periodic and len(traits.present_kinds(encoding.model)) == 2
