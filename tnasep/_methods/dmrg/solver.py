"""DMRG's answer to each task."""

from __future__ import annotations

from dataclasses import replace

from ..._encodings.words import encoding_for
from ..._model import traits
from ..._model.geometry import Segment
from ..._results.level import Level
from ..._results.state import State
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar
from ..._runtime.threads import single_threaded
from ..method import Job
from .problems import builder
from .relaxation import Relaxation
from .schedule import Stuck
from .search import Search, detailed
from .solve import Solve

_MOST_LEVELS = 64


def levels(job: Job) -> list[Level]:
    model, k, momentum, decaying, settings = job.model, job.k, job.momentum, job.decaying, job.settings
    if k is None or k > _MOST_LEVELS:
        raise ValueError(f"DMRG finds the slowest few levels: pass k of at most {_MOST_LEVELS}, or use method='exact'")
    with single_threaded():
        return Search(model, k, momentum, decaying, settings).run()


def stationary(job: Job) -> State:
    model, initial, settings = job.model, job.initial, job.settings
    with single_threaded():
        return Relaxation(model, initial, settings).run()


def scgf(job: Job) -> Level:
    """Minus the lowest level of the tilted generator. It is real, and has momentum 0."""
    model, tilt, settings = job.model, job.tilt, job.settings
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
