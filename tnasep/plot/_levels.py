"""Plots of levels, and of how a result converged."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._results.level import Level
from .._results.scaling import Scaling
from .._results.state import State
from . import _style as style


def spectrum(levels: Level | Iterable[Level], *, ax: Any = None, **points: Any) -> Any:
    """Levels in the complex plane, coloured by momentum, from -N/2 to N/2. Keywords go to matplotlib's `scatter`.

    With `color=` they have one colour and no colour bar, which suits a second set on the same axes.
    """
    listed = list(levels) if isinstance(levels, Iterable) else [levels]
    for level in listed:
        style.expect("each of levels", level, Level)
    if not listed:
        raise ValueError("levels is empty")
    values, n = np.array([level.value for level in listed], complex), listed[0].model.n_sites
    ax = style.axes(ax)
    look: dict[str, Any] = {"s": 28 if len(listed) < 200 else 12, "linewidths": 0.4, "edgecolors": "0.2"}
    momenta = [level.momentum for level in listed if level.momentum is not None]
    if len(momenta) < len(listed) or {"color", "c", "facecolors"} & set(points):
        plain = {} if {"color", "c", "facecolors"} & set(points) else {"color": style.colour(0)}
        ax.scatter(values.real, values.imag, **{"s": look["s"], **plain, **points})
    else:
        from matplotlib import colormaps

        lowest = -((n - 1) // 2)
        look |= {"cmap": colormaps["RdYlBu_r"].resampled(max(n, 2)), "vmin": lowest - 0.5, "vmax": lowest + n - 0.5}
        drawn = ax.scatter(values.real, values.imag, c=(np.array(momenta) - lowest) % n + lowest, **look | points)
        style.whole_ticks(ax.figure.colorbar(drawn, ax=ax, label="momentum $m$").ax.yaxis)
    ax.set(xlabel=r"$\mathrm{Re}\,E$", ylabel=r"$\mathrm{Im}\,E$")
    if "label" in points:
        style.legend_above(ax)
    return ax


def convergence(result: Level | State, reference: complex | None = None, *, ax: Any = None) -> Any:
    """The estimated error at each sweep of an iterative method; for a level also its distance from `reference`."""
    style.expect("result", result, Level, State)
    if reference is not None and not isinstance(result, Level):
        raise ValueError("reference is the known value of a level, and result is a State")
    errors = np.array([_error(entry) for entry in result.history], float)
    if not np.isfinite(errors).any():
        raise ValueError(f"this result of the method {result.method!r} has no history of errors: DMRG records one")
    ax, steps = style.axes(ax), np.arange(1, len(errors) + 1)
    ax.semilogy(steps, np.where(errors < np.inf, errors, np.nan), "o-", color=style.colour(0), label="estimated error")
    if reference is not None:
        known = reference.value if isinstance(reference, Level) else reference
        misses = [abs(entry.get("value", np.nan) - known) or np.nan for entry in result.history]
        ax.semilogy(steps, misses, "s--", color=style.colour(1), label="true error")
        style.legend_above(ax)
    ax.set(xlabel="sweep" if result.method == "dmrg" else "pass", ylabel="absolute error")
    style.whole_ticks(ax.xaxis)
    return ax


def _error(entry: dict[str, Any]) -> float:
    """TEBD records the parts of its error."""
    parts = [entry[name] for name in ("splitting", "truncation", "relaxation") if name in entry]
    return entry.get("error", sum(parts) if parts else np.nan)


def scaling(fit: Scaling, *, ax: Any = None, label: str | None = None) -> Any:
    """Decay rates against the number of sites, and the power law that they tend to. Several fits can share axes."""
    from matplotlib import ticker

    style.expect("fit", fit, Scaling)
    ax = style.axes(ax)
    index, sites = len(ax.containers), fit.n_sites
    rates, errors = np.array([(level.value.real, level.error) for level in fit.levels]).T
    text = ("" if label is None else f"{label}: ") + _exponent(fit)
    ax.errorbar(sites, rates, errors, fmt=style.marker(index), color=style.colour(index), markersize=5, label=text)
    ends = sites[[0, -1]] * [0.9, 1.1]
    ax.plot(ends, fit.amplitude * ends**-fit.z, color=style.colour(index), linewidth=1)
    ax.set(xscale="log", yscale="log", xlabel="sites $N$", ylabel=r"$\mathrm{Re}\,E$")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if ends[1] < 300 * ends[0] else (1,)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.legend(loc="lower left", frameon=False, fontsize="small")
    return ax


def _exponent(fit: Scaling) -> str:
    """Two digits of the error, rounded up, as far as a legend has room."""
    places = int(np.clip(1 - np.floor(np.log10(max(fit.z_error, 1e-9))), 1, 4))
    return f"z = {fit.z:.{places}f} ± {np.ceil(fit.z_error * 10**places) / 10**places:.{places}f}"


def roots(level: Level, *, ax: Any = None) -> Any:
    """The Bethe roots z = exp(ik) of a level, for each level of nesting, beside the unit circle."""
    style.expect("level", level, Level)
    if level.roots is None:
        raise ValueError("this level has no Bethe roots: they come from method='bethe', unless they are singular")
    ax, circle = style.axes(ax, (4.4, 4.2)), np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(circle.real, circle.imag, color="0.8", linewidth=0.8, zorder=0)
    for index, own in enumerate(level.roots):
        look = {"color": style.colour(index), "markersize": 4, "fillstyle": "none" if index else "full"}
        if len(own):
            ax.plot(own.real, own.imag, style.marker(index), label=f"nesting level {index + 1}", **look)
    ax.set(xlabel=r"$\mathrm{Re}\,z$", ylabel=r"$\mathrm{Im}\,z$")
    ax.set_aspect("equal", adjustable="datalim")
    if sum(len(own) > 0 for own in level.roots) > 1:
        style.legend_above(ax)
    return ax
