"""Whether all configurations lead to one closed class, so that the stationary state is unique."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal

from . import small_copies
from .configurations import Configuration, to_tokens
from .conservation import laws, present_kinds
from .geometry import Model, OpenChain, Ring, kind_sizes
from .lattice import spelling
from .moves import moves
from .parts import parts_of

Evidence = Literal["proved", "checked", "unknown"]


@lru_cache(maxsize=32)
def one_closed_class(model: Model) -> Evidence:
    """Why one closed class is certain: it is "proved", or "checked" on small copies. If "unknown", expect several."""
    if count := _proved_classes(model):
        return "proved" if count == 1 else "unknown"
    if parts := parts_of(model):
        return "proved" if parts.n_closed == 1 else "unknown"
    copies = small_copies.parts_of_copies(model)
    unique = copies and all(parts.n_closed == 1 for parts in copies) and not small_copies.may_freeze(model)
    return "checked" if unique else "unknown"


@lru_cache(maxsize=32)
def is_irreducible(model: Model) -> bool:
    """Whether every configuration is known to reach every other, by a proof or else on small copies."""
    if one_closed_class(model) == "unknown":
        return False
    if _is_plain(model) and _proved_classes(model) and _can_return(model):
        return True
    searched = [parts] if (parts := parts_of(model)) else small_copies.parts_of_copies(model)
    return bool(searched) and not any(parts.transient for parts in searched)


def _can_return(model: Model) -> bool:
    """Whether plain swaps lead from the configuration that all others reach back to each of those."""
    free = _free_swaps(model)
    if isinstance(model, OpenChain):
        return (all(model.entry) and all((kind + 1, 0) in free for kind in range(model.n_classes))) or (
            all(model.reverse_exit) and model.n_classes == 1 and (0, 1) in free
        )
    return isinstance(model, Ring) or free.issuperset(itertools.permutations(present_kinds(model), 2))


def reaches_everything(model: Model, start: Configuration) -> bool:
    """Whether the start is known to reach every configuration of the model."""
    if is_irreducible(model):
        return True
    parts = parts_of(model, start)
    return parts is not None and parts.reached == parts.dynamics.whole


@lru_cache(maxsize=32)
def n_stationary_states(model: Model, start: Configuration | None = None) -> int | None:
    """1 if the model, or what `start` can reach, is known to have one closed class.

    A ring of plain swaps without holes has d > 1 of them, which a shift turns into each other, and gives d. Any other
    model gives None, and `parts_of` may know how many it has.
    """
    if one_closed_class(model) != "unknown":
        return 1
    if start is None:
        return _proved_classes(model)
    if _proved_classes(model) or is_frozen(model, start):
        return 1
    return 1 if (parts := parts_of(model, start)) and parts.n_closed == 1 else None


def is_frozen(model: Model, configuration: Configuration) -> bool:
    """Whether no move can happen in it."""
    if 0 in model.sizes:  # only swaps are possible
        tokens = to_tokens(model, configuration)
        pairs = zip(tokens, tokens[1:] + tokens[: isinstance(model, Ring)], strict=False)
        return not any(move.before == (a, b) and move.rates[x] for (x, a), (_, b) in pairs for move in moves(model))
    word = spelling.word_of(model, configuration)
    return not any(all(word[site] == letter for site, letter in event.pattern) for event in spelling.events(model))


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


def _sorts(model: Model, kinds: Iterable[int]) -> bool:
    """Whether these kinds have some order in which each can pass all later ones to the right."""
    free, rest = _free_swaps(model), set(kinds)
    while leaders := {a for a in rest if all((a, b) in free for b in rest - {a})}:
        rest -= leaders
    return not rest


def _drains(chain: OpenChain, fates: dict[int, int]) -> bool:
    """Whether all that does not vanish can leave through an end, so that the empty chain is always reached."""
    free, short, sizes = _free_swaps(chain), chain.n_sites == 1, kind_sizes(chain)
    classes = {kind for kind in fates.values() if kind}
    to_right = {kind for kind in classes if chain.exit[kind - 1] and (short or (kind, 0) in free)}
    to_left = {kind for kind in classes if chain.reverse_entry[kind - 1] and (short or (0, kind) in free)}
    # A longer molecule that hangs over the right end could not be passed.
    passing = all((a, b) in free and sizes[a] >= sizes[b] for a in to_right for b in classes - to_right)
    return to_left == classes or (to_left | to_right == classes and passing)
