"""Which sectors the survey leaves in the race for the slowest level, and the observables of each."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ..crowd import Crowd
from ..engines.tally import Watched
from ..probes import Probes, Product, as_complex, as_real, conjugate, without_repeats
from ..scales import MOST_FACTORS
from .lagged import Basis, release
from .ritz import orthonormalising

_MOST_OBSERVABLES = 18
"""In one sector. Their correlations cost its square."""

_MOST_SINGLES = 11
"""Of those, so many may be taken as they were surveyed. The rest is kept for products."""

_USEFUL_RATES = 6.0
"""A product that forgets this many times faster than the slowest has gone before the first trusted lag."""

_CONTENDING_RATES = 1.8
"""A sector stays in the race if its surveyed rate is within this factor of the least. Those are right within 1.4."""

_MOST_SECTORS = 12

_LEARNT, _LEARNT_WITH_MOMENTUM = 8, 4
"""The slowest motifs that a basis gains. Without momenta, one basis must tell more levels apart."""

_LEARNING_LOOKS, _LEARNING_STRIDES = 10, 1.5
"""Motifs are learnt from so many pairs of looks at each group, so many strides apart."""

_LOOKS_PER_RELEASE = 2

_MOST_REAL_PROFILES = 16
"""Without momenta, words are followed site by site on a lattice this short, and else along its slowest profiles."""


def chosen_bases(
    probes: Probes, rates: dict[Product, float], wanted: Iterable[int], search: bool
) -> tuple[list[Basis], float]:
    """The bases of the `wanted` sectors and, to `search`, of all that contend. Also the least rate among them.

    The list is empty if the slowest level is out of the observables' reach.
    """
    by_sector: dict[int, list[tuple[float, Product]]] = defaultdict(list)
    least, wanted = math.inf, list(wanted)
    rates = without_repeats(rates)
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
    for product in sorted((product for product, rate in rates.items() if rate < math.inf), key=rates.__getitem__):
        for each in (product, conjugate(product)):
            singles[probes.momentum(each)].append(each)
    momenta = list(dict.fromkeys([*contending[:_MOST_SECTORS], *wanted]))
    bases = (_basis(m, 2 * m % probes.period == 0, singles[m], [p for _, p in by_sector[m]]) for m in momenta)
    return [basis for basis in bases if basis.products], least


def _basis(momentum: int, real: bool, singles: list[Product], products: list[Product]) -> Basis:
    def distinct(listed: list[Product]) -> list[Product]:
        return list(dict.fromkeys(max(product, conjugate(product)) if real else product for product in listed))

    short = products[:1] + [product for product in products if len(product) <= MOST_FACTORS]
    return Basis(momentum, real, distinct(distinct(singles)[:_MOST_SINGLES] + short + singles)[:_MOST_OBSERVABLES])


def with_motifs(
    bases: list[Basis],
    crowd: Crowd[Watched],
    probes: Probes,
    rates: dict[Product, float],
    stride: float,
    released: bool = False,
) -> list[Basis]:
    """The bases, each with the combinations of all its words and characters that foretell most of their future.

    Those are the leading singular vectors of the whitened lagged correlation, as in the variational approach to Markov
    processes. They are learnt from other snapshots than the levels, and so bias nothing. If `released`, those follow
    the starts closely, as in `ReleasedCorrelations`.
    """
    if (motifs := probes.motifs) is None:
        return bases
    dictionaries = [_dictionary(probes, basis, rates) for basis in bases]
    weights = [rows.astype(np.float32) if np.isrealobj(rows) else as_real(rows) for rows in dictionaries]

    def look(group: Watched) -> list[np.ndarray]:
        features = motifs.features(group.occupations())
        features -= features.mean(axis=1, keepdims=True)
        values = (each @ features for each in weights)
        return [part if basis.real else as_complex(part) for part, basis in zip(values, bases, strict=True)]

    def correlations(group: Watched) -> list[np.ndarray]:
        sums, earlier = [np.zeros((2, len(rows), len(rows)), rows.dtype) for rows in dictionaries], look(group)
        for index in range(_LEARNING_LOOKS):
            if released and index % _LOOKS_PER_RELEASE == 0:
                release(group, stride)
                earlier = look(group)
            group.advance(_LEARNING_STRIDES * stride)
            later = look(group)
            for total, now, before in zip(sums, later, earlier, strict=True):
                total += [before @ before.conj().T, now @ before.conj().T]
            earlier = later
        return sums

    extended = []
    for basis, rows, *by_group in zip(bases, dictionaries, *crowd.map(correlations), strict=True):
        equal_time, lagged = np.sum(by_group, axis=0) / (_LEARNING_LOOKS * crowd.size)
        whitening = orthonormalising(equal_time)
        directions = np.linalg.svd(whitening @ lagged @ whitening.conj().T)[2] @ whitening @ rows
        best = directions[: _LEARNT_WITH_MOMENTUM if probes.invariant else _LEARNT]
        learnt = [(probes.new_motif(each, basis.momentum),) for each in best]
        kept = basis.products[: _MOST_OBSERVABLES - len(learnt)]
        extended.append(Basis(basis.momentum, basis.real, [*learnt, *kept]))
    return extended


def _dictionary(probes: Probes, basis: Basis, rates: dict[Product, float]) -> np.ndarray:
    """(motif, feature): all words and characters of the basis's sector. They are real if the basis is."""
    motifs, n = probes.motifs, probes.model.n_sites
    assert motifs is not None
    if probes.invariant:
        profiles = [np.exp(-2j * np.pi * basis.momentum * np.arange(n) / n)]
    elif n <= _MOST_REAL_PROFILES:
        profiles = list(np.eye(n))
    else:
        slowest = np.argsort([rates[product] for (product,) in probes.sets[-1]], kind="stable")
        profiles = list(motifs.profiles[slowest[: _MOST_REAL_PROFILES // 2]])
    numbers = np.array(motifs.character_numbers, int)
    own, mirrored = (motifs.characters[(sign * numbers - basis.momentum) % n == 0] for sign in (1, -1))
    rows = np.vstack([*map(motifs.along, profiles), own, *([] if basis.real else [mirrored.conj()])])
    rows = as_real(rows).astype(float) if basis.real else rows.astype(complex)
    return np.asarray(rows[abs(rows).max(axis=1) > 1e-6])
