"""How many configurations a model has. Every count is quick, since it stops at `MANY`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache

from .conservation import Law, conserves_counts, laws
from .geometry import Closed, Model, Ring, kind_counts, kind_sizes

MANY = 10**100
"""Stands for any larger count. It fits a float, and so does its cube."""

_MOST_STEPS = 300_000  # a fraction of a second; a sum with more terms has far too many configurations to list


def _orders(counts: Iterable[int]) -> int:
    """The multinomial coefficient, up to `MANY`."""
    total, placed = 1, 0
    for count in counts:
        placed += count
        if min(count, placed - count) > math.log2(MANY):
            return MANY
        total = min(total * math.comb(placed, count), MANY)
    return total


def n_words(model: Closed) -> int:
    """The number of ways to put the tokens that `counts` names in a row."""
    return _orders(kind_counts(model))


@lru_cache(maxsize=64)
def n_configurations(model: Model) -> int:
    return _n_periodic(model, 1) if isinstance(model, Closed) else _n_open(model)


def _n_open(model: Model) -> int:
    """The last molecule may hang over the end, so it needs one site whatever its class."""
    total, steps, rows = 1, 0, Counter({1: model.n_classes})  # the orders of n molecules, by the sites that they need
    for n in range(1, model.n_sites + 1):
        total += sum(orders * _orders((n, model.n_sites - needed)) for needed, orders in rows.items())
        longer: Counter[int] = Counter()
        for needed, orders in rows.items():
            for size in model.sizes:
                if needed + size <= model.n_sites:
                    longer[needed + size] += orders
        rows, steps = longer, steps + len(rows) * model.n_classes
        if total >= MANY or steps > _MOST_STEPS:
            return MANY
        if not rows:
            break
    return total


@lru_cache(maxsize=256)
def _n_periodic(model: Closed, repeats: int) -> int:
    """The configurations that consist of so many equal stretches."""
    if any(law.total % repeats for law in laws(model)):
        return 0
    sites, ring = model.n_sites // repeats, isinstance(model, Ring)
    if conserves_counts(model):
        words = _orders(count // repeats for count in kind_counts(model))
        return min(words * model.n_sites // model.n_tokens, MANY) if ring and words < MANY else words
    if repeats == 1 and n_words(model) == MANY:
        return MANY
    shares = [Law(kind_sizes(model), sites), *(Law(law.weights, law.total // repeats) for law in laws(model))]
    return _n_lawful(shares, max(range(model.n_classes + 1), key=kind_counts(model).__getitem__), ring)


def _n_lawful(rules: Sequence[Law], filler: int, ring: bool) -> int:
    """Sum over the rows of n tokens of other kinds, into which tokens of the kind `filler` are then spread.

    The first of `rules` is the length. On a ring a row of L tokens stands for N / L configurations.
    """
    weights = list(zip(*(law.weights for law in rules), strict=True))
    filling = weights.pop(filler)
    rows = Counter({tuple(law.total for law in rules): 1})  # by what they leave of each total
    total, steps, n = Fraction(0), 0, 0
    while rows:
        longer: Counter[tuple[int, ...]] = Counter()
        for left, orders in rows.items():
            fillers = left[0] // filling[0]
            if left == tuple(fillers * weight for weight in filling):
                total += orders * _orders((n, fillers)) * (Fraction(rules[0].total, n + fillers) if ring else 1)
            for token in weights:
                rest = tuple(have - weight for have, weight in zip(left, token, strict=True))
                if min(rest) >= 0:
                    longer[rest] += orders
        rows, steps, n = longer, steps + len(rows) * len(weights), n + 1
        if total >= MANY or steps > _MOST_STEPS:
            return MANY
    return int(total)


@lru_cache(maxsize=1024)
def sector_size(ring: Ring, momentum: int) -> int:
    """The number of levels with this momentum, by Burnside's count of the configurations that a shift fixes."""
    if n_configurations(ring) == MANY:
        return MANY
    common = math.gcd(ring.n_sites, *(law.total for law in laws(ring)))
    return sum(_ramanujan(r, momentum) * _n_periodic(ring, r) for r in _divisors(common)) // ring.n_sites


@lru_cache(maxsize=256)
def _divisors(n: int) -> list[int]:
    small = [d for d in range(1, math.isqrt(n) + 1) if n % d == 0]
    return sorted({*small, *(n // d for d in small)})


@lru_cache(maxsize=4096)
def _ramanujan(r: int, m: int) -> int:
    """The sum of the m-th powers of the primitive r-th roots of 1: that of all roots, less those of lower order."""
    return r * (m % r == 0) - sum(_ramanujan(d, m % d) for d in _divisors(r)[:-1])
