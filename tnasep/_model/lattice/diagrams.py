"""Sets of words of one length as decision diagrams, and their closure under local rewritings.

A node stands for a set of endings. It maps each first letter to the node of what may follow, and equal sets share a
node. A set with a simple rule, such as a fixed count or parity, thus takes few nodes however many words it has.
"""

from __future__ import annotations

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import or_
from typing import Any, TypeVar

import numpy as np

from .spelling import Change

EMPTY, END = 0, 1
"""The set of no words, and that of the one word without letters."""

Pattern = Sequence[tuple[int, int]]
"""(site, letter) pairs by rising site."""

Row = dict[int, int]
State = TypeVar("State", bound=Hashable)

_FRAMES_PER_SITE, _SPARE_FRAMES = 3, 1000


class TooIntricate(Exception):
    """The work allowed for a set has run out."""


class Diagrams:
    """The nodes of any number of sets of words of this `length`."""

    def __init__(self, length: int) -> None:
        self.length, self._work, self._most_work = length, 0, math.inf
        self.rows: list[Row] = [{}, {}]
        self._numbers: dict[tuple[tuple[int, int], ...], int] = {(): EMPTY}
        self._unions: dict[tuple[int, int], int] = {}
        # The operations recurse once for each site. Frames of pure Python take no room on the machine's stack.
        sys.setrecursionlimit(max(sys.getrecursionlimit(), _FRAMES_PER_SITE * length + _SPARE_FRAMES))

    @contextmanager
    def limited(self, work: float) -> Iterator[None]:
        """Within the block, `TooIntricate` is raised once so many more nodes have been worked out."""
        outer = self._most_work
        self._most_work = min(outer, self._work + work)
        try:
            yield
        finally:
            self._most_work = outer

    def node(self, row: Row) -> int:
        """The set with these nodes after its first letters. None of them is `EMPTY`."""
        self._work += 1
        if self._work > self._most_work:
            raise TooIntricate
        key = tuple(sorted(row.items()))
        if (number := self._numbers.get(key)) is None:
            number = self._numbers[key] = len(self.rows)
            self.rows.append(dict(key))
        return number

    def single(self, word: Sequence[int]) -> int:
        node = END
        for letter in reversed(word):
            node = self.node({letter: node})
        return node

    def accepted(
        self,
        first: State,
        steps: Callable[[int, State], Iterable[tuple[int, State]]],
        is_final: Callable[[State], bool],
    ) -> int:
        """The words of an automaton, whose `steps(site, state)` lists each letter that may follow with its state."""
        known: dict[tuple[int, State], int] = {}

        def endings(site: int, state: State) -> int:
            if site == self.length:
                return END if is_final(state) else EMPTY
            if (node := known.get((site, state))) is None:
                row = {}
                for letter, following in steps(site, state):
                    if child := endings(site + 1, following):
                        row[letter] = child
                node = known[site, state] = self.node(row)
            return node

        return endings(0, first)

    def union(self, one: int, other: int) -> int:
        if one == other or not (one and other):
            return one or other
        key = (one, other) if one < other else (other, one)
        if (node := self._unions.get(key)) is None:
            row = dict(self.rows[one])
            for letter, child in self.rows[other].items():
                row[letter] = self.union(row.get(letter, EMPTY), child)
            node = self._unions[key] = self.node(row)
        return node

    def sifted(self, kept: int, other: int, inside: bool) -> int:
        """The words of `kept` that are `inside` the other set, or those that are not."""

        def steps(_: int, pair: tuple[int, int]) -> Iterator[tuple[int, tuple[int, int]]]:
            theirs = self.rows[pair[1]]
            for letter, child in self.rows[pair[0]].items():
                if letter in theirs or not inside:
                    yield letter, (child, theirs.get(letter, EMPTY))

        return self.accepted((kept, other), steps, lambda pair: (pair[1] == END) == inside)

    def avoiding(self, kept: int, patterns: Iterable[Pattern]) -> int:
        """The words of `kept` in which none of the patterns occurs."""
        matcher = _Matcher((pattern, 1.0) for pattern in patterns)

        def steps(site: int, state: tuple[int, Any]) -> Iterator[tuple[int, tuple[int, Any]]]:
            for letter, child in self.rows[state[0]].items():
                found, begun = matcher.step(site, state[1], letter)
                if not found:
                    yield letter, (child, begun)

        return self.accepted((kept, ()), steps, lambda _: True)

    def cheapest(self, root: int, costs: Iterable[tuple[Pattern, float]]) -> tuple[float, list[int]]:
        """The least sum of the costs of the patterns in a word of the set, and that word, by Viterbi's algorithm."""
        matcher = _Matcher(costs)
        best: dict[tuple[int, Any], tuple[float, Any]] = {(root, ()): (0.0, None)}
        for site in range(self.length):
            earlier, best = best, {}
            for (node, begun), (total, path) in earlier.items():
                for letter, child in self.rows[node].items():
                    cost, following = matcher.step(site, begun, letter)
                    if (rival := best.get((child, following))) is None or total + cost < rival[0]:
                        best[child, following] = total + cost, (path, letter)
        (total, path), word = min(best.values(), key=lambda entry: entry[0]), []
        while path:
            path, letter = path
            word.append(letter)
        return total, word[::-1]

    def holds(self, root: int, word: Sequence[int]) -> bool:
        for letter in word:
            root = self.rows[root].get(letter, EMPTY)
        return root == END

    def layers(self, root: int) -> list[list[int]]:
        """The nodes of a set at each bond, from `root` to `END`."""
        layers = [[root]]
        for _ in range(self.length):
            layers.append(sorted({child for node in layers[-1] for child in self.rows[node].values()}))
        return layers

    def sizes(self, root: int) -> dict[int, int]:
        """The number of endings of each node of a set."""
        sizes = {END: 1}
        for layer in self.layers(root)[-2::-1]:
            sizes |= {node: sum(sizes[child] for child in self.rows[node].values()) for node in layer}
        return sizes

    def sums(self, root: int, weights: Sequence[int]) -> int:
        """A number whose bit s is set if the `weights` of the letters of some word of the set add up to s."""
        sums = {END: 1}
        for layer in self.layers(root)[-2::-1]:
            sums = {
                node: reduce(or_, (sums[child] << weights[letter] for letter, child in self.rows[node].items()))
                for node in layer
            }
        return sums[root]

    def drawn(self, root: int, n: int, rng: np.random.Generator) -> list[list[int]]:
        """So many words of the set, each with equal chances."""
        sizes, words = self.sizes(root), []
        for draws in rng.random((n, self.length)).tolist():
            node, word = root, []
            for draw in draws:
                total = sizes[node]
                for letter, node in self.rows[node].items():  # noqa: B007, B020  (the last one reached is taken)
                    if (draw := draw - sizes[node] / total) < 0:
                        break
                word.append(letter)
            words.append(word)
        return words

    def listed(self, root: int) -> np.ndarray:
        """(word, site): all words of a small set, in lexical order."""
        words = {END: np.zeros((1, 0), np.int64)}
        for layer in self.layers(root)[-2::-1]:
            words = {
                node: np.vstack(
                    [np.insert(words[child], 0, letter, axis=1) for letter, child in self.rows[node].items()]
                )
                for node in layer
            }
        return words[root]


class _Chains:
    """Sequences of items as numbered links (item, link of the rest), which equal endings share. 0 is the empty one."""

    def __init__(self) -> None:
        self.links: list[tuple[Any, int]] = [(None, 0)]
        self._numbers: dict[tuple[Any, int], int] = {}

    def add(self, items: Sequence[Any]) -> int:
        rest = 0
        for item in reversed(items):
            if (link := (item, rest)) not in self._numbers:
                self._numbers[link] = len(self.links)
                self.links.append(link)
            rest = self._numbers[link]
        return rest


class _Matcher:
    """Reads a word from the left, and keeps track of the patterns that have begun."""

    def __init__(self, costs: Iterable[tuple[Pattern, float]]) -> None:
        self._chains, self._beginning = _Chains(), defaultdict[int, list[int]](list)
        for pattern, cost in costs:
            self._beginning[pattern[0][0]].append(self._chains.add([(*pair, cost) for pair in pattern]))
        self._known: dict[tuple[int, tuple[int, ...], int], tuple[float, tuple[int, ...]]] = {}

    def step(self, site: int, begun: tuple[int, ...], letter: int) -> tuple[float, tuple[int, ...]]:
        """The cost of the patterns that this letter completes, and the rests of those that are still under way."""
        if (result := self._known.get((site, begun, letter))) is None:
            total, following = 0.0, []
            for link in (*begun, *self._beginning[site]):
                (place, wanted, cost), rest = self._chains.links[link]
                if place > site:
                    following.append(link)
                elif wanted == letter and rest:
                    following.append(rest)
                elif wanted == letter:
                    total += cost
            result = self._known[site, begun, letter] = total, tuple(sorted(following))
        return result


class Closure:
    """All that repeated rewritings can make of a set, by the saturation of Ciardo, Lüttgen and Siminiceanu (2001).

    Each node is closed under the rewritings that begin at its site or later before any earlier site is looked at.
    That keeps the intermediate sets nearly as simple as the result.
    """

    def __init__(self, diagrams: Diagrams, rewritings: Iterable[Sequence[Change]]) -> None:
        self.diagrams, self._chains = diagrams, _Chains()
        self._beginning: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
        for (site, old, new), *rest in dict.fromkeys(map(tuple, rewritings)):
            self._beginning[site, old].append((new, self._chains.add(rest)))
        self._closed: dict[int, int] = {EMPTY: EMPTY, END: END}
        self._images: dict[tuple[int, int], int] = {}

    def of(self, node: int, site: int = 0) -> int:
        if (closed := self._closed.get(node)) is None:
            row = {}
            for letter, child in self.diagrams.rows[node].items():
                row[letter] = self.of(child, site + 1)
            closed = self._closed[node] = self._saturated(row, site)
        return closed

    def _saturated(self, row: Row, site: int) -> int:
        """The closure of a row whose nodes are closed."""
        pending = list(row)
        while pending:
            old = pending.pop()
            for new, rest in self._beginning.get((site, old), ()):
                before = row.get(new, EMPTY)
                if (after := self.diagrams.union(before, self._image(row[old], site + 1, rest))) != before:
                    row[new] = after
                    if new not in pending:
                        pending.append(new)
        return self.diagrams.node(row)

    def _image(self, node: int, site: int, link: int) -> int:
        """The closure of what the rest of a rewriting makes of a closed node."""
        if not link:
            return node
        if (image := self._images.get((node, link))) is None:
            ((place, old, new), rest), row = self._chains.links[link], {}
            for letter, child in self.diagrams.rows[node].items():
                if place > site and (following := self._image(child, site + 1, link)):
                    row[letter] = following
                elif place == site and letter == old and (following := self._image(child, site + 1, rest)):
                    row[new] = following
            image = self._images[node, link] = self._saturated(row, site) if row else EMPTY
        return image
