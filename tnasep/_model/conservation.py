"""The numbers that the moves of a closed model conserve, and so which configurations it holds."""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .geometry import Closed, Model, kind_counts
from .moves import moves


class Law(NamedTuple):
    """The sum of `weights[kind]` over all tokens, holes included, is `total` in every configuration."""

    weights: tuple[int, ...]
    total: int

    def of(self, counts: Sequence[int]) -> int:
        """The sum for these numbers of tokens of each kind."""
        return sum(weight * count for weight, count in zip(self.weights, counts, strict=True))


@lru_cache(maxsize=32)
def laws(model: Model) -> tuple[Law, ...]:
    """The least conserved sums with weights of at least 0. All others, the length too, are combinations of them.

    With swaps alone there is one for each kind, in order. If nothing else is conserved, the one law is the length.
    An open chain has none. This is Farkas' elimination for the semiflows of a Petri net.
    """
    if not isinstance(model, Closed):
        return ()
    kinds = range(model.n_classes + 1)
    rays = [tuple(int(kind == other) for other in kinds) for kind in kinds]
    general = (move for move in moves(model) if move.role == "general")
    for change in sorted({tuple(move.after.count(k) - move.before.count(k) for k in kinds) for move in general}):
        gains = {ray: Law(ray, 0).of(change) for ray in rays}
        rays = _of_least_support(
            [ray for ray in rays if not gains[ray]]
            + [
                _balanced(up, -gains[down], down, gains[up])
                for up in rays
                for down in rays
                if gains[up] > 0 > gains[down]
            ]
        )
    return tuple(Law(ray, Law(ray, 0).of(kind_counts(model))) for ray in sorted(rays, reverse=True))


def _balanced(one: Sequence[int], times: int, other: Sequence[int], other_times: int) -> tuple[int, ...]:
    weights = [times * a + other_times * b for a, b in zip(one, other, strict=True)]
    divisor = math.gcd(*weights)
    return tuple(weight // divisor for weight in weights)


def _of_least_support(rays: list[tuple[int, ...]]) -> list[tuple[int, ...]]:
    by_support = {frozenset(kind for kind, weight in enumerate(ray) if weight): ray for ray in rays}
    return [ray for support, ray in by_support.items() if not any(other < support for other in by_support)]


def conserves_counts(model: Model) -> bool:
    """Whether every configuration has the model's `counts`."""
    return isinstance(model, Closed) and all(sum(map(bool, law.weights)) == 1 for law in laws(model))


def holds_counts(model: Model, counts: Sequence[int]) -> bool:
    """Whether molecules in these numbers by class, if they fit, agree with the model in all that it conserves."""
    holes = model.n_sites - sum(count * size for count, size in zip(counts, model.sizes, strict=True))
    return all(law.of((holes, *counts)) == law.total for law in laws(model))


def count_vectors(model: Closed) -> list[tuple[int, ...]]:
    """All `counts` that the model holds. There are about as many as a power of its length, so check its size first."""
    if conserves_counts(model):
        return [model.counts]
    rows: list[tuple[int, ...]] = [()]
    for kind in range(1, model.n_classes + 1):
        weighing = [law for law in laws(model) if law.weights[kind]]

        def room(row: tuple[int, ...], law: Law, kind: int = kind) -> int:
            return (law.total - sum(map(operator.mul, law.weights[1:], row))) // law.weights[kind]

        rows = [(*row, count) for row in rows for count in range(min(room(row, law) for law in weighing) + 1)]
    return [
        row for row in rows if sum(map(operator.mul, row, model.sizes)) <= model.n_sites and holds_counts(model, row)
    ]


def most_tokens(model: Model, kind: int) -> int:
    """An upper bound on the number of tokens of this kind, which is exact if that number is conserved."""
    if not isinstance(model, Closed):
        return (model.n_sites - 1) // model.sizes[kind - 1] + 1 if kind else model.n_sites
    return min(law.total // law.weights[kind] for law in laws(model) if law.weights[kind])


def most_molecules(model: Model) -> int:
    """An upper bound on the number of molecules, which is exact if that number is conserved."""
    if not isinstance(model, Closed):
        return (model.n_sites - 1) // min(model.sizes) + 1
    if all(move.before.count(0) - len(move.before) == move.after.count(0) - len(move.after) for move in moves(model)):
        return sum(model.counts)
    by_class = sum(most_tokens(model, kind) for kind in range(1, model.n_classes + 1))
    return min(by_class, model.n_sites // min(model.sizes))


def present_kinds(model: Model) -> list[int]:
    """The kinds of token that can occur, 0 (a hole) included."""
    return [kind for kind in range(model.n_classes + 1) if most_tokens(model, kind)]
