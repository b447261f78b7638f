"""Replicas that share their draws of the moves, one bit each. Any list of moves can run this way.

Each replica by itself is the exact process, since the number of steps in a time is drawn from its Poisson law.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache, cached_property
from itertools import accumulate

import numpy as np

from ..._model import configurations, traits
from ..._model.configurations import Batch
from ..._model.geometry import Closed, Model, Ring, kind_sizes, n_positions
from ..._model.moves import Transition, moves
from ..._runtime.budget import Deadline
from . import bits, costs
from .multispin_kernels import MOST_MASKS, Rewritings, alias_table, lay_out, measure, step
from .tally import Tally

_FEWEST_MASKS, _MASKS_EACH = 128, 4
"""Each replica is in at least so many masks, since two that are in the same ones would merge."""

_LEAST_SHARE = _MASKS_EACH / MOST_MASKS


class Multispin:
    """The moves of a model as rewritings of cells, whose places are sites.

    Each step is tried by a *share* of the replicas. A small share costs more steps, and leaves them less alike.

    Args:
        most_share: A power of 2 below 1.
        spare_seconds: The share is lowered as long as one advance costs less, since a look at it costs as much.
    """

    def __init__(self, model: Model, deadline: Deadline, most_share: float, spare_seconds: float = 0.0) -> None:
        self.model, self.deadline, self.most_share, self.spare_seconds = model, deadline, most_share, spare_seconds
        self.n_kinds, self.sizes = model.n_classes + 1, np.array(kind_sizes(model))
        possible = set(traits.possible_moves(model))
        listed = [part for i, move in enumerate(moves(model)) if move in possible for part in self._placed(i, move)]
        self.rewritings, self.total_rate = _compiled(listed)

    def plan(self, duration: float) -> tuple[np.ndarray, float]:
        """The masks for this much time, and the mean number of steps."""
        share, draws = self.most_share, self.total_rate * duration
        while share > _LEAST_SHARE and draws / share * costs.STEP_SECONDS < self.spare_seconds:
            share /= 2
        return _masks(share), draws / share

    @cached_property
    def n_places(self) -> int:
        """Past the right end of an open chain lie holes, as far as a move or a molecule can reach."""
        model = self.model
        spans = [int(self.sizes[list(move.before)].sum()) for move in moves(model)]
        return model.n_sites + (0 if isinstance(model, Closed) else max(*spans, *model.sizes))

    def _placed(self, index: int, move: Transition) -> list[_Placed]:
        x = np.flatnonzero(move.rates)
        before, after = (self._cells(x, side, self.sizes) for side in (move.before, move.after))
        return [_Placed(before, after, move.rates[x], index * n_positions(self.model) + x, 0)]

    def _cells(self, x: np.ndarray, kinds: tuple[int, ...], sizes: np.ndarray) -> np.ndarray:
        offsets = np.array(list(accumulate(sizes[list(kinds[:-1])], initial=0)))
        return (x[:, None] + offsets) % self.n_places * self.n_kinds + np.array(kinds)

    @cached_property
    def entries(self) -> np.ndarray:
        """The cell of each entry of a `Tally`."""
        return np.arange(self.model.n_sites * self.n_kinds).reshape(-1, self.n_kinds)[:, 1:].ravel()

    def groups(self, starts: Batch, streams: Iterable[np.random.Generator]) -> list[MultispinReplicas]:
        """One group for each stream, of up to `bits.REPLICAS`. Unused bits are never set, and so never count."""
        table, origins = self.encoded(starts)
        return [MultispinReplicas(self, len(starts.positions), table, origins, rng) for rng in streams]

    def encoded(self, starts: Batch) -> tuple[np.ndarray, np.ndarray]:
        """The table of cells, and the position of the first place in each replica."""
        flags = np.zeros((self.n_places, self.n_kinds, bits.REPLICAS), bool)
        flags[:, 0, : len(starts.positions)] = True
        replicas, _ = np.nonzero(starts.classes)
        x, kinds = (part[starts.classes > 0] for part in starts)
        flags[x, kinds, replicas] = True
        for offset in range(self.sizes[kinds].max(initial=0)):
            covers = self.sizes[kinds] > offset
            flags[(x[covers] + offset) % self.n_places, 0, replicas[covers]] = False
        return bits.packed(flags.reshape(-1, bits.REPLICAS)), np.zeros(bits.REPLICAS, np.int64)

    def occupations(self, table: np.ndarray, origins: np.ndarray) -> np.ndarray:
        cells = table.reshape(self.n_places, self.n_kinds, -1)[: self.model.n_sites, 1:]
        return bits.unpacked(cells.transpose(1, 0, 2)).astype(np.float32).transpose(2, 0, 1)


class TokenMultispin(Multispin):
    """The places are the tokens of a closed model whose swaps have one rate each. Sizes then cost nothing, even 0.

    It serves `occupations` alone, and not the tallies, which are by site.
    """

    @cached_property
    def n_places(self) -> int:
        assert isinstance(self.model, Closed)
        return self.model.n_tokens

    def _placed(self, index: int, move: Transition) -> list[_Placed]:
        def at(x: np.ndarray, shift: int) -> _Placed:
            before, after = (self._cells(x, side, np.ones_like(self.sizes)) for side in (move.before, move.after))
            return _Placed(before, after, np.full(len(x), move.fastest), 0 * x, shift)

        bulk, seam = np.arange(self.n_places - 1), np.array([self.n_places - 1] * isinstance(self.model, Ring), int)
        return [at(bulk, 0), at(seam, self.sizes[move.before[1]] - self.sizes[move.before[0]])]

    def encoded(self, starts: Batch) -> tuple[np.ndarray, np.ndarray]:
        flags, origins = np.zeros((self.n_places, self.n_kinds, bits.REPLICAS), bool), np.zeros(bits.REPLICAS, np.int64)
        for replica, configuration in enumerate(starts.listed()):
            positions, kinds = zip(*configurations.to_tokens(self.model, configuration), strict=True)
            flags[np.arange(self.n_places), kinds, replica], origins[replica] = True, positions[0]
        return bits.packed(flags.reshape(-1, bits.REPLICAS)), origins

    def occupations(self, table: np.ndarray, origins: np.ndarray) -> np.ndarray:
        result = np.empty((bits.REPLICAS, self.model.n_classes, n_positions(self.model)), np.float32)
        lay_out(table, self.sizes, origins, result)
        return result


class _Placed:
    """One move at many places."""

    def __init__(self, before: np.ndarray, after: np.ndarray, rates: np.ndarray, slots: np.ndarray, shift: int) -> None:
        self.cells, self.lengths = np.hstack([before, after]), (before.shape[1], after.shape[1])
        self.rates, self.slots, self.shift = rates, slots, shift
        self.plain = self.lengths == (2, 2) and not shift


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
        joined([np.full(len(part.rates), part.shift) for part in listed], np.int64),
        joined([part.slots for part in listed], np.uint64),
        *alias_table(rates if len(rates) else np.ones(1)),
    )
    return rewritings, float(rates.sum())


class MultispinReplicas:
    """See `Replicas`."""

    def __init__(
        self, engine: Multispin, size: int, table: np.ndarray, origins: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.engine, self.size, self.origins, self.rng, self.work = engine, size, origins.copy(), rng, 0.0
        self.table = bits.blank(len(table))
        self.table[:] = table

    def advance(self, duration: float) -> None:
        engine = self.engine
        masks, steps = engine.plan(duration)
        pieces = math.ceil(steps * costs.STEP_SECONDS / costs.PIECE_SECONDS)
        for _ in range(pieces):
            engine.deadline.check()
            step(
                engine.rewritings, masks, self.table, self.origins, self.rng.poisson(steps / pieces), self._seeds(1)[0]
            )
        self.work += steps * costs.STEP_SECONDS

    def _seeds(self, n: int) -> np.ndarray:
        return self.rng.integers(1 << 63, size=n)

    def measure(self, tally: Tally, interval: float, snapshots: int) -> None:
        engine = self.engine
        masks, steps = engine.plan(interval)
        counting = costs.count_seconds(len(engine.rewritings.slots), len(engine.entries), bool(len(tally.pairs)))
        apart = steps * costs.STEP_SECONDS > costs.PIECE_SECONDS  # too long for one call
        each = counting + (not apart) * steps * costs.STEP_SECONDS
        while snapshots:
            engine.deadline.check()
            n = 1 if apart else min(math.ceil(costs.PIECE_SECONDS / each), snapshots)
            self.advance(apart * interval)
            draws = self.rng.poisson((not apart) * steps, n), self._seeds(n)
            measure(
                engine.rewritings, masks, self.table, self.origins, *draws, engine.entries, tally, tally.chances.ravel()
            )
            tally.snapshots[0] += n * self.size
            snapshots, self.work = snapshots - n, self.work + n * each

    def occupations(self) -> np.ndarray:
        return self.engine.occupations(self.table, self.origins)[: self.size]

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
