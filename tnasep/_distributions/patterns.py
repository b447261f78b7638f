"""The moves as compiled code sees them: patterns that are found in a row of molecules, and rewritten there."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._model.extra_moves import molecules, span
from .._model.geometry import Model, OpenChain, Ring, kind_sizes
from .._model.moves import moves
from .._runtime.compilation import kernel

SPAN, FIRST_PLACE, END_PLACE, BEFORE, AFTER, END = range(6)
OFFSET, CLASS = range(2)
MOVE, PLACE, MOLECULE = range(3)


class Patterns(NamedTuple):
    """`moves(model)` without the rates."""

    n_sites: int
    periodic: bool
    wall: int  # no pattern reaches past it
    sizes: np.ndarray  # by kind
    shapes: np.ndarray  # (move, SPAN..END): its rows of `molecules` are BEFORE:AFTER and AFTER:END
    molecules: np.ndarray  # (row, OFFSET..CLASS)
    by_leader: np.ndarray  # the moves, sorted by the class of their first molecule, which is 0 if they have none
    leaders: np.ndarray  # (kinds + 1,): where each class begins in `by_leader`


@lru_cache(maxsize=32)
def patterns_of(model: Model) -> Patterns:
    sizes, shapes, leading = kind_sizes(model), [], []
    rows: list[tuple[int, int]] = []
    for move in moves(model):
        before, after = molecules(move.before, sizes), molecules(move.after, sizes)
        bounds = len(rows) + np.cumsum([0, len(before), len(after)])
        shapes.append((span(move.before, sizes), move.places.start, move.places.stop, *bounds))
        leading.append(before[0][CLASS] if before else 0)
        rows += before + after
    return Patterns(
        model.n_sites,
        isinstance(model, Ring),
        2**62 if isinstance(model, OpenChain) else model.n_sites,
        np.array(sizes, np.int64),
        np.array(shapes, np.int64).reshape(-1, END + 1),
        np.array(rows, np.int64).reshape(-1, 2),
        np.argsort(leading, kind="stable").astype(np.int64),
        np.searchsorted(np.sort(leading), np.arange(len(sizes) + 1)).astype(np.int64),
    )


@kernel
def row_length(classes: np.ndarray) -> int:
    n = len(classes)
    while n and not classes[n - 1]:
        n -= 1
    return n


@kernel
def room_for_matches(patterns: Patterns, width: int) -> np.ndarray:
    """An array that holds all that `find_matches` finds in a row of at most `width` molecules."""
    leaders, most = patterns.leaders, 0
    for kind in range(1, len(leaders) - 1):
        most = max(most, width * (leaders[kind + 1] - leaders[kind]))
    for move in patterns.by_leader[: leaders[1]]:
        most += patterns.shapes[move, END_PLACE] - patterns.shapes[move, FIRST_PLACE]
    return np.empty((most, 3), np.int64)


@kernel(inline="always")
def _position(patterns: Patterns, positions: np.ndarray, n: int, j: int) -> int:
    """Of molecule j, counting on past the last: round a ring, or to the wall."""
    if j < n:
        return positions[j]
    return positions[j - n] + patterns.n_sites if patterns.periodic else patterns.wall


@kernel(inline="always")
def _free_from(patterns: Patterns, positions: np.ndarray, classes: np.ndarray, n: int, j: int) -> int:
    """Where the holes before molecule j begin. For the first molecule of a ring that may be below 0."""
    if j:
        return positions[j - 1] + patterns.sizes[classes[j - 1]]
    return positions[n - 1] + patterns.sizes[classes[n - 1]] - patterns.n_sites if patterns.periodic and n else 0


@kernel
def find_matches(patterns: Patterns, positions: np.ndarray, classes: np.ndarray, n: int, found: np.ndarray) -> int:
    """List where the tokens `before` of each move stand in a row of n molecules, and return how many places there are.

    Each row of `found` becomes (MOVE, PLACE, MOLECULE): the first token is at PLACE, which on a ring is right only
    modulo N, and MOLECULE is the first that is not to the left of it. The rate there may be 0.
    """
    shapes, wanted, leaders = patterns.shapes, patterns.molecules, patterns.leaders
    count = _find_vacancies(patterns, positions, classes, n, found) if leaders[1] else 0
    for j in range(n):
        free = _free_from(patterns, positions, classes, n, j)
        for i in range(leaders[classes[j]], leaders[classes[j] + 1]):
            move = patterns.by_leader[i]
            first, number = shapes[move, BEFORE], shapes[move, AFTER] - shapes[move, BEFORE]
            x = positions[j] - wanted[first, OFFSET]
            if patterns.periodic:
                fits = number <= n
            else:
                fits = j + number <= n and shapes[move, FIRST_PLACE] <= x < shapes[move, END_PLACE]
            fits = fits and free <= x and x + shapes[move, SPAN] <= _position(patterns, positions, n, j + number)
            for k in range(1, number):
                fits = fits and classes[(j + k) % n] == wanted[first + k, CLASS]
                fits = fits and _position(patterns, positions, n, j + k) == x + wanted[first + k, OFFSET]
            if fits:
                found[count, MOVE], found[count, PLACE], found[count, MOLECULE] = move, x, j
                count += 1
    return count


@kernel
def _find_vacancies(patterns: Patterns, positions: np.ndarray, classes: np.ndarray, n: int, found: np.ndarray) -> int:
    """`find_matches` for the moves that need holes alone."""
    shapes, count = patterns.shapes, 0
    for i in range(patterns.leaders[1]):
        move = patterns.by_leader[i]
        for j in range(max(n, 1) if patterns.periodic else n + 1):
            first, end = shapes[move, FIRST_PLACE], shapes[move, END_PLACE]
            if n:
                free = _free_from(patterns, positions, classes, n, j)
                last = _position(patterns, positions, n, j) - shapes[move, SPAN]
                first, end = (free, last + 1) if patterns.periodic else (max(first, free), min(end, last + 1))
            for x in range(first, end):
                found[count, MOVE], found[count, PLACE], found[count, MOLECULE] = move, x, j
                count += 1
    return count


@kernel
def rewrite(
    patterns: Patterns,
    match: np.ndarray,
    positions: np.ndarray,
    classes: np.ndarray,
    n: int,
    new_positions: np.ndarray,
    new_classes: np.ndarray,
) -> int:
    """Write the row that a match leads to, and return its length. On a ring it runs once round, from the match on."""
    move, x, j = match[MOVE], match[PLACE], match[MOLECULE]
    shapes, length = patterns.shapes, 0 if patterns.periodic else j
    for i in range(length):
        new_positions[i], new_classes[i] = positions[i], classes[i]
    for row in range(shapes[move, AFTER], shapes[move, END]):
        new_positions[length], new_classes[length] = x + patterns.molecules[row, OFFSET], patterns.molecules[row, CLASS]
        length += 1
    for i in range(j + shapes[move, AFTER] - shapes[move, BEFORE], j + n if patterns.periodic else n):
        new_positions[length], new_classes[length] = (
            _position(patterns, positions, n, i),
            classes[i if i < n else i - n],
        )
        length += 1
    return length
