"""Facts about a model that follow from its moves, and that decide which methods apply."""

from __future__ import annotations

import itertools
import math
from functools import lru_cache

import numpy as np

from .geometry import Closed, Model, OpenChain, Ring, Segment, bulk_rate, kind_counts, kind_sizes, n_positions
from .moves import Transition, moves, outranks


def present_kinds(model: Model) -> list[int]:
    """The kinds of token that can occur, 0 (a hole) included."""
    if isinstance(model, Closed):
        return [kind for kind, count in enumerate(kind_counts(model)) if count]
    return list(range(model.n_classes + 1))


def possible_moves(model: Model) -> list[Transition]:
    """The moves among the kinds that can occur."""
    kinds = set(present_kinds(model))
    return [move for move in moves(model) if kinds.issuperset(move.before)]


def _swap_rates(model: Model) -> dict[tuple[int, int], np.ndarray]:
    """The rate of each swap (a, b) -> (b, a) of a closed model, at the positions where the pair fits."""
    listed = {move.before: move.rates for move in moves(model)}
    result = {}
    for a, b in itertools.permutations(present_kinds(model), 2):
        rates = listed.get((a, b), np.zeros(n_positions(model)))
        span = kind_sizes(model)[a] + kind_sizes(model)[b]
        result[a, b] = rates[: model.n_sites - span + 1] if isinstance(model, Segment) else rates
    return result


@lru_cache(maxsize=32)
def pair_rates(model: Model) -> dict[tuple[int, int], float] | None:
    """The one rate of each swap of present kinds, or None if the model is open or a rate varies by site."""
    if not isinstance(model, Closed):
        return None
    rates = _swap_rates(model)
    if any(np.ptp(row) for row in rates.values()):
        return None
    return {pair: float(row[0]) for pair, row in rates.items()}


def has_momentum(model: Model) -> bool:
    """Whether the model is a ring that a shift by one site leaves unchanged."""
    return isinstance(model, Ring) and pair_rates(model) is not None


def uniform_rates(model: Model) -> tuple[float, float] | None:
    """(right, left) if a closed model has just these two rates, as in the paper; else None."""
    rates = pair_rates(model)
    if rates is None:
        return None
    right = {rate for pair, rate in rates.items() if outranks(*pair)} or {float(bulk_rate(model, "right").max())}
    left = {rate for pair, rate in rates.items() if not outranks(*pair)} or {float(bulk_rate(model, "left").max())}
    return (right.pop(), left.pop()) if len(right) == len(left) == 1 else None


def is_one_way(model: Closed) -> bool:
    """Whether some swap cannot be undone."""
    rates = _swap_rates(model)
    return any(((row > 0) != (rates[b, a] > 0)).any() for (a, b), row in rates.items())


def rate_scale(model: Model) -> float:
    """The largest rate of a possible move: the unit in which solvers measure time."""
    return max((float(move.rates.max()) for move in possible_moves(model)), default=1.0)


def n_words(model: Closed) -> int:
    """The number of ways to put the tokens in a row."""
    total, left = 1, model.n_tokens
    for count in kind_counts(model):
        total, left = total * math.comb(left, count), left - count
    return total


def n_configurations(model: Model) -> int:
    if isinstance(model, Ring):
        return n_words(model) * model.n_sites // model.n_tokens
    if isinstance(model, Closed):
        return n_words(model)
    ways = [1] * (model.n_sites + max(model.sizes) + 1)  # from each site on to the right end
    for x in reversed(range(model.n_sites)):
        ways[x] = sum(ways[x + size] for size in kind_sizes(model))
    return ways[0]


@lru_cache(maxsize=1024)
def sector_size(ring: Ring, momentum: int) -> int:
    """The number of levels with this momentum, by Burnside's count of the configurations that a shift fixes."""
    n, total = ring.n_sites, 0
    for repeats in (r for r in range(1, n + 1) if math.gcd(n, *kind_counts(ring)) % r == 0):
        shifts = [j for j in range(repeats) if math.gcd(j, repeats) == 1]
        phases = round(sum(math.cos(2 * math.pi * momentum * j / repeats) for j in shifts))
        total += phases * n_configurations(Ring(n // repeats, tuple(c // repeats for c in ring.counts), ring.sizes))
    return total // n


@lru_cache(maxsize=32)
def n_stationary_states(model: Model) -> int | None:
    """How many independent stationary states there are, or None if zero rates leave that open."""
    if isinstance(model, OpenChain):
        # Everything can drain through one end, so the empty chain is reached from everywhere.
        to_right = bulk_rate(model, "right")[:, :-1].all() and all(model.exit)
        to_left = bulk_rate(model, "left")[:, 1:].all() and all(model.reverse_entry)
        return 1 if to_right or to_left else None
    assert isinstance(model, Closed)
    rates = _swap_rates(model)
    if not any(all(row.all() for pair, row in rates.items() if outranks(*pair) == way) for way in (True, False)):
        return None
    if isinstance(model, Segment):
        return 1
    # Positions keep their remainder modulo the common divisor of all sizes, which a hole makes 1.
    return math.gcd(*(kind_sizes(model)[kind] for kind in present_kinds(model)))


def sector_zeros(model: Model, momentum: int | None) -> int:
    """How many stationary states of this momentum, or of any, are certain to exist."""
    count = n_stationary_states(model) or 1
    return count if momentum is None else int(momentum * count % model.n_sites == 0)
