"""The one list of local moves that every method reads."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .geometry import Model, OpenChain, Segment, bulk_rate, kind_sizes


@dataclass(frozen=True, eq=False)
class Transition:
    """Touching tokens of the kinds `before`, the first at position x, become `after` at the rate `rates[x]`.

    In the bulk `after` is `before` swapped, equations (2)-(4). At an end of an open chain one side is a
    molecule and the other the holes that it covers. Sites past the right end of an open chain count as
    holes. `rates` is already 0 wherever the geometry forbids the move.

    `jumps` holds (class, start, end) for each molecule that moves, as positions relative to x. A
    reservoir lies one site beyond its end.
    """

    before: tuple[int, ...]
    after: tuple[int, ...]
    rates: np.ndarray
    jumps: tuple[tuple[int, int, int], ...]

    def weight(self, tilt: Sequence[complex] | np.ndarray | None) -> complex:
        """The counting factor exp(tilt . displacement) of this move."""
        if tilt is None:
            return 1.0
        return np.exp(sum(tilt[kind - 1] * (end - start) for kind, start, end in self.jumps))


def outranks(a: int, b: int) -> bool:
    """Whether kind a moves to the right when it swaps with kind b at the rate `right`."""
    return a != 0 and (b == 0 or a < b)


@lru_cache(maxsize=32)
def moves(model: Model) -> tuple[Transition, ...]:
    """Every move with a non-zero rate, for all counts: some may need a kind that `model` lacks."""
    listed = [_swap(model, a, b) for a, b in itertools.permutations(range(model.n_classes + 1), 2)]
    if isinstance(model, OpenChain):
        for kind in range(1, model.n_classes + 1):
            listed += _exchanges_with_reservoirs(model, kind)
    for move in listed:
        move.rates.flags.writeable = False
    return tuple(move for move in listed if move.rates.any())


def _swap(model: Model, a: int, b: int) -> Transition:
    size_a, size_b = kind_sizes(model)[a], kind_sizes(model)[b]
    prefix = "overtake_" if a and b else ""
    if outranks(a, b):
        rates = bulk_rate(model, prefix + "right")[a - 1].copy()
    else:
        rates = np.roll(bulk_rate(model, prefix + "left")[b - 1], -size_a)
    x = np.arange(len(rates))
    if isinstance(model, Segment):
        rates[x + size_a + size_b > model.n_sites] = 0
    elif isinstance(model, OpenChain):
        rates[x + max(size_a * (b > 0), size_b * (a > 0)) >= model.n_sites] = 0
    jumps = tuple(jump for jump in ((a, 0, size_b), (b, size_a, 0)) if jump[0])
    return Transition((a, b), (b, a), rates, jumps)


def _exchanges_with_reservoirs(model: OpenChain, kind: int) -> list[Transition]:
    def at(site: int, rates: tuple[float, ...]) -> np.ndarray:
        return np.where(np.arange(model.n_sites) == site, rates[kind - 1], 0.0)

    molecule, holes, last = (kind,), (0,) * model.sizes[kind - 1], model.n_sites - 1
    return [
        Transition(holes, molecule, at(0, model.entry), ((kind, -1, 0),)),
        Transition(molecule, holes, at(0, model.reverse_entry), ((kind, 0, -1),)),
        Transition(molecule, holes, at(last, model.exit), ((kind, 0, 1),)),
        Transition(holes, molecule, at(last, model.reverse_exit), ((kind, 1, 0),)),
    ]
