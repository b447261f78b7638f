"""The set of allowed words, as an automaton whose states label the bonds of a matrix product.

A label packs a *link*, which says what letters may follow, with a counter for each conserved number.
Labels are worked out as they are needed, so a large space costs nothing until a vector reaches into it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

LINK, STEP, UNIT, RADIX, FULL = range(5)


class Rule(NamedTuple):
    """How the letters of one site change a label, in one direction."""

    table: np.ndarray  # (letter, column): the link it needs, its step, and its counter's unit, radix and limit
    letters: np.ndarray  # sorted by the link that they need
    first: np.ndarray  # (links + 1,): where each link's letters begin


@njit(inline="always")
def advance(rule: Rule, label: int, letter: int) -> int:
    """The label beyond this letter, or -1 if the letter cannot follow."""
    table = rule.table
    if label % (len(rule.first) - 1) != table[letter, LINK]:
        return -1
    if table[letter, UNIT] and label // table[letter, UNIT] % table[letter, RADIX] == table[letter, FULL]:
        return -1
    return label + table[letter, STEP]


class Automaton:
    """Words of `length` letters, in which each letter's link `needs` equals the link that the one before `leaves`.

    Letter a adds one to counter `counters[a]`, and the counters end at `totals`; with no totals nothing is
    counted. The first letter needs link 0, unless the space is `periodic`. Both end bonds have link 0.
    """

    def __init__(
        self,
        length: int,
        needs: Sequence[int] | np.ndarray,
        leaves: Sequence[int] | np.ndarray,
        counters: Sequence[int] | np.ndarray,
        totals: Sequence[int],
        periodic: bool,
    ) -> None:
        self.length, self.totals, self.periodic = length, tuple(totals), periodic
        self.needs, self.leaves = np.array(needs, np.int64), np.array(leaves, np.int64)
        self.n_letters = len(self.needs)
        self.n_links = int(max(self.needs.max(), self.leaves.max())) + 1
        if self.n_links * self.n_letters * math.prod(total + 1 for total in totals) >= 2**62:
            raise ValueError("the model has too many classes and molecules for the labels of a tensor network")
        self._radices = np.array(totals, np.int64) + 1
        self._units = self.n_links * np.cumprod(np.append(1, self._radices))[:-1]
        self._counters = np.array(counters, np.int64)
        self.last_label = int(np.dot(self._units, self._radices - 1))
        self._rules: dict[tuple[bool, bool, bool], Rule] = {}

    def sites(self, forward: bool) -> range:
        return range(self.length) if forward else range(self.length - 1, -1, -1)

    def counts(self, labels: np.ndarray) -> np.ndarray:
        """(label, counter): the counts to the left of a bond."""
        return labels[:, None] // self._units % self._radices

    def rule(self, site: int, forward: bool) -> Rule:
        key = (site == 0, site == self.length - 1, forward)
        if key not in self._rules:
            self._rules[key] = self._rule(*key)
        return self._rules[key]

    def _rule(self, first: bool, last: bool, forward: bool) -> Rule:
        before, after = self.needs * (not first), self.leaves * (not last)
        table = np.zeros((self.n_letters, 5), np.int64)
        if self.totals:
            table[:, UNIT], table[:, RADIX] = self._units[self._counters], self._radices[self._counters]
        table[:, LINK] = before if forward else after
        table[:, STEP] = (after - before + table[:, UNIT]) * (1 if forward else -1)
        table[:, FULL] = table[:, RADIX] - 1 if forward else 0
        if first and not self.periodic:
            table[self.needs != 0, LINK] = self.n_links
        letters = np.argsort(table[:, LINK], kind="stable")
        return Rule(table, letters, np.searchsorted(table[letters, LINK], np.arange(self.n_links + 1)))

    def following(self, site: int, labels: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """`advance` to the right, on arrays."""
        link, step, unit, radix, full = np.moveaxis(self.rule(site, True).table[letters], -1, 0)
        allowed = (labels >= 0) & (labels % self.n_links == link)
        if self.totals:
            allowed &= labels // unit % radix != full
        return np.where(allowed, labels + step, -1)
