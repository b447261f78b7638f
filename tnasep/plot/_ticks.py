"""Ticks that do not run together in a narrow panel. This module imports matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import Locator

_WITHIN_A_DECADE = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
_DIGITS_PER_SLOT = 3.8  # with a gap between labels, in one of matplotlib's slots of three font sizes


class SpacedLogLocator(Locator):
    """The finest of the usual series whose labels stay apart."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        series = [np.outer(decades, steps).ravel() for steps in _WITHIN_A_DECADE]
        series += [decades[::stride] for stride in range(2, len(decades) + 1)]
        for every in series:
            ticks = every[(low <= every) & (every <= high)]
            digits = max((len(f"{tick:g}") for tick in ticks), default=0)
            slots = np.diff(np.log(ticks)).min(initial=np.inf) / np.log(high / low) * axis.get_tick_space()
            if slots * _DIGITS_PER_SLOT >= digits:
                break
        return ticks
