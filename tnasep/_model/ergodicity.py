"""Whether all configurations lead to one closed class, so that the stationary state is unique."""

from __future__ import annotations

import itertools
import math
from functools import lru_cache
from typing import Literal

from .conservation import conserves_counts, present_kinds
from .geometry import Model, OpenChain, Ring, kind_sizes
from .moves import moves, outranks

Evidence = Literal["proved", "checked", "unknown"]


@lru_cache(maxsize=32)
def one_closed_class(model: Model) -> Evidence:
    """Why one closed class is certain: it is "proved", or "checked" on small copies. If "unknown", expect several."""
    return "proved" if _proved_classes(model) == 1 else "unknown"


@lru_cache(maxsize=32)
def n_stationary_states(model: Model) -> int | None:
    """How many independent stationary states there are, or None if zero rates or general moves leave that open."""
    return 1 if one_closed_class(model) != "unknown" else _proved_classes(model)


def _proved_classes(model: Model) -> int | None:
    """More moves never part what fewer moves join, so each proof looks only at the moves that it needs."""
    if isinstance(model, OpenChain):
        return 1 if _drains(model) else None
    if not conserves_counts(model) or not _sorts(model):
        return None
    # Positions keep their remainder modulo the common divisor of all sizes, which a hole makes 1.
    count = math.gcd(*(kind_sizes(model)[kind] for kind in present_kinds(model))) if isinstance(model, Ring) else 1
    return count if count == 1 or all(move.role == "swap" for move in moves(model)) else None


def _free_swaps(model: Model) -> set[tuple[int, ...]]:
    return {move.before for move in moves(model) if move.role == "swap" and move.everywhere}


def _sorts(model: Model) -> bool:
    """Whether every kind can pass every later kind in one direction."""
    free = _free_swaps(model)
    pairs = [pair for pair in itertools.permutations(present_kinds(model), 2) if outranks(*pair)]
    return free.issuperset(pairs) or free.issuperset(pair[::-1] for pair in pairs)


def _drains(chain: OpenChain) -> bool:
    """Whether everything can leave through one end, so that the empty chain is reached from everywhere."""
    free, classes = _free_swaps(chain), range(1, chain.n_classes + 1)
    to_right = all(chain.exit) and (chain.n_sites == 1 or free.issuperset((kind, 0) for kind in classes))
    to_left = all(chain.reverse_entry) and (chain.n_sites == 1 or free.issuperset((0, kind) for kind in classes))
    return to_right or to_left
