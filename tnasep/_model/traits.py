"""Facts about a model that follow from its moves, and that decide which methods apply. All are quick at any size."""

from __future__ import annotations

import itertools
from functools import lru_cache

import numpy as np

from .conservation import conserves_counts, holds_counts, laws, most_molecules, present_kinds
from .counting import MANY, n_configurations, n_words, sector_size
from .ergodicity import is_irreducible, n_stationary_states, one_closed_class, reaches_everything
from .geometry import Closed, Model, Ring, compact_rate
from .moves import Transition, moves, outranks

__all__ = [
    "MANY",
    "conserves_counts",
    "holds_counts",
    "is_irreducible",
    "laws",
    "most_molecules",
    "n_configurations",
    "n_stationary_states",
    "n_words",
    "one_closed_class",
    "present_kinds",
    "reaches_everything",
    "sector_size",
]


def has_extra_moves(model: Model) -> bool:
    """Whether the fields `right`, `left` and so on leave out some of the moves."""
    return bool(model.moves)


def only_swaps(model: Model) -> bool:
    """Whether every move is a swap of two tokens or an exchange with a reservoir, as without `moves=`."""
    return not model.moves or all(move.role != "general" for move in moves(model))


def has_currents(model: Model) -> bool:
    """Whether the jumps of all moves are plain or declared."""
    return all(move.jumps_known for move in moves(model))


def check_currents(model: Model) -> None:
    """Raise a ValueError that says what to declare, unless the model `has_currents`."""
    for move in moves(model):
        move.check_jumps()


def possible_moves(model: Model) -> list[Transition]:
    """The moves among the kinds that can occur."""
    kinds = set(present_kinds(model))
    return [move for move in moves(model) if kinds.issuperset(move.before)]


def is_uniform(model: Model) -> bool:
    """Whether no rate varies by site."""
    return all(move.uniform for move in possible_moves(model))


@lru_cache(maxsize=32)
def pair_rates(model: Model) -> dict[tuple[int, int], float] | None:
    """The one rate of each swap of present kinds; None for an open chain, rates by site or general moves."""
    if not (isinstance(model, Closed) and only_swaps(model) and is_uniform(model)):
        return None
    listed = {move.before: move.fastest for move in moves(model)}
    return {pair: listed.get(pair, 0.0) for pair in itertools.permutations(present_kinds(model), 2)}


@lru_cache(maxsize=32)
def has_momentum(model: Model) -> bool:
    """Whether the model is a ring that a shift by one site leaves unchanged. It may have general moves."""
    return isinstance(model, Ring) and is_uniform(model)


def uniform_rates(model: Model) -> tuple[float, float] | None:
    """(right, left) if a closed model has just these two rates, as in the paper; else None."""
    rates = pair_rates(model)
    if rates is None:
        return None
    if not rates:  # a single kind of token
        return float(compact_rate(model, "right").max()), float(compact_rate(model, "left").max())
    right = {rate for pair, rate in rates.items() if outranks(*pair)}
    left = {rate for pair, rate in rates.items() if not outranks(*pair)}
    return (right.pop(), left.pop()) if len(right) == len(left) == 1 else None


def is_one_way(model: Closed) -> bool:
    """Whether some move cannot be undone."""
    possible: dict[tuple[object, ...], np.ndarray] = {}
    for move in possible_moves(model):
        possible[move.before, move.after] = possible.get((move.before, move.after), False) | (move.profile > 0)
    return any((where != possible.get(sides[::-1], False)).any() for sides, where in possible.items())


@lru_cache(maxsize=32)
def rate_scale(model: Model) -> float:
    """The largest rate of a possible move: the unit in which solvers measure time."""
    return max((move.fastest for move in possible_moves(model)), default=1.0)


def slowest_rate(model: Model) -> float:
    """The least rate above 0 of a possible move."""
    return min((move.slowest for move in possible_moves(model)), default=1.0)


def sector_zeros(model: Model, momentum: int | None) -> int:
    """How many stationary states of this momentum, or of any, are certain to exist."""
    count = n_stationary_states(model) or 1
    return count if momentum is None else int(momentum * count % model.n_sites == 0)
