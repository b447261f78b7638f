"""Text tables as people and spreadsheets save them: encodings, separators, and the ways to spell a number."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from typing import NamedTuple

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))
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


def decode(data: bytes) -> list[str]:
    """The lines of a text file."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive, not text: save the sheet as CSV")
    encodings = [name for bom, name in _BOMS if data.startswith(bom)][:1] or ["utf-8", "cp1252", "latin-1"]
    if len(encodings) > 1 and data.count(0) > len(data) / 3:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        try:
            text = data.removeprefix(codecs.BOM_UTF8).decode(encoding).translate(_INVISIBLE)
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08]", text):
            return ["" if line.startswith("```") else line for line in re.split(r"\r*\n|\r", text)]
    raise ValueError("this is not a text file: save the table as CSV")


def readings(cell: str) -> dict[str, float]:
    """The number in a cell under each decimal mark with which it is one. "1,234" has two."""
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


def split(lines: list[str], separator: str | None) -> list[Row]:
    """The rows that are not empty. With None a line is one cell, and with " " any blank space separates."""
    comments = {
        n for n, line in enumerate(lines, 1) if re.match(r"\s*#", line) and not re.match(r"\s*#(N/A|\S+[!?]|##)", line)
    }
    texts = [line.lstrip().lstrip("#") if n in comments else line for n, line in enumerate(lines, 1)]
    texts = [text.replace('"', "") if n in comments else text for n, text in enumerate(texts, 1)]
    if separator == " ":
        texts = [" ".join(text.split()) for text in texts]
    reader = csv.reader((text + "\n" for text in texts), delimiter=separator or "\x01", skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _check_quotes(texts[line - 1 : reader.line_num], separator or "\x01", line)
            # A lone "" is how a table of one column writes a missing value.
            if any(cell.strip() for cell in cells) or texts[line - 1].strip() == '""':
                rows.append(Row(line, [cell.strip() for cell in cells], line in comments))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: this is not a row of a table ({error})") from None
    return rows


def _check_quotes(texts: list[str], separator: str, line: int) -> None:
    """A cell may hold a line break, but a stray quotation mark must not swallow rows."""
    places = Counter(
        place for text in texts for place, cell in enumerate(text.split(separator)) if is_number(cell.strip('" '))
    )
    if sum(text.count('"') for text in texts) % 2 or max(places.values(), default=0) > 1:
        raise ValueError(f"line {line}: a quotation mark opens here and is not closed on this row")


def find_separator(lines: list[str]) -> str | None:
    """The separator that gives most rows a number. A comma comes after None, since it may be a decimal mark."""
    scores: dict[str | None, int] = {}
    sample = [line.replace('"', "") if line.count('"') % 2 else line for line in lines if line.strip()][:500]
    for separator in ("\t", ";", "|", None, ",", " "):
        rows = [row.cells for row in split(sample, separator) if not row.comment]
        scores[separator] = sum(any(map(is_number, cells)) and (separator is None or len(cells) > 1) for cells in rows)
    return next((separator for separator, score in scores.items() if score > max(scores.values()) / 2), None)


def safe_cell(text: str) -> str:
    """Text that a spreadsheet will show as it is, and not run as a formula. Write it with `csv.writer`."""
    runs = text.lstrip().startswith(tuple("=+-@＝＋－＠")) or text.startswith(("\t", "\r", "\n"))
    text = f"'{text}" if runs and not re.fullmatch(r"[+-]\d+(\.\d+)?", text) else text
    # Where the spreadsheet expects another separator, a new cell begins after it.
    return re.sub(r"([;\t\r\n][\s\"]*)(?=[=+\-@])", r"\1'", text)
