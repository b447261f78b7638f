"""How a run tightens its cutoff, shares the cores, and knows when it can do no better."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..._runtime.settings import Settings
from ..._tensors.mps import UNLIMITED
from .sweep import Report, Sweeper

FIRST_CUTOFF = 8e-3  # for all bonds together
LAST_CUTOFF = 1e-29
_PATIENCE = 8


class Stuck(Exception):
    """More sweeps will not help. The message says why."""


class Diverged(Stuck):
    """The numbers of a sweep made no sense."""


class Limited(Stuck):
    """A limit on the bonds or the memory is in the way."""


def next_cutoff(cutoff: float, activity: float, length: int, least: float | None = None) -> float:
    """Truncate somewhat less than the last sweep changed: finer detail is wasted on a vector that still moves."""
    wanted = min(cutoff / 1.3, max(cutoff / 30, activity / (30 * length)))
    return max(wanted, least or 0.0, LAST_CUTOFF)


def sweep_all(
    sweepers: Sequence[Sweeper[Any, Any]], cutoffs: Sequence[float], settings: Settings, besides: float
) -> list[Report]:
    """One sweep of each, side by side once they are large enough to spend their time outside Python.

    Raises `OutOfTime`, with no result attached, in the middle of a sweep. `besides` is the memory that the
    caller holds, or will need for its result, in bytes.
    """
    needed = 2.2 * sum(sweeper.n_bytes for sweeper in sweepers) + besides  # bonds grow by up to half
    if needed > settings.memory_limit:
        raise Limited(
            f"the next sweep may need {needed:.3g} bytes of memory, above max_memory={settings.memory_limit:.3g}"
        )
    max_bond = settings.max_bond or UNLIMITED
    for sweeper in sweepers:
        sweeper.deadline = settings.deadline
    try:
        if len(sweepers) == 1 or settings.workers == 1 or sweepers[0].state.n_bytes < 2e4 * len(sweepers[0].ahead):
            return [sweeper.sweep(cutoff, max_bond) for sweeper, cutoff in zip(sweepers, cutoffs, strict=True)]
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(sweepers[1].sweep, cutoffs[1], max_bond)
            try:
                return [sweepers[0].sweep(cutoffs[0], max_bond), second.result()]
            finally:
                if not second.done():
                    sweepers[1].interrupted.set()
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise Diverged(str(error)) from error
    except MemoryError as error:
        raise Limited("the machine ran out of memory") from error


def check_progress(history: Sequence[dict[str, Any]], settings: Settings) -> None:
    """Raise Stuck if neither the error nor the activity has fallen for many sweeps."""
    limited = history[-1]["capped"] or history[-1]["cutoff"] <= max(settings.cutoff or 0.0, LAST_CUTOFF)
    patience = _PATIENCE if limited else 8 * _PATIENCE
    recent, earlier = history[-patience:], history[:-patience]
    if not earlier or any(
        min(entry[name] for entry in recent) < 0.7 * min(entry[name] for entry in earlier)
        for name in ("error", "activity")
    ):
        return
    if history[-1]["capped"]:
        raise Limited(f"max_bond={settings.max_bond} is too small")
    if settings.cutoff and limited:
        raise Limited(f"cutoff={settings.cutoff:g} is too large")
    raise Stuck("the sweeps have stopped improving, as happens at the limit of rounding or with very slow modes")
