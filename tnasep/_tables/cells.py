"""Single cells of a table: the ways to spell a number, and text that must stay text."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

_LOOKALIKES = str.maketrans("−０１２３４５６７８９．", "-0123456789.")
_GAPS = "\u00a0\u202f\u2009'’ "  # between groups of three digits
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_GAPS}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n[./]?[ad]\.?|null|none|missing|#n/a|#[\w/]+[!?]|[-–—?.#]*", re.I)


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]
    comment: bool = False


class Stored(str):
    """A number that a workbook holds as a number, and whose decimal mark is therefore in no doubt."""


@lru_cache(maxsize=4096, typed=True)
def readings(cell: str) -> dict[str, float]:
    """The number in a cell under each decimal mark with which it is one. "1,234" has two."""
    if isinstance(cell, Stored):
        return dict.fromkeys(_NUMBERS, float(cell))
    text = cell.removeprefix("'").translate(_LOOKALIKES)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or says in one of the usual ways that it has no value."""
    return bool(_MISSING.fullmatch(cell))


def plain(name: str) -> str:
    """A name without its case, underscores and spare blanks."""
    return " ".join(name.replace("_", " ").casefold().split())


def safe_cell(text: str) -> str:
    """Text that a spreadsheet will show as it is, and not run as a formula. Write it with `csv.writer`."""
    runs = text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(("\t", "\r", "\n"))
    text = f"'{text}" if runs and not re.fullmatch(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else text
    # Where the spreadsheet expects another separator, a new cell begins after it.
    return re.sub(r"([;\t\r\n][\s\"]*)(?=[=+\-@])", r"\1'", text)
