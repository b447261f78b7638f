"""The order of a ring's kinds in which its rates are integrable, if there is one.

Two families have a Bethe ansatz and a matrix product. In the paper's, each kind passes all later ones at one rate, and
is passed by them at another. In Cantini's, three kinds pass each other one way only, at any three rates.
"""

from __future__ import annotations

import itertools
import math
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from . import traits
from .geometry import Model, Ring, kind_sizes
from .moves import outranks

EQUAL = (Fraction(1), Fraction(1))

NEEDS = (
    "a Ring whose rates are the same on all sites, with one rate right and one rate left for all classes and "
    "overtakings, or else with three kinds of token that pass each other one way only, at three rates above 0"
)
"""What `ranking` asks of a model, for a message."""


class Ranking(NamedTuple):
    """Attributes:
    kinds: Those present, from the highest rank to the lowest.
    sign: 1 if a higher rank drifts to the right, and -1 if to the left.
    rate: That at which the first kind passes the last.
    tau: The rate of a swap against the drift, over `rate`.
    ratios: Cantini's alpha and beta: the rates at which the middle kind passes the last and is passed by the first,
        over `rate`. They are exact, since a level may be far more sensitive to them than to its own rounding.
    """

    kinds: tuple[int, ...]
    sign: int
    rate: float
    tau: float
    ratios: tuple[Fraction, Fraction] = EQUAL

    @property
    def has_three_rates(self) -> bool:
        return self.ratios != EQUAL

    @property
    def spread(self) -> float:
        """The largest rate along the drift, over the least."""
        rates = [1.0, *map(float, self.ratios)]
        return max(rates) / min(rates)


@lru_cache(maxsize=32)
def ranking(model: Model) -> Ranking | None:
    if not isinstance(model, Ring) or (rates := traits.pair_rates(model)) is None:
        return None
    kinds = sorted(traits.present_kinds(model), key=lambda kind: kind or math.inf)
    if uniform := traits.uniform_rates(model):
        right, left = uniform
        return Ranking(tuple(kinds), 1 if right >= left else -1, max(uniform), min(uniform) / (max(uniform) or 1))
    kinds = sorted(kinds, key=lambda a: sum(rates[a, b] < rates[b, a] for b in kinds if b != a))
    forward = [rates[pair] for pair in itertools.combinations(kinds, 2)]
    backward = {rates[b, a] for a, b in itertools.combinations(kinds, 2)}
    sign, rate = 1 if outranks(kinds[0], kinds[-1]) else -1, rates[kinds[0], kinds[-1]]
    if len(backward) > 1 or min(forward) <= max(backward):
        return None
    if len(set(forward)) == 1:
        return Ranking(tuple(kinds[::sign]), sign, rate, max(backward) / rate)
    if len(kinds) > 3 or any(backward):
        return None
    beta, _, alpha = (Fraction(each) / Fraction(rate) for each in forward[::sign])
    return Ranking(tuple(kinds[::sign]), sign, rate, 0.0, (alpha, beta))


def nesting(ring: Model) -> Ranking:
    """The ranking of an integrable ring, as the Bethe ansatz nests its kinds.

    At equal rates ranks mean nothing. In the order of falling size, small twists have one sign, and the roots of two
    levels do not cross.
    """
    found = ranking(ring)
    assert found is not None
    by_size = tuple(sorted(found.kinds, key=lambda kind: -kind_sizes(ring)[kind]))
    return found._replace(kinds=by_size) if found.tau == 1 else found
