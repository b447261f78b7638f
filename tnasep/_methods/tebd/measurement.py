"""The state that copies hold, and their differences in densities, correlations and currents.

Errors here are arrays (chance, current). The first bounds densities and correlations, and the second is in units of
the largest rate, so neither depends on the unit of time.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._distributions import observables
from ..._distributions.mps_form import MpsForm
from ..._encodings.words import Encoding
from ..._model import traits
from ..._model.geometry import Model, n_positions
from ..._runtime.settings import Settings
from ..._tensors import assembly, probabilities
from ..._tensors.mps import Mps
from .copies import Errors, Richardson
from .limits import Limits
from .tuning import rounding

_MOST_CORRELATED = 400
"""Positions among which all correlations are compared. With more, the cost would grow as the square of the length."""

_SURE = 1e-13
"""A density this near to 0 or 1 fixes the correlations of its site."""


class Gauge:
    """Turns vectors into flat arrays of observables that can be compared: first the currents, then the chances."""

    def __init__(self, encoding: Encoding, limits: Limits) -> None:
        self.encoding, self.limits, self.model = encoding, limits, encoding.model
        self._n_currents = self.model.n_classes * observables.n_bonds(self.model)
        self._sampled = False

    def read(self, vectors: Sequence[Mps]) -> list[np.ndarray]:
        """Arrays that can be compared with each other, but not with those of another call."""
        self.limits.check_state(self.encoding.length, sum(vector.n_bytes for vector in vectors))
        chains, local = [], []
        for vector in vectors:
            self.limits.check_sweep(self.encoding.length)
            chains.append(chain := MpsForm.normalised(self.encoding, vector))
            currents = observables.bond_currents(self.model, chain.move_chances()) / traits.rate_scale(self.model)
            local.append((currents.ravel(), chain.density()))
        positions = self._telling_positions(np.array([density for _, density in local]))
        readings = []
        for chain, (currents, density) in zip(chains, local, strict=True):
            parts = [currents, density.ravel()]
            for a, b in itertools.combinations_with_replacement(range(1, self.model.n_classes + 1), 2):
                self.limits.check_sweep(self.encoding.length)
                whole = chain.unplaced and not self._sampled
                parts.append((chain.correlation(a, b) if whole else chain.correlation_among(a, b, positions)).ravel())
            readings.append(np.concatenate(parts))
        return readings

    def _telling_positions(self, densities: np.ndarray) -> np.ndarray:
        """All that are uncertain, or else those where the vectors differ most, and some runs of neighbours."""
        doubt = np.abs(densities if 0 in self.model.sizes else densities * (1 - densities))
        unsure = np.flatnonzero(doubt.max(axis=(0, 1)) > _SURE)
        self._sampled = len(unsure) > _MOST_CORRELATED
        if not self._sampled:
            return unsure
        worst = np.argsort(-np.ptp(densities, axis=0).max(axis=0))[: _MOST_CORRELATED // 8]
        near = np.clip(worst[:, None] + np.arange(-2, 2), 0, n_positions(self.model) - 1)
        runs = [part[: _MOST_CORRELATED // 16] for part in np.array_split(unsure, 7)] + [
            unsure[-_MOST_CORRELATED // 16 :]
        ]
        return np.unique(np.concatenate([near.ravel(), *runs]))

    def size(self, difference: np.ndarray) -> np.ndarray:
        """(chance, current) for a difference of the last readings."""
        currents, chances = np.split(np.abs(difference), [self._n_currents])
        current, chance = currents.max(initial=0.0), chances.max()
        if self._sampled:  # a far pair errs by its two densities, and a near one as a current does
            chance = max(2 * chance, current)
        return np.array([chance, max(current, chance / 4)])


class Measured(NamedTuple):
    chain: MpsForm
    errors: Errors  # without the rounding

    def entry(self, copies: Richardson) -> dict[str, float]:
        """For the history."""
        parts = {name: float(np.max(part)) for name, part in self.errors._asdict().items()}
        return {"dt": copies.dt, "cutoff": copies.cutoff, "bond": self.chain.bond_dimension(), **parts}


def measured(copies: Richardson, gauge: Gauge, remembered: float) -> Measured:
    """The extrapolated distribution and its errors. The cuts of the `remembered` share of all steps may add up."""
    vectors = [copy.mps for copy in copies.copies]
    result = vectors[0]
    if vectors[0] is vectors[1]:  # no time has passed
        return Measured(MpsForm.normalised(gauge.encoding, result), Errors(np.zeros(2), np.zeros(2)))
    if not copies.fixed:
        gauge.limits.check_state(gauge.encoding.length, 4 * result.n_bytes)
        result = _extrapolated(copies, gauge)
    *readings, own = gauge.read([*vectors, result])
    errors = copies.errors(readings, gauge.size, remembered)
    slip = gauge.size(own - copies.extrapolated(readings))
    return Measured(MpsForm.normalised(gauge.encoding, result), errors._replace(truncation=errors.truncation + slip))


def _extrapolated(copies: Richardson, gauge: Gauge) -> Mps:
    fine, coarse = (MpsForm.normalised(gauge.encoding, copy.mps).mps for copy in copies.copies[:2])
    total = assembly.added([(4 / 3, fine), (-1 / 3, coarse)])
    limits = copies.cutoff, copies.copies[0].max_bond, gauge.limits.check_time
    return probabilities.truncate(total, *limits)[0]


def by_kind(encoding: Encoding, errors: np.ndarray) -> dict[str, float]:
    """The `errors` of a state, each in its own unit and with the rounding."""
    chance, current = errors + rounding(encoding.length)
    return {"density": chance, "correlation": chance, "current": current * traits.rate_scale(encoding.model)}


def in_tol_terms(model: Model, settings: Settings, errors: np.ndarray | float) -> float:
    """The one number to hold against `tol`."""
    return float(np.max(errors * np.array([1, traits.rate_scale(model) / settings.current_unit])))
