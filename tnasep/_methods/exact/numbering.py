"""Compiled passage between rows of molecules and consecutive numbers, at a cost of O(molecules) a row.

A closed row is numbered by its word of classes and by the holes before each molecule. On a ring the row
is read from an *anchor*, a molecule of the rarest class, so its number does not depend on where it stands.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._model.geometry import Closed, Model, kind_sizes
from ..._runtime.compilation import kernel
from .budget import anchor_class, most_molecules


class Numbering(NamedTuple):
    total: int
    width: int  # the most molecules in a row
    n_sites: int
    is_open: bool
    anchor: int  # its class, or 0 for none
    sizes: np.ndarray  # by kind
    skipped: np.ndarray  # (state, kind): the rows that go on with an earlier kind
    strides: np.ndarray  # by kind. A closed state is the counts still to place, in mixed radix; an open one is a site
    spreads: np.ndarray  # (j, holes before molecule j): binomial(holes + j, j + 1)
    n_spreads: int

    @classmethod
    def of(cls, model: Model) -> Numbering:
        sizes, sites = np.array(kind_sizes(model)), model.n_sites
        if not isinstance(model, Closed):
            ways = np.ones(sites + sizes.max() + 1, np.int64)
            for x in reversed(range(sites)):
                ways[x] = ways[x + sizes].sum()
            each = ways[np.arange(sites)[:, None] + sizes]
            skipped, unused = each.cumsum(axis=1) - each, np.zeros((0, 0), np.int64)
            return cls(int(ways[0]), most_molecules(model), sites, True, 0, sizes, skipped, 0 * sizes, unused, 1)
        anchor = anchor_class(model)
        counts = [0, *(count - (kind == anchor) for kind, count in enumerate(model.counts, 1))]
        strides = np.cumprod([1, *(count + 1 for count in counts)])
        words, skipped = _count_words(strides)
        spreads = np.empty((sum(counts), model.n_holes + 1), np.int64)
        for j in range(len(spreads)):
            spreads[j] = spreads[j - 1].cumsum() if j else np.arange(model.n_holes + 1)
        n_spreads = math.comb(model.n_holes + sum(counts), model.n_holes)
        width = sum(model.counts)
        return cls(words * n_spreads, width, sites, False, anchor, sizes, skipped, strides[:-1], spreads, n_spreads)


@kernel
def _count_words(strides: np.ndarray) -> tuple[int, np.ndarray]:
    words = np.ones(strides[-1], np.int64)
    skipped = np.zeros((strides[-1], len(strides) - 1), np.int64)
    for state in range(1, len(words)):
        total = 0
        for kind in range(1, len(strides) - 1):
            skipped[state, kind] = total
            if state % strides[kind + 1] >= strides[kind]:
                total += words[state - strides[kind]]
        words[state] = total
    return words[-1], skipped


@kernel
def first_anchor(numbering: Numbering, classes: np.ndarray) -> int:
    """The index of the first anchor in a row, or -1 if the model has none."""
    if not numbering.anchor:
        return -1
    j = 0
    while classes[j] != numbering.anchor:
        j += 1
    return j


@kernel
def number_of(numbering: Numbering, positions: np.ndarray, classes: np.ndarray, n: int, anchor: int) -> int:
    """The number of a row, read from the molecule with index `anchor`. Its positions need not be wrapped."""
    skipped, sizes, strides, spreads = numbering.skipped, numbering.sizes, numbering.strides, numbering.spreads
    word = spread = 0
    if numbering.is_open:
        for j in range(n):
            word += skipped[positions[j], classes[j]]
        return word
    state = len(skipped) - 1
    covered = positions[anchor] + sizes[numbering.anchor] if anchor >= 0 else 0
    j = anchor
    for placed in range(len(spreads)):
        j += 1
        if j == n:
            j, covered = 0, covered - numbering.n_sites
        kind = classes[j]
        word += skipped[state, kind]
        spread += spreads[placed, positions[j] - covered]
        state -= strides[kind]
        covered += sizes[kind]
    return word * numbering.n_spreads + spread


@kernel
def row_of(numbering: Numbering, number: int, positions: np.ndarray, classes: np.ndarray) -> int:
    """The inverse of `number_of`, with the anchor first and at position 0. Returns the number of molecules."""
    skipped, sizes, spreads = numbering.skipped, numbering.sizes, numbering.spreads
    if numbering.is_open:
        n = x = 0
        while x < numbering.n_sites:
            kind = _last_within(skipped[x], number)
            number -= skipped[x, kind]
            if kind:
                positions[n], classes[n] = x, kind
                n += 1
            x += sizes[kind]
        return n
    word, spread = divmod(number, numbering.n_spreads)
    first = covered = 0
    if numbering.anchor:
        positions[0], classes[0] = 0, numbering.anchor
        first, covered = 1, sizes[numbering.anchor]
    for j in range(len(spreads) - 1, -1, -1):
        holes = _last_within(spreads[j], spread)
        spread -= spreads[j, holes]
        positions[first + j] = holes
    state = len(skipped) - 1
    for j in range(first, numbering.width):
        kind = _last_within(skipped[state], word)
        word -= skipped[state, kind]
        state -= numbering.strides[kind]
        positions[j] += covered
        classes[j] = kind
        covered += sizes[kind]
    return numbering.width


@kernel
def _last_within(rising: np.ndarray, value: int) -> int:
    low, high = 0, len(rising)
    while high - low > 1:
        middle = (low + high) // 2
        if rising[middle] <= value:
            low = middle
        else:
            high = middle
    return low
