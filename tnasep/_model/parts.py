"""The parts of a model: what a start can reach, the closed classes in that, and the transient rest.

All of it is exact, and holds for any moves and rates. The work is counted, so a model is within reach or not on every
machine alike.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from .configurations import Configuration, shifted
from .conservation import laws
from .geometry import Model, OpenChain, Ring, kind_sizes
from .lattice import spelling
from .lattice.diagrams import EMPTY, Closure, Diagrams, Pattern, TooIntricate
from .lattice.spelling import Event

WORK = 400_000
"""Nodes that one question may work out: a second or two. Most moves allow hundreds of sites, or tens on a ring with a
conserved count."""

_MOST_STATES = 60_000
"""Of the automaton of all configurations. The closures of a larger one would run out of `WORK`."""

_MOST_SITES, _MOST_LETTERS = 8000, 200

MOST_CLASSES = 24
"""So many closed classes with moves are listed. A model with more is taken to be shattered."""


@dataclass(frozen=True)
class Part:
    """A set of configurations. Those from one `Dynamics` can be joined (|), intersected (&) and subtracted (-)."""

    model: Model
    diagrams: Diagrams
    root: int

    def __bool__(self) -> bool:
        return self.root != EMPTY

    def __contains__(self, configuration: Configuration) -> bool:
        return self.diagrams.holds(self.root, spelling.word_of(self.model, configuration))

    def __or__(self, other: Part) -> Part:
        return self.with_root(self.diagrams.union(self.root, other.root))

    def __and__(self, other: Part) -> Part:
        return self.with_root(self.diagrams.sifted(self.root, other.root, True))

    def __sub__(self, other: Part) -> Part:
        return self.with_root(self.diagrams.sifted(self.root, other.root, False))

    def complement(self) -> Part:
        """The model's other configurations."""
        return self.with_root(_all_words(self.model, self.diagrams, True)) - self

    def with_root(self, root: int) -> Part:
        return Part(self.model, self.diagrams, root)

    @cached_property
    def size(self) -> int:
        return self.diagrams.sizes(self.root)[self.root]

    def sample(self, n: int, rng: np.random.Generator) -> list[Configuration]:
        """Independent draws, with equal chances."""
        return [spelling.configuration_of(self.model, word) for word in self.diagrams.drawn(self.root, n, rng)]

    def cheapest(self, costs: Iterable[tuple[Pattern, float]]) -> tuple[float, Configuration]:
        """The least sum of the costs of the patterns of letters in a configuration, and that configuration."""
        total, word = self.diagrams.cheapest(self.root, costs)
        return total, spelling.configuration_of(self.model, word)


def is_spellable(model: Model, counted: bool = True) -> bool:
    """Whether the set of all configurations is simple enough for a diagram, with or without its conserved sums."""
    if 0 in model.sizes or model.n_sites > _MOST_SITES or sum(model.sizes) > _MOST_LETTERS:
        return False
    totals = sorted(law.total + 1 for law in laws(model))[:-1] if counted else []
    return model.n_sites * math.prod(totals) * max(model.sizes) ** isinstance(model, Ring) <= _MOST_STATES


def everything(model: Model, counted: bool = True) -> Part:
    """All configurations, in diagrams of their own. Unless `counted`, they may have any conserved sums."""
    diagrams = Diagrams(model.n_sites)
    return Part(model, diagrams, _all_words(model, diagrams, counted))


def _all_words(model: Model, diagrams: Diagrams, counted: bool) -> int:
    sizes, kinds = kind_sizes(model), spelling.letter_kinds(model).tolist()
    heads, rules = spelling.head_letters(model), laws(model) if counted else ()
    # A state holds the letter that must come next, or 0 between tokens; the same at the seam; and what the sums lack.
    needs = [0 if letter in heads else letter for letter in range(len(kinds))]
    leaves = [*needs[1:], 0]
    weights = [[law.weights[kind] * (letter in heads) for law in rules] for letter, kind in enumerate(kinds)]
    State = tuple[int, int, tuple[int, ...]]

    def steps(site: int, state: State) -> Iterator[tuple[int, State]]:
        needed, seam, lacking = state
        first_on_ring = site == 0 and isinstance(model, Ring)
        for letter in range(len(kinds)) if first_on_ring else [needed] if needed else heads:
            rest = tuple(have - weight for have, weight in zip(lacking, weights[letter], strict=True))
            fits = not isinstance(model, Ring) or sizes[kinds[letter]] <= model.n_sites
            if fits and min(rest, default=0) >= 0:
                yield letter, (leaves[letter], needs[letter] if first_on_ring else seam, rest)

    def is_final(state: State) -> bool:
        return isinstance(model, OpenChain) or (state[0] == state[1] and not any(state[2]))

    first = 0, 0, tuple(law.total for law in rules)
    return diagrams.accepted(first, steps, is_final)


class Dynamics:
    """Where the `events`, by default all, can lead. A question raises `TooIntricate` beyond `WORK`."""

    def __init__(self, whole: Part, events: Sequence[Event] | None = None) -> None:
        self.whole, self.diagrams = whole, whole.diagrams
        self.events = list(spelling.events(whole.model)) if events is None else events
        changes = [event.changes for event in self.events]
        self._forward = Closure(self.diagrams, changes)
        self._backward = Closure(self.diagrams, ([(x, new, old) for x, old, new in each] for each in changes))

    def only(self, configuration: Configuration) -> Part:
        return self.whole.with_root(self.diagrams.single(spelling.word_of(self.whole.model, configuration)))

    def reached_from(self, part: Part) -> Part:
        with self.diagrams.limited(WORK):
            return part.with_root(self._forward.of(part.root))

    def leading_to(self, part: Part) -> Part:
        with self.diagrams.limited(WORK):
            return part.with_root(self._backward.of(part.root))

    def class_of(self, configuration: Configuration) -> Part:
        """The configurations that it can reach and come back from."""
        only = self.only(configuration)
        return self.reached_from(only) & self.leading_to(only)

    def frozen_in(self, part: Part) -> Part:
        return part.with_root(self.diagrams.avoiding(part.root, (event.pattern for event in self.events)))

    def closed_class_in(self, part: Part, rng: np.random.Generator) -> Part:
        """Some closed class in a part that cannot be left."""
        while True:
            # What cannot be undone mostly changes a count or a mean position one way, so an extreme is often the end.
            only = self.only(part.cheapest(_random_gradient(part.model, rng))[1])
            reached = self.reached_from(only)
            if not (part := reached - self.leading_to(only)):
                return reached


def gradient(model: Model, letter: int, first: float, last: float) -> list[tuple[Pattern, float]]:
    """For `Part.cheapest`: a cost of this letter that changes evenly from the first site to the last."""
    return [([(site, letter)], cost) for site, cost in enumerate(np.linspace(first, last, model.n_sites).tolist())]


def _random_gradient(model: Model, rng: np.random.Generator) -> Iterator[tuple[Pattern, float]]:
    for letter in spelling.head_letters(model):
        yield from gradient(model, letter, rng.standard_normal(), rng.standard_normal())


class Parts(NamedTuple):
    """Of what a start can reach, or of a whole model."""

    dynamics: Dynamics
    reached: Part
    frozen: Part  # the configurations in which nothing can happen; each is a closed class
    closed: tuple[Part, ...]  # the other closed classes
    shattered: bool  # whether there are more of those than `MOST_CLASSES`, so that some are not listed

    @property
    def n_closed(self) -> int:
        """The number of closed classes, and so of independent stationary states. It is a lower bound if `shattered`."""
        return self.frozen.size + len(self.closed) + self.shattered

    @property
    def recurrent(self) -> Part:
        """The union of the closed classes."""
        return reduce(or_, self.closed, self.frozen)

    @property
    def transient(self) -> Part:
        """What is left for good sooner or later, and if `shattered` also the closed classes that are not listed."""
        return self.reached - self.recurrent


@lru_cache(maxsize=4)
def dynamics_of(model: Model) -> Dynamics | None:
    return Dynamics(everything(model)) if is_spellable(model) else None


def parts_of(model: Model, start: Configuration | None = None, *, shifts: bool = False) -> Parts | None:
    """None if the model is too large or too intricate, or has size 0. A start may count with its `shifts`."""
    return _parts_of(model, start, shifts and start is not None)


@lru_cache(maxsize=8)
def _parts_of(model: Model, start: Configuration | None, shifts: bool) -> Parts | None:
    if (dynamics := dynamics_of(model)) is None:
        return None
    with suppress(TooIntricate):
        if start is None:
            return divided(dynamics, dynamics.whole)
        starts = [shifted(model, start, step) for step in range(model.n_sites)] if shifts else [start]
        return divided(dynamics, dynamics.reached_from(reduce(or_, map(dynamics.only, starts))))
    return None


def divided(dynamics: Dynamics, reached: Part, work: float = WORK, most: int = MOST_CLASSES) -> Parts:
    """The parts of a set that the dynamics cannot leave. It lists at `most` so many classes, within this `work`."""
    with dynamics.diagrams.limited(work):
        rng, frozen, closed = np.random.default_rng(0), dynamics.frozen_in(reached), list[Part]()
        rest = reached - dynamics.leading_to(frozen)
        while rest and len(closed) < most:
            closed.append(dynamics.closed_class_in(rest, rng))
            rest -= dynamics.leading_to(closed[-1])
    return Parts(dynamics, reached, frozen, tuple(closed), bool(rest))
