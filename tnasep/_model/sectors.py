"""Which momenta of a ring hold its slow levels.

Dense rods melt slowly, so the gap often lies at a Bragg peak and not at m = ±1. A slow level of
sector m is a uniform state in which each kind a feels the twist K s_a - 2 pi j_a, for integer
windings j_a, and which carries J = m - sum of j_a n_a quanta of sound.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from .geometry import Ring, kind_counts, kind_sizes
from .traits import present_kinds, sector_size, sector_zeros, uniform_rates

SAFETY = 2.5
"""On 1,200 random small rings, the estimate of the gap's sector never exceeded the least one by more."""


class Branch(NamedTuple):
    estimate: float  # of Re E, up to a factor common to the ring
    windings: tuple[int, ...]  # j_a for each kind, holes first
    quanta: int  # J, reduced modulo L to the least size


def branches(ring: Ring, momentum: int) -> list[Branch]:
    """The families of slow levels of one sector, slowest first. A stationary state has estimate 0."""
    return sorted(_branches(ring, momentum))


def _branches(ring: Ring, momentum: int) -> Iterator[Branch]:
    counts, sizes, length = kind_counts(ring), kind_sizes(ring), ring.n_tokens
    kinds = present_kinds(ring)
    turn = momentum / ring.n_sites
    nearest = [round(turn * (size - sizes[kinds[0]])) for size in sizes]
    options = [(j - 1, j, j + 1) if kind in kinds[1:] else (0,) for kind, j in enumerate(nearest)]
    for windings in itertools.product(*options):
        # Whole multiples of 2 pi / N, so that equal twists cancel exactly.
        twists = [momentum * size - ring.n_sites * j for size, j in zip(sizes, windings, strict=True)]
        strain = sum(counts[a] * counts[b] * (twists[a] - twists[b]) ** 2 for a, b in itertools.combinations(kinds, 2))
        quanta = momentum - sum(j * count for j, count in zip(windings, counts, strict=True))
        quanta = (quanta + length // 2) % length - length // 2
        estimate = strain * (2 * math.pi / ring.n_sites) ** 2 / (2 * length**2 * max(length - 1, 1))
        yield Branch(estimate + abs(quanta) * sound_quantum(ring), windings, quanta)


def sound_quantum(ring: Ring) -> float:
    return 1 - math.cos(2 * math.pi / ring.n_tokens)


def ranked_sectors(ring: Ring) -> list[tuple[float, int]]:
    """(estimate of the slowest decaying level, m) for m = 0..N/2, slowest first. N - m is the conjugate."""
    ranked = []
    for momentum in range(ring.n_sites // 2 + 1):
        # Above a stationary state lies a pair of opposite sound waves.
        estimates = (branch.estimate or 2 * sound_quantum(ring) for branch in _branches(ring, momentum))
        ranked.append((min(estimates), momentum))
    return sorted(ranked)


def candidates(ring: Ring) -> list[tuple[float, int]]:
    """`ranked_sectors` without the empty ones. The estimate is 0 unless the rates are those it was tested for."""
    trusted = uniform_rates(ring) is not None
    return [(estimate * trusted, m) for estimate, m in ranked_sectors(ring) if sector_size(ring, m)]


def contenders(ring: Ring) -> list[int]:
    """The momenta up to N/2 that may hold the gap."""
    ranked = [(estimate, m) for estimate, m in candidates(ring) if sector_size(ring, m) > sector_zeros(ring, m)]
    limit = SAFETY * ranked[0][0] if ranked else 0.0
    return [
        m
        for estimate, m in ranked
        if estimate <= limit
        and not (limit and all(_is_overtone(ring, m, b) for b in _branches(ring, m) if b.estimate <= limit))
    ]


def _is_overtone(ring: Ring, momentum: int, branch: Branch) -> bool:
    """Whether the branch is one of a neighbouring sector with more sound and no less strain, and so is faster."""
    if ring.n_tokens < 20:  # on a short ring, several quanta one way are few the other way
        return False
    if abs(branch.quanta) < 2:
        return branch.estimate == 0  # above a stationary state lie two quanta
    below = _branches(ring, momentum - (1 if branch.quanta > 0 else -1))
    limit = branch.estimate - 0.999 * sound_quantum(ring)
    return any(other.windings == branch.windings and other.estimate <= limit for other in below)
