"""Short tables for notebooks, and numbers rounded to their errors."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping


def table_html(title: str, rows: Mapping[str, object]) -> str:
    cell = "style='text-align:left'"
    body = "".join(
        f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table><thead><tr><th colspan=2 {cell}>{html.escape(title)}</th></tr></thead><tbody>{body}</tbody></table>"


def rounded(value: complex, error: float) -> str:
    """`value ± error`, with the digits that the error leaves and one more."""
    value = complex(value)
    places = 12
    if 0 < error < math.inf:
        places = min(max(1 - math.floor(math.log10(error)), 0), 18)
    text = f"{round(value.real, places) + 0.0:.{places}f}"
    if round(value.imag, places):
        text += f" {'-' if value.imag < 0 else '+'} {abs(value.imag):.{places}f}i"
    return f"{text} ± {error:.1e}" if error else text
