"""The command `profile`: from rates or sequences to one gene's profile, or to a row for each of many."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._analysis.gene_profile import gene_profile
from .._model import checks
from .._model.display import error_text, rounded
from .._results.gene import NUMBERS, GeneProfile, checked_a_site
from .._tables.codons import load_genes
from .._tables.rates import RateTable, read_table
from .._tables.table import Reading
from . import gene_files, inputs
from .output import RowsFailed, as_json, keep, labelled, solve_and_show, state_record

_IMAGES = (".png", ".pdf", ".svg")
_MOST_ROWS_PRINTED = 40  # about a screen. The file has them all


def profile(options: Namespace) -> None:
    if options.plot and Path(options.plot).suffix.lower() not in _IMAGES:
        raise ValueError(f"--plot must end in {', '.join(_IMAGES)}, not {options.plot!r}")
    checked_a_site(options.a_site, checks.whole("--size", options.size, 1))
    reading, name = Reading(**inputs.reading(options)), "entry" if options.entry else "mean_density"
    values = getattr(options, name)
    if len(values) > 1 and 0 in values:
        raise ValueError("a list with a 0 in it seems to have a decimal comma: write a point")
    target = {name: values[0] if len(values) == 1 else values, "mean_density_error": options.mean_density_error}
    keywords = {"size": options.size, "exit": options.exit, "left": options.left, **target, **inputs.keywords(options)}
    if options.codon_table is None:
        table = read_table(options.rates, reading, options.gene)
    else:
        genes = load_genes(options.rates, options.codon_table, reading, options.exit)
        if options.gene is None and len(genes) > 1:
            return _summary(genes, keywords, options)
        gene = genes.chosen(options.gene)
        table = RateTable(genes[gene], [("codon", genes.records[gene].codons())])
    if len(values) > 1:
        return _summary(table.rates, keywords, options)
    _name_files(options, "profile")
    solve_and_show(
        lambda: gene_profile(table.rates, **keywords),
        lambda result, converged: _show_profile(result, converged, table, options),
        options,
    )


def _name_files(options: Namespace, kind: str) -> None:
    stem = Path(options.rates).stem
    options.output = f"{stem}-{kind}.csv" if options.output is None else options.output
    options.plot = f"{stem}-{kind}.png" if options.plot == "" else options.plot
    inputs.check_paths(options)


def _tell(text: str, options: Namespace) -> None:
    print(text, file=sys.stderr if options.output == "-" else sys.stdout)


def _show_profile(result: GeneProfile, converged: bool, table: RateTable, options: Namespace) -> None:
    gene_files.write_profile(result, converged, table, options)
    if options.json:
        record = state_record(result.state) | {name: getattr(result, name) for name in NUMBERS if name != "current"}
        record |= {"coverage": [result.coverage(options.a_site).tolist()], "errors": record["errors"] | result.errors}
        _tell(as_json(record, converged), options)
    else:
        shown = NUMBERS if options.mean_density else [name for name in NUMBERS if name != "entry"]
        rows = {name.replace("_", " "): rounded(getattr(result, name), result.errors[name]) for name in shown}
        from_one = any(cells == [str(i + 1) for i in range(len(cells))] for _, cells in table.others)
        hint = " (counted from 0 in the profile; --count-from 1 follows the table)"
        rows |= {
            "each density": f"to ± {error_text(result.errors['density'])}",
            "sites": f"{len(table.rates)}{hint if from_one and not options.count_from else ''}",
            "method": result.method,
        }
        files = {"profile": None if options.output == "-" else options.output, "plot": options.plot}
        _tell(labelled(rows | files, converged), options)
    keep(result.state, options)
    if options.plot is not None:
        gene_files.draw_profile(result, options)


def _summary(genes: Mapping[str, np.ndarray] | np.ndarray, keywords: dict[str, Any], options: Namespace) -> None:
    from .._tables.gene_table import gene_table

    if options.save is not None:
        raise ValueError("--save keeps one state: give one --gene and one --entry")
    if options.plot is not None and len(options.entry or options.mean_density) == 1:
        raise ValueError("--plot draws the profile of one --gene, or a sweep of several entry rates")
    _name_files(options, "summary")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ \w+ failed")  # the exit status and the last line tell of them
        table = gene_table(genes, **keywords)
    names = [*table.dims, *(name for name in table.data_vars if name != "failed")]
    rows = [dict(zip(names, row, strict=True)) for row in table.to_dataframe().reset_index()[names].values.tolist()]
    gene_files.write_summary(rows, options)
    if options.json:
        _tell(as_json(rows), options)
    elif options.output != "-":
        print(_aligned(rows[:_MOST_ROWS_PRINTED], list(table.dims)))
        print(labelled({"rows": len(rows), "summary": options.output, "plot": options.plot}))
    if options.plot is not None:
        gene_files.draw_sweep(table, options)
    if failures := [row["failure"] for row in rows if row["failure"]]:
        raise RowsFailed(
            f"{len(failures)} of {len(rows)} rows failed; see the column `failure`. The first: {failures[0]}"
        )


def _aligned(rows: list[dict[str, Any]], labels: list[str]) -> str:
    numbers = [name for name in NUMBERS if name not in labels and any(row[f"{name}_error"] > 0 for row in rows)]
    lines = [[*labels, *numbers, "method"]] + [
        [
            *(str(row[name]) for name in labels),
            *(rounded(row[name], row[f"{name}_error"]) for name in numbers),
            "FAILED" if row["failure"] else row["method"],
        ]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
