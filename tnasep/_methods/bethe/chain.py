"""One momentum sector of a ring as a nested chain, and the labels of its solutions.

The kinds of token are listed by rank. Level c of the nesting lies between kinds c and c + 1 and has as many roots
as there are tokens above that cut. The last kind is the vacuum, and the last level carries the energy.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._model.ranking import EQUAL

_CHEAP_ROOTS, _MOST_GROWTH = 1000, 4

Partition = tuple[int, ...]
Numbers = tuple[tuple[int, ...], ...]
"""For each level, the places of its roots among the M_{c+1} free ones; 0..M_c-1 is the Fermi sea."""


class Excitation(NamedTuple):
    """How far the outermost roots of a level are moved out of the Fermi sea, at either edge."""

    up: Partition = ()
    down: Partition = ()

    @property
    def quanta(self) -> int:
        return sum(self.up) + sum(self.down)


Label = tuple[Excitation, ...]


@dataclass(frozen=True)
class NestedChain:
    counts: tuple[int, ...]  # of each kind
    twists: tuple[int, ...]  # of each level, in units of 2 pi / n_sites, so that a zero is exact
    cuts: tuple[int, ...]  # which of the ring's levels these are
    n_sites: int
    tau: float  # the smaller rate over the larger
    mirrored: bool = False  # whether the vacuum is the ring's first kind
    ratios: tuple[Fraction, Fraction] = EQUAL  # alpha and beta, which differ from 1 only for three kinds at tau = 0

    @property
    def length(self) -> int:
        return sum(self.counts)

    @property
    def filled(self) -> tuple[int, ...]:
        """The number of roots of each level, then the length."""
        return tuple(itertools.accumulate(self.counts))

    @property
    def n_roots(self) -> int:
        return sum(self.filled[:-1])

    @property
    def separable(self) -> bool:
        """One level with left = 0 couples its roots through one product only, and needs no matrix."""
        return len(self.twists) == 1 and self.tau == 0

    @property
    def has_three_rates(self) -> bool:
        return self.ratios != EQUAL

    @property
    def angles(self) -> np.ndarray:
        return 2 * np.pi * np.array(self.twists) / self.n_sites

    def mirror(self) -> NestedChain:
        """The same levels from other roots: reverse both the ranks and the ring."""
        flipped = {"counts": self.counts[::-1], "twists": self.twists[::-1], "cuts": self.cuts[::-1]}
        return replace(self, **flipped, ratios=self.ratios[::-1], mirrored=not self.mirrored)  # type: ignore[arg-type]

    def prefers_mirror(self) -> bool:
        """Nearly full levels are dear, and their roots crowd exponentially close together."""
        return 1.5 * self.mirror().n_roots < self.n_roots

    def rewound(self) -> Iterator[NestedChain]:
        """The chains in which the twist of one kind has one more turn, or one less."""
        for kind, turn in itertools.product(range(len(self.counts)), (self.n_sites, -self.n_sites)):
            twists = (twist + turn * ((c == kind) - (c == kind - 1)) for c, twist in enumerate(self.twists))
            yield replace(self, twists=tuple(twists))

    def can_merge(self, level: int) -> bool:
        """Whether the other kinds cannot tell apart the two at this level, by their twists or by their rates."""
        return not self.twists[level] and (self.ratios == EQUAL or self.ratios[level] == 1)

    def merge(self, level: int) -> NestedChain:
        """Make the two kinds at a level one, where it `can_merge`. The levels of that chain are levels of this one."""
        counts = (*self.counts[:level], sum(self.counts[level : level + 2]), *self.counts[level + 2 :])
        twists, cuts = _without(self.twists, level), _without(self.cuts, level)
        return replace(self, counts=counts, twists=twists, cuts=cuts, ratios=EQUAL)

    def lower(self, level: int, count: int) -> NestedChain:
        """Keep `count` tokens of the kind above an untwisted level: a symmetry of equal rates."""
        rest = self.counts[level] + self.counts[level + 1] - count
        return replace(self, counts=(*self.counts[:level], count, rest, *self.counts[level + 2 :]))

    def fits(self, label: Label) -> bool:
        return all(
            len(up) + len(down) <= roots and sum(up[:1] + down[:1]) <= room
            for (up, down), roots, room in zip(label, self.filled, self.counts[1:], strict=False)
        )

    def numbers(self, label: Label) -> Numbers:
        result = []
        for (up, down), roots in zip(label, self.filled, strict=False):
            low = [i - shift for i, shift in enumerate(down)]
            high = [roots - 1 - i + shift for i, shift in enumerate(up)]
            result.append((*low, *range(len(down), roots - len(up)), *high[::-1]))
        return tuple(result)

    def identity(self, label: Label) -> tuple[object, ...]:
        """Equal for two labels, with any windings of the twists, just when they name one solution."""
        carry, places = 0, []
        for numbers, twist, slots in zip(self.numbers(label), self.twists, self.filled[1:], strict=True):
            turns, place = np.divmod(np.array(numbers) + carry - twist // self.n_sites, slots)
            carry = int(turns.sum())
            places.append(np.sort(place).tobytes())
        return (self.counts, self.cuts, *places)


def is_worth_trying(form: NestedChain, first_choice: NestedChain) -> bool:
    """The mirror image of a few molecules on a long ring has a root for every hole."""
    return form.n_roots <= max(_CHEAP_ROOTS, _MOST_GROWTH * first_choice.n_roots)


def _without(items: tuple, index: int) -> tuple:
    return (*items[:index], *items[index + 1 :])


def merged(chain: NestedChain, label: Label) -> tuple[NestedChain, Label]:
    """Drop each level that can merge and has no excitation: its roots coincide, and it has no effect."""
    if not any(chain.twists) and not any(excitation.quanta for excitation in label):
        chain = replace(chain, ratios=EQUAL)  # the stationary state has no roots at any rates
    for level in reversed(range(len(label))):
        if chain.can_merge(level) and not label[level].quanta:
            chain, label = chain.merge(level), _without(label, level)
    return chain, label


def mirror_label(label: Label) -> Label:
    """Roots and vacancies trade places."""

    def transposed(rows: Partition) -> Partition:
        return tuple(sum(row > column for row in rows) for column in range(max(rows, default=0)))

    return tuple(Excitation(transposed(down), transposed(up)) for up, down in reversed(label))
