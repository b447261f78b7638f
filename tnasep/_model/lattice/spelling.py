"""One letter for each site: a hole, or the first, second, ... monomer of a molecule of some class."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..configurations import Configuration
from ..geometry import Model, Ring, kind_sizes
from ..moves import Transition, moves

Change = tuple[int, int, int]
"""(site, letter before, letter after)"""


class Event(NamedTuple):
    """One move at one place."""

    move: Transition
    rate: float
    changes: tuple[Change, ...]  # by rising site

    @property
    def pattern(self) -> tuple[tuple[int, int], ...]:
        """The (site, letter) pairs that it needs."""
        return tuple((site, old) for site, old, _ in self.changes)


def letter_kinds(model: Model) -> np.ndarray:
    """For each letter, the kind of token that it belongs to."""
    return np.repeat(np.arange(model.n_classes + 1), kind_sizes(model))


def head_letters(model: Model) -> list[int]:
    """For each kind of token, its first letter."""
    return list(itertools.accumulate(kind_sizes(model)[:-1], initial=0))


def spelled(model: Model, kinds: Sequence[int]) -> list[int]:
    """The letters of touching tokens."""
    heads, sizes = head_letters(model), kind_sizes(model)
    return [heads[kind] + i for kind in kinds for i in range(sizes[kind])]


def changes_at(model: Model, move: Transition, site: int) -> list[Change]:
    """From the move's first site on. They wrap at a ring's seam, and are cut at an open end."""
    before, after, n = spelled(model, move.before), spelled(model, move.after), model.n_sites
    if not isinstance(model, Ring):
        return list(zip(range(site, n), before, after, strict=False))
    return [(x % n, old, new) for x, old, new in zip(itertools.count(site), before, after) if len(before) <= n]


def events(model: Model) -> Iterator[Event]:
    for move in moves(model):
        for site in np.flatnonzero(move.rates).tolist():
            if changes := changes_at(model, move, site):
                yield Event(move, float(move.rates[site]), tuple(sorted(changes)))


def word_of(model: Model, configuration: Configuration) -> list[int]:
    letters, n = [0] * model.n_sites, model.n_sites
    for x, kind in configuration:
        for site, letter in enumerate(spelled(model, [kind]), x):
            if site < n or isinstance(model, Ring):
                letters[site % n] = letter
    return letters


def configuration_of(model: Model, word: Sequence[int]) -> Configuration:
    classes = {head: kind for kind, head in enumerate(head_letters(model)) if kind}
    return tuple((x, classes[letter]) for x, letter in enumerate(word) if letter in classes)
