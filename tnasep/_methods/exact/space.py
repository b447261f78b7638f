"""All configurations of a model, as orbits under the shift, and the moves between them.

On a ring, configuration (orbit, t) is the orbit's representative shifted t sites to the right, for t below
the orbit's period. Only representatives are listed. Elsewhere each configuration is an orbit of period 1.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._distributions.patterns import (
    MOVE,
    PLACE,
    Patterns,
    find_matches,
    patterns_of,
    rewrite,
    room_for_matches,
    row_length,
)
from ..._distributions.table import plain
from ..._model.configurations import Batch
from ..._model.geometry import Model
from ..._runtime.compilation import kernel
from .numbering import ANCHOR, Numbering, block_of, first_anchor, number_of, numbering_of, row_of

SOURCE, TARGET, SHIFT, TRANSITION, POSITION = range(5)


class _Orbits(NamedTuple):
    of: np.ndarray  # by number: its orbit
    offsets: np.ndarray  # by number: where its anchor stands in the representative
    periods: np.ndarray  # by orbit


class ConfigurationSpace:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._numbering = numbering_of(model)
        self._orbits, numbers = _find_orbits(self._numbering)
        self.periods = self._orbits.periods
        self.representatives = Batch(*_list_rows(self._numbering, numbers))
        self.starts = np.concatenate([[0], self.periods.cumsum()])  # the index of (orbit, 0) among all configurations

    def locate(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """(orbit, t) of each of these allowed configurations."""
        return _locate_rows(self._numbering, self._orbits, *plain(batch))

    def rows(self, orbits: np.ndarray, shifts: np.ndarray) -> Batch:
        """The inverse of `locate`."""
        return Batch(*_shift_rows(*self.representatives, orbits, shifts, self.model.n_sites))

    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """(orbit, t) of every configuration, in order."""
        orbits = np.repeat(np.arange(len(self.periods)), self.periods)
        return orbits, np.arange(len(orbits)) - self.starts[orbits]

    @cached_property
    def everything(self) -> Batch:
        return self.rows(*self.members()) if self.periods.max() > 1 else self.representatives

    def edges(self) -> np.ndarray:
        """Five rows: representative SOURCE becomes (TARGET, SHIFT) by a TRANSITION at POSITION. Its rate may be 0."""
        return _list_edges(self._numbering, self._orbits, patterns_of(self.model), *self.representatives)


@kernel
def _find_orbits(numbering: Numbering) -> tuple[_Orbits, np.ndarray]:
    """The orbits, and the number of each one's representative."""
    total, count = numbering.starts[-1], 0
    orbit_of, offsets = np.full(total, -1, np.int32), np.zeros(total, np.int32)
    numbers, periods = np.empty(total, np.int32), np.ones(total, np.int32)
    positions, classes = np.zeros(numbering.width, np.int32), np.zeros(numbering.width, np.int8)
    for block in range(len(numbering.blocks)):
        anchor = numbering.blocks[block, ANCHOR]
        for number in range(numbering.starts[block], numbering.starts[block + 1]):
            if orbit_of[number] >= 0:
                continue
            orbit_of[number], numbers[count] = count, number
            if anchor:
                n = row_of(numbering, block, number, positions, classes)
                periods[count] = numbering.n_sites
                for j in range(1, n):
                    if classes[j] == anchor:
                        turned = number_of(numbering, block, positions, classes, n, j)
                        if turned == number:
                            periods[count] = positions[j]
                            break
                        orbit_of[turned], offsets[turned] = count, positions[j]
            count += 1
    return _Orbits(orbit_of, offsets, periods[:count].astype(np.int64)), numbers[:count].astype(np.int64)


@kernel
def _wrap(
    positions: np.ndarray, classes: np.ndarray, shift: int, sites: int, new_positions: np.ndarray, new: np.ndarray
) -> None:
    """Shift a row along a ring. Molecules that go round stand first."""
    n = cut = row_length(classes)
    while cut and positions[cut - 1] + shift >= sites:
        cut -= 1
    for j in range(n):
        place = j + n - cut if j < cut else j - cut
        new_positions[place] = positions[j] + shift - (0 if j < cut else sites)
        new[place] = classes[j]


@kernel
def _list_rows(numbering: Numbering, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape, block = (len(numbers), numbering.width), 0
    positions, classes = np.zeros(shape, np.int32), np.zeros(shape, np.int8)
    for row in range(len(numbers)):
        while numbers[row] >= numbering.starts[block + 1]:
            block += 1
        n = row_of(numbering, block, numbers[row], positions[row], classes[row])
        if numbering.blocks[block, ANCHOR] and positions[row, n - 1] == numbering.n_sites:
            _wrap(positions[row].copy(), classes[row].copy(), 0, numbering.n_sites, positions[row], classes[row])
    return positions, classes


@kernel
def _shift_rows(
    positions: np.ndarray, classes: np.ndarray, orbits: np.ndarray, shifts: np.ndarray, sites: int
) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(orbits), positions.shape[1])
    new_positions, new_classes = np.zeros(shape, np.int32), np.zeros(shape, np.int8)
    for row in range(len(orbits)):
        _wrap(positions[orbits[row]], classes[orbits[row]], shifts[row], sites, new_positions[row], new_classes[row])
    return new_positions, new_classes


@kernel
def _locate(
    numbering: Numbering, orbits: _Orbits, positions: np.ndarray, classes: np.ndarray, n: int
) -> tuple[int, int]:
    block = block_of(numbering, classes, n)
    anchor = first_anchor(numbering, block, classes)
    number = number_of(numbering, block, positions, classes, n, anchor)
    orbit = orbits.of[number]
    return orbit, (positions[anchor] - orbits.offsets[number]) % orbits.periods[orbit] if anchor >= 0 else 0


@kernel
def _locate_rows(
    numbering: Numbering, orbits: _Orbits, positions: np.ndarray, classes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    found, shifts = np.zeros(len(positions), np.int64), np.zeros(len(positions), np.int64)
    for row in range(len(positions)):
        found[row], shifts[row] = _locate(numbering, orbits, positions[row], classes[row], row_length(classes[row]))
    return found, shifts


@kernel
def _list_edges(
    numbering: Numbering, orbits: _Orbits, patterns: Patterns, positions: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    found, count = room_for_matches(patterns, numbering.width), 0
    for row in range(len(positions)):
        count += find_matches(patterns, positions[row], classes[row], row_length(classes[row]), found)
    edges, count = np.zeros((5, count), np.int32), 0
    new_positions, new_classes = np.zeros(numbering.width, np.int32), np.zeros(numbering.width, np.int8)
    for row in range(len(positions)):
        n = row_length(classes[row])
        for i in range(find_matches(patterns, positions[row], classes[row], n, found)):
            length = rewrite(patterns, found[i], positions[row], classes[row], n, new_positions, new_classes)
            edges[TARGET, count], edges[SHIFT, count] = _locate(numbering, orbits, new_positions, new_classes, length)
            edges[SOURCE, count], edges[TRANSITION, count] = row, found[i, MOVE]
            edges[POSITION, count] = found[i, PLACE] % numbering.n_sites if patterns.periodic else found[i, PLACE]
            count += 1
    return edges
