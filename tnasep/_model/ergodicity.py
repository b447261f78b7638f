"""Whether all configurations lead to one closed class, so that the stationary state is unique."""

from __future__ import annotations

import itertools
import math
from functools import lru_cache
from typing import Literal

from . import small_copies
from .conservation import laws, present_kinds
from .geometry import Model, OpenChain, Ring, kind_sizes
from .moves import moves, outranks

Evidence = Literal["proved", "checked", "unknown"]


@lru_cache(maxsize=32)
def one_closed_class(model: Model) -> Evidence:
    """Why one closed class is certain: it is "proved", or "checked" on small copies. If "unknown", expect several."""
    if count := _proved_classes(model):
        return "proved" if count == 1 else "unknown"
    if _is_plain(model):
        return "unknown"
    if model.n_sites <= small_copies.longest_searchable(model):
        totals = tuple(law.total for law in laws(model))
        return "proved" if small_copies.closed_classes(model, model)[totals] == 1 else "unknown"
    return "checked" if small_copies.copies_have_one_class(model) else "unknown"


@lru_cache(maxsize=32)
def n_stationary_states(model: Model) -> int | None:
    """How many independent stationary states there are, or None if zero rates or general moves leave that open."""
    return 1 if one_closed_class(model) != "unknown" else _proved_classes(model)


def _is_plain(model: Model) -> bool:
    return all(move.role != "general" for move in moves(model))


def _proved_classes(model: Model) -> int | None:
    """A configuration that all others reach proves one class. More moves keep that, so a proof picks those it needs."""
    fates = _fates(model)
    if isinstance(model, OpenChain):
        return 1 if _drains(model, fates) else None
    counts = _final_counts(model, {0, *fates.values()})
    if counts is None or not _sorts(model, list(counts)):
        return None
    # Positions keep their remainder modulo the common divisor of all sizes, which a hole makes 1.
    count = math.gcd(*(kind_sizes(model)[kind] for kind in counts)) if isinstance(model, Ring) else 1
    return count if count == 1 or _is_plain(model) else None


def _fates(model: Model) -> dict[int, int]:
    """For each kind, the least one that it can become wherever it stands, with no help. Kind 0 means to vanish."""
    fates = {kind: kind for kind in present_kinds(model)}
    changes = [
        (move.before[0], max(move.after))
        for move in moves(model)
        if move.role == "general" and move.everywhere and len(move.before) == 1 and move.before[0] in fates
        if len(move.after) == 1 or not any(move.after)
    ]
    for _ in changes:
        for old, new in changes:
            fates[old] = min(fates[old], fates.get(new, new))
    return fates


def _final_counts(model: Model, kinds: set[int]) -> dict[int, int] | None:
    """The numbers of tokens when only these kinds are left, if the conserved sums fix them."""
    counts = {}
    for law in laws(model):
        if len(weighed := [kind for kind in kinds if law.weights[kind]]) == 1:
            counts[weighed[0]] = law.total // law.weights[weighed[0]]
    return {kind: count for kind, count in counts.items() if count} if len(counts) == len(kinds) else None


def _free_swaps(model: Model) -> set[tuple[int, ...]]:
    return {move.before for move in moves(model) if move.role == "swap" and move.everywhere}


def _sorts(model: Model, kinds: list[int]) -> bool:
    """Whether each of these kinds can pass every later one in one direction."""
    free = _free_swaps(model)
    pairs = [pair for pair in itertools.permutations(kinds, 2) if outranks(*pair)]
    return free.issuperset(pairs) or free.issuperset(pair[::-1] for pair in pairs)


def _drains(chain: OpenChain, fates: dict[int, int]) -> bool:
    """Whether all that does not vanish can leave through one end, so that the empty chain is always reached."""
    free, short = _free_swaps(chain), chain.n_sites == 1
    classes = {kind for kind in fates.values() if kind}
    to_right = all(chain.exit[kind - 1] and (short or (kind, 0) in free) for kind in classes)
    return to_right or all(chain.reverse_entry[kind - 1] and (short or (0, kind) in free) for kind in classes)
