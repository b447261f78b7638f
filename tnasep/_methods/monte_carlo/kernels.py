"""Compiled trajectories, at a cost per event that does not grow with the system.

Every molecule owns two *slots*: the move on its right, and the hop to its left. An open chain has four more
for each class. Open slots are sorted into groups whose rates differ by less than a factor of 2. An event picks
a group by its total bound, a member uniformly, and is accepted with its rate over the bound: always if the
rates take few values, and at least half of the time otherwise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._distributions.table import ENTRY, EXIT, REVERSE_ENTRY, REVERSE_EXIT, Rules, open_moves, row_length
from ..._model.geometry import Closed, Model, OpenChain
from ..._model.moves import moves
from ..._runtime.compilation import kernel

_FAR = 1 << 40  # the gap between the last and the first molecule of a chain, whose ends act through the rates


class Dynamics(NamedTuple):
    rules: Rules
    width: int  # the most molecules in a row
    n_bonds: int
    bounds: np.ndarray  # the largest rate of each group
    # (move, x), with a last row and column of -1 and 0 for a missing move and for x = -1 on a chain.
    groups: np.ndarray
    rates: np.ndarray
    jumps: np.ndarray  # (move, 2, (class, first bond crossed relative to x, end - start)); class 0 for none

    @classmethod
    def of(cls, model: Model, n_bonds: int) -> Dynamics:
        rules = Rules.of(model)
        rates = np.pad(rules.rates, ((0, 1), (0, 0 if rules.periodic else 1)))
        bounds: list[float] = []
        distinct = np.unique(rates[rates > 0])[::-1]
        for rate in distinct.tolist():
            if not bounds or len(distinct) <= 4 or rate <= bounds[-1] / 2:
                bounds.append(rate)
        groups = np.where(rates > 0, np.searchsorted(-np.array(bounds), -rates, "right") - 1, -1)
        jumps = np.zeros((len(rules.rates), 2, 3), np.int64)
        for row, move in zip(jumps, moves(model), strict=True):
            for i, (kind, start, end) in enumerate(move.jumps):
                row[i] = kind, min(start, end) + isinstance(model, OpenChain), end - start
        width = sum(model.counts) if isinstance(model, Closed) else (model.n_sites - 1) // min(model.sizes) + 1
        return cls(rules, width, n_bonds, np.array(bounds), groups, rates, jumps)


class Sums(NamedTuple):
    """Sums over snapshots, by time first. Powers are 1 and 2; the squares may be left out by an axis of length 1."""

    density: np.ndarray  # (time, power, class - 1, x)
    chances: np.ndarray  # (time, move, x)
    flow_squares: np.ndarray  # (time, class - 1, bond): of the current; a last bond holds their sum
    pairs: np.ndarray  # (time, power, u, v), with u = x M + class - 1: each unordered pair of occupied u once


@kernel
def advance(
    dynamics: Dynamics,
    positions: np.ndarray,
    classes: np.ndarray,
    waits: np.ndarray,
    slices: np.ndarray,
    sums: Sums,
    kept_positions: np.ndarray,
    kept_classes: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Run each row, in place, through the intervals `waits`, and return the number of events.

    After interval i the row is added to time `slices[i]` of the sums, unless that is -1, and written to
    `kept[i, row]` if there is such a place.
    """
    rules, bounds, groups, rates = dynamics.rules, dynamics.bounds, dynamics.groups, dynamics.rates
    sizes, swaps, ends, sites, periodic = rules.sizes, rules.swaps, rules.ends, rules.n_sites, rules.periodic
    has_ends = (ends >= 0).any()
    # Molecules stand in a circular buffer, from `first` to `last`. Off a ring, at least one cell stays empty.
    cells = max(dynamics.width + (0 if periodic else 1), 1)
    n_slots = 2 * cells + ends.size
    at, kinds, gaps = np.zeros(cells, np.int64), np.zeros(cells, np.int64), np.zeros(cells, np.int64)
    members, filled = np.zeros((len(bounds), n_slots), np.int64), np.zeros(len(bounds), np.int64)
    group_of, place_of, rate_of = np.zeros(n_slots, np.int64), np.zeros(n_slots, np.int64), np.zeros(n_slots)
    stale = np.zeros(n_slots + 8, np.int64)
    found = np.empty((2 * dynamics.width + ends.size, 4), np.int64)
    occupied, flows = np.zeros((2, dynamics.width), np.int64), np.zeros(sums.flow_squares.shape[1:])
    events = 0
    for row in range(len(positions)):
        n = row_length(classes[row])
        first, last = 0, n - 1 if n else cells - 1
        kinds[:], gaps[:], group_of[:], filled[:] = 0, _FAR, -1, 0
        for j in range(n):
            at[j], kinds[j] = positions[row, j], classes[row, j]
            if j + 1 < n or periodic:
                following = positions[row, j + 1] if j + 1 < n else positions[row, 0] + sites
                gaps[j] = following - at[j] - sizes[kinds[j]]
        for slot in range(n_slots):
            stale[slot] = slot
        n_stale = n_slots
        for interval in range(len(waits)):
            left = waits[interval]
            while True:
                for i in range(n_stale):
                    slot = stale[i]
                    j, move, x = slot >> 1, -1, 0
                    if j >= cells:
                        kind, end = ((slot - 2 * cells) >> 2) + 1, (slot - 2 * cells) & 3
                        x = 0 if end <= REVERSE_ENTRY else sites - 1
                        j = first if end <= REVERSE_ENTRY else last
                        if end == ENTRY:
                            ready = n == 0 or at[j] >= sizes[kind]
                        elif end == REVERSE_EXIT:
                            ready = n == 0 or at[j] + sizes[kinds[j]] <= x
                        else:
                            ready = n > 0 and at[j] == x and kinds[j] == kind
                        move = ends[kind - 1, end] if ready else -1
                    elif slot & 1:
                        if gaps[j - 1]:
                            move, x = swaps[0, kinds[j]], at[j] - 1
                    elif kinds[j]:
                        move, x = swaps[kinds[j], 0 if gaps[j] else kinds[j + 1 - cells]], at[j]
                    group, old = groups[move, x], group_of[slot]
                    rate_of[slot] = rates[move, x]
                    if group != old:
                        if old >= 0:
                            filled[old] -= 1
                            moved = members[old, filled[old]]
                            members[old, place_of[slot]], place_of[moved] = moved, place_of[slot]
                        if group >= 0:
                            members[group, filled[group]], place_of[slot] = slot, filled[group]
                            filled[group] += 1
                        group_of[slot] = group
                n_stale = 0

                total = 0.0
                for group in range(len(bounds)):
                    total += filled[group] * bounds[group]
                if total == 0:
                    break
                # Waiting times have no memory, so one that overshoots can be thrown away.
                left -= rng.standard_exponential() / total
                if left <= 0:
                    break
                events += 1
                draw, group = rng.random() * total, 0
                while group < len(bounds) and draw >= filled[group] * bounds[group]:
                    draw -= filled[group] * bounds[group]
                    group += 1
                if group == len(bounds):
                    continue  # by rounding
                draw /= bounds[group]
                place = min(int(draw), filled[group] - 1)
                slot = members[group, place]
                if (draw - place) * bounds[group] >= rate_of[slot]:
                    continue

                j = slot >> 1
                after, before = j + 1 if j + 1 < cells else 0, j - 1 if j else cells - 1
                at_end = j >= cells
                if at_end:
                    kind, end = ((slot - 2 * cells) >> 2) + 1, (slot - 2 * cells) & 3
                    if end == ENTRY:
                        j = first = (first - 1) % cells
                        gaps[j] = at[(j + 1) % cells] - sizes[kind] if n else _FAR
                        at[j], kinds[j], n = 0, kind, n + 1
                    elif end == REVERSE_EXIT:
                        gaps[last] = sites - 1 - at[last] - sizes[kinds[last]] if n else _FAR
                        j = last = (last + 1) % cells
                        at[j], kinds[j], gaps[j], n = sites - 1, kind, _FAR, n + 1
                    else:
                        j = last if end == EXIT else first
                        first, last = (first, (last - 1) % cells) if end == EXIT else ((first + 1) % cells, last)
                        kinds[j], gaps[j], gaps[j - 1], n = 0, _FAR, _FAR, n - 1
                    after, before = (j + 1) % cells, (j - 1) % cells
                elif slot & 1:
                    at[j] = at[j] - 1 if at[j] else sites - 1
                    gaps[j] += 1
                    gaps[before] -= 1
                elif gaps[j]:
                    at[j] = 0 if periodic and at[j] + 1 == sites else at[j] + 1
                    gaps[j] -= 1
                    gaps[before] += 1
                else:
                    kinds[j], kinds[after] = kinds[after], kinds[j]
                    x = at[j] + sizes[kinds[j]]
                    at[after] = x - sites if periodic and x >= sites else x
                    stale[4], n_stale = 2 * after, 1
                stale[0], stale[1], stale[2], stale[3] = 2 * j, 2 * j + 1, 2 * before, 2 * after + 1
                n_stale += 4
                if has_ends and (at_end or j == first or last in (j, after)):
                    for i in range(ends.size):
                        stale[n_stale + i] = 2 * cells + i
                    n_stale += ends.size

            j = first
            if periodic:
                # The row begins after the seam, with the molecule that the gaps place beyond site N - 1.
                for i in range(n):
                    if at[i - 1] + sizes[kinds[i - 1]] + gaps[i - 1] >= sites:
                        j = i
            for i in range(positions.shape[1]):
                positions[row, i], classes[row, i] = (at[j], kinds[j]) if i < n else (0, 0)
                j = j + 1 if j + 1 < cells else 0
            if slices[interval] >= 0:
                _measure(dynamics, positions[row], classes[row], n, sums, slices[interval], found, occupied, flows)
            if interval < kept_positions.shape[0] and row < kept_positions.shape[1]:
                for i in range(n):
                    kept_positions[interval, row, i], kept_classes[interval, row, i] = (
                        positions[row, i],
                        classes[row, i],
                    )
    return events


@kernel
def _measure(
    dynamics: Dynamics,
    positions: np.ndarray,
    classes: np.ndarray,
    n: int,
    sums: Sums,
    time: int,
    found: np.ndarray,
    occupied: np.ndarray,
    flows: np.ndarray,
) -> None:
    density, chances, pairs = sums.density[time], sums.chances[time], sums.pairs[time]
    n_classes, places, numbers, count = density.shape[1], occupied[0], occupied[1], 0
    for j in range(n):
        u, i = positions[j] * n_classes + classes[j] - 1, count - 1
        while i >= 0 and places[i] != u and places[i] >= positions[j] * n_classes:
            i -= 1
        if i >= 0 and places[i] == u:
            numbers[i] += 1
        else:
            places[count], numbers[count], count = u, 1, count + 1
    for power in range(len(density)):
        for i in range(count):
            density[power, places[i] % n_classes, places[i] // n_classes] += numbers[i]
            partners, number = pairs[power, places[i]], numbers[i]
            for j in range(i, count):
                partners[np.uint64(places[j])] += number * numbers[j]
        for i in range(count):
            numbers[i] *= numbers[i]

    bonds, jumps = dynamics.n_bonds, dynamics.jumps
    for i in range(open_moves(dynamics.rules, positions, classes, n, found)):
        move, x = found[i, 0], found[i, 1]
        chances[move, x] += 1
        rate = dynamics.rates[move, x]
        if flows.size and rate:
            for jump in range(2):
                kind, bond, length = jumps[move, jump, 0], x + jumps[move, jump, 1], jumps[move, jump, 2]
                for crossed in range(bond, bond + abs(length)):
                    flows[kind - 1, crossed if crossed < bonds else crossed - bonds] += rate if length > 0 else -rate
                flows[kind - 1, bonds] += rate * length
    squares = sums.flow_squares[time]
    for kind in range(flows.shape[0]):
        for bond in range(flows.shape[1]):
            squares[kind, bond] += flows[kind, bond] ** 2
            flows[kind, bond] = 0
