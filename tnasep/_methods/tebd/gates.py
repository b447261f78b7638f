"""Exactly stochastic gates, and their second-order product.

A move and its reverse, with rates r and l, form a term h with h h = (r + l) h. So exp(-t h) is 1 - f h with
f = (1 - exp(-(r + l) t)) / (r + l): each move simply happens with the chance f times its rate. The bulk moves
that begin at one site act on different patterns, so they make one gate. It stays a thin operator at any
range, across the seam too.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..._encodings.generators import Weight, gain
from ..._encodings.words import Encoding, Lattice, Replacement
from ..._tensors.blocks import LETTER
from ..._tensors.mps import Mps
from ..._tensors.operator import ANY, DONE, READY, Entries, Operator, Term, sum_entries


class _Gate(NamedTuple):
    start: int
    width: int
    replacements: Sequence[Replacement]
    origin: int  # the site at which `replacements` begin; gates of tokens share one list


class Splitting:
    """The gates in colours, within which they do not overlap. A step is A/2 B/2 ... Z ... B/2 A/2."""

    def __init__(self, encoding: Encoding, dtype: type = float, weight: Weight | None = None) -> None:
        self.encoding, self.dtype, self.weight = encoding, dtype, weight
        colours: list[tuple[set[int], list[_Gate]]] = []
        for gate in self._gates():
            sites = set(self._sites(gate))
            taken, gates = next((pair for pair in colours if pair[0].isdisjoint(sites)), (set(), []))
            if not gates:
                colours.append((taken, gates))
            taken |= sites
            gates.append(gate)
        # The first and the last colour act once in a step and the others twice, so the fullest go there.
        self.colours = [gates for _, gates in colours[:1] + colours[2:] + colours[1:2]]
        self._operators: dict[tuple[object, ...], Operator] = {}

    def _gates(self) -> Iterator[_Gate]:
        length, shared = self.encoding.length, None
        for site in range(length):
            if shared and not isinstance(self.encoding, Lattice) and site < length - 1:
                yield shared._replace(start=site)
                continue
            groups = defaultdict(list)
            for replacement in self.encoding.replacements(site):
                move = replacement.move
                # Entries of different classes compete for the same holes, so each has a gate of its own.
                groups[0 if move.after == move.before[::-1] else max(*move.before, *move.after)].append(replacement)
            for group in groups.values():
                shared = _Gate(site, max(len(replacement.before) for replacement in group), group, site)
                yield shared

    def stages(self, step: int, steps: int) -> list[tuple[int, float]]:
        """(colour, share of the time step) for one of so many steps. Halves that meet are joined."""
        last = len(self.colours) - 1
        if last <= 0:
            return [(0, 1.0)] * (last + 1)
        inner = [(colour, 0.5) for colour in range(1, last)]
        return [(0, 1.0 if step else 0.5), *inner, (last, 1.0), *inner[::-1], *[(0, 0.5)] * (step == steps - 1)]

    def operators(self, colour: int, time: float, mps: Mps) -> Iterator[Operator]:
        """One colour as operators, to act in turn on this vector."""
        length, gates = self.encoding.length, self.colours[colour]
        if len(self._operators) > 400:
            self._operators.clear()
        time = float(f"{time:.14g}")
        for gate in gates:
            if gate.start + gate.width > length:
                # Its channels run through every site, so it is built just for the letters that are there.
                there = {site: set(mps.tensors[site].layout.edges[:, LETTER].tolist()) for site in self._sites(gate)}
                live = tuple(
                    i for i, r in enumerate(gate.replacements) if all(letter in there[x] for x, letter in r.before)
                )
                if live:
                    if (colour, time, live) not in self._operators:
                        entries = sum_entries(length, self._terms(gate, time, 0, live))
                        self._operators[colour, time, live] = self._operator(entries)
                    yield self._operators[colour, time, live]
        if inside := [gate for gate in gates if gate.start + gate.width <= length]:
            if (colour, time) not in self._operators:
                self._operators[colour, time] = self._row(inside, time)
            yield self._operators[colour, time]

    def _sites(self, gate: _Gate) -> list[int]:
        return [(gate.start + i) % self.encoding.length for i in range(gate.width)]

    def _operator(self, entries: list[Entries]) -> Operator:
        return Operator.of(entries, self.encoding.space.n_letters, self.dtype)

    def _terms(self, gate: _Gate, time: float, origin: int, live: Sequence[int]) -> Iterator[Term]:
        totals: dict[frozenset[object], float] = defaultdict(float)
        for replacement in gate.replacements:
            totals[frozenset((replacement.before, replacement.after))] += replacement.rate
        yield 1.0, ()
        for replacement in (gate.replacements[i] for i in live):
            total = totals[frozenset((replacement.before, replacement.after))]
            chance = -math.expm1(-total * time) / total * replacement.rate
            factor = self.weight(replacement.move) if self.weight else 1.0
            yield -chance, tuple((site - origin, letter, letter) for site, letter in replacement.marker)
            yield chance * factor, tuple((site - origin, out, source) for site, out, source in gain(replacement))

    def _row(self, gates: list[_Gate], time: float) -> Operator:
        """Gates side by side: each ends in READY, for the next to begin."""
        sites: list[Entries] = [{(READY, READY, ANY, ANY): 1}] * self.encoding.length
        made: dict[int, list[Entries]] = {}
        for gate in gates:
            if id(gate.replacements) not in made:
                *own, last = sum_entries(
                    gate.width, self._terms(gate, time, gate.origin, range(len(gate.replacements)))
                )
                made[id(gate.replacements)] = [*own, _ending(last, READY)]
            sites[gate.start : gate.start + gate.width] = made[id(gate.replacements)]
        return self._operator([*sites[:-1], _ending(sites[-1], DONE)])


def _ending(entries: Entries, channel: int) -> Entries:
    return {(left, channel, out, source): value for (left, _, out, source), value in entries.items()}
