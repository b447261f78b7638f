"""The slowest levels of an open chain of plain swaps, by one two-sided run from the slow mode of a shock."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from functools import partial

from ..._encodings import waves
from ..._encodings.words import encoding_for
from ..._results.level import Level
from ..._results.state import distribution_of
from ..._runtime.failures import ConvergenceError
from ..._tensors import mps
from ..method import Job
from .region import Region
from .shock import Shock
from .stationary.search import StationarySearch
from .two_sided import checkpoints, results, starts
from .two_sided.race import Race
from .two_sided.run import ATTEMPTS, Run, Vectors

_OSCILLATING_SIZE = 3  # from which molecules pass so regularly that a pair of complex levels may be the slowest


def levels(job: Job) -> list[Level]:
    region = Region(encoding_for(job.model, job.settings.encoding))
    wanted = min((job.k or 1) - (not job.decaying), region.size - 1)

    def finish(found: list[Level]) -> list[Level]:
        zero = [] if job.decaying else [stationary_level(job, region)]
        return zero + [replace(level, certain=math.isfinite(level.error)) for level in found]

    race = Race(job, wanted, finish)
    with race.running():
        if wanted:
            race.complete = True
            run = Run(region, job.settings, wanted, partial(_start, job, region, wanted), ATTEMPTS, from_shock=True)
            stored = checkpoints.of_whole_model(race.stored, region)
            if stored and stored[0].right.n_vectors > min(wanted, region.size - 2):  # it has a guard
                run.resume(*stored)
            race.enter(run)
            race.refine()
    return race.result(True)


def _start(job: Job, region: Region, wanted: int, attempt: int) -> Vectors:
    """Waves of density on the slow mode of a shock, or on the vectors of the warm start."""
    encoding, oscillates = region.encoding, max(job.model.sizes) >= _OSCILLATING_SIZE
    count = wanted + len(waves.densities(encoding)) + attempt
    # An even number of vectors might fill with complex pairs, and lose a real level.
    count = min(count | 1 if oscillates or attempt else count, region.size - 1)
    shock = Shock(encoding, job.settings.deadline)
    bases = Vectors(*shock.slow_mode())
    smooth = list(itertools.islice(waves.standing_waves(encoding, shock.bragg_wave() if oscillates else None), count))
    if not attempt and (warm := starts.warm(job.warm_start, encoding, bases.gauge)):
        bases, smooth = warm, [waves.plain(encoding), *smooth]
    return starts.rippled(bases, encoding, smooth, count, attempt > 0, [job.settings.seed, attempt])


def stationary_level(job: Job, region: Region) -> Level:
    """The level 0 of a model with one closed class, with its vectors if they can be found."""
    level, encoding = Level(0j, None, 0.0, "dmrg", job.model), region.encoding
    try:
        state = StationarySearch(job.model, None, replace(job.settings, checkpoint=None)).run()
    except ConvergenceError:
        return level
    right, left = distribution_of(state).as_mps().mps.as_type(complex), mps.flat(encoding.space, complex)
    return results.with_vectors(level, encoding, right, left, [state.errors["density"], 0.0])
