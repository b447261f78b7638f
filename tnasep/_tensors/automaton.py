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

from .._runtime.failures import TooLarge

LINK, STEP, CHECKS = range(3)
UNIT, RADIX, LOW, HIGH, CHECK_WIDTH = range(5)


class Rule(NamedTuple):
    """How the letters of one site change a label, in one direction."""

    table: np.ndarray  # (letter, column): the link it needs, its step, and from CHECKS on the range of some counters
    letters: np.ndarray  # sorted by the link that they need
    first: np.ndarray  # (links + 1,): where each link's letters begin


@njit(inline="always")
def advance(rule: Rule, label: int, letter: int) -> int:
    """The label beyond this letter, or -1 if the letter cannot follow."""
    table = rule.table
    if label % (len(rule.first) - 1) != table[letter, LINK]:
        return -1
    for at in range(CHECKS, table.shape[1], CHECK_WIDTH):
        count = label // table[letter, at + UNIT] % table[letter, at + RADIX]
        if count < table[letter, at + LOW] or count > table[letter, at + HIGH]:
            return -1
    return label + table[letter, STEP]


class Automaton:
    """Words of `length` letters, in which each letter's link `needs` equals the link that the one before `leaves`.

    Letter a adds `weights[a, c]` to counter c, and no counter may pass its entry of `totals`. The first letter needs
    link 0, unless the space is `periodic`. Both end bonds have link 0.

    If `joined`, the last letter must leave the link that the first one needs. On a ring one more counter then holds
    that link from end to end. It is not needed where the totals already see to this.
    """

    def __init__(
        self,
        length: int,
        needs: Sequence[int] | np.ndarray,
        leaves: Sequence[int] | np.ndarray,
        weights: np.ndarray,
        totals: Sequence[int],
        periodic: bool,
        joined: bool = False,
    ) -> None:
        self.length, self.totals, self.periodic, self.joined = length, tuple(totals), periodic, joined
        self.needs, self.leaves = np.array(needs, np.int64), np.array(leaves, np.int64)
        self.weights = np.array(weights, np.int64)
        self.n_letters = len(self.needs)
        self.n_links = int(max(self.needs.max(), self.leaves.max())) + 1
        radices = [*(total + 1 for total in totals), self.n_links if joined and periodic else 1]
        if self.n_links * self.n_letters * math.prod(radices) >= 2**62:
            raise TooLarge("the model has too many classes and molecules for the labels of a tensor network")
        self._radices = np.array(radices, np.int64)  # of the counters, and last of the seam
        self._units = self.n_links * np.cumprod(np.append(1, self._radices))[:-1]
        self.last_label = int(np.dot(self._units[:-1], self._radices[:-1] - 1))
        self._rules: dict[tuple[bool, bool, bool], Rule] = {}

    def sites(self, forward: bool) -> range:
        return range(self.length) if forward else range(self.length - 1, -1, -1)

    def counts(self, labels: np.ndarray) -> np.ndarray:
        """(label, counter): the counts to the left of a bond."""
        return labels[:, None] // self._units[:-1] % self._radices[:-1]

    def rule(self, site: int, forward: bool) -> Rule:
        key = (site == 0, site == self.length - 1, forward)
        if key not in self._rules:
            self._rules[key] = self._rule(*key)
        return self._rules[key]

    def _rule(self, first: bool, last: bool, forward: bool) -> Rule:
        before, after = self.needs * (not first), self.leaves * (not last)
        seam = (self.needs * first - self.leaves * last) * (self._radices[-1] > 1)
        added = np.column_stack([self.weights, seam]) * (1 if forward else -1)
        low, high = np.maximum(-added, 0), np.minimum(-added, 0) + self._radices - 1
        if last if forward else first:  # the seam must come back to 0
            low[:, -1] = high[:, -1] = -added[:, -1]
        checked = (low > 0) | (high < self._radices - 1)
        chosen = np.argsort(~checked, axis=1, kind="stable")[:, : checked.sum(axis=1).max()]
        ranges = [np.take_along_axis(bound, chosen, 1) for bound in (low, high)]
        checks = np.stack([self._units[chosen], self._radices[chosen], *ranges], axis=-1).reshape(self.n_letters, -1)
        steps = (after - before) * (1 if forward else -1) + added @ self._units
        table = np.column_stack([before if forward else after, steps, checks])
        table[self._barred(first, last), LINK] = self.n_links
        letters = np.argsort(table[:, LINK], kind="stable")
        return Rule(table, letters, np.searchsorted(table[letters, LINK], np.arange(self.n_links + 1)))

    def _barred(self, first: bool, last: bool) -> np.ndarray:
        """The letters that cannot stand at these ends of a word."""
        if self.periodic:
            return (self.needs != self.leaves) & (first and last and self.joined)
        return ((self.needs != 0) & first) | ((self.leaves != 0) & (last and self.joined))

    def following(self, site: int, labels: np.ndarray, letters: np.ndarray) -> np.ndarray:
        """`advance` to the right, on arrays."""
        rows = np.moveaxis(self.rule(site, True).table[letters], -1, 0)
        allowed = (labels >= 0) & (labels % self.n_links == rows[LINK])
        for at in range(CHECKS, len(rows), CHECK_WIDTH):
            count = labels // rows[at + UNIT] % rows[at + RADIX]
            allowed &= (rows[at + LOW] <= count) & (count <= rows[at + HIGH])
        return np.where(allowed, labels + rows[STEP], -1)
