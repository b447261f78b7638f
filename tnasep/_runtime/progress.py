"""Progress bars on standard error."""

from __future__ import annotations

import sys
from typing import Any

from .settings import Settings


def progress_bar(settings: Settings, description: str, total: float | None = None, unit: str = "step") -> Any:
    """A tqdm bar, to be used in a `with`. Unless asked for, it shows only to a person and after two seconds."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        file=sys.stderr,
        leave=False,
        delay=0 if settings.progress else 2,
        disable=not (watched if settings.progress is None else settings.progress),
    )


def report(bar: Any, error: float, target: float, value: complex | None = None, note: str = "") -> None:
    """Show the `value` so far, and its `error` beside the `target`, which must be in the same terms."""
    parts = ["" if value is None else f"{value:.6g}", f"error {error:.1e} of {target:.1e}", note]
    bar.set_postfix_str(", ".join(filter(None, parts)), refresh=False)
