"""Progress bars on standard error."""

from __future__ import annotations

import math
import sys
from functools import cache
from typing import Any

from .settings import Settings

_WITH_END = "{desc}: {percentage:3.0f}% in {elapsed}, {remaining} left{postfix} |{bar}|"
_OPEN_ENDED = "{desc}: {unit} {n_fmt} after {elapsed}{postfix}"


def progress_bar(settings: Settings, description: str, total: float | None = None, unit: str = "step") -> Any:
    """A tqdm bar, to be used in a `with`. Unless asked for, it shows only to a person and after two seconds.

    With a `total`, which may also be set later, it tells the time left.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    bar = _bar_type()(
        desc=description,
        total=total,
        unit=unit,
        file=sys.stderr,
        leave=False,
        miniters=0,
        delay=0 if settings.progress else 2,
        disable=not (watched if settings.progress is None else settings.progress),
    )
    bar.deadline = settings.deadline
    return bar


@cache
def _bar_type() -> Any:
    from tqdm import tqdm

    class Bar(tqdm):
        @property
        def format_dict(self) -> dict[str, Any]:
            return {**super().format_dict, "bar_format": _WITH_END if self.total else _OPEN_ENDED}

    return Bar


def report(bar: Any, error: float, target: float, value: complex | None = None, note: str = "") -> None:
    """Show the `value` so far, and its `error` beside the `target`, which must be in the same terms."""
    if bar.disable:
        return
    left = bar.deadline.left()
    parts = [
        "" if value is None else f"{value if value.imag else value.real:.6g}",
        f"error {f'{error:.1e}' if math.isfinite(error) else 'unknown'} (target {target:.1e})",
        note,
        f"stops within {max(left, 0):.0f} s" if math.isfinite(left) else "",
    ]
    is_first = not (bar.postfix or bar.delay)
    bar.set_postfix_str(", ".join(filter(None, parts)), refresh=is_first)
    bar.update(0)  # redraws, unless it has just done so
