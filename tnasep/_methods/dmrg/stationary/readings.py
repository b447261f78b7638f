"""The observables of a distribution, in a form in which sweeps can be compared whatever the unit of time."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ...._distributions import observables
from ...._distributions.mps_form import MpsForm
from ...._model import traits
from ...._model.geometry import Model, OpenChain
from ...._model.moves import moves
from ...._runtime.budget import Deadline

_RUNS, _RUN_LENGTH = 16, 24  # of the positions whose correlations are compared, since all cost the length squared


class Reading(NamedTuple):
    chances: np.ndarray  # densities and correlations
    currents: np.ndarray  # (class, bond)
    speed: float  # the current that counts like a density of 1
    leak: float  # how far the currents are from being equal on all bonds where they must be, in that unit

    @property
    def mean_current(self) -> float | None:
        return float(self.currents.mean(axis=1).sum()) if self.currents.size else None

    def distance(self, other: Reading) -> float:
        currents = np.abs(self.currents - other.currents).max(initial=0.0) / self.speed
        return float(max(np.abs(self.chances - other.chances).max(), currents))

    def over_all_shifts(self, n_classes: int) -> Reading:
        """That of the mean of the distribution over the shifts of its ring. It needs all positions to be compared."""
        n = self.currents.shape[1]
        if n > _RUNS * _RUN_LENGTH:
            return self
        density, correlations = np.split(self.chances, [n_classes * n])
        x, y = np.ogrid[:n, :n]
        by_distance = correlations.reshape(-1, n, n)[:, x, (x + y) % n].mean(axis=1)
        means = [density.reshape(-1, n).mean(axis=1).repeat(n), by_distance[:, (y - x) % n].ravel()]
        return self._replace(chances=np.concatenate(means), currents=self.currents.mean(axis=1)[:, None].repeat(n, 1))

    def by_kind(self, error: float) -> dict[str, float]:
        return {"density": error, "correlation": error, "current": error * self.speed}


def read(form: MpsForm, deadline: Deadline, keeps_flows: bool) -> Reading:
    """Unless truncation `keeps_flows`, the current through the fastest site errs by its rate times a chance."""
    model, density, move_chances = form.model, form.density(), form.move_chances()
    parts, positions = [density.ravel()], _compared_positions(density.shape[1])
    for a, b in itertools.combinations_with_replacement(range(1, model.n_classes + 1), 2):
        deadline.check()
        parts.append((form.correlation(a, b) if form.unplaced else form.correlation_among(a, b, positions)).ravel())
    currents = observables.bond_currents(model, move_chances)
    speed = _speed(model, density, move_chances) if keeps_flows else traits.rate_scale(model)
    leak = float(np.ptp(currents, axis=1).max()) / speed if currents.size and traits.only_swaps(model) else 0.0
    return Reading(np.concatenate(parts), currents, speed, leak if isinstance(model, OpenChain) else leak / 2)


def _compared_positions(n: int) -> np.ndarray:
    if n <= _RUNS * _RUN_LENGTH:
        return np.arange(n)
    return np.add.outer(np.linspace(0, n - _RUN_LENGTH, _RUNS).astype(int), np.arange(_RUN_LENGTH)).ravel()


def _speed(model: Model, density: np.ndarray, move_chances: np.ndarray) -> float:
    """The largest flow over the largest variance of an occupation. For independent sites that is the rate of a hop."""
    scale, filled = traits.rate_scale(model), density.sum(axis=0)
    flows = (np.abs(move.rates * chances).max() for move, chances in zip(moves(model), move_chances, strict=True))
    flow, variance = max(flows, default=0.0), (filled * (1 - filled)).max()
    return float(max(flow / variance, traits.slowest_rate(model))) if 0 < flow < scale * variance else scale
