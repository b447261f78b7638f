"""The slowest levels of an open chain with one stationary state, by two-sided sweeps."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._distributions import mean_field
from ..._distributions.mps_form import MpsForm
from ..._encodings import generators, waves
from ..._encodings.words import Encoding, encoding_for
from ..._model import traits
from ..._results.level import Level, in_order
from ..._results.state import State, distribution_of
from ..._runtime.budget import MemoryMeter
from ..._runtime.failures import ConvergenceError, OutOfMemory, OutOfTime
from ..._runtime.progress import progress_bar, report
from ..._tensors import mps, operator
from ..._tensors.blocks import Tensor
from ..._tensors.mps import Mps
from ..method import Job
from . import open_estimates, tuning
from .open_estimates import LevelSweep
from .shock import Shock
from .stationary import StationarySearch
from .sweep import Sweeper
from .two_sided import TwoSided

_ATTEMPTS = 3
_SHORT = 24  # sites, up to which a guard starts with a part in every mode; on long chains such noise sets sweeps off
_OSCILLATING_SIZE = 3  # from which molecules pass so regularly that a pair of complex levels may be the slowest
_ROUGH_SIZE = 24  # the most vectors of a label while the vectors are rough, since noise would fill any bond
_GROWTH_OF_MEMORY = 3.0  # in one sweep, whose bonds grow by up to half, with the left vectors


class Vectors(NamedTuple):
    """The right vectors divided by a gauge, and the left ones times it."""

    gauge: np.ndarray
    right: Mps
    left: Mps
    left_lost: float = 0.0  # see `TwoSided`


class OpenLevels:
    def __init__(self, job: Job) -> None:
        self.job, self.settings, self.memory = job, job.settings, MemoryMeter(job.settings.memory_limit)
        self.encoding, self.scale = encoding_for(job.model, job.settings.encoding), traits.rate_scale(job.model)
        self.n_decaying = traits.n_configurations(job.model) - 1
        self.wanted = min((job.k or 1) - (not job.decaying), self.n_decaying)
        self.least_count = min(self.wanted + len(waves.densities(self.encoding)), self.n_decaying)
        self.oscillates = max(job.model.sizes) >= _OSCILLATING_SIZE
        self.sweeps: list[LevelSweep] = []
        self.history: list[tuple[LevelSweep, np.ndarray]] = []  # of all attempts, with the errors
        self.best: tuple[int, Vectors, np.ndarray] | None = None  # its place in the history, and the pencil

    def run(self) -> list[Level]:
        try:
            if self.wanted:
                self._converge()
        except ConvergenceError as failure:
            found = self._results()
            kind = type(failure) if isinstance(failure, OutOfTime | OutOfMemory) else ConvergenceError
            reached = f"; the best so far is {found[0] if len(found) == 1 else found}" if found else ""
            raise kind(f"DMRG cannot reach tol={self.settings.tol:g}: {failure}{reached}", found or None) from None
        return self._results()

    def _count(self, attempt: int) -> int:
        """The vectors wanted and their guards. An even number might fill with complex pairs, and lose a real level."""
        count = self.least_count + attempt
        return min(count | 1 if self.oscillates or attempt else count, self.n_decaying)

    def _lacks_guards(self, sweeper: Sweeper[TwoSided, TwoSided]) -> bool:
        """Whether the conjugate of a level wanted has taken the last guard, so that a slower one might be missed."""
        return sweeper.update.pencil.shape[1] == sweeper.state.n_vectors < self.n_decaying

    def _converge(self) -> None:
        settings = self.settings
        stored = settings.checkpoint.read() if settings.checkpoint else None
        with progress_bar(settings, "DMRG", unit="sweep") as bar:
            for attempt in range(int(stored.get("attempt", 0)) if stored else 0, _ATTEMPTS):
                try:
                    return self._attempt(attempt, stored, bar)
                except (FloatingPointError, np.linalg.LinAlgError):
                    stored = None
        raise ConvergenceError(
            "the sweeps diverge, as they can if the level belongs to very rare configurations, "
            "or rates lie decades apart"
        )

    def _attempt(self, attempt: int, stored: dict[str, Any] | None, bar: Any) -> None:
        """Sweep until the tolerance is met. Raises FloatingPointError if the sweeps diverge or need more vectors."""
        settings, encoding = self.settings, self.encoding
        resumed = _restored(stored, encoding, self.least_count) if stored else None
        start = resumed or self._start(attempt)
        self.sweeps = [LevelSweep(**row) for row in stored.get("history", ())] if stored else []
        generator = generators.generator(encoding, float)
        parts = TwoSided(generator, start.gauge, start.left, self.wanted, self.scale, encoding.span > 2, settings.seed)
        sweeper = Sweeper(parts.operator, start.right, parts, parts, orthonormal=False)
        sweeper.deadline = settings.deadline
        sweeper.sweep(0.0, mps.UNLIMITED)
        while not self._is_done():
            crowded = self._lacks_guards(sweeper) and not open_estimates.is_rough(self.sweeps)
            if crowded or open_estimates.diverges(self.sweeps):
                raise FloatingPointError
            if cause := open_estimates.standstill(self.sweeps, settings):
                raise ConvergenceError(cause)
            self.memory.check(_GROWTH_OF_MEMORY * sweeper.n_bytes, "the next sweep")
            self._sweep(sweeper, attempt)
            sweep, errors = self.history[-1]
            worst = int(np.argmax(errors / self._allowed(sweep)))
            report(bar, errors[worst], self._allowed(sweep)[worst], sweep.values[worst], f"bond {sweep.bond}")
            bar.update()
            if settings.checkpoint and settings.checkpoint.due():
                vectors = {"gauge": parts.gauge, "right": sweeper.state.stored(), "left": parts.left.stored()}
                history = [row._asdict() for row in self.sweeps]
                settings.checkpoint.write(vectors | {"attempt": attempt, "history": history})

    def _sweep(self, sweeper: Sweeper[TwoSided, TwoSided], attempt: int) -> None:
        settings, parts = self.settings, sweeper.update
        first = open_estimates.first_cutoff(self.encoding)
        cutoff, parts.ridge, parts.depth = open_estimates.level_schedule(self.sweeps, attempt, first)
        cutoff, max_bond = max(cutoff, settings.cutoff or 0.0), settings.max_bond or mps.UNLIMITED
        room = (_ROUGH_SIZE + 4 * sweeper.state.n_vectors) * self.encoding.space.n_links
        room = room << attempt + len(self.sweeps) // 6 if open_estimates.is_rough(self.sweeps) else mps.UNLIMITED
        with np.errstate(all="ignore"):  # a run that blows up is told by its results
            done = sweeper.sweep(cutoff, min(max_bond, room))
        capped, bond = done.capped and max_bond <= room, sweeper.state.bond_dimension()
        sweep = open_estimates.level_sweep(np.array(parts.levels), cutoff, done, capped, bond)
        self.sweeps.append(sweep)
        errors = open_estimates.level_errors(self.sweeps, self.scale, self.encoding.length)
        errors += math.inf if self._lacks_guards(sweeper) else 0.0
        self.history.append((sweep, errors))
        if self.best is not None and np.isfinite(errors).all():  # a later sweep may show that an error was too small
            earlier, known = self.history[self.best[0]]
            np.maximum(known, np.abs(sweep.values - earlier.values) - errors, out=known)
        if self.best is None or self._excess(len(self.history) - 1) <= self._excess(self.best[0]):
            vectors = Vectors(parts.gauge.copy(), sweeper.state, parts.left, parts.left_lost)
            self.best = len(self.history) - 1, vectors, parts.pencil

    def _allowed(self, sweep: LevelSweep) -> np.ndarray:
        return np.array([max(self.settings.allowed_error(value), 1e-300) for value in sweep.values])

    def _excess(self, place: int) -> float:
        sweep, errors = self.history[place]
        return float(np.max(errors / self._allowed(sweep)))

    def _is_done(self) -> bool:
        return self.best is not None and self._excess(self.best[0]) <= 1

    def _start(self, attempt: int) -> Vectors:
        """Waves of density on the slow mode of a shock, or on the vectors of the warm start."""
        encoding, rng = self.encoding, np.random.default_rng([self.settings.seed, attempt])
        shock = Shock(encoding, self.settings.deadline)
        gauge, *bases = shock.slow_mode()
        smooth = waves.standing_waves(encoding, shock.bragg_wave() if self.oscillates else None)
        if not attempt and (warm := _warm_vectors(self.job.warm_start, encoding)):
            bases = [warm[0].gauged(1 / gauge), warm[1].gauged(gauge)]
            smooth = itertools.chain([np.ones((*gauge.shape, 1, 1))], smooth)
        count, noisy = self._count(attempt), attempt > 0 or encoding.length <= _SHORT
        chosen = list(itertools.islice(smooth, max(count - noisy, 1)))
        chosen += itertools.islice(waves.random_waves(encoding, rng), count - len(chosen))
        right, left = (waves.spanned(base, chosen, float) for base in bases)
        if min(right.n_vectors, left.n_vectors) < count:  # some waves vanish or repeat on so short a chain
            chosen = list(itertools.islice(waves.random_waves(encoding, rng), count))
            right = left = waves.spanned(mps.flat(encoding.space), chosen, float)
        return Vectors(gauge, right, left)

    def _results(self) -> list[Level]:
        found = [] if self.job.decaying else [self._stationary_level()]
        if self.best is not None:
            found += in_order(self._level(index, *self.best) for index in range(self.wanted))
        return found

    def _level(self, index: int, place: int, vectors: Vectors, pencil: np.ndarray) -> Level:
        sweep, errors = self.history[place]
        value, error = complex(sweep.values[index]), float(errors[index])
        history = tuple(
            {"value": complex(row.values[index]), "error": float(each[index]), "bond": row.bond, "cutoff": row.cutoff}
            for row, each in self.history[: place + 1]
        )
        level = Level(value, None, error, "dmrg", self.job.model, certain=math.isfinite(error), history=history)
        if not math.isfinite(error):
            return level
        values, bras, kets = scipy.linalg.eig(*pencil, left=True)
        nearest = int(np.argmin(np.abs(values - value)))
        ket, bra = kets[:, [nearest]], bras[:, [nearest]].conj()
        right, left = (
            side.combined(np.pad(mixing, ((0, side.n_vectors - len(mixing)), (0, 0))).astype(complex))
            for side, mixing in ((vectors.right, ket), (vectors.left, bra))
        )
        lacking = error / abs(value) + sweep.change + sweep.lost
        roughness = [tuning.VECTOR_MARGIN * math.sqrt(lacking + more) for more in (0.0, vectors.left_lost)]
        return self._with_vectors(level, right.gauged(vectors.gauge), left.gauged(1 / vectors.gauge), roughness)

    def _stationary_level(self) -> Level:
        level = Level(0j, None, 0.0, "dmrg", self.job.model)
        try:
            state = StationarySearch(self.job.model, None, replace(self.settings, checkpoint=None)).run()
        except ConvergenceError:
            return level
        right = distribution_of(state).as_mps().mps.as_type(complex)
        return self._with_vectors(level, right, mps.flat(self.encoding.space, complex), [state.errors["density"], 0.0])

    def _with_vectors(self, level: Level, right: Mps, left: Mps, errors: list[float]) -> Level:
        """The right vector gets the norm 1, and its product with the left one is 1."""
        right = replace(right, log_scale=right.log_scale - right.orthonormalised().log_scale)
        log_size, phase = _log_product(left, right)
        left = replace(left.combined(np.array([[1 / phase]])), log_scale=-log_size - right.log_scale)
        states = [
            State(MpsForm(self.encoding, vector), error, "dmrg", _is_eigenvector=True)
            for vector, error in zip((right, left), errors, strict=True)
        ]
        return replace(level, right_vector=states[0], left_vector=states[1])


def _log_product(left: Mps, right: Mps) -> tuple[float, complex]:
    """The logarithm of the size of the sum of left times right, without their scales, and its phase."""
    unit = operator.identity(right.space.length, right.space.n_letters, complex)
    product = complex(mps.sandwich(left.conjugate(), unit, right)[0, 0])
    return math.log(abs(product)), product / abs(product)


def _warm_vectors(level: Level | None, encoding: Encoding) -> list[Mps] | None:
    """The real parts of the level's right and left vectors, if it has them as matrix products."""
    if level is None or level.right_vector is None or level.left_vector is None:
        return None
    forms = [distribution_of(state) for state in (level.right_vector, level.left_vector)]
    if not all(isinstance(form, MpsForm) and type(form.model) is type(encoding.model) for form in forms):
        return None
    tensors = [form.as_mps().mps.tensors for form in forms]
    return [Mps(encoding.space, [Tensor(layout, data.real.copy()) for layout, data in each]) for each in tensors]


def _restored(stored: dict[str, Any], encoding: Encoding, count: int) -> Vectors | None:
    """The first release kept both sides in the gauge of the mean field, with the stationary vectors in front."""
    if "solves" not in stored:
        right, left = (Mps.restored(encoding.space, stored[side]) for side in ("right", "left"))
        return Vectors(stored["gauge"], right, left)
    sides = [Mps.restored(encoding.space, side) for side in stored["solves"][0][1]["states"]]
    if len(sides) < 2 or min(side.n_vectors for side in sides) <= count:
        return None
    right, left = (side.combined(np.eye(side.n_vectors)[:, 1 : count + 1]) for side in sides)
    return Vectors(mean_field.root_weights(encoding), right, left)
