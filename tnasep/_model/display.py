"""Short tables for notebooks, and numbers rounded to their errors."""

from __future__ import annotations

import cmath
import html
import math
from collections.abc import Mapping
from decimal import ROUND_UP, Context, Decimal

_WITHOUT_EXPONENT = range(-4, 6)  # the powers of ten that are written out, as by the format "g"


def table_html(title: str, rows: Mapping[str, object]) -> str:
    cell = "style='text-align:left'"
    body = "".join(
        f"<tr><th {cell}>{html.escape(name)}</th><td {cell}>{html.escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    return f"<table><thead><tr><th colspan=2 {cell}>{html.escape(title)}</th></tr></thead><tbody>{body}</tbody></table>"


def rounded(value: complex, error: float) -> str:
    """`value ± error`. The error is rounded up to two digits, and the value ends at the same place.

    A value below its error still shows two digits.
    """
    value, error = complex(value), float(error)
    size = max(abs(value.real), abs(value.imag))
    if not cmath.isfinite(value):
        return f"{value.real if not value.imag else value}"
    lead = _exponent(size) if size else 0
    if 0 < error < math.inf:
        last = _exponent(_rounded_up(error)) - 1
        last = max(min(last, lead - 1), lead - 15) if size else 0
    else:
        last = lead - (5 if error else 11)
    text = _down_to(value.real, last, lead)
    if round(value.imag, -last):
        text += f" {'-' if value.imag < 0 else '+'} {_down_to(abs(value.imag), last, lead)}i"
    return f"{text} ± {error_text(error)}" if error else text


def error_text(error: float) -> str:
    """Two digits of an error, rounded up, since it is a bound."""
    if not 0 < error < math.inf:
        return f"{error:g}"
    error = _rounded_up(error)
    return f"{error:.{max(1 - _exponent(error), 0)}f}" if 1e-3 <= error < 1e6 else f"{error:.1e}"


def _exponent(size: float) -> int:
    return Decimal(repr(size)).adjusted()


def _rounded_up(error: float) -> float:
    return float(Context(prec=2, rounding=ROUND_UP).create_decimal(f"{error:.6e}"))


def _down_to(part: float, last: int, lead: int) -> str:
    """The digits down to that of 10^last, of a part of a number whose first digit is that of 10^lead."""
    part = round(part, -last) + 0.0
    if lead in _WITHOUT_EXPONENT or not part:
        return f"{part:.{max(-last, 0) if lead in _WITHOUT_EXPONENT else 0}f}"
    return f"{part:.{max(_exponent(abs(part)) - last, 0)}e}"
