"""The flags of each command, and their passage into a model and the keywords of a call."""

from __future__ import annotations

import argparse
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from .._methods.method import Call
from .._methods.registry import methods_for
from .._model.geometry import Model, OpenChain, Ring, Segment
from .._storage.container import destination
from .._tables.rates import read_rates

_BULK = ("right", "left", "overtake_right", "overtake_left")
_ENDS = ("entry", "exit", "reverse_entry", "reverse_exit")
_LIMITS = ("method", "tol", "atol", "encoding", "max_bond", "cutoff", "dt", "samples", "seed", "max_memory", "threads")
_WRITTEN = ("output", "plot", "save", "checkpoint")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parser() -> argparse.ArgumentParser:
    from importlib.metadata import PackageNotFoundError, version

    top = _Parser(prog="tnasep", description="Exclusion processes with molecules of any size.", allow_abbrev=False)
    try:
        release = version("tnasep")
    except PackageNotFoundError:
        release = "(not installed)"
    top.add_argument("--version", action="version", version=f"tnasep {release}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    described: tuple[tuple[str, Call, str], ...] = (
        ("gap", "gap", "the slowest decaying level"),
        ("spectrum", "spectrum", "the slowest levels, zero included"),
        ("stationary", "stationary_state", "the currents and densities of the stationary state"),
        ("profile", "stationary_state", "the current and profile of an open chain with rates from a file"),
    )
    for name, call, purpose in described:
        command = commands.add_parser(name, help=purpose, description=f"Compute {purpose}.", allow_abbrev=False)
        if name == "profile":
            _add_profile(command)
        else:
            _add_model(command)
        if name == "spectrum":
            command.add_argument("-k", type=int, help="how many levels (default: all, of a small model)")
        if name in ("gap", "spectrum"):
            command.add_argument("--momentum", type=int, metavar="M", help="one sector of a ring (default: all)")
        if name == "stationary":
            command.add_argument(
                "--initial", type=_pairs, metavar="X:C,...", help="positions and classes of a start, to pick one state"
            )
        _add_solver(command, call, 1e-4 if name == "profile" else 1e-6)
    return top


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("model", "A rate is one number, or one for each class, as in 1,0.5.").add_argument
    add("--geometry", choices=("ring", "segment", "open"), default="ring", help="default: ring")
    add("--sites", type=int, metavar="N", help="number of sites")
    add("--counts", type=_list_of(int), metavar="N1,N2", help="molecules of each class, on a ring or segment")
    add("--sizes", type=_list_of(int), metavar="S1,S2", help="sites that a molecule of each class covers (default: 1)")
    purposes = (
        "hopping to the right (default: 1)",
        "hopping to the left (default: 0)",
        "overtaking to the right (default: as --right)",
        "overtaking to the left (default: as --left)",
        "entering an open chain at the left (default: 1)",
        "leaving it at the right (default: 1)",
        "leaving it at the left (default: 0)",
        "entering it at the right (default: 0)",
    )
    for name, purpose in zip(_BULK + _ENDS, purposes, strict=True):
        add(_flag(name), type=_list_of(float), metavar="RATE", help=purpose)
    add("--rates", metavar="FILE", help="a table with the rate to the right at each site, in place of --right")
    _add_table(add)


def _add_profile(command: argparse.ArgumentParser) -> None:
    command.add_argument("rates", metavar="RATES", help="a table with the hopping rate of each site")
    add = command.add_argument_group("model").add_argument
    add("--size", type=int, required=True, help="sites that a molecule covers")
    add("--entry", type=float, required=True, metavar="RATE", help="entering at the first site")
    add("--exit", type=float, metavar="RATE", help="leaving from the last site (default: that site's rate in RATES)")
    add("--left", type=float, default=0.0, metavar="RATE", help="hopping back (default: 0)")
    _add_table(add)
    add = command.add_argument_group("files").add_argument
    add("-o", "--output", metavar="CSV", help="the profile, or - for stdout (default: NAME-profile.csv, here)")
    add("--plot", nargs="?", const="", metavar="IMAGE", help="draw the profile (default: NAME-profile.png, here)")


def _add_table(add: Callable[..., Any]) -> None:
    add("--column", type=_column, help="the column of the rates: its name, or its place counted from 0")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or , if the table leaves it open")


def _add_solver(command: argparse.ArgumentParser, call: Call, tol: float) -> None:
    add = command.add_argument_group("solver").add_argument
    methods, is_state = [method.name for method in methods_for(call)], call == "stationary_state"
    add("--method", help=f"auto (default), {', '.join(methods)}")
    add("--tol", type=float, help=f"the error allowed, {'absolute' if is_state else 'over Re E'} (default: {tol:.0e})")
    if not is_state:
        add("--atol", type=float, help="an absolute error allowed on top of that (default: 1e-12)")
    add("--encoding", help="auto (default), lattice or reduced")
    add("--max-bond", type=int, metavar="D", help="the largest bond dimension")
    add("--cutoff", type=float, help="the weight that a truncation may discard")
    if "tebd" in methods:
        add("--dt", type=float, help="a fixed time step for TEBD")
    if "monte_carlo" in methods:
        add("--samples", type=int, metavar="N", help="a fixed number of Monte Carlo samples")
    add("--seed", type=int, help="default: 0")
    add("--max-memory", type=_bytes, metavar="SIZE", help="such as 4G or 500M (default: half of the machine's)")
    add("--threads", type=int, metavar="N", help="default: all cores")
    add("--checkpoint", metavar="FILE", help="keep progress here; the same command goes on from it")
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("--save", metavar="FILE", help="write the whole result to an HDF5 file for tnasep.load")
    add("--progress", action=argparse.BooleanOptionalAction, help="a bar on stderr (default: at a terminal)")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _list_of(kind: type) -> Callable[[str], tuple[Any, ...]]:
    def parse(text: str) -> tuple[Any, ...]:
        if kind is float and re.search(r",0\d", text):
            raise argparse.ArgumentTypeError(f"{text!r} seems to have a decimal comma: write a point")
        try:
            return tuple(kind(part) for part in text.strip("()[] ").rstrip(",").split(","))
        except ValueError:
            wanted = "whole numbers" if kind is int else "numbers"
            raise argparse.ArgumentTypeError(f"expected {wanted} separated by commas, not {text!r}") from None

    return parse


def _pairs(text: str) -> list[tuple[int, int]]:
    try:
        return [(int(x), int(kind)) for x, kind in (pair.split(":") for pair in text.split(",") if pair)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected position:class pairs such as 0:1,2:2, not {text!r}") from None


def _column(text: str) -> str | int:
    return int(text) if re.fullmatch(r"[0-9]+", text) else text


def _bytes(text: str) -> float:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) ?([kmgt]?)b?", text.lower())
    if not match:
        raise argparse.ArgumentTypeError(f"expected a size such as 4G or 500M, not {text!r}")
    return float(match[1]) * 1000 ** ("", "k", "m", "g", "t").index(match[2])


def check_paths(options: argparse.Namespace) -> None:
    """Name the default files. Before any solve, refuse one that cannot be written or would replace another."""
    if options.command == "profile":
        stem = Path(options.rates).stem
        options.output = f"{stem}-profile.csv" if options.output is None else options.output
        options.plot = f"{stem}-profile.png" if options.plot == "" else options.plot
    given = {name: getattr(options, name, None) for name in _WRITTEN}
    if given["output"] == "-":
        del given["output"]
    paths = {_flag(name): destination(path, _flag(name)) for name, path in given.items() if path is not None}
    if options.rates is not None:
        paths["the table of rates"] = Path(options.rates).expanduser().resolve()
    for (name, one), (other_name, other) in itertools.combinations(paths.items(), 2):
        if one == other or (one.exists() and other.exists() and os.path.samefile(one, other)):
            raise ValueError(f"{name} would overwrite {other_name}, {other}: choose another file")


def keywords(options: argparse.Namespace) -> dict[str, Any]:
    """The method, the tolerance and the limits that were given."""
    values = {name: getattr(options, name, None) for name in (*_LIMITS, "progress", "checkpoint")}
    return {name: value for name, value in values.items() if value is not None}


def model(options: argparse.Namespace) -> Model:
    is_open = options.geometry == "open"
    given = {name: value for name in _BULK + _ENDS if (value := getattr(options, name)) is not None}
    if is_open and options.counts is not None:
        raise ValueError("--counts does not apply to an open chain, whose molecules come and go")
    if not is_open and (stray := [name for name in _ENDS if name in given]):
        raise ValueError(f"{_flag(stray[0])} needs --geometry open")
    if not is_open and options.counts is None:
        raise ValueError(f"--counts is needed for a {options.geometry}")
    sizes = options.sizes or (1,) * len(options.counts or [1])
    rates: dict[str, Any] = {}
    for name, values in given.items():
        if len(values) not in (1, len(sizes)):
            raise ValueError(
                f"{_flag(name)} takes one rate, or one for each class, and got {len(values)} for {len(sizes)}. "
                "Decimals take a point; for rates by site use --rates"
            )
        rates[name] = values[0] if len(values) == 1 else values if name in _ENDS else [[value] for value in values]
    sites = options.sites
    if options.rates is not None:
        if "right" in rates:
            raise ValueError("--rates takes the place of --right: give one of them")
        rates["right"] = read_rates(options.rates, options.column, decimal=options.decimal)
        if sites not in (None, len(rates["right"])):
            raise ValueError(f"--sites is {sites}, but {options.rates} has {len(rates['right'])} rates")
        sites = len(rates["right"])
    elif options.column is not None or options.decimal is not None:
        raise ValueError("--column and --decimal need --rates")
    if sites is None:
        raise ValueError("--sites is needed")
    if is_open:
        return OpenChain(sites, sizes, **rates)
    return (Ring if options.geometry == "ring" else Segment)(sites, options.counts, sizes, **rates)
