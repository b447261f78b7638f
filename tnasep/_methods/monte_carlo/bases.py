"""Which sectors the survey leaves in the race for the slowest level, and the observables of each."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

from .lagged import Basis
from .probes import Probes, Product, conjugate
from .scales import MOST_FACTORS

_MOST_OBSERVABLES = 18
"""In one sector. Their correlations cost its square."""

_MOST_SINGLES = 11
"""Of those, so many may be taken as they were surveyed. The rest is kept for products."""

_MOST_PATTERNS = 6
"""So many patterns of a model with general moves are followed besides."""

_USEFUL_RATES = 6.0
"""A product that forgets this many times faster than the slowest has gone before the first trusted lag."""

_CONTENDING_RATES = 1.8
"""A sector stays in the race if its surveyed rate is within this factor of the least. Those are right within 1.4."""

_MOST_SECTORS = 12


def chosen_bases(
    probes: Probes, rates: dict[Product, float], wanted: Iterable[int], search: bool
) -> tuple[list[Basis], float]:
    """The bases of the `wanted` sectors and, to `search`, of all that contend. Also the least rate among them.

    The list is empty if the slowest level is out of the observables' reach.
    """
    by_sector: dict[int, list[tuple[float, Product]]] = defaultdict(list)
    least, wanted = math.inf, list(wanted)
    for rate, product in probes.products(rates):
        momentum = probes.momentum(product)
        if rate > _USEFUL_RATES * least:
            break
        if (search and 2 * momentum <= probes.period) or momentum in wanted:
            by_sector[momentum].append((rate, product))
            least = min(least, rate)
    contending = [m for m, listed in by_sector.items() if listed[0][0] <= _CONTENDING_RATES * least]
    if not contending or len(by_sector[contending[0]][0][1]) > MOST_FACTORS + 1:
        return [], least

    singles: dict[int, list[Product]] = defaultdict(list)
    patterns: dict[int, list[Product]] = defaultdict(list)
    for product in sorted((product for product, rate in rates.items() if rate < math.inf), key=rates.__getitem__):
        for each in (product, conjugate(product)):
            (patterns if each[0].kind == "pattern" else singles)[probes.momentum(each)].append(each)
    momenta = list(dict.fromkeys([*contending[:_MOST_SECTORS], *wanted]))
    bases = (
        _basis(m, 2 * m % probes.period == 0, singles[m], patterns[m], [p for _, p in by_sector[m]]) for m in momenta
    )
    return [basis for basis in bases if basis.products], least


def _basis(
    momentum: int, real: bool, singles: list[Product], patterns: list[Product], products: list[Product]
) -> Basis:
    def distinct(listed: list[Product]) -> list[Product]:
        return list(dict.fromkeys(max(product, conjugate(product)) if real else product for product in listed))

    short = products[:1] + [product for product in products if len(product) <= MOST_FACTORS]
    chosen = distinct(distinct(singles)[:_MOST_SINGLES] + short + singles)[:_MOST_OBSERVABLES]
    return Basis(momentum, real, distinct(chosen + distinct(patterns)[:_MOST_PATTERNS]))
