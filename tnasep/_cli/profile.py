"""The command `profile`: from a table of rates to a table of densities."""

from __future__ import annotations

import csv
import io
import json
import sys
from argparse import Namespace
from pathlib import Path

from .. import plot
from .._api import states
from .._model import checks
from .._model.display import rounded
from .._model.geometry import OpenChain
from .._results.state import State
from .._storage.container import as_path
from .._tables.cells import safe_cell
from .._tables.rates import RateTable, read_table
from .._tables.table import Reading
from . import arguments
from .solvers import keep, labelled, state_record

_OWN_COLUMNS = ("site", "rate", "density", "coverage")
_IMAGES = (".png", ".pdf", ".svg")


def run(options: Namespace) -> None:
    if options.plot is not None and Path(options.plot).suffix.lower() not in _IMAGES:
        raise ValueError(f"--plot must end in {', '.join(_IMAGES)}, not {options.plot!r}")
    table = read_table(options.rates, Reading(options.column, options.decimal))
    leaving = table.rates[-1] if options.exit is None else options.exit
    size = checks.whole("--size", options.size, 1)
    chain = OpenChain(len(table.rates), (size,), table.rates, options.left, options.entry, leaving)
    keywords = arguments.keywords(options)
    if options.method != "monte_carlo" and options.samples is None and options.dt is None:
        keywords.setdefault("tol", 1e-4)
    state = states.stationary_state(chain, **keywords)

    text, piped = _as_csv(table, state), options.output == "-"
    if piped:
        sys.stdout.write(text)
    else:
        # Spreadsheets take UTF-8 for another encoding unless it is marked, and plain text needs no mark.
        as_path(options.output).write_text(text, "utf-8" if text.isascii() else "utf-8-sig", newline="")
    rows = {"current": rounded(state.current()[0], state.error), "sites": chain.n_sites, "method": state.method}
    rows |= {"profile": None if piped else options.output, "plot": options.plot}
    print(json.dumps(state_record(state)) if options.json else labelled(rows), file=sys.stderr if piped else sys.stdout)
    keep(state, options)
    if options.plot is not None:
        _draw(state, as_path(options.plot))


def _as_csv(table: RateTable, state: State) -> str:
    names = [f"{name} (input)" if name.lower() in _OWN_COLUMNS else name for name, _ in table.others]
    chances = state.density()[0].clip(0, 1), state.coverage()[0].clip(0, 1)
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow([*_OWN_COLUMNS, *map(safe_cell, names)])
    for site, rate in enumerate(table.rates.tolist()):
        texts = (safe_cell(cells[site]) for _, cells in table.others)
        writer.writerow([site, rate, *(f"{column[site] + 0.0:.10g}" for column in chances), *texts])
    return buffer.getvalue()


def _draw(state: State, path: Path) -> None:
    from matplotlib.figure import Figure  # without pyplot, so that no display is needed

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    for ax, quantity in zip(figure.subplots(2, sharex=True), ("coverage", "density"), strict=True):
        plot.profile(state, quantity, ax=ax).label_outer()
    figure.savefig(path, dpi=150)
