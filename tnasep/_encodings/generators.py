"""The generator and the shift as operators on the words of an encoding."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._model.moves import Transition
from .._tensors import operator
from .._tensors.operator import Factor, Operator, Term
from .words import Encoding, Lattice, Replacement

Weight = Callable[[Transition], Any]
"""A factor on the gain term of each move: a tilt, a twist or a change of basis. It may vary by position."""


def gain(replacement: Replacement) -> tuple[Factor, ...]:
    return tuple((site, new, old) for (site, old), (_, new) in zip(replacement.before, replacement.after, strict=True))


def _terms(encoding: Encoding, weight: Weight | None = None) -> Iterator[Term]:
    """H as a sum: each move loses probability where its pattern stands, and gains it where it leads."""
    gains = {move: move.rates * (weight(move) if weight else 1.0) for move in encoding.moves}
    for site in range(encoding.length):
        for replacement in encoding.replacements(site):
            yield replacement.rate, tuple((x, letter, letter) for x, letter in replacement.marker)
            if value := gains[replacement.move][replacement.position]:
                yield -value, gain(replacement)


def generator(encoding: Encoding, dtype: type, weight: Weight | None = None) -> Operator:
    return operator.sum_of(encoding.length, encoding.space.n_letters, _terms(encoding, weight), dtype)


def shift(encoding: Encoding, dtype: type) -> Operator:
    """(R f)(w) = f(w moved one letter to the left), on a ring."""
    space = encoding.space
    follows = space.leaves[:, None] == space.needs[None, :]
    if not isinstance(encoding, Lattice):
        present = np.array(space.totals)[encoding.kinds] > 0
        follows &= np.outer(present, present)
    return operator.rotation(encoding.length, follows, dtype)
