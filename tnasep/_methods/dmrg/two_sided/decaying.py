"""The runs for the decaying levels of a closed class."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from ...._encodings import waves
from ...._model.geometry import OpenChain
from .. import leads
from ..layout import Layout
from ..region import Region
from ..shock import Shock
from . import checkpoints, starts
from .race import Race
from .run import ATTEMPTS, Run, Vectors


def enter(race: Race, layout: Layout, region: Region, thorough: bool) -> None:
    """A block of waves on the stationary state, unless that is left to another search, and then the scouts."""
    settings, wanted = race.settings, min(race.standings.k, region.size - 1)
    closed = starts.ClosedClass(region, race.stationary(region, starts.flat(region)))

    def block(start: Callable[[int, starts.Seed], Vectors]) -> Run:
        def vectors(attempt: int) -> Vectors:
            count = (wanted + len(waves.densities(region.encoding)) + 2 * attempt) | 1  # complex pairs must not fill it
            return start(min(count, region.size - 1), [settings.seed, attempt])

        return Run(region, settings, wanted, vectors, ATTEMPTS)

    def follow(lead: Vectors) -> Run:
        return block(partial(closed.around, lead))

    if thorough:
        run, stored = block(closed.waves), checkpoints.of_whole_model(race.stored, region)
        if stored and stored[0].right.n_vectors >= wanted:
            with suppress(FloatingPointError):
                run.resume(closed.beside_stationary(stored[0]), stored[1])
        race.enter(run)
    for start in _scouts(race, layout, closed):
        if (scout := race.scout(region, start, follow)) and wanted > 1 and race.standings.contends(scout):
            race.enter(follow(scout.vectors))


def _scouts(race: Race, layout: Layout, closed: starts.ClosedClass) -> Iterator[Callable[[], Vectors]]:
    region, settings = closed.region, race.settings
    for classes in leads.weakly_joined(part) if (part := region.part or layout.whole) else ():
        yield partial(closed.divided, classes[1:][: region.size - 2], settings.seed)
    if warm := starts.warm(race.job.warm_start, region.encoding, closed.gauge):
        yield partial(closed.around, warm, 1, settings.seed)
    if isinstance(region.model, OpenChain) and not region.confines:
        yield lambda: closed.around(Vectors(*Shock(region.encoding, settings.deadline).slow_mode()), 1, settings.seed)
    for configuration in layout.far_starts(region):
        yield partial(closed.displaced, configuration)
