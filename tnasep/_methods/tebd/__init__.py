"""Time-evolving block decimation: runs, and a second road to stationary states and gaps."""

from __future__ import annotations

import numpy as np

from ..._encodings.distribution import Distribution
from ..._model.geometry import Model
from ..._results.level import Level
from ..._results.settings import Settings
from ..._results.state import State
from ..._tensors.blas import single_threaded
from . import decay, evolution


def evolve(model: Model, initial: Distribution, times: np.ndarray, settings: Settings) -> list[State]:
    with single_threaded():
        return evolution.evolve(model, initial, times, settings)


def stationary(model: Model, initial: Distribution | None, settings: Settings) -> State:
    with single_threaded():
        return evolution.stationary(model, initial, settings)


def levels(model: Model, k: int | None, momentum: int | None, decaying: bool, settings: Settings) -> list[Level]:
    """The gap; the front asks for nothing else."""
    with single_threaded():
        return decay.slowest_level(model, momentum, settings)
