"""What the plots share. matplotlib is imported on first use, and none of its settings is changed."""

from __future__ import annotations

import textwrap
from typing import Any

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes repeat the distinction.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>"
_DASHES = ("-", "--", "-.", ":")
_TIGHT = {
    **{"edgecolor": "0.85", "borderpad": 0.25, "borderaxespad": 0.3, "labelspacing": 0.25},
    **{"handlelength": 1.7, "handletextpad": 0.4, "columnspacing": 1.0},
}
_MARGIN = 1.15  # a layout may yet shrink the axes, to make room for labels and a title
_MOST_FOR_A_LEGEND = 0.6  # of the height


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def dashes(index: int) -> str:
    return _DASHES[index % len(_DASHES)]


def axes(ax: Any, size: tuple[float, float] = (5.2, 3.6)) -> Any:
    if ax is not None:
        if not hasattr(ax, "set_xlabel"):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def legend(ax: Any, above: bool = False) -> None:
    """A legend no wider than the axes, in a band at their top that is cleared of data, or else `above` the frame.

    Inside the frame it cannot be clipped, nor meet a title or the next panel, whatever lays the figure out.
    """
    if not ax.get_legend_handles_labels()[0]:
        return
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "frameon": False} if above else {"loc": "best"}
    height = _narrow_legend(ax, place).height
    if not above:
        share = min(_MARGIN * height / ax.bbox.height + 0.03, _MOST_FOR_A_LEGEND)
        ax.autoscale_view()
        scale = ax.yaxis.get_transform()
        low, high = scale.transform(ax.get_ylim())
        if ax.get_autoscaley_on():  # limits that the user has set are kept
            ax.set_ylim(scale.inverted().transform([low, low + (high - low) / (1 - share)]), auto=None)


def _narrow_legend(ax: Any, place: dict[str, Any]) -> Any:
    """Tries fewer columns, then smaller type, then labels on several lines. Returns the box of the first that fits."""
    handles, labels = ax.get_legend_handles_labels()
    broken = [label.replace(": ", ":\n") for label in labels]
    wrapped = [label if "$" in label else textwrap.fill(label, 24) for label in labels]
    trials: list[tuple[Any, ...]] = [(labels, columns, "small") for columns in range(min(len(labels), 4), 1, -1)]
    trials += [(labels, 2, "x-small")] if len(labels) > 3 else []
    trials += [(labels, 1, "small"), (labels, 1, "x-small"), (broken, 1, "x-small"), (broken, 1, 6), (wrapped, 1, 6)]
    for texts, columns, size in trials:
        box = ax.legend(handles, texts, ncols=columns, fontsize=size, **_TIGHT, **place).get_window_extent()
        if _MARGIN * box.width <= ax.bbox.width:
            break
    return box


def log_ticks(axis: Any) -> None:
    """Plain numbers on a logarithmic x axis, as many as there is room for when it is drawn."""
    from matplotlib import ticker

    from ._ticks import SpacedLogLocator

    axis.set_major_locator(SpacedLogLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def expect(name: str, value: Any, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise TypeError(
            f"{name} must be a {' or a '.join(kind.__name__ for kind in kinds)}, not {type(value).__name__}"
        )
