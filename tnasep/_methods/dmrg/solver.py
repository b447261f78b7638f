"""DMRG's answer to each task."""

from __future__ import annotations

from ..._encodings.words import encoding_for
from ..._model import traits
from ..._model.geometry import Segment
from ..._results.level import Level
from ..._results.state import State
from ..._runtime.threads import single_threaded
from ..method import Job
from .relaxation import Relaxation
from .search import LevelSearch
from .tilted import LowestTilted


def levels(job: Job) -> list[Level]:
    with single_threaded():
        return LevelSearch(job).run()


def stationary(job: Job) -> State:
    model, initial, settings = job.model, job.initial, job.settings
    with single_threaded():
        return Relaxation(model, initial, settings).run()


def scgf(job: Job) -> Level:
    model, encoding = job.model, encoding_for(job.model, job.settings.encoding)
    bounded = isinstance(model, Segment) and traits.only_swaps(model)  # and so are the displacements
    if bounded or not job.tilt.any() or not encoding.moves:
        return Level(0.0, 0 if traits.has_momentum(model) else None, 0.0, "dmrg", model)
    with single_threaded():
        return LowestTilted(job, encoding).run()
