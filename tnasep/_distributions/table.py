"""A distribution given as a list of configurations with their weights."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from .._model.configurations import Batch
from .._model.geometry import Model, Ring, kind_sizes, n_positions
from .._model.moves import moves
from .._runtime.compilation import kernel
from .._runtime.failures import NotApplicable
from .distribution import Distribution
from .patterns import MOVE, PLACE, Patterns, find_matches, patterns_of, room_for_matches, row_length

if TYPE_CHECKING:
    from .mps_form import MpsForm

ENTRY, REVERSE_ENTRY, EXIT, REVERSE_EXIT = range(4)


class Rules(NamedTuple):
    """`moves(model)` as arrays, for compiled code that works on rows of molecules. -1 marks a missing move."""

    n_sites: int
    periodic: bool
    sizes: np.ndarray  # by kind
    swaps: np.ndarray  # (left kind, right kind): the index of their swap
    ends: np.ndarray  # (class - 1, ENTRY..REVERSE_EXIT): the index of that exchange with a reservoir
    rates: np.ndarray  # (move, x)

    @classmethod
    def of(cls, model: Model) -> Rules:
        listed = moves(model)
        if any(move.role == "general" for move in listed):
            raise NotApplicable("this method takes only moves that swap two tokens")
        swaps = np.full((model.n_classes + 1,) * 2, -1)
        ends = np.full((model.n_classes, 4), -1)
        exchanges = {(-1, 0): ENTRY, (0, -1): REVERSE_ENTRY, (0, 1): EXIT, (1, 0): REVERSE_EXIT}
        for index, move in enumerate(listed):
            if move.after == move.before[::-1]:
                swaps[move.before] = index
            else:
                ((kind, start, end),) = move.jumps
                ends[kind - 1, exchanges[start, end]] = index
        rates = np.array([move.rates for move in listed], float).reshape(len(listed), n_positions(model))
        return cls(model.n_sites, isinstance(model, Ring), np.array(kind_sizes(model)), swaps, ends, rates)


@kernel
def open_moves(rules: Rules, positions: np.ndarray, classes: np.ndarray, n: int, found: np.ndarray) -> int:
    """List the moves whose tokens stand ready in one row of n molecules, and return how many there are.

    Each row of `found` (it needs 2 n + 4 M) becomes (move, x, molecule, partner). The partner is the next
    molecule in an overtaking, -1 in a hop to the right, -2 in one to the left, and -3 - (ENTRY..REVERSE_EXIT)
    at an end, where "molecule" is the class. The rate at x may be 0.
    """
    sites, sizes, swaps, ends = rules.n_sites, rules.sizes, rules.swaps, rules.ends
    count = 0
    for j in range(n):
        x, kind = positions[j], classes[j]
        following = j + 1 if j + 1 < n else 0
        if j + 1 < n:
            touching = x + sizes[kind] == positions[following]
        else:
            touching = rules.periodic and x + sizes[kind] == positions[0] + sites
        move = swaps[kind, classes[following] if touching else 0]
        if move >= 0:
            found[count, 0], found[count, 1], found[count, 2] = move, x, j
            found[count, 3] = following if touching else -1
            count += 1
        if j:
            free = positions[j - 1] + sizes[classes[j - 1]]
        else:
            free = positions[n - 1] + sizes[classes[n - 1]] - sites if rules.periodic else 0
        if free < x and swaps[0, kind] >= 0:
            found[count, 0], found[count, 1] = swaps[0, kind], x - 1 if x else sites - 1
            found[count, 2], found[count, 3] = j, -2
            count += 1
    for kind in range(1, len(sizes)):
        for end in range(4):
            if ends[kind - 1, end] < 0:
                continue
            x = 0 if end <= REVERSE_ENTRY else sites - 1
            j = 0 if end <= REVERSE_ENTRY else n - 1
            if end == ENTRY:
                ready = n == 0 or positions[0] >= sizes[kind]
            elif end == REVERSE_EXIT:
                ready = n == 0 or positions[j] + sizes[classes[j]] <= x
            else:
                ready = n > 0 and positions[j] == x and classes[j] == kind
            if ready:
                found[count, 0], found[count, 1], found[count, 2] = ends[kind - 1, end], x, kind
                found[count, 3] = -3 - end
                count += 1
    return count


def plain(batch: Batch) -> Batch:
    """The batch in the one memory layout for which the kernels are compiled."""
    return Batch(np.require(batch.positions, np.int32, ["C", "W"]), np.require(batch.classes, np.int8, ["C", "W"]))


class Table(Distribution):
    """The weight `values[i]`, real or complex, on row i of `batch`. Rows may repeat; all others have weight 0."""

    tag = "table"

    def __init__(self, model: Model, batch: Batch, values: np.ndarray) -> None:
        self.model = model
        self.batch = plain(batch)
        self.values = np.require(values, complex if np.iscomplexobj(values) else float, ["C", "W"])
        if self.values.shape != self.batch.positions.shape[:1]:
            raise ValueError(f"a table of {len(self.batch.positions)} rows got values of shape {self.values.shape}")

    def _summed(self, kernel: Any, shape: tuple[int, ...], *arguments: Any) -> np.ndarray:
        # In pieces, so that the rounding error does not grow with millions of rows.
        total = np.zeros(shape, self.values.dtype)
        step = max(4096, total.size)
        for first in range(0, len(self.values), step):
            rows, part = slice(first, first + step), np.zeros_like(total)
            kernel(self.batch.positions[rows], self.batch.classes[rows], self.values[rows], part, *arguments)
            total += part
        return total

    def density(self) -> np.ndarray:
        return self._summed(_add_density, (self.model.n_classes, n_positions(self.model)))

    def move_chances(self) -> np.ndarray:
        shape = len(moves(self.model)), n_positions(self.model)
        return self._summed(_add_chances, shape, patterns_of(self.model))

    def correlation(self, a: int, b: int) -> np.ndarray:
        return self._summed(_add_correlation, (n_positions(self.model),) * 2, a, b)

    @cached_property
    def _lookup(self) -> tuple[np.ndarray, np.ndarray]:
        keys = _hashes(*self.batch)
        order = np.argsort(keys)
        return keys[order], order

    def weights(self, batch: Batch) -> np.ndarray:
        batch, (keys, order) = plain(batch), self._lookup
        wanted = _hashes(*batch)
        first, last = np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, "right")
        return _matched(*self.batch, self.values, order, *batch, first, last)

    def sample(self, n: int, rng: np.random.Generator) -> Batch:
        chances = np.maximum(self.values.real, 0)
        rows = rng.choice(len(chances), n, p=chances / chances.sum())
        return Batch(self.batch.positions[rows], self.batch.classes[rows])

    def as_mps(self) -> MpsForm:
        from .conversions import chain_of_configurations

        return chain_of_configurations(self.model, self.batch, self.values)

    def stored(self) -> dict[str, Any]:
        return {"positions": self.batch.positions, "classes": self.batch.classes, "values": self.values}

    @classmethod
    def restored(cls, model: Model, stored: dict[str, Any]) -> Self:
        return cls(model, checked_batch(model, stored["positions"], stored["classes"]), stored["values"])


def checked_batch(model: Model, positions: np.ndarray, classes: np.ndarray) -> Batch:
    """Rows read from a file. The kernels do not check their indices, so the ranges are checked here."""
    positions, classes = np.asarray(positions), np.asarray(classes)
    if positions.ndim != 2 or positions.shape != classes.shape:
        raise ValueError("the stored positions and classes must be tables of one shape")
    if ((positions < 0) | (positions >= n_positions(model)) | (classes < 0) | (classes > model.n_classes)).any():
        raise ValueError("the stored configurations have positions or classes that the model lacks")
    return plain(Batch(positions, classes))


@kernel
def _add_density(positions: np.ndarray, classes: np.ndarray, values: np.ndarray, total: np.ndarray) -> None:
    for row in range(len(values)):
        for j in range(row_length(classes[row])):
            total[classes[row, j] - 1, positions[row, j]] += values[row]


@kernel
def _add_chances(
    positions: np.ndarray, classes: np.ndarray, values: np.ndarray, total: np.ndarray, patterns: Patterns
) -> None:
    found = room_for_matches(patterns, positions.shape[1])
    for row in range(len(values)):
        for i in range(find_matches(patterns, positions[row], classes[row], row_length(classes[row]), found)):
            total[found[i, MOVE], found[i, PLACE] % total.shape[1]] += values[row]


@kernel
def _add_correlation(
    positions: np.ndarray, classes: np.ndarray, values: np.ndarray, total: np.ndarray, a: int, b: int
) -> None:
    width = positions.shape[1]
    for row in range(len(values)):
        for i in range(width):
            if classes[row, i] == a:
                for j in range(width):
                    if classes[row, j] == b:
                        total[positions[row, i], positions[row, j]] += values[row]


@kernel
def _hashes(positions: np.ndarray, classes: np.ndarray) -> np.ndarray:
    keys = np.zeros(len(positions), np.uint64)
    for row in range(len(positions)):
        key = np.uint64(0)
        for j in range(row_length(classes[row])):
            key = (key ^ np.uint64(positions[row, j] * 128 + classes[row, j])) * np.uint64(0x9E3779B97F4A7C15)
            key ^= key >> np.uint64(29)
        keys[row] = key
    return keys


@kernel
def _matched(
    positions: np.ndarray,
    classes: np.ndarray,
    values: np.ndarray,
    order: np.ndarray,
    wanted_positions: np.ndarray,
    wanted_classes: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """Sum the values of the rows `order[first:last]`, which share a hash, that truly equal each wanted row."""
    result = np.zeros(len(first), values.dtype)
    for i in range(len(first)):
        n = row_length(wanted_classes[i])
        for row in order[first[i] : last[i]]:
            same = row_length(classes[row]) == n
            for j in range(n):
                same = same and positions[row, j] == wanted_positions[i, j] and classes[row, j] == wanted_classes[i, j]
            if same:
                result[i] += values[row]
    return result
