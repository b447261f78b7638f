"""The gap from the decay of a wave.

A mixture of density waves is evolved, and its overlaps with the waves are sampled at even intervals. They
are sums of exponentials, whose rates a matrix pencil finds. The slowest that has a real share is the level.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from ..._encodings import waves
from ..._encodings.waves import Sector
from ..._encodings.words import Encoding, encoding_for_levels
from ..._model import sectors, traits
from ..._model.geometry import Model, Ring
from ..._results.level import Level, in_order
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from ..._tensors import mps, operator
from .gates import Splitting
from .lanes import Lanes, OutOfMemory, first_guess

_LEAST_SHARE = 1e-3  # the splitting leaks into other sectors, and the pencil invents modes, both with far less
_ROUNDS = 24


class _Decay:
    def __init__(self, encoding: Encoding, momentum: int | None, settings: Settings) -> None:
        self.encoding, self.momentum, self.settings = encoding, momentum, settings
        self.scale, rng = traits.rate_scale(encoding.model), np.random.default_rng(settings.seed)
        base, modes = mps.flat(encoding.space), len(waves.densities(encoding))
        plain, weight = np.ones((encoding.length, encoding.space.n_letters, 1, 1)), None
        if momentum is None:
            rough = itertools.islice(waves.random_waves(encoding, rng), 2)
            listed = [plain, *itertools.islice(waves.standing_waves(encoding), 4 * modes), *rough]
        else:
            sector = Sector(encoding, momentum)
            weight = sector.weight
            listed = [*sector.slowest(), *itertools.islice(sector.pairs(), modes**2)]
        self.probes, self.splitting = waves.spanned(base, listed, complex), Splitting(encoding, complex, weight)
        self.unit = operator.identity(encoding.length, encoding.space.n_letters, complex)
        mixture = np.exp(2j * np.pi * rng.random(self.probes.n_vectors))
        if not momentum:  # a wave of sum 0 has no part in the stationary state
            sums = mps.sandwich(waves.spanned(base, [plain], complex), self.unit, self.probes)[0]
            mixture -= sums.conj() * (sums @ mixture) / (sums @ sums.conj())
        self.level: Level | None = None
        self.start = self.probes.combined(mixture[:, None])
        dt, cutoff = first_guess(self.scale, max(settings.tol, 1e-5), settings)
        self._begin(dt, min(cutoff, 1e-14) if settings.cutoff is None else cutoff)  # the pencil needs clean signals
        self.samples = 24

    def _begin(self, dt: float, cutoff: float) -> None:
        self.lanes = Lanes(self.splitting, self.start, dt, cutoff, self.settings, stochastic=False)
        stride = dt * self.lanes.lanes[0].pace
        self.interval = stride * max(1, int(0.7 / (self.scale * stride)))
        self.signals: list[np.ndarray] = []

    def refine(self) -> None:
        """Evolve on, or begin again with finer settings, whichever the last error asks for."""
        lanes = self.lanes
        while len(self.signals) < self.samples:
            if self.signals:
                lanes.advance(self.interval)
            own = (
                mps.sandwich(self.probes, self.unit, lane.mps)[:, 0] * math.exp(lane.mps.log_scale)
                for lane in lanes.lanes
            )
            self.signals.append(np.array(list(own)))
        signals, n = np.array(self.signals), self.samples
        found = self._rates(signals[:, 0], n // 4)
        if not len(found):
            self.samples = int(1.5 * n)
            return
        slowest = found[found.real.argmin()]

        def nearest(rates: np.ndarray) -> complex:
            return rates[np.abs(rates - slowest).argmin()] if len(rates) else complex(math.inf)

        values = [nearest(self._rates(signals[:, i], n // 4)) for i in range(len(lanes.lanes))]
        earlier = self._rates(signals[: 3 * n // 4, 0], n // 6)
        window = 2 * max(abs(nearest(earlier) - slowest), slowest.real - earlier.real.min(initial=math.inf))
        with np.errstate(invalid="ignore"):
            errors = lanes.errors(values)
        value = complex(sum(weight * own for weight, own in zip(lanes.weights(), values, strict=False)))
        error = errors.total + window + 1e-10 * self.scale
        if not math.isfinite(error) or slowest.real * self.interval * n < 2:
            self.samples = int(1.5 * n)  # the wave has hardly decayed, so a slower part may hide under it
            return
        self.level, allowed = (
            Level(value, self.momentum, error, "tebd", self.encoding.model),
            self.settings.allowed_error(value),
        )
        if error <= allowed:
            return
        if window > errors.total and slowest.real * self.interval * n < 16:
            self.samples = int(1.5 * n)
        elif finer := lanes.tightened(errors._replace(truncation=errors.truncation + window), allowed):
            span = n * self.interval
            self._begin(*finer)
            self.samples = math.ceil(span / self.interval)

    def _rates(self, signals: np.ndarray, skipped: int) -> np.ndarray:
        """The decay rates in signals (time, probe), from the samples after the first few."""
        late = signals[skipped:]
        depth = max(len(late) // 3, 1)
        hankel = np.hstack([late[i : len(late) - depth + 1 + i] for i in range(depth)])
        basis, singular, _ = np.linalg.svd(hankel, full_matrices=False)
        noise = max(1e-12, math.sqrt(self.lanes.cutoff))
        basis = basis[:, : min(int(np.sum(singular > noise * singular[0])), len(basis) - 2)]
        factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0])
        factors = factors[np.abs(factors) > 1e-3]
        powers = factors ** (np.arange(len(late))[:, None] - (len(late) - 1) * (np.abs(factors) > 1))
        shares = np.linalg.norm(np.linalg.lstsq(powers, late)[0], axis=1) * np.abs(powers[0])
        rates = -np.log(factors) / self.interval
        return rates[(shares > _LEAST_SHARE * np.linalg.norm(late[0])) & (rates.real > 1e-6 * self.scale)]


def slowest_level(model: Model, momentum: int | None, settings: Settings) -> list[Level]:
    encoding, momenta = encoding_for_levels(model, settings.encoding), [momentum]
    both_signs = momentum is None and traits.has_momentum(model)
    if isinstance(model, Ring) and traits.has_momentum(model):
        momenta = [*sectors.contenders(model)] if both_signs else momenta
        momenta = [m for m in momenta if m is not None and traits.sector_size(model, m) > traits.sector_zeros(model, m)]
    decays = [_Decay(encoding, m, settings) for m in momenta if encoding.moves]

    def best() -> list[Level]:
        levels = [
            replace(decay.level, sectors=tuple(sorted(m for m in momenta if m is not None)) or None)
            for decay in decays
            if decay.level
        ]
        if both_signs or momentum is None or 2 * momentum % model.n_sites == 0:
            levels += [
                replace(
                    level, value=level.value.conjugate(), momentum=level.momentum and model.n_sites - level.momentum
                )
                for level in levels
            ]
        return in_order(levels)[:1]

    with progress_bar(settings, "TEBD", unit="round") as bar:
        for _ in range(_ROUNDS):
            bound = min(
                (decay.level.value.real + 3 * decay.level.error for decay in decays if decay.level), default=0.0
            )
            unsure = [
                decay
                for decay in decays
                if not decay.level
                or (
                    decay.level.value.real - 3 * decay.level.error <= bound
                    and decay.level.error > settings.allowed_error(decay.level.value)
                )
            ]
            if not unsure:
                return best()
            try:
                for decay in unsure:
                    if decay.samples > 3000:
                        raise FloatingPointError("the wave does not settle into a few exponentials")
                    decay.refine()
            except (OutOfMemory, FloatingPointError) as error:
                raise ConvergenceError(f"TEBD cannot reach tol={settings.tol:g}: {error}", best()) from None
            bar.update()
    raise ConvergenceError(f"TEBD cannot reach tol={settings.tol:g} on the gap; method='dmrg' is more precise", best())
