"""From the flags to a model, the keywords of a call, and paths that are safe to write."""

from __future__ import annotations

import argparse
import itertools
import os
from pathlib import Path
from typing import Any

from .._model.geometry import Model, OpenChain, Ring, Segment
from .._runtime.settings import Options
from .arguments import BULK_RATES, END_RATES, flag

_READING = ("column", "decimal", "values", "sheet")
_WRITTEN = ("output", "plot", "save", "checkpoint")
_READ = {"rates": "the table of rates", "codon_table": "the codon table"}


def check_paths(options: argparse.Namespace) -> None:
    """Before any solve, refuse a file that cannot be written or would replace another."""
    given = {name: path for name in _WRITTEN if (path := getattr(options, name, None)) is not None}
    if given.get("output") == "-":
        del given["output"]
    if not given:
        return
    from .._storage.container import destination

    written = {flag(name): destination(path, flag(name)) for name, path in given.items()}
    read = {
        what: Path(path).expanduser().resolve() for name, what in _READ.items() if (path := vars(options).get(name))
    }
    for (name, one), (other_name, other) in itertools.combinations((written | read).items(), 2):
        if name in written and (one == other or (one.exists() and other.exists() and os.path.samefile(one, other))):
            raise ValueError(f"{name} would overwrite {other_name}, {other}: choose another file")


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    """The method, the tolerance and the limits that were given."""
    values = {name: getattr(options, name, None) for name in ("method", "tol", *Options.__annotations__)}
    return {name: value for name, value in values.items() if value is not None}


def reading(options: argparse.Namespace) -> dict[str, Any]:
    """The keywords that say how to read a table."""
    return {name: getattr(options, name) for name in _READING}


def model(options: argparse.Namespace) -> Model:
    is_open = options.geometry == "open"
    given = {name: value for name in BULK_RATES + END_RATES if (value := getattr(options, name)) is not None}
    if is_open and options.counts is not None:
        raise ValueError("--counts does not apply to an open chain, whose molecules come and go")
    if not is_open and (stray := [name for name in END_RATES if name in given]):
        raise ValueError(f"{flag(stray[0])} needs --geometry open")
    if not is_open and options.counts is None:
        raise ValueError(f"--counts is needed for a {options.geometry}")
    sizes = options.sizes or (1,) * len(options.counts or [1])
    rates: dict[str, Any] = {"moves": options.move or ()}
    for name, values in given.items():
        if len(values) not in (1, len(sizes)):
            raise ValueError(
                f"{flag(name)} takes one rate, or one for each class, and got {len(values)} for {len(sizes)}. "
                "Decimals take a point; for rates by site use --rates"
            )
        rates[name] = values[0] if len(values) == 1 else values if name in END_RATES else [[value] for value in values]
    sites = options.sites
    if options.rates is not None:
        if "right" in rates:
            raise ValueError("--rates takes the place of --right: give one of them")
        from .._tables.rates import read_rates

        rates["right"] = read_rates(options.rates, gene=options.gene, **reading(options))
        if sites not in (None, len(rates["right"])):
            raise ValueError(f"--sites is {sites}, but {options.rates} has {len(rates['right'])} rates")
        sites = len(rates["right"])
    elif stray := [name for name in (*_READING, "gene") if getattr(options, name) is not None]:
        raise ValueError(f"{flag(stray[0])} needs --rates")
    if sites is None:
        raise ValueError("--sites is needed")
    if is_open:
        return OpenChain(sites, sizes, **rates)
    return (Ring if options.geometry == "ring" else Segment)(sites, options.counts, sizes, **rates)
