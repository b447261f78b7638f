"""`Move`, a user's own rewriting of touching tokens, and the jumps that its molecules make."""

from __future__ import annotations

import itertools
import numbers
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from . import checks

Jump = tuple[int, int, int]
"""(class, start, end) of a molecule that moves, in sites from the first token of the pattern."""

_Molecule = tuple[int, int]  # (offset, class)


@dataclass(frozen=True, eq=False, repr=False)
class Move:
    """Touching tokens `before` become `after` at the given rate. Pass it to a model in `moves=`.

    Args:
        before: The tokens from left to right: 0 is a hole, and 1..M are the classes.
        after: What they become. Both sides span the same number of sites, so a rod of size 3 attaches by
            `Move((0, 0, 0), (1,), rate)`.
        rate: A number, or one for each site, which holds when the first token stands there.
        jumps: What the move adds to the currents: (class, start, end) for each molecule that moves, in sites from
            the first token. It is needed only where it is not plain which molecule becomes which.
    """

    before: tuple[int, ...]
    after: tuple[int, ...]
    rate: Any
    _: KW_ONLY
    jumps: tuple[Jump, ...] | None = None

    def __post_init__(self) -> None:
        rate = checks.rates("the rate of a Move", self.rate)
        if rate.ndim > 1:
            raise ValueError(f"the rate of a Move is a number or a 1-D array by site, but has shape {rate.shape}")
        object.__setattr__(self, "rate", rate if rate.ndim else float(rate))
        object.__setattr__(self, "before", _tokens("before", self.before))
        object.__setattr__(self, "after", _tokens("after", self.after))
        if self.jumps is not None:
            object.__setattr__(self, "jumps", _declared(self.jumps))
        if self.before == self.after:
            raise ValueError(f"{self} changes nothing: before and after are the same")

    def _key(self) -> tuple[Any, ...]:
        return self.before, self.after, checks.collapsed(np.atleast_1d(self.rate)).tobytes(), self.jumps

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Move) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (move_arguments(self),)

    def __repr__(self) -> str:
        jumps = "" if self.jumps is None else f", jumps={self.jumps}"
        return f"Move({self.before}, {self.after}, {checks.shown(self.rate)}{jumps})"


def move_arguments(move: Move) -> dict[str, Any]:
    """The keyword arguments that rebuild this move."""
    return {"before": move.before, "after": move.after, "rate": move.rate, "jumps": move.jumps}


def _rebuild(arguments: dict[str, Any]) -> Move:
    return Move(**arguments)


def _tokens(side: str, tokens: Any) -> tuple[int, ...]:
    if isinstance(tokens, numbers.Real):
        tokens = (tokens,)
    if isinstance(tokens, str | bytes | dict | set) or not np.iterable(tokens):
        raise TypeError(f"{side} must be a sequence of tokens, 0 for a hole and 1..M for the classes, not {tokens!r}")
    result = tuple(checks.whole(f"each token of {side} (0 for a hole, or a class)", token) for token in tokens)
    if not result:
        raise ValueError(f"{side} is empty: write a 0 for each hole, so that both sides of a Move span the same sites")
    return result


def _declared(jumps: Any) -> tuple[Jump, ...]:
    try:
        listed = [(kind, start, end) for kind, start, end in jumps]
    except (TypeError, ValueError):
        raise TypeError(f"jumps must be a sequence of (class, start, end), not {jumps!r}") from None
    return tuple(
        (checks.whole("a jump's class", kind, 1), checks.whole("a jump's start", a), checks.whole("a jump's end", b))
        for kind, a, b in listed
    )


def checked_moves(moves: Any, n_sites: int, sizes: Sequence[int]) -> tuple[Move, ...]:
    """A model's `moves=` as a tuple, if they suit its sites and the sizes of its classes."""
    if moves is None or isinstance(moves, Move):
        moves = [moves] * (moves is not None)
    listed = tuple(moves) if np.iterable(moves) and not isinstance(moves, str | dict) else (moves,)
    for move in listed:
        if not isinstance(move, Move):
            raise TypeError(f"moves must be a sequence of Move(before, after, rate), but holds {move!r}")
        _check_move(move, n_sites, (1, *sizes))
    if listed and 0 in sizes:
        raise ValueError(
            "no method takes moves= together with molecules of size 0, any number of which can stand between two "
            "tokens. With sizes of at least 1, the methods 'exact', 'dmrg', 'tebd' and 'monte_carlo' take moves; "
            "with size 0 they take the rates right, left, overtake_right and overtake_left"
        )
    return listed


def _check_move(move: Move, n_sites: int, sizes: Sequence[int]) -> None:
    named = max(*move.before, *move.after, *(kind for kind, _, _ in move.jumps or ()))
    if named >= len(sizes):
        raise ValueError(f"{move} names class {named}, but the model's classes are 1..{len(sizes) - 1}")
    old, new = span(move.before, sizes), span(move.after, sizes)
    if old != new:
        raise ValueError(
            f"the sides of {move} differ in span: with sizes {tuple(sizes[1:])}, before covers {old} sites and "
            f"after covers {new}. Write a 0 for each hole"
        )
    if np.ndim(move.rate) and len(move.rate) not in (1, n_sites):
        raise ValueError(f"{move} has {len(move.rate)} rates, but needs one for each of the {n_sites} sites")
    before, after = molecules(move.before, sizes), molecules(move.after, sizes)
    starts, ends = dict(before), dict(after)
    for kind, start, end in move.jumps or ():
        classes = starts.pop(start, None), ends.pop(end, None)
        if None in classes or kind not in classes:
            raise ValueError(
                f"the jump {(kind, start, end)} of {move} must lead from a molecule of before to one of after, each "
                f"used once and one of that class. As (site, class), before holds {before} and after holds {after}"
            )


def span(tokens: Sequence[int], sizes: Sequence[int]) -> int:
    """The sites that these tokens cover. Here and below, `sizes` is by kind, holes first."""
    return sum(sizes[kind] for kind in tokens)


def molecules(tokens: Sequence[int], sizes: Sequence[int]) -> list[_Molecule]:
    """(offset from the first token, class) of the molecules among touching tokens."""
    offsets = itertools.accumulate((sizes[kind] for kind in tokens), initial=0)
    return [(offset, kind) for offset, kind in zip(offsets, tokens, strict=False) if kind]


def jumps_of(move: Move, sizes: Sequence[int]) -> tuple[Jump, ...] | None:
    """The declared or plain jumps of a move, or None if it leaves open which molecule becomes which."""
    jumps = _plain_jumps(move, sizes) if move.jumps is None else move.jumps
    if jumps is None:
        return None
    return tuple(sorted((jump for jump in jumps if jump[1] != jump[2]), key=lambda jump: jump[1]))


def _plain_jumps(move: Move, sizes: Sequence[int]) -> list[Jump] | None:
    old, new = molecules(move.before, sizes), molecules(move.after, sizes)
    jumps: list[Jump] = []

    def match(chosen: Callable[[_Molecule], bool]) -> None:
        """Pair the chosen molecules of both sides in their order, and set them aside."""
        for start, end in zip(list(filter(chosen, old)), list(filter(chosen, new)), strict=True):
            jumps.append((start[1], start[0], end[0]))
            old.remove(start)
            new.remove(end)

    had, has = Counter(move.before), Counter(move.after)
    for kept in [kind for kind in had if had[kind] == has[kind]]:
        match(lambda molecule, kept=kept: molecule[1] == kept)  # type: ignore[misc]
    match((set(old) & set(new)).__contains__)
    if len(old) == len(new):  # they change class
        match(lambda molecule: True)
    staying = dict(old).keys() & dict(new).keys()
    match(lambda molecule: molecule[0] in staying)
    return None if old and new else jumps  # what is left on one side alone appears or vanishes
