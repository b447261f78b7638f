"""`read_rates`: one rate for each site, from a table. Whatever could be read in two ways is refused."""

from __future__ import annotations

import itertools
import math
import os
import re
from typing import NamedTuple

import numpy as np

from .._storage.container import as_path
from . import spreadsheet
from .rates_layout import RATE_NAME, SITE_NAME, counts_up, layout, plain
from .spreadsheet import Row, is_missing, is_number, readings

_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|median)s?:?")


class RateTable(NamedTuple):
    rates: np.ndarray
    others: list[tuple[str, list[str]]]  # the name and the cells of every other column, as in the file


def read_rates(
    path: str | os.PathLike[str], column: str | int | None = None, *, decimal: str | None = None
) -> np.ndarray:
    """Read one rate for each site from a text table, as an array to pass as `right` or `left`.

    Args:
        path: One bare column of numbers, or a table with commas, semicolons, tabs or spaces between its columns.
        column: The name of the column, or its place counted from 0. Not needed if one is named "rate", or if
            only one holds numbers, site numbers aside.
        decimal: "." or ",". Needed only if the file leaves it open, as with 1,234.

    Raises:
        ValueError: With the line and the cause, for an ambiguous file or a missing, negative or non-numeric rate.
    """
    return read_table(path, column, decimal=decimal).rates


def read_table(
    path: str | os.PathLike[str], column: str | int | None = None, *, decimal: str | None = None
) -> RateTable:
    """`read_rates`, with the other cells of each row."""
    if isinstance(column, bool) or not isinstance(column, str | int | np.integer | None):
        raise TypeError(f"column must be a name, or a place counted from 0, not {column!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    data = as_path(path).read_bytes()
    try:
        header, body, separator = layout(spreadsheet.decode(data), column, decimal)
        names, columns = _columns(header, body)
        chosen = _choose(names, columns, column, (header or body[0]).line)
        rates = _rates(body, columns, chosen, decimal, separator)
        _check_order(names, columns, chosen, body)
    except ValueError as error:
        raise ValueError(f"{path}{', ' if str(error).startswith('line') else ': '}{error}") from None
    others = [(name or f"column {i}", columns[i]) for i, name in enumerate(names) if i != chosen]
    return RateTable(rates, [(name, cells) for name, cells in others if any(cells)])


def _columns(header: Row | None, body: list[Row]) -> tuple[list[str], list[list[str]]]:
    names = list(header.cells) if header else [""] * len(body[0].cells)
    while header and names and not names[-1]:
        names.pop()
    for row in body:
        if any(row.cells[len(names) :]):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, and line {(header or body[0]).line} has {len(names)}. "
                f"Name every column; and where commas separate them, put a decimal comma in quotation marks"
            )
    columns = [[row.cells[i] if i < len(row.cells) else "" for row in body] for i in range(len(names))]
    last_numeric = max((i for i, cells in enumerate(columns) if _is_numeric(cells)), default=0)
    for row in body:
        if len(row.cells) <= last_numeric:
            raise ValueError(f"line {row.line}: a value is missing: it has {len(row.cells)} of {len(names)} cells")
    return names, columns


def _is_numeric(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _choose(names: list[str], columns: list[list[str]], column: str | int | None, line: int) -> int:
    def listed(places: list[int]) -> str:
        return ", ".join(repr(names[i]) if names[i] else str(i) for i in places)

    every = list(range(len(names)))
    if isinstance(column, str):
        found = [i for i in every if names[i] == column] or [i for i in every if plain(names[i]) == plain(column)]
    elif column is not None:
        found = [i for i in every if i == column]
    else:
        found = [i for i in every if RATE_NAME.fullmatch(plain(names[i]))]
        numeric = [i for i in every if _is_numeric(columns[i]) or "rate" in plain(names[i]).split()]
        sites = [i for i in every if len(names) > 1 and _numbers_sites(names[i], columns[i])]
        found = found or [i for i in numeric if i not in sites]
    if not found:
        missing = "no column holds rates" if column is None else f"there is no column {column!r}"
        raise ValueError(f"line {line}: {missing}; the columns are {listed(every)}")
    if len(found) > 1:
        places = ", ".join(map(str, found))
        advice = f"a name or a place ({places})" if all(names[i] for i in found) else "a place counted from 0"
        raise ValueError(
            f"line {line}: it is ambiguous which column holds the rates: {listed(found)}. Give column= {advice}"
        )
    return found[0]


def _numbers_sites(name: str, cells: list[str]) -> bool:
    if not name:
        return len(cells) > 2 and counts_up(cells)
    return bool(SITE_NAME.fullmatch(plain(name))) and all(re.fullmatch(r"-?[0-9]{1,15}", cell) for cell in cells)


def _rates(
    body: list[Row], columns: list[list[str]], chosen: int, decimal: str | None, separator: str | None
) -> np.ndarray:
    for row, cell in zip(body, columns[chosen], strict=True):
        if label := next((text for text in row.cells if _SUMMARY.fullmatch(plain(text))), None):
            raise ValueError(f"line {row.line}: the row {label!r} looks like a summary, not a site. Remove it")
        if is_missing(cell):
            raise ValueError(f"line {row.line}: the rate is missing" + (f" or not finite ({cell!r})" if cell else ""))
        if not is_number(cell):
            raise ValueError(f"line {row.line}: the rate {cell!r:.60} is not a number")
    mark = decimal or _decimal_mark(body, columns, chosen, separator)
    rates = []
    for row, cell in zip(body, columns[chosen], strict=True):
        rate = readings(cell).get(mark)
        if rate is None:
            raise ValueError(f"line {row.line}: the rate {cell!r} is not a number with the decimal mark {mark!r}")
        if rate < 0 or not math.isfinite(rate):
            raise ValueError(f"line {row.line}: the rate {cell} is {'negative' if rate < 0 else 'not finite'}")
        rates.append(rate + 0.0)
    return np.array(rates)


def _decimal_mark(body: list[Row], columns: list[list[str]], chosen: int, separator: str | None) -> str:
    """The mark that the rates show; failing that, the one that the other numbers or the separator imply."""
    own = [readings(cell) for cell in columns[chosen]]
    shown = [next(iter(options)) for options in own if len(options) == 1]
    doubtful = [i for i, options in enumerate(own) if len(set(options.values())) > 1]
    if not doubtful:
        return shown[0] if shown else "."
    marks = {mark for i in doubtful for mark in ".," if mark in columns[chosen][i]}
    elsewhere = {mark for cell in itertools.chain(*columns) if len(options := readings(cell)) == 1 for mark in options}
    grouped = any("." in cell and "," in cell for cell in columns[chosen])
    if shown and (marks == {shown[0]} or grouped):
        return shown[0]
    if not shown and len(marks) == 1:
        (mark,) = marks
        usual = (mark == ",") == (separator == ";")
        # Three decimals on every row come from a fixed format. Beside 950, 1.234 may well be a thousand.
        fixed = len(doubtful) == len(own) or all(options[mark] < 100 for options in own)
        if elsewhere == marks or (not elsewhere and fixed and (usual or mark == ".")):
            return mark
    first = next((i for i in doubtful if shown and shown[0] not in columns[chosen][i]), doubtful[0])
    raise ValueError(
        f"line {body[first].line}: the rate {columns[chosen][first]!r} is ambiguous: its mark may set off decimals "
        f"or thousands. Give the decimal mark with decimal='.' or decimal=','"
    )


def _check_order(names: list[str], columns: list[list[str]], chosen: int, body: list[Row]) -> None:
    """Rows are taken in the order of the file, so numbered ones must be in order and complete."""
    for i, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if i != chosen and re.match(r"site|pos|index", plain(name)) and _numbers_sites(name, cells):
            steps = np.diff([int(cell) for cell in cells])
            step = steps[steps > 0].min() if (steps > 0).any() else 1
            for j in np.flatnonzero(steps != step)[:1]:
                raise ValueError(
                    f"line {body[j + 1].line}: {name} {cells[j + 1]} follows {cells[j]}. "
                    f"The rows must give every site once, in order"
                )
