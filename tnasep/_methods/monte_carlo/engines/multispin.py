"""Replicas that share their draws of the moves, one bit each. Any list of moves can run this way.

Each replica by itself is the exact process, since the number of steps in a time is drawn from its Poisson law.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from itertools import accumulate
from typing import Generic, TypeVar

import numpy as np

from ...._model import traits
from ...._model.configurations import Batch
from ...._model.geometry import Closed, Model, kind_sizes, n_positions
from ...._model.moves import Transition, moves
from ...._runtime.budget import Deadline
from .. import costs
from . import bits
from .multispin_kernels import MOST_MASKS, Rewritings, alias_table, measure, step
from .tally import Replicas, Tally, Watched

_FEWEST_MASKS, _MASKS_EACH = 128, 4
"""Each replica is in at least so many masks, since two that are in the same ones would merge."""

_LEAST_SHARE = _MASKS_EACH / MOST_MASKS


class Stepping:
    """Steps at a `total_rate`, each of which is tried by a *share* of the replicas.

    A small share costs more steps, and leaves the replicas less alike.

    Args:
        most_share: A power of 2 below 1.
        spare_seconds: The share is lowered as long as one advance costs less, since a look at it costs as much.
    """

    def __init__(
        self, deadline: Deadline, total_rate: float, step_seconds: float, most_share: float, spare_seconds: float
    ) -> None:
        self.deadline, self.total_rate, self.step_seconds = deadline, total_rate, step_seconds
        self.most_share, self.spare_seconds = most_share, spare_seconds

    def plan(self, duration: float) -> tuple[np.ndarray, float]:
        """The masks for this much time, and the mean number of steps."""
        share, draws = self.most_share, self.total_rate * duration
        while share > _LEAST_SHARE and draws / share * self.step_seconds < self.spare_seconds:
            share /= 2
        return _masks(share), draws / share


SomeStepping = TypeVar("SomeStepping", bound=Stepping)


class SteppingReplicas(Watched, ABC, Generic[SomeStepping]):
    def __init__(self, engine: SomeStepping, size: int, table: np.ndarray, rng: np.random.Generator) -> None:
        self.engine, self.size, self.table, self.rng, self.work = engine, size, bits.aligned(table), rng, 0.0
        self.starts = table

    def advance(self, duration: float) -> None:
        engine = self.engine
        masks, steps = engine.plan(duration)
        pieces = math.ceil(steps * engine.step_seconds / costs.PIECE_SECONDS)
        for _ in range(pieces):
            engine.deadline.check()
            self._step(masks, self.rng.poisson(steps / pieces), self._seeds(1)[0])
        self.work += steps * engine.step_seconds

    @abstractmethod
    def _step(self, masks: np.ndarray, steps: int, seed: int) -> None: ...

    def _seeds(self, n: int) -> np.ndarray:
        return self.rng.integers(1 << 63, size=n)


class Multispin(Stepping):
    """The moves of a model as rewritings of cells, whose places are sites.

    Args:
        other_rates: Replace the model's own rate of each move, wherever that is not 0.
    """

    def __init__(
        self,
        model: Model,
        deadline: Deadline,
        most_share: float,
        spare_seconds: float = 0.0,
        other_rates: Mapping[Transition, float] | None = None,
    ) -> None:
        self.model, self.n_kinds, self.sizes = model, model.n_classes + 1, np.array(kind_sizes(model))
        possible = set(traits.possible_moves(model))
        listed = [
            self._placed(index, move, (other_rates or {}).get(move))
            for index, move in enumerate(moves(model))
            if move in possible
        ]
        self.rewritings, total_rate = _compiled(listed)
        super().__init__(deadline, total_rate, costs.STEP_SECONDS, most_share, spare_seconds)

    @cached_property
    def n_places(self) -> int:
        """Past the right end of an open chain lie holes, as far as a move or a molecule can reach."""
        model = self.model
        spans = [int(self.sizes[list(move.before)].sum()) for move in moves(model)]
        return model.n_sites + (0 if isinstance(model, Closed) else max(*spans, *model.sizes))

    def _placed(self, index: int, move: Transition, rate: float | None) -> _Placed:
        x = np.flatnonzero(move.rates)
        before, after = (self._cells(x, side) for side in (move.before, move.after))
        rates = move.rates[x] if rate is None else np.full(len(x), rate)
        return _Placed(before, after, rates, index * n_positions(self.model) + x)

    def _cells(self, x: np.ndarray, kinds: tuple[int, ...]) -> np.ndarray:
        offsets = np.array(list(accumulate(self.sizes[list(kinds[:-1])], initial=0)))
        return (x[:, None] + offsets) % self.n_places * self.n_kinds + np.array(kinds)

    @cached_property
    def entries(self) -> np.ndarray:
        """The cell of each entry of a `Tally`."""
        return np.arange(self.model.n_sites * self.n_kinds).reshape(-1, self.n_kinds)[:, 1:].ravel()

    def groups(self, starts: Batch, streams: Iterable[np.random.Generator]) -> list[MultispinReplicas]:
        """One group for each stream, of up to `bits.REPLICAS`. Unused bits are never set, and so never count."""
        table = self._table_of_cells(starts)
        return [MultispinReplicas(self, len(starts.positions), table, rng) for rng in streams]

    def _table_of_cells(self, starts: Batch) -> np.ndarray:
        flags = np.zeros((self.n_places, self.n_kinds, bits.REPLICAS), bool)
        flags[:, 0, : len(starts.positions)] = True
        replicas, _ = np.nonzero(starts.classes)
        x, kinds = (part[starts.classes > 0] for part in starts)
        flags[x, kinds, replicas] = True
        for offset in range(self.sizes[kinds].max(initial=0)):
            covers = self.sizes[kinds] > offset
            flags[(x[covers] + offset) % self.n_places, 0, replicas[covers]] = False
        return bits.packed(flags.reshape(-1, bits.REPLICAS))


class _Placed:
    """One move at many places."""

    def __init__(self, before: np.ndarray, after: np.ndarray, rates: np.ndarray, slots: np.ndarray) -> None:
        self.cells, self.lengths = np.hstack([before, after]), (before.shape[1], after.shape[1])
        self.rates, self.slots, self.plain = rates, slots, self.lengths == (2, 2)


@cache
def _masks(share: float) -> np.ndarray:
    """Each replica is in this share of them, so a random mask includes it with exactly that chance."""
    n_masks = max(_FEWEST_MASKS, round(_MASKS_EACH / share))
    tries = np.repeat(np.arange(n_masks)[:, None] < share * n_masks, bits.REPLICAS, axis=1)
    return bits.packed(np.random.default_rng(0).permuted(tries, axis=0))


def _compiled(listed: list[_Placed]) -> tuple[Rewritings, float]:
    """The rewritings, and the sum of their rates."""
    listed = sorted(listed, key=lambda part: not part.plain)

    def joined(parts: list[np.ndarray], dtype: type) -> np.ndarray:
        return np.concatenate([np.empty(0), *(part.ravel() for part in parts)]).astype(dtype)

    rates = joined([part.rates for part in listed], float)
    lengths = joined([np.tile(part.lengths, len(part.rates)) for part in listed], np.int64)
    cells = joined([part.cells for part in listed], np.uint32)
    rewritings = Rewritings(
        sum(len(part.rates) for part in listed if part.plain),
        np.resize(cells, (len(rates), 4)),
        cells,
        np.concatenate([[0], np.cumsum(lengths)]).astype(np.uint64),
        joined([part.slots for part in listed], np.uint64),
        *alias_table(rates if len(rates) else np.ones(1)),
    )
    return rewritings, float(rates.sum())


class MultispinReplicas(SteppingReplicas[Multispin], Replicas):
    def _step(self, masks: np.ndarray, steps: int, seed: int) -> None:
        step(self.engine.rewritings, masks, self.table, steps, seed)

    def measure(self, tally: Tally, interval: float, snapshots: int) -> None:
        engine = self.engine
        masks, steps = engine.plan(interval)
        counting = costs.count_seconds(
            len(engine.rewritings.slots), len(engine.entries), costs.counts_pairs(engine.model)
        )
        apart = steps * costs.STEP_SECONDS > costs.PIECE_SECONDS  # too long for one call
        each = counting + (not apart) * steps * costs.STEP_SECONDS
        while snapshots:
            engine.deadline.check()
            n = 1 if apart else min(math.ceil(costs.PIECE_SECONDS / each), snapshots)
            self.advance(apart * interval)
            draws = self.rng.poisson((not apart) * steps, n), self._seeds(n)
            measure(engine.rewritings, masks, self.table, *draws, engine.entries, tally, tally.chances.ravel())
            tally.snapshots[0] += n * self.size
            snapshots, self.work = snapshots - n, self.work + n * each

    def occupations(self) -> np.ndarray:
        engine = self.engine
        cells = self.table.reshape(engine.n_places, engine.n_kinds, -1)[: engine.model.n_sites, 1:]
        return bits.unpacked(cells.transpose(1, 0, 2)).astype(np.float32).transpose(2, 0, 1)[: self.size]

    def rows(self, n: int) -> Batch:
        engine = self.engine
        words = self.table[engine.entries, : -(-n // 64)]
        replicas, entries = np.nonzero(bits.unpacked(words)[:, :n].T)
        columns = np.arange(len(replicas)) - np.searchsorted(replicas, replicas)
        shape = n, traits.most_molecules(engine.model)
        rows = Batch(np.zeros(shape, np.int32), np.zeros(shape, np.int8))
        x, classes = np.divmod(entries, engine.model.n_classes)
        rows.positions[replicas, columns], rows.classes[replicas, columns] = x, classes + 1
        return rows
