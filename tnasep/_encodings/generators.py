"""The generator and the shift as operators on the words of an encoding."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._model.geometry import Model
from .._model.moves import Transition, moves
from .._tensors import operator
from .._tensors.operator import Factor, Operator, Term
from .words import Encoding, Lattice, Replacement

Weight = Callable[[Transition], Any]
"""A factor on the gain term of each move: a tilt, a twist or a change of basis. It may vary by position."""


def gain(replacement: Replacement) -> tuple[Factor, ...]:
    return tuple((site, new, old) for (site, old), (_, new) in zip(replacement.before, replacement.after, strict=True))


def terms(encoding: Encoding, weight: Weight | None = None) -> Iterator[Term]:
    """H as a sum: each move loses probability where its pattern stands, and gains it where it leads."""
    gains = {move: move.rates * (weight(move) if weight else 1.0) for move in encoding.moves}
    for site in range(encoding.length):
        for replacement in encoding.replacements(site):
            yield replacement.rate, tuple((x, letter, letter) for x, letter in replacement.marker)
            if value := gains[replacement.move][replacement.position]:
                yield -value, gain(replacement)


def generator(encoding: Encoding, dtype: type, weight: Weight | None = None) -> Operator:
    return operator.sum_of(encoding.length, encoding.space.n_letters, terms(encoding, weight), dtype)


def head_terms(model: Model, tilt: np.ndarray | None = None) -> Iterator[Term]:
    """The lattice's terms for all counts, on sites with the states "no molecule starts here", 1, ..., M.

    They act as H on every allowed configuration, and so lead to no forbidden one.
    """
    lattice = Lattice(model)
    states = (lattice.kinds * lattice.heads).tolist()
    for move in moves(model):
        weight = move.weight(tilt)
        for site in np.flatnonzero(move.rates).tolist():
            for replacement in lattice.placed(move, site):
                # A covered site has state 0 like a hole, and needs no factor unless a molecule comes to start there.
                changes = [(x, new, old) for x, new, old in gain(replacement) if lattice.heads[old] or states[new]]
                gained = tuple((x, states[new], states[old]) for x, new, old in changes)
                lost = tuple((x, states[old], states[old]) for x, _, old in changes)
                for sign, condition in _uncovered(lattice, replacement):
                    yield sign * replacement.rate, lost + condition
                    yield -sign * replacement.rate * weight, gained + condition


def _uncovered(lattice: Lattice, replacement: Replacement) -> Iterator[tuple[int, tuple[Factor, ...]]]:
    """Signed factors whose sum is 1 unless a molecule from the left covers the pattern's first site, and else 0."""
    yield 1, ()
    site, letters = replacement.position, [letter for _, letter in replacement.before]
    holes = next((i for i, letter in enumerate(letters) if letter), math.inf)
    room = lattice.length - len(letters) if lattice.periodic else site
    for kind, size in enumerate(lattice.model.sizes, 1):
        for back in range(1, min(size - 1, room) + 1):
            if size - back <= holes:  # else it would run into the pattern's first molecule
                yield -1, (((site - back) % lattice.length, kind, kind),)


def shift(encoding: Encoding, dtype: type) -> Operator:
    """(R f)(w) = f(w moved one letter to the left), on a ring."""
    space = encoding.space
    follows = space.leaves[:, None] == space.needs[None, :]
    if not isinstance(encoding, Lattice):
        present = np.array(space.totals)[encoding.kinds] > 0
        follows &= np.outer(present, present)
    return operator.rotation(encoding.length, follows, dtype)
