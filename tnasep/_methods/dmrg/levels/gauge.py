"""A gauge for a ring with rates by site, fitted to its stationary state.

The mean field puts a sharp shock behind a slow bond, where the true one wanders. In its gauge the norm of a right
vector is ruled by rare shifts of the shock, and the condition number grows exponentially with the length.
"""

from __future__ import annotations

import numpy as np

from ...._distributions.mps_form import MpsForm
from ...._encodings.words import Encoding
from ...._model import traits
from ...._runtime.settings import Settings
from ...iteration import Diverged
from .. import tuning
from ..sweep import schedule
from .problems import PlainProblem
from .side import Side


def fitted_gauge(encoding: Encoding, settings: Settings) -> np.ndarray | None:
    """From rough sweeps of the stationary state, each in the gauge of the last. None keeps the mean field's."""
    if not encoding.periodic or traits.n_configurations(encoding.model) < tuning.FITTED_GAUGE_FROM:
        return None
    problem = PlainProblem(encoding, 0, None)
    mean_field, state = problem.gauge, problem.base
    try:
        for _ in range(tuning.GAUGE_SWEEPS):
            side = Side(
                problem, False, state.orthonormal_vectors(0.0), tuning.GAUGE_CUTOFF / encoding.length, settings.seed
            )
            schedule.sweep_all([side.sweeper], [side.cutoff], settings, 0.0)
            weights, last = side.state.gauged(problem.gauge), problem.gauge
            gauge = _root_weights(encoding, MpsForm.normalised(encoding, weights).letter_chances(), mean_field)
            if np.abs(gauge**2 - last**2).max() < tuning.RARE_LETTER / 2:
                break
            problem, state = PlainProblem(encoding, 0, None, gauge), weights.gauged(1 / gauge)
    except (Diverged, FloatingPointError):
        return None
    return gauge


def _root_weights(encoding: Encoding, chances: np.ndarray, mean_field: np.ndarray) -> np.ndarray:
    """The root of each letter's chance given its link. Of rare letters, rough sweeps know less than the mean field."""
    space, chances = encoding.space, np.maximum(chances, 1e-300)
    links = np.zeros((space.length, space.n_links))
    np.add.at(links.T, space.needs, chances.T)
    weights = chances / links[:, space.needs]
    return np.sqrt(np.where(weights > tuning.RARE_LETTER, weights, np.minimum(mean_field**2, tuning.RARE_LETTER)))
