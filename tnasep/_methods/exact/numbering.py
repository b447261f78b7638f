"""Compiled passage between rows of molecules and consecutive numbers, at a cost of O(molecules) a row.

The closed rows with the same counts form a *block*. In it a row is numbered by its word of classes and by the holes
before each molecule. On a ring the row is read from an *anchor*, a molecule of the rarest class, so its number does
not depend on where it stands.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._model import traits
from ..._model.conservation import count_vectors
from ..._model.geometry import Closed, Model, Ring, kind_sizes
from ..._runtime.compilation import kernel

ANCHOR, STOCK, MOLECULES, HOLES, SPREADS = range(5)


class Numbering(NamedTuple):
    """A *stock* is a number of molecules of each class that are still to be placed. Stock 0 is the empty one."""

    width: int  # the most molecules in a row
    n_sites: int
    is_open: bool
    sizes: np.ndarray  # by kind
    starts: np.ndarray  # (blocks + 1,): the first number of each block
    blocks: np.ndarray  # (block, ANCHOR..SPREADS): the anchor's class or 0, and the rest without the anchor
    skipped: np.ndarray  # (stock, kind): the words that go on with an earlier kind. An open chain has a row a site
    fewer: np.ndarray  # (stock, class): the stock with one less
    more: np.ndarray  # (stock, class): the stock with one more. Column 0 holds the block with these counts
    spreads: np.ndarray  # (j, holes before molecule j): binomial(holes + j, j + 1)


def numbering_of(model: Model) -> Numbering:
    sizes = np.array(kind_sizes(model), np.int64)
    if isinstance(model, Closed):
        return _closed(model, sizes)
    sites, unused = model.n_sites, np.zeros((0, 0), np.int64)
    ways = np.ones(sites + sizes.max() + 1, np.int64)  # from each site on to the right end
    for x in reversed(range(sites)):
        ways[x] = ways[x + sizes].sum()
    each = ways[np.arange(sites)[:, None] + sizes]
    starts, blocks, skipped = np.array([0, ways[0]]), np.zeros((1, SPREADS + 1), np.int64), each.cumsum(axis=1) - each
    return Numbering(traits.most_molecules(model), sites, True, sizes, starts, blocks, skipped, unused, unused, unused)


def _closed(model: Closed, sizes: np.ndarray) -> Numbering:
    all_counts = count_vectors(model)
    stocks = _stocks(all_counts)
    fewer, more, skipped = np.zeros((3, len(stocks), len(sizes)), np.int64)
    words = np.zeros(len(stocks), np.int64)
    words[0] = 1
    for counts, stock in stocks.items():
        for kind, count in enumerate(counts, 1):
            skipped[stock, kind] = words[stock]
            if count:
                fewer[stock, kind] = rest = stocks[_without(counts, kind)]
                more[rest, kind] = stock
                words[stock] += words[rest]
    blocks = np.zeros((len(all_counts), SPREADS + 1), np.int64)
    for block, counts in enumerate(all_counts):
        present = [(count, kind) for kind, count in enumerate(counts, 1) if count and isinstance(model, Ring)]
        anchor, holes = min(present, default=(0, 0))[1], model.n_sites - int(sizes[1:] @ counts)
        rest_counts = _without(counts, anchor)
        blocks[block] = anchor, stocks[rest_counts], sum(rest_counts), holes, math.comb(holes + sum(rest_counts), holes)
        more[stocks[counts], 0] = block
    spreads = np.empty((blocks[:, MOLECULES].max(), blocks[:, HOLES].max() + 1), np.int64)
    for j in range(len(spreads)):
        spreads[j] = spreads[j - 1].cumsum() if j else np.arange(spreads.shape[1])
    starts = np.append(0, np.cumsum(words[blocks[:, STOCK]] * blocks[:, SPREADS]))
    width = max(map(sum, all_counts))
    return Numbering(width, model.n_sites, False, sizes, starts, blocks, skipped, fewer, more, spreads)


def _without(counts: tuple[int, ...], kind: int) -> tuple[int, ...]:
    return tuple(count - (other == kind) for other, count in enumerate(counts, 1))


def _stocks(all_counts: list[tuple[int, ...]]) -> dict[tuple[int, ...], int]:
    """An index for these counts and all below them, in which a stock comes after those that it contains."""
    found, fresh = set(), set(all_counts)
    while fresh:
        found |= fresh
        fresh = {_without(counts, kind) for counts in fresh for kind, count in enumerate(counts, 1) if count} - found
    return {counts: index for index, counts in enumerate(sorted(found))}


@kernel(inline="always")
def block_of(numbering: Numbering, classes: np.ndarray, n: int) -> int:
    if len(numbering.blocks) == 1:
        return 0
    stock = 0
    for j in range(n):
        stock = numbering.more[stock, classes[j]]
    return numbering.more[stock, 0]


@kernel(inline="always")
def first_anchor(numbering: Numbering, block: int, classes: np.ndarray) -> int:
    """The index of the first anchor in a row, or -1 if its block has none."""
    if not numbering.blocks[block, ANCHOR]:
        return -1
    j = 0
    while classes[j] != numbering.blocks[block, ANCHOR]:
        j += 1
    return j


@kernel
def number_of(numbering: Numbering, block: int, positions: np.ndarray, classes: np.ndarray, n: int, anchor: int) -> int:
    """The number of a row, read from the molecule with index `anchor`. Its positions need not be wrapped."""
    skipped, sizes, spreads = numbering.skipped, numbering.sizes, numbering.spreads
    word = spread = 0
    if numbering.is_open:
        for j in range(n):
            word += skipped[positions[j], classes[j]]
        return word
    stock = numbering.blocks[block, STOCK]
    covered = positions[anchor] + sizes[classes[anchor]] if anchor >= 0 else 0
    j = anchor
    for placed in range(numbering.blocks[block, MOLECULES]):
        j += 1
        if j == n:
            j, covered = 0, covered - numbering.n_sites
        kind = classes[j]
        word += skipped[stock, kind]
        spread += spreads[placed, positions[j] - covered]
        stock = numbering.fewer[stock, kind]
        covered += sizes[kind]
    return numbering.starts[block] + word * numbering.blocks[block, SPREADS] + spread


@kernel
def row_of(numbering: Numbering, block: int, number: int, positions: np.ndarray, classes: np.ndarray) -> int:
    """The inverse of `number_of`, with the anchor first and at position 0. Returns the number of molecules."""
    if numbering.is_open:
        return _open_row(numbering, number, positions, classes)
    skipped, sizes, spreads, about = numbering.skipped, numbering.sizes, numbering.spreads, numbering.blocks[block]
    word, spread = divmod(number - numbering.starts[block], about[SPREADS])
    first = covered = 0
    if about[ANCHOR]:
        positions[0], classes[0] = 0, about[ANCHOR]
        first, covered = 1, sizes[about[ANCHOR]]
    for j in range(about[MOLECULES] - 1, -1, -1):
        holes = np.searchsorted(spreads[j, : about[HOLES] + 1], spread, "right") - 1
        spread -= spreads[j, holes]
        positions[first + j] = holes
    stock = about[STOCK]
    for j in range(first, first + about[MOLECULES]):
        kind = np.searchsorted(skipped[stock], word, "right") - 1
        word -= skipped[stock, kind]
        stock = numbering.fewer[stock, kind]
        positions[j] += covered
        classes[j] = kind
        covered += sizes[kind]
    return first + about[MOLECULES]


@kernel
def _open_row(numbering: Numbering, number: int, positions: np.ndarray, classes: np.ndarray) -> int:
    n = x = 0
    while x < numbering.n_sites:
        kind = np.searchsorted(numbering.skipped[x], number, "right") - 1
        number -= numbering.skipped[x, kind]
        if kind:
            positions[n], classes[n] = x, kind
            n += 1
        x += numbering.sizes[kind]
    return n
