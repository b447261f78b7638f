"""All configurations of a model, as orbits under the shift, and the moves between them.

On a ring, configuration (orbit, t) is the orbit's representative shifted t sites to the right, for t below
the orbit's period. Only representatives are listed. Elsewhere each configuration is an orbit of period 1.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._distributions.table import ENTRY, EXIT, REVERSE_ENTRY, Rules, open_moves, plain, row_length
from ..._model.configurations import Batch
from ..._model.geometry import Model
from ..._runtime.compilation import kernel
from .numbering import Numbering, first_anchor, number_of, row_of


class ConfigurationSpace:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._numbering = Numbering.of(model)
        self._orbit_of, self._offset_of, numbers, self.periods = _find_orbits(self._numbering)
        self.representatives = Batch(*_list_rows(self._numbering, numbers))
        self.starts = np.concatenate([[0], self.periods.cumsum()])  # the index of (orbit, 0) among all configurations

    def locate(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """(orbit, t) of each of these allowed configurations."""
        return _locate_rows(self._numbering, self._orbit_of, self._offset_of, self.periods, *plain(batch))

    def rows(self, orbits: np.ndarray, shifts: np.ndarray) -> Batch:
        """The inverse of `locate`."""
        return Batch(*_shift_rows(*self.representatives, orbits, shifts, self.model.n_sites))

    def members(self) -> tuple[np.ndarray, np.ndarray]:
        """(orbit, t) of every configuration, in order."""
        orbits = np.repeat(np.arange(len(self.periods)), self.periods)
        return orbits, np.arange(len(orbits)) - self.starts[orbits]

    @cached_property
    def everything(self) -> Batch:
        return self.rows(*self.members()) if self._numbering.anchor else self.representatives

    def edges(self) -> np.ndarray:
        """Five rows: representative `source` becomes (`target`, `shift`) by the `move` at `x`. Its rate may be 0."""
        tables = self._numbering, self._orbit_of, self._offset_of, self.periods
        return _list_edges(*tables, Rules.of(self.model), *self.representatives)


@kernel
def _find_orbits(numbering: Numbering) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each number its orbit and where its anchor stands in the representative; each orbit's number and period."""
    orbit_of, offset_of = np.full(numbering.total, -1, np.int32), np.zeros(numbering.total, np.int32)
    numbers, periods = np.empty(numbering.total, np.int32), np.ones(numbering.total, np.int32)
    positions, classes = np.zeros(numbering.width, np.int32), np.zeros(numbering.width, np.int8)
    count = 0
    for number in range(numbering.total):
        if orbit_of[number] >= 0:
            continue
        orbit_of[number], numbers[count] = count, number
        if numbering.anchor:
            n = row_of(numbering, number, positions, classes)
            periods[count] = numbering.n_sites
            for j in range(1, n):
                if classes[j] == numbering.anchor:
                    turned = number_of(numbering, positions, classes, n, j)
                    if turned == number:
                        periods[count] = positions[j]
                        break
                    orbit_of[turned], offset_of[turned] = count, positions[j]
        count += 1
    return orbit_of, offset_of, numbers[:count].astype(np.int64), periods[:count].astype(np.int64)


@kernel
def _wrap(
    positions: np.ndarray, classes: np.ndarray, shift: int, sites: int, new_positions: np.ndarray, new: np.ndarray
) -> None:
    """Shift a row along a ring. Molecules that go round stand first."""
    n = cut = len(positions)
    while cut and positions[cut - 1] + shift >= sites:
        cut -= 1
    for j in range(n):
        place = j + n - cut if j < cut else j - cut
        new_positions[place] = positions[j] + shift - (0 if j < cut else sites)
        new[place] = classes[j]


@kernel
def _list_rows(numbering: Numbering, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    shape = (len(numbers), numbering.width)
    positions, classes = np.zeros(shape, np.int32), np.zeros(shape, np.int8)
    for row in range(len(numbers)):
        n = row_of(numbering, numbers[row], positions[row], classes[row])
        if numbering.anchor and positions[row, n - 1] == numbering.n_sites:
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
def _locate_rows(
    numbering: Numbering,
    orbit_of: np.ndarray,
    offset_of: np.ndarray,
    periods: np.ndarray,
    positions: np.ndarray,
    classes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    orbits, shifts = np.zeros(len(positions), np.int64), np.zeros(len(positions), np.int64)
    for row in range(len(positions)):
        anchor = first_anchor(numbering, classes[row])
        number = number_of(numbering, positions[row], classes[row], row_length(classes[row]), anchor)
        orbits[row] = orbit_of[number]
        if anchor >= 0:
            shifts[row] = (positions[row, anchor] - offset_of[number]) % periods[orbits[row]]
    return orbits, shifts


@kernel
def _list_edges(
    numbering: Numbering,
    orbit_of: np.ndarray,
    offset_of: np.ndarray,
    periods: np.ndarray,
    rules: Rules,
    positions: np.ndarray,
    classes: np.ndarray,
) -> np.ndarray:
    found = np.empty((2 * numbering.width + rules.ends.size, 4), np.int64)
    count = 0
    for row in range(len(positions)):
        count += open_moves(rules, positions[row], classes[row], row_length(classes[row]), found)
    edges = np.zeros((5, count), np.int32)
    new_positions, new_classes = np.zeros(numbering.width + 1, np.int32), np.zeros(numbering.width + 1, np.int8)
    count = 0
    for row in range(len(positions)):
        n = row_length(classes[row])
        for i in range(open_moves(rules, positions[row], classes[row], n, found)):
            move, x = found[i, 0], found[i, 1]
            if not rules.periodic and rules.rates[move, x] == 0:
                continue  # among these are the moves that would leave the lattice
            for j in range(n):
                new_positions[j], new_classes[j] = positions[row, j], classes[row, j]
            length = _apply(rules, x, found[i, 2], found[i, 3], new_positions, new_classes, n)
            anchor = first_anchor(numbering, new_classes)
            number = number_of(numbering, new_positions, new_classes, length, anchor)
            edges[0, count], edges[1, count], edges[3, count], edges[4, count] = row, orbit_of[number], move, x
            if anchor >= 0:
                edges[2, count] = (new_positions[anchor] - offset_of[number]) % periods[orbit_of[number]]
            count += 1
    return edges[:, :count]


@kernel
def _apply(rules: Rules, x: int, j: int, partner: int, positions: np.ndarray, classes: np.ndarray, n: int) -> int:
    """Make a move listed by `open_moves`, without wrapping positions, and return the new number of molecules."""
    if partner >= 0:
        positions[partner] += rules.sizes[classes[partner]] - rules.sizes[classes[j]]
        classes[j], classes[partner] = classes[partner], classes[j]
        return n
    if partner >= -2:
        positions[j] += 1 if partner == -1 else -1
        return n
    end = -3 - partner
    if end == EXIT:
        return n - 1
    if end == REVERSE_ENTRY:
        for i in range(n - 1):
            positions[i], classes[i] = positions[i + 1], classes[i + 1]
        return n - 1
    place = 0 if end == ENTRY else n
    for i in range(n, place, -1):
        positions[i], classes[i] = positions[i - 1], classes[i - 1]
    positions[place], classes[place] = x, j
    return n + 1
