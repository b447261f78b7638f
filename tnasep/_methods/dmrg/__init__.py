"""DMRG for generators: levels, stationary states and the generating function of the current."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._encodings.distribution import Distribution
from ..._encodings.words import encoding_for
from ..._model import traits
from ..._model.geometry import Model, Segment
from ..._results.errors import ConvergenceError
from ..._results.level import Level
from ..._results.progress import progress_bar
from ..._results.settings import Settings
from ..._results.state import State
from ..._tensors.blas import single_threaded
from .problems import builder
from .relaxation import Relaxation
from .schedule import Stuck
from .search import Search, detailed
from .solve import Solve

_MOST_LEVELS = 64


def levels(model: Model, k: int | None, momentum: int | None, decaying: bool, settings: Settings) -> list[Level]:
    if k is None or k > _MOST_LEVELS:
        raise ValueError(f"DMRG finds the slowest few levels: pass k of at most {_MOST_LEVELS}, or use method='exact'")
    with single_threaded():
        return Search(model, k, momentum, decaying, settings).run()


def stationary(model: Model, initial: Distribution | None, settings: Settings) -> State:
    with single_threaded():
        return Relaxation(model, initial, settings).run()


def scgf(model: Model, tilt: np.ndarray, settings: Settings) -> Level:
    """Minus the lowest level of the tilted generator. It is real, and has momentum 0."""
    encoding, momentum = encoding_for(model, settings.encoding), 0 if traits.has_momentum(model) else None
    if isinstance(model, Segment) or not tilt.any() or not encoding.moves:
        return Level(0.0, momentum, 0.0, "dmrg", model)  # displacements are bounded, or not counted
    checkpoint = settings.checkpoint

    def result() -> Level | None:
        if not len(solve.values):
            return None
        level = detailed(Level(-solve.values[0].real, momentum, solve.errors[0], "dmrg", model), solve, 0, False)
        return replace(level, history=tuple(entry | {"value": -entry["value"].real} for entry in level.history))

    with single_threaded(), progress_bar(settings, "DMRG", unit="sweep") as bar:
        stored = checkpoint.read() if checkpoint else None
        solve = Solve(builder(encoding, momentum, tilt), 1, settings, stored)
        try:
            while not (len(solve.values) and solve.errors[0] <= settings.allowed_error(solve.values[0])):
                solve.advance()
                bar.update()
                if checkpoint and checkpoint.due():
                    checkpoint.write(solve.stored())
        except Stuck as stuck:
            raise ConvergenceError(f"DMRG cannot reach tol={settings.tol:g}: {stuck}", result()) from None
        level = result()
    assert level is not None
    return level
