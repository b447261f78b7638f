"""Configurations: checks, and the passage between (position, class) pairs and rows of tokens."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .conservation import conserves_counts, holds_counts
from .geometry import Closed, Model, Ring, Segment, kind_sizes, n_positions

Configuration = tuple[tuple[int, int], ...]
"""(position, class) pairs by rising position. Molecules on one site stand in their order along the lattice."""


class Batch(NamedTuple):
    """Many configurations, one a row. Rows with fewer molecules end in class 0 at position 0."""

    positions: np.ndarray
    classes: np.ndarray

    @classmethod
    def of(cls, configurations: Sequence[Configuration]) -> Batch:
        pairs = np.zeros((len(configurations), max(map(len, configurations), default=0), 2), np.int32)
        for row, configuration in zip(pairs, configurations, strict=True):
            row[: len(configuration)] = np.reshape(configuration, (-1, 2))
        return cls(pairs[..., 0].copy(), pairs[..., 1].astype(np.int8))

    def listed(self) -> list[Configuration]:
        return [
            tuple((x, kind) for x, kind in zip(positions, classes, strict=True) if kind)
            for positions, classes in zip(self.positions.tolist(), self.classes.tolist(), strict=True)
        ]


def parse(model: Model, pairs: Any, name: str = "configuration") -> Configuration:
    """Sorted (position, class) pairs within the model's ranges. They may still overlap."""
    try:
        listed = [(x, kind) for x, kind in pairs]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a sequence of (position, class) pairs, not {pairs!r}") from None
    listed = [
        (checks.whole(f"a position in {name}", x, None), checks.whole(f"a class in {name}", kind, None))
        for x, kind in listed
    ]
    for x, kind in listed:
        if not 1 <= kind <= model.n_classes:
            raise ValueError(f"{name} has class {kind}, but the classes are 1..{model.n_classes}")
        if not 0 <= x < n_positions(model):
            raise ValueError(f"{name} has position {x}, but the positions are 0..{n_positions(model) - 1}")
    # Molecules of size 0 keep the order given, and stand before a molecule that covers their site.
    return tuple(sorted(listed, key=lambda pair: (pair[0], model.sizes[pair[1] - 1] > 0)))


def fault(model: Model, configuration: Configuration) -> str | None:
    """Why the model forbids this configuration, or None if it allows it."""
    if isinstance(model, Closed):
        counts = tuple(sum(kind == c + 1 for _, kind in configuration) for c in range(model.n_classes))
        if not holds_counts(model, counts):
            conserved = "" if conserves_counts(model) else ", which differ in a number that the moves conserve"
            return f"it has counts {counts}, and the model has counts {model.counts}{conserved}"
    following = [x for x, _ in configuration[1:]]
    if isinstance(model, Ring) and configuration:
        following.append(configuration[0][0] + model.n_sites)
    for (x, kind), next_x in zip(configuration, following, strict=False):
        if x + model.sizes[kind - 1] > next_x:
            return (
                f"molecules overlap: the one of class {kind} and size {model.sizes[kind - 1]} at position {x} "
                f"covers position {next_x % model.n_sites}"
            )
    if isinstance(model, Segment) and configuration:
        x, kind = configuration[-1]
        if x + model.sizes[kind - 1] > model.n_sites:
            return f"the molecule at position {x} hangs over the closed end"
    return None


def checked(model: Model, pairs: Any, name: str = "configuration") -> Configuration:
    configuration = parse(model, pairs, name)
    if reason := fault(model, configuration):
        raise ValueError(f"{name} is not an allowed configuration: {reason}")
    return configuration


def shifted(ring: Model, configuration: Configuration, by: int) -> Configuration:
    """The configuration moved to the right, on a ring without molecules of size 0."""
    return tuple(sorted(((x + by) % ring.n_sites, kind) for x, kind in configuration))


def to_tokens(model: Model, configuration: Configuration) -> list[tuple[int, int]]:
    """(position, kind) of every token of an allowed configuration, holes included, by rising position."""
    free = 0
    if isinstance(model, Ring) and configuration:
        x, kind = configuration[-1]
        free = max(x + model.sizes[kind - 1] - model.n_sites, 0)
    tokens: list[tuple[int, int]] = []
    for x, kind in configuration:
        tokens += [*((hole, 0) for hole in range(free, x)), (x, kind)]
        free = x + model.sizes[kind - 1]
    return tokens + [(hole, 0) for hole in range(free, model.n_sites)]


def from_tokens(model: Model, start: int, kinds: Sequence[int]) -> Configuration:
    """The configuration in which touching tokens of these kinds begin at position `start`."""
    x, pairs = start, []
    for kind in kinds:
        if kind:
            pairs.append((x, int(kind)))
        x += kind_sizes(model)[kind]
    if not isinstance(model, Ring):
        return tuple(pairs)
    # Those that went round the ring stand first, also on the site where the row began.
    order = sorted(pairs, key=lambda pair: (pair[0] % model.n_sites, -(pair[0] // model.n_sites)))
    return tuple((int(x % model.n_sites), kind) for x, kind in order)
