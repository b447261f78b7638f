"""The tables and pictures that `profile` writes."""

from __future__ import annotations

import csv
import io
import math
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from typing import Any

from .._results.gene import GeneProfile
from .._storage.container import as_path
from .._tables.cells import safe_cell
from .._tables.rates import RateTable

_OWN_COLUMNS = ("site", "rate", "density", "coverage")


def write_profile(result: GeneProfile, converged: bool, table: RateTable, options: Namespace) -> None:
    chances = (each.clip(0, 1).tolist() for each in (result.density(), result.coverage(options.a_site)))
    sites = range(options.count_from, options.count_from + len(table.rates))
    names = [*_OWN_COLUMNS, *(f"{name} (input)" if name.lower() in _OWN_COLUMNS else name for name, _ in table.others)]
    columns = [sites, map(repr, table.rates.tolist()), *chances, *(cells for _, cells in table.others)]
    if not converged:  # the file outlives the message
        names.append("density error (NOT CONVERGED)")
        columns.append([result.errors["density"]] * len(sites))
    _write([names, *zip(*columns, strict=True)], options.output)


def write_summary(rows: list[dict[str, Any]], options: Namespace) -> None:
    _write([list(rows[0]), *(list(row.values()) for row in rows)], options.output)


def _write(rows: Iterable[Sequence[Any]], path: str) -> None:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    text = buffer.getvalue()
    if path != "-":
        # Spreadsheets take UTF-8 for another encoding unless it is marked, and plain text needs no mark.
        as_path(path).write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
        return
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    sys.stdout.write(text)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0.0:.10g}"
    return safe_cell(str(value))


def draw_profile(result: GeneProfile, options: Namespace) -> None:
    from .. import plot

    figure, (upper, lower) = _two_panels()
    plot.profile(result, "coverage", a_site=options.a_site, count_from=options.count_from, ax=upper).label_outer()
    plot.profile(result, "density", count_from=options.count_from, ax=lower)
    figure.savefig(as_path(options.plot), dpi=150)


def draw_sweep(table: Any, options: Namespace) -> None:
    from .. import plot

    figure, (upper, lower) = _two_panels()
    plot.entry_sweep(table, "current", ax=upper).label_outer()
    plot.entry_sweep(table, "ribosomes", ax=lower)
    figure.savefig(as_path(options.plot), dpi=150)


def _two_panels() -> tuple[Any, Any]:
    from matplotlib.figure import Figure  # without pyplot, so that no display is needed

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    return figure, figure.subplots(2, sharex=True)
