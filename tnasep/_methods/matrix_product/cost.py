"""The size of the sums, found without loading any compiled code."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from ..._model.geometry import Ring, kind_counts
from ..._model.ranking import Ranking, ranking

BATCH = 16  # starts of the queue that the kernels take at once

_DEVIATIONS = 9.6  # beyond which a Gaussian is below 1e-20
_SECONDS_PER_TERM = 1.2e-9
_OVERHEAD_LAYERS = 15  # clearing and reading the sums costs as much as so many layers of them
_SECONDS_PER_RING = 0.01
_START_SECONDS = 0.3


def ranks_of(ring: Ring) -> Ranking:
    ranks = ranking(ring)
    assert ranks is not None
    return ranks


def rate_ratio(ring: Ring) -> float:
    """t, the smaller rate over the larger. With two ranks all words are equally likely, as they are at t = 1."""
    ranks = ranks_of(ring)
    return ranks.tau if len(ranks.kinds) > 2 else 1.0


def merged_counts(ring: Ring) -> dict[tuple[int, int], tuple[int, int, int]]:
    """By (a, b): the ring on which the ranks up to a are one, those up to b the next, and the others the last."""
    ranks = ranks_of(ring)
    if ranks.has_three_rates:  # its sums take no time
        return {}
    filled = list(itertools.accumulate(kind_counts(ring)[kind] for kind in ranks.kinds))
    cuts = itertools.combinations(range(len(filled) - 1), 2) if rate_ratio(ring) < 1 else ()
    return {(a, b): (filled[a], filled[b] - filled[a], ring.n_tokens - filled[b]) for a, b in cuts}


def largest_core(counts: Sequence[int]) -> float:
    """About the most used services that matter. Their number is hypergeometric."""
    (first, _, last), length = counts, sum(counts)
    mean = first * last / length
    variance = mean * (1 - first / length) * (1 - last / length)
    return min(first, last, mean + _DEVIATIONS * math.sqrt(variance) + 2)


def bytes_per_start(top: float) -> float:
    """Three layers of sums over up to `top` used services and as many arrivals."""
    return 3 * 8 * (top + 1.0) ** 2


def seconds(ring: Ring) -> float:
    t, total = rate_ratio(ring), _START_SECONDS
    for counts in merged_counts(ring).values():
        top, n_unused = largest_core(counts), counts[1]
        # The queue wanders by the root of its length unless unused services empty it, and t lets it start higher.
        wandering = 7 * math.sqrt(top / (1 + n_unused**2 / top)) + 2 * math.sqrt(top)
        n_starts = min(1.5 * top, wandering + (46 / (n_unused * -math.log(t)) if t else 0)) + BATCH / 2
        total += _SECONDS_PER_RING + _SECONDS_PER_TERM * n_starts * top**2 * (n_unused + _OVERHEAD_LAYERS)
    return total
