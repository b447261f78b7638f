"""Multispin coding: one step tries one rewriting in hundreds of replicas at once.

A *cell* says that a token of some kind starts at some place, with one bit for each replica. A *rewriting* is a move
at one place: where all its cells before are set, it clears them and sets its cells after. A step draws a rewriting
in proportion to its rate, and a mask that says which replicas try it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._runtime.compilation import kernel
from .bits import both, count, flip, load
from .tally import Tally

MOST_MASKS = 1 << 11
"""A mask is drawn with the 11 bits that the choice of a rewriting leaves over. Their number is a power of 2."""

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
"""The increment of SplitMix64."""

BLOCK = 128
"""Steps that are drawn together. The processor overlaps steps only if it knows their cells early."""


class Rewritings(NamedTuple):
    """Rewriting i has the `cells` from `bounds[2 i]` on before, and those from `bounds[2 i + 1]` on after."""

    n_plain: int  # the first ones have two cells on each side
    corners: np.ndarray  # (rewriting, 4): those cells
    cells: np.ndarray
    bounds: np.ndarray
    slots: np.ndarray  # its place in the flattened table of chances
    # Walker's alias table: a draw of i plus a fraction stands if it is below `keep[i]`, and else becomes `alias[i]`.
    keep: np.ndarray
    alias: np.ndarray


@kernel
def alias_table(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Rewritings.keep` and `alias`, by Vose's algorithm."""
    keep, alias = rates * (len(rates) / rates.sum()), np.arange(len(rates), dtype=np.uint32)
    poor = [i for i in range(len(keep)) if keep[i] < 1]
    rich = [i for i in range(len(keep)) if keep[i] >= 1]
    while poor and rich:
        taker, giver = poor.pop(), rich[-1]
        alias[taker] = giver
        keep[giver] -= 1 - keep[taker]
        if keep[giver] < 1:
            poor.append(rich.pop())
    return keep + np.arange(len(keep)), alias


@kernel(inline="always")
def scrambled(counter: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    counter = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    counter = (counter ^ (counter >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return counter ^ (counter >> np.uint64(31))


@kernel
def step(rewritings: Rewritings, masks: np.ndarray, table: np.ndarray, steps: int, seed: int) -> None:
    draws, counter = np.empty((BLOCK, 6), np.uint32), np.uint64(seed)
    for first in range(0, steps, BLOCK):
        n = min(BLOCK, steps - first)
        counter = _draw(rewritings, len(masks), counter, draws, n)
        _apply(rewritings, masks, table, draws, n)


@kernel(_nrt=False)
def _draw(rewritings: Rewritings, n_masks: int, counter: np.uint64, draws: np.ndarray, n: int) -> np.uint64:
    """Fill n rows with a rewriting, a mask and, for a plain one, its four cells."""
    keep, alias = rewritings.keep, rewritings.alias
    scale = np.nextafter(len(keep) * 2.0**-53, 0.0)
    for i in range(n):
        counter += GOLDEN
        random = scrambled(counter)
        draw = np.int64(random >> np.uint64(11)) * scale
        drawn = np.uint32(draw)
        other = alias[drawn]
        chosen = drawn if draw < keep[drawn] else other
        draws[i, 0], draws[i, 1] = chosen, random & np.uint64(n_masks - 1)
        for cell in range(4):
            draws[i, 2 + cell] = rewritings.corners[chosen, cell]
    return counter


@kernel(_nrt=False)
def _apply(rewritings: Rewritings, masks: np.ndarray, table: np.ndarray, draws: np.ndarray, n: int) -> None:
    for i in range(n):
        if draws[i, 0] < rewritings.n_plain:
            a, b, c, d = draws[i, 2], draws[i, 3], draws[i, 4], draws[i, 5]
            moving = both(load(masks, draws[i, 1]), both(load(table, a), load(table, b)))
            flip(table, a, moving)
            flip(table, b, moving)
            flip(table, c, moving)
            flip(table, d, moving)
        else:
            _rewrite(rewritings, masks, table, draws[i, 0], draws[i, 1])


@kernel(_nrt=False, inline="always")
def _rewrite(rewritings: Rewritings, masks: np.ndarray, table: np.ndarray, chosen: int, mask: int) -> None:
    cells, bounds = rewritings.cells, rewritings.bounds
    moving = load(masks, mask)
    for i in range(bounds[2 * chosen], bounds[2 * chosen + 1]):
        moving = both(moving, load(table, cells[i]))
    for i in range(bounds[2 * chosen], bounds[2 * chosen + 2]):
        flip(table, cells[i], moving)


@kernel
def measure(
    rewritings: Rewritings,
    masks: np.ndarray,
    table: np.ndarray,
    steps: np.ndarray,
    seeds: np.ndarray,
    entries: np.ndarray,
    tally: Tally,
    chances: np.ndarray,
) -> None:
    """Add a snapshot after each number of steps. `entries` has each entry's cell; `chances` is the tally's, flat."""
    cells, bounds = rewritings.cells, rewritings.bounds
    for snapshot in range(len(steps)):
        step(rewritings, masks, table, steps[snapshot], seeds[snapshot])
        for rewriting in range(len(rewritings.slots)):
            ready = load(table, cells[bounds[2 * rewriting]])
            for i in range(bounds[2 * rewriting] + 1, bounds[2 * rewriting + 1]):
                ready = both(ready, load(table, cells[i]))
            chances[rewritings.slots[rewriting]] += count(ready)
        for u in range(len(entries)):
            first = load(table, entries[u])
            tally.density[u] += count(first)
            for k in range(len(tally.offsets)):
                v = u + tally.offsets[k]
                v -= len(entries) * (v >= len(entries))
                tally.diagonals[k, u] += count(both(first, load(table, entries[np.uint64(v)])))
            if len(tally.pairs):
                row = u % len(tally.pairs)
                for v in range(u, len(entries)):
                    tally.pairs[row, np.uint64(v - u + row)] += count(both(first, load(table, entries[np.uint64(v)])))
