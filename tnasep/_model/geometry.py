"""The three geometries: `Ring`, `Segment` and `OpenChain`.

A *token* is a molecule or a hole. Its *kind* is its class, or 0 for a hole, which has size 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from . import checks
from .display import table_html
from .extra_moves import Move, checked_moves

MAX_SITES = 10**9
"""Positions are 32-bit integers, also when they have gone once round a ring. It bounds sizes and counts too."""
MAX_CLASSES = 127
"""Classes are 8-bit integers."""
MAX_OPEN_SIZE = 10**6
"""A molecule's entry lists the holes that it needs."""

_BULK_RATES = ("right", "left", "overtake_right", "overtake_left")
_END_RATES = ("entry", "exit", "reverse_entry", "reverse_exit")


class Model:
    """What the geometries share. Instances are frozen and equal by value."""

    n_sites: int
    sizes: tuple[int, ...]
    right: Any
    left: Any
    overtake_right: Any
    overtake_left: Any
    moves: Sequence[Move]

    @property
    def n_classes(self) -> int:
        """M, the number of classes of molecules."""
        return len(self.sizes)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_lattice(self) -> None:
        self._set("n_sites", checks.whole("n_sites", self.n_sites, least=1))
        self._set("sizes", checks.wholes("sizes", self.sizes))
        _check_limit("n_sites", self.n_sites, MAX_SITES)
        _check_limit("the number of classes", self.n_classes, MAX_CLASSES)
        _check_limit("each of sizes", max(self.sizes), MAX_SITES)

    def _check_rates(self) -> None:
        columns = n_positions(self)
        for name in _BULK_RATES:
            if getattr(self, name) is None and name.startswith("overtake"):
                continue
            array = checks.rates(name, getattr(self, name))
            self._set(name, array if array.ndim else float(array))
            by_class, by_site = (1, 1, *array.shape)[-2:]
            if array.ndim > 2 or by_class not in (1, self.n_classes) or by_site not in (1, self.n_sites, columns):
                raise ValueError(
                    f"{name} has shape {array.shape}, which does not broadcast to (classes, sites) = "
                    f"({self.n_classes}, {columns}); a 1-D array is by site, and a column is by class"
                )
        self._set("moves", checked_moves(self.moves, self.n_sites, self.sizes))
        rates = [getattr(self, name) for name in _BULK_RATES] + [move.rate for move in self.moves]
        if not any(np.any(rate) for rate in rates):
            also = ", as are those of all moves" if self.moves else ""
            raise ValueError(f"the rates right and left are all zero{also}, so nothing can move")

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        tables = {name: _least_table(self, name) for name in _BULK_RATES}
        rates = {name: (table.shape, table.tobytes()) for name, table in tables.items()}
        return tuple((model_arguments(self) | rates).values())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and isinstance(other, Model) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (type(self), model_arguments(self))

    def _shown(self) -> dict[str, str]:
        return {
            name: checks.shown(value)
            for name, value in model_arguments(self).items()
            if value is not None and not (name.startswith("reverse") and not any(value))
        }

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={text}' for name, text in self._shown().items())})"

    def _repr_html_(self) -> str:
        return table_html(type(self).__name__, self._shown())


def _check_limit(name: str, value: int, limit: int) -> None:
    if value > limit:
        raise ValueError(f"{name} must be at most {limit:,}, not {value:,}")


def _rebuild(geometry: type[Model], arguments: dict[str, Any]) -> Model:
    return geometry(**arguments)


@dataclass(frozen=True, eq=False, repr=False)
class Closed(Model):
    """A model without reservoirs: all configurations that agree with `counts` in what the moves conserve."""

    n_sites: int
    counts: tuple[int, ...]
    sizes: tuple[int, ...]
    right: Any = 1.0
    left: Any = 0.0
    _: KW_ONLY
    overtake_right: Any = None
    overtake_left: Any = None
    moves: Sequence[Move] = ()

    def __post_init__(self) -> None:
        self._check_lattice()
        self._set("counts", checks.wholes("counts", self.counts))
        _check_limit("each of counts", max(self.counts), MAX_SITES)
        if len(self.counts) != len(self.sizes):
            raise ValueError(
                f"counts and sizes must have the same length, one entry for each class, "
                f"but counts has {len(self.counts)} and sizes has {len(self.sizes)}"
            )
        if self.n_holes < 0:
            raise ValueError(
                f"the molecules do not fit: counts {self.counts} of sizes {self.sizes} cover "
                f"{self.n_sites - self.n_holes} sites, and n_sites is {self.n_sites}"
            )
        self._check_rates()

    @cached_property
    def n_holes(self) -> int:
        """The number of sites that the molecules of `counts` leave free."""
        return self.n_sites - sum(count * size for count, size in zip(self.counts, self.sizes, strict=True))

    @property
    def n_tokens(self) -> int:
        """Molecules plus holes: the length L of the reduced model."""
        return self.n_holes + sum(self.counts)


class Ring(Closed):
    """Molecules of ranked classes on a ring of `n_sites` sites.

    Class c has `counts[c - 1]` molecules of `sizes[c - 1]` sites each; size 0 is allowed. A molecule
    hops into a neighbouring hole, or overtakes a touching molecule of a later class, at the rate
    `right` or `left`. A rate is a number or an array that broadcasts to (classes, sites), and belongs
    to the molecule that hops or overtakes, at its position before the move. `overtake_right` and
    `overtake_left` set the overtaking rates apart; 0 forbids passing.

    `moves` adds rewritings of your own, each a `Move`. If they change the numbers of molecules, the model
    holds all configurations that agree with `counts` in the numbers that are still conserved.
    """


class Segment(Closed):
    """The model of `Ring` between two closed ends.

    Nothing hangs over an end. A molecule of size 0 may sit at position `n_sites`; observables then
    have one more column, and so may the rates (if they do not, their last column serves for it).
    """


@dataclass(frozen=True, eq=False, repr=False)
class OpenChain(Model):
    """The model of `Ring` between two reservoirs.

    A molecule enters at site 0 at the rate `entry` when as many sites as its size are free, may hang
    over the right end, and leaves from the last site at the rate `exit`. `reverse_entry` takes a
    molecule out at site 0, and `reverse_exit` puts one in at the last site when that is free. Each
    of the four is one rate for each class, or one number for all.
    """

    n_sites: int
    sizes: tuple[int, ...]
    right: Any = 1.0
    left: Any = 0.0
    entry: Any = 1.0
    exit: Any = 1.0
    _: KW_ONLY
    reverse_entry: Any = 0.0
    reverse_exit: Any = 0.0
    overtake_right: Any = None
    overtake_left: Any = None
    moves: Sequence[Move] = ()

    def __post_init__(self) -> None:
        self._check_lattice()
        if 0 in self.sizes:
            raise ValueError(
                "sizes must be at least 1 in an OpenChain: molecules of size 0 would enter without bound. "
                "Ring and Segment take size 0"
            )
        _check_limit("each of sizes in an OpenChain", max(self.sizes), MAX_OPEN_SIZE)
        self._check_rates()
        for name in _END_RATES:
            array = checks.rates(name, getattr(self, name))
            if array.shape not in ((), (self.n_classes,)):
                raise ValueError(f"{name} needs one rate for each of the {self.n_classes} classes, not {array.size}")
            self._set(name, tuple(np.broadcast_to(array, self.n_classes).tolist()))


GEOMETRIES: dict[str, type[Model]] = {"Ring": Ring, "Segment": Segment, "OpenChain": OpenChain}


def check_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Ring, a Segment or an OpenChain, not {type(model).__name__}")
    return model


def kind_sizes(model: Model) -> tuple[int, ...]:
    """The size of each kind of token, holes first."""
    return (1, *model.sizes)


def kind_counts(model: Closed) -> tuple[int, ...]:
    """The number of tokens of each kind, holes first."""
    return (model.n_holes, *model.counts)


def n_positions(model: Model) -> int:
    """The number of positions that a molecule can have: one of size 0 may sit just past a segment's last site."""
    return model.n_sites + (isinstance(model, Segment) and 0 in model.sizes)


def _least_table(model: Model, name: str) -> np.ndarray:
    value = getattr(model, name)
    if value is None:
        return _least_table(model, name.removeprefix("overtake_"))
    table = checks.collapsed(np.atleast_2d(value))
    if 1 < table.shape[1] < n_positions(model):
        table = np.concatenate([table, table[:, -1:]], axis=1)
    return table


@lru_cache(maxsize=16)
def compact_rate(model: Model, name: str) -> np.ndarray:
    """The rate of this name as an array (class - 1, position), with a single column unless it varies by site."""
    table = _least_table(model, name)
    return np.broadcast_to(table, (model.n_classes, table.shape[1]))


def bulk_rate(model: Model, name: str) -> np.ndarray:
    """The rate of this name as an array (class - 1, position). It leaves out the model's `moves`."""
    return np.broadcast_to(compact_rate(model, name), (model.n_classes, n_positions(model)))


def model_arguments(model: Model) -> dict[str, Any]:
    """The keyword arguments that rebuild this model. `moves` is among them only if there are any."""
    names = [field.name for field in fields(model) if field.name != "moves" or model.moves]  # type: ignore[arg-type]
    return {name: getattr(model, name) for name in names}
