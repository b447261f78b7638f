"""Stationary averages along the runs of a burnt-in ensemble. Errors come from the spread between its groups."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..._distributions.distribution import Distribution
from ..._model import traits
from ..._model.configurations import Batch
from ..._model.geometry import Model
from ..._runtime.failures import ConvergenceError, TooLarge
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from . import costs, engines, scales, starts
from .costs import BATCHES, REPLICAS
from .crowd import stream, threads
from .ensemble import GROUP_SIZE, burnt_in, refine
from .estimates import Estimator, Summary, joined, shortfall
from .events import EventReplicas
from .multispin import Multispin
from .queues import Queue
from .statistics import Average
from .tally import Replicas

_FIRST_SNAPSHOTS = 8


def stationary(model: Model, initial: Distribution | None, settings: Settings, pairs: bool | None = None) -> Summary:
    """`settings.samples` counts the snapshots after burn-in, over all replicas. They may be correlated.

    Correlations are counted if `pairs`, which by default they are where that is cheap. A `ConvergenceError` has a
    `Summary` as its `best`.
    """
    activity = scales.activity(model)
    events = activity * (scales.relaxation_time(model) * REPLICAS + 1 / (scales.typical_rate(model) * settings.tol**2))
    cheap = costs.n_entries(model) <= costs.EAGER_ENTRIES
    engine = engines.for_averages(model, settings, cheap or bool(pairs), activity, 10 * events)
    estimator = Estimator(model, settings, True, (cheap and not isinstance(engine, Queue)) if pairs is None else pairs)
    estimator.require(BATCHES + 8)
    with threads(settings) as pool, progress_bar(settings, "Monte Carlo", unit="snapshot") as bar:
        runs = Runs(engine, estimator, initial, pool, bar)
        failure = refine(settings, bar, runs.first_round(), runs.extend, runs.error)
    summary = runs.summary() if math.isfinite(runs.error()) else None
    if failure or summary is None:
        raise type(failure)(str(failure), summary) if failure else ConvergenceError("no sample was taken")
    return summary


class Runs:
    def __init__(
        self,
        engine: engines.Engine,
        estimator: Estimator,
        initial: Distribution | None,
        pool: ThreadPoolExecutor,
        bar: Any,
    ) -> None:
        self.engine, self.estimator, self.bar = engine, estimator, bar
        self.model, self.settings = engine.model, estimator.settings
        size = REPLICAS if isinstance(engine, Multispin) and not self.settings.samples else GROUP_SIZE
        self.crowd, self.burn_in, self.memory = burnt_in(engine, initial, self.settings, pool, size)
        self.interval = self._interval()
        self.tallies = {id(group): estimator.tally() for group in self.crowd.groups}
        self.kept: dict[int, list[Batch]] = {id(group): [] for group in self.crowd.groups}
        self.kept_snapshots = math.ceil(estimator.n_kept() / self.crowd.size)

    def _interval(self) -> float:
        """Long enough for the molecules to have moved, and for measuring to cost no more than moving."""
        groups = [group for group in self.crowd.groups if isinstance(group, EventReplicas)]
        if not groups:
            return 2 / scales.typical_rate(self.model)
        before = sum(group.events for group in groups)
        self.crowd.map(lambda group: group.advance(self.memory / 4))
        activity = (sum(group.events for group in groups) - before + 1) / (self.crowd.size * self.memory / 4)
        molecules = np.mean([np.count_nonzero(group.rows(group.size).classes) / group.size for group in groups])
        measuring = costs.row_seconds(float(molecules), traits.most_molecules(self.model), self.estimator.pairs)
        return float(max(2 * molecules, 2 * measuring / groups[0].engine.event_seconds) / activity)

    def first_round(self) -> int:
        """In snapshots of each replica."""
        if samples := self.settings.samples:
            seconds = samples * self.interval * scales.activity(self.model) * costs.EVENT_SECONDS
            if not self.settings.max_time and (reason := costs.too_long(seconds, f"for samples={samples}")):
                raise TooLarge(reason)
            return math.ceil(samples / self.crowd.size)
        # Averages over translations or whole paths need few snapshots, but a continued run needs those that are kept.
        smooth = self.estimator.invariant or isinstance(self.engine, Queue)
        return max(_FIRST_SNAPSHOTS, smooth * self.kept_snapshots)

    def _measure(self, group: Replicas, snapshots: int) -> None:
        tally, kept = self.tallies[id(group)], self.kept[id(group)]
        keeping = min(self.kept_snapshots - len(kept), snapshots)
        for _ in range(keeping):
            group.measure(tally, self.interval, 1)
            kept.append(group.rows(group.size))
        group.measure(tally, self.interval, snapshots - keeping)

    def extend(self, snapshots: int) -> float:
        """In pieces, so that all groups have about as many snapshots whenever the time runs out."""
        start, piece = self.crowd.work, _FIRST_SNAPSHOTS
        while snapshots:
            piece, work = min(piece, snapshots), self.crowd.work
            self.crowd.map(self._measure, piece)
            self.bar.update(piece)
            snapshots -= piece
            piece = math.ceil(piece * min(4, 4 * costs.PIECE_SECONDS / (self.crowd.work - work + 1e-9)))
        return self.crowd.work - start

    def _average(self) -> tuple[Average, float]:
        """And a lower bound on the number of independent snapshots in it, for events not yet seen."""
        average = Average()
        for tally in self.tallies.values():
            if tally.snapshots[0]:
                average.add(self.estimator.observed(tally), tally.snapshots[0])
        snapshots = average.weight * REPLICAS / self.crowd.size  # as if all replicas were independent
        # A rare move may lead to a long stay, which only a long total time rules out.
        return average, min(snapshots, REPLICAS + snapshots * self.interval * scales.connecting_rate(self.model))

    def error(self) -> float:
        return shortfall(self.settings, self.estimator.errors(*self._average()), self.estimator.pairs)

    def summary(self) -> Summary:
        average, independent = self._average()
        kept = joined([part for parts in self.kept.values() for part in parts])
        if self.estimator.invariant:
            kept = starts.shifted(self.model, kept, stream(self.settings, 3))
        record = {
            "samples": round(average.weight),
            "runs": self.crowd.size,
            "interval": self.interval,
            "burn_in": self.burn_in,
        }
        return self.estimator.summary(average, independent, kept, record)
