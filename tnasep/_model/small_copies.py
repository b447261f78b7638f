"""Shorter models with the same moves and densities, which stand in for one that is too large to search."""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache

import numpy as np

from .conservation import laws
from .extra_moves import Move, span
from .geometry import Closed, Model, kind_counts, kind_sizes, model_arguments
from .lattice import spelling
from .lattice.diagrams import TooIntricate
from .moves import moves
from .parts import WORK, Dynamics, Parts, divided, everything, is_spellable

_TOKENS, _WORK_EACH = (24, 13, 9), WORK // 4
"""Copies of so many tokens are searched for closed classes. Each length is tried if the last took too much work."""

_LEAST_COPIES = 3

_LEAST_OF_A_KIND = 3
"""A copy keeps so many tokens of a rare kind, so that they can still meet."""

_PERIODS = 2520
"""Every period up to 10 divides it. A search for frozen configurations shortens a long lattice by multiples of it."""


def copy_of(model: Model, n_sites: int, counts: tuple[int, ...] | None = None, weakest: bool = False) -> Model | None:
    """The model on so many sites, with these `counts` or else with about its densities. None if there is no such model.

    Rates by site are read at the same fraction of the length. With `weakest`, each is its least value on all sites.
    """

    def resampled(rate: object) -> object:
        array = np.asarray(rate)
        if array.ndim == 0 or array.shape[-1] == 1:
            return rate
        places = np.linspace(0, array.shape[-1] - 1, n_sites).round().astype(int)
        return array.min(axis=-1, keepdims=True) if weakest else array[..., places]

    arguments = model_arguments(model) | {"n_sites": n_sites}
    arguments |= {name: resampled(arguments[name]) for name in ("right", "left", "overtake_right", "overtake_left")}
    arguments["moves"] = [Move(each.before, each.after, resampled(each.rate), jumps=each.jumps) for each in model.moves]
    if isinstance(model, Closed):
        arguments["counts"] = _scaled_counts(model, n_sites) if counts is None else counts
    try:
        return type(model)(**arguments)
    except ValueError:  # the molecules do not fit, or no rate is left
        return None


def _scaled_counts(model: Closed, n_sites: int) -> tuple[int, ...]:
    """Rare molecules, and rare holes, stay as far as there is room."""
    few = min(_LEAST_OF_A_KIND, max(n_sites // (2 * sum(kind_sizes(model))), 1))
    holes, *least = (min(count, few) for count in kind_counts(model))
    counts = [
        max(round(count * n_sites / model.n_sites), each) for count, each in zip(model.counts, least, strict=True)
    ]
    while np.dot(counts, model.sizes) > n_sites - holes and (spare := np.subtract(counts, least)).any():
        counts[int(spare.argmax())] -= 1
    return tuple(counts)


@lru_cache(maxsize=4)
def parts_of_copies(model: Model) -> list[Parts]:
    """Of three or more short copies, or of none if those would be too intricate or too few.

    A jump of d sites can split a lattice by its length modulo d, so some copy shares each such remainder.
    """
    for tokens in _TOKENS if 0 not in model.sizes else ():
        with suppress(TooIntricate):
            return list(map(_divided, _copies_of_every_remainder(model, tokens)))
    return []


def _copies_of_every_remainder(model: Model, tokens: int) -> list[Model]:
    """Of about so many tokens, or none if they would be too few."""
    widest = max((span(move.before, kind_sizes(model)) for move in moves(model) if move.role == "general"), default=0)
    spacing = model.n_sites / model.n_tokens if isinstance(model, Closed) else max(model.sizes)
    longest = min(max(round(tokens * spacing), 2 * widest + _LEAST_COPIES), model.n_sites - 1)
    periods, copies = set(range(2, widest)), list[Model]()
    for n_sites in range(longest, widest, -1):
        shared = {period for period in periods if (model.n_sites - n_sites) % period == 0}
        if (shared or len(copies) < _LEAST_COPIES) and (copy := copy_of(model, n_sites, weakest=True)):
            periods, copies = periods - shared, [*copies, copy]
    return copies if len(copies) >= _LEAST_COPIES and not periods else []


def _divided(copy: Model) -> Parts:
    if not is_spellable(copy):
        raise TooIntricate
    dynamics = Dynamics(everything(copy))
    return divided(dynamics, dynamics.whole, _WORK_EACH)


def may_freeze(model: Model) -> bool:
    """Whether some configuration may have no move at all, whatever its period.

    The frozen words are found without the conserved sums, and count if each sum by itself occurs among them.
    """
    n_sites = model.n_sites - _PERIODS * max(model.n_sites // _PERIODS - 1, 0)
    copy = model if n_sites == model.n_sites else copy_of(model, n_sites, weakest=True)
    if copy is None or not is_spellable(copy, counted=False):
        return True
    dynamics = Dynamics(everything(copy, counted=False))
    if not (frozen := dynamics.frozen_in(dynamics.whole)):
        return False
    kinds, heads = spelling.letter_kinds(copy).tolist(), spelling.head_letters(copy)
    return all(
        frozen.diagrams.sums(frozen.root, [law.weights[kind] * (a in heads) for a, kind in enumerate(kinds)])
        & 1 << law.total
        for law in laws(copy)
    )
