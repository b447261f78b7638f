"""The entry rate that gives a measured mean density.

The mean density rises with the entry rate. So the true rate lies between one at which the density is surely too low
and one at which it is surely too high, and the error comes from solving at two such rates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from .._model.display import rounded
from .._results.gene import GeneProfile
from .._runtime.failures import ConvergenceError

_SATURATING = 1e3  # an entry this many times faster than the first sites are cleared leaves them free 0.1% of the time
_CLOSE = 1e-8  # relative to the density: closer than this, even an exact solve is not taken
_OVERSHOOT = 1.3  # a step that falls short costs a solve, and one that goes too far only widens the error
_LONGEST_STEP_DOWN = 3.0  # in the logarithm of the rate. Past it, 0 is as good a lower limit


class EntrySearch:
    """Solves at entry rates exp(x), each once."""

    def __init__(self, solve: Callable[[float], GeneProfile], rates: np.ndarray, size: int) -> None:
        if not rates.all():
            raise ValueError(f"site {np.argmin(rates)} has the rate 0, so the chain fills up at any entry rate")
        self._solve, self._solved = solve, dict[float, GeneProfile]()
        self._most = math.ceil(len(rates) / size) / len(rates)
        self._mean_dwell, self._clearing_time = float(np.mean(1 / rates)), float(np.sum(1 / rates[:size]))
        self._ceiling = math.log(_SATURATING / self._clearing_time)

    def profile_at(self, density: float, density_error: float) -> GeneProfile:
        if density >= self._most:
            raise ValueError(
                f"mean_density= is in ribosomes per codon, and {density:g} is not below {self._most:.4g}, "
                "at which they are packed"
            )
        try:
            centre = self._crossing(density)
            if centre is None:
                top = self._at(self._ceiling)
                raise ValueError(
                    f"no entry rate gives the mean density {density:g}: even at the rate {top.entry:.3g}, which is "
                    f"as good as infinite, it is {rounded(top.mean_density, top.errors['mean_density'])}"
                )
            low, high = self._below(density - density_error), self._above(density + density_error)
            if high is None:
                raise ConvergenceError(
                    f"the entry rate is at least {low.entry if low else 0:.3g}, but has no upper limit: "
                    "the mean density is within its error of the one at which the gene saturates"
                )
        except ConvergenceError as failure:
            known = [*self._solved.values(), *filter(None, [failure.best])]
            nearest = min(known, key=lambda profile: abs(profile.mean_density - density), default=None)
            failure.best = nearest and replace(nearest, errors=dict.fromkeys(nearest.errors, math.inf))
            raise
        return _widened(self._at(centre), low, high)

    def _at(self, x: float) -> GeneProfile:
        if x not in self._solved:
            self._solved[x] = self._solve(math.exp(x))
        return self._solved[x]

    def _excess(self, x: float, density: float) -> float:
        """The mean density less the wanted one, or 0 if the two cannot be told apart."""
        excess = self._at(x).mean_density - density
        return 0.0 if abs(excess) <= self._resolution(x) else excess

    def _resolution(self, x: float) -> float:
        return max(self._at(x).errors["mean_density"], _CLOSE * self._at(x).mean_density)

    def _first_guess(self, density: float) -> float:
        """Without collisions, density = current * mean dwell time, and 1 / current = 1 / entry + clearing time."""
        waiting = max(self._mean_dwell / density - self._clearing_time, self._clearing_time / 2)
        return -math.log(waiting)

    def _crossing(self, density: float) -> float | None:
        """An x whose mean density is this one within its error. None if the gene saturates below it."""
        x = min(self._solved or [self._first_guess(density)], key=lambda x: abs(self._excess(x, density)))
        step = min(max(_OVERSHOOT * abs(self._excess(x, density)) / density, 0.02), 1.0)
        while excess := self._excess(x, density):
            if excess < 0 and x == self._ceiling:
                return None
            further = min(x - math.copysign(step, excess), self._ceiling)
            if self._excess(further, density) * excess < 0:
                return float(brentq(self._excess, x, further, args=(density,), xtol=1e-12))
            x, step = further, 3 * step
        return x

    def _first_step(self, x: float, density: float, sign: int) -> float:
        """Far enough to leave the error behind, going by the slope to the nearest solve that surely differs."""
        here = self._at(x).mean_density
        apart = [y for y, there in self._solved.items() if abs(there.mean_density - here) > 4 * self._resolution(x)]
        y = min(apart, key=lambda y: abs(y - x), default=None)
        slope = density if y is None else abs((self._at(y).mean_density - here) / (y - x))
        return _OVERSHOOT * max(self._resolution(x) + sign * (density - here), self._resolution(x) / 2) / slope

    def _above(self, density: float) -> GeneProfile | None:
        """A solve with a mean density that is surely above this one, or None if there is none."""
        if (x := self._crossing(density)) is None:
            return None
        step = self._first_step(x, density, 1)
        while self._excess(further := min(x + step, self._ceiling), density) <= 0:
            if further == self._ceiling:
                return None
            step *= 2
        return self._at(further)

    def _below(self, density: float) -> GeneProfile | None:
        """A solve with a mean density that is surely below this one, or None for the empty transcript."""
        if density <= 0 or (x := self._crossing(density)) is None:
            return None
        step = self._first_step(x, density, -1)
        while step < _LONGEST_STEP_DOWN:
            if self._excess(x - step, density) < 0:
                return self._at(x - step)
            step *= 2
        return None


def _widened(centre: GeneProfile, low: GeneProfile | None, high: GeneProfile) -> GeneProfile:
    """The profile, with errors that reach to those at both ends. An end of None is the empty transcript."""

    def value(profile: GeneProfile, name: str) -> np.ndarray:
        return profile.density() if name == "density" else getattr(profile, name)

    def reach(end: GeneProfile | None, name: str) -> float:
        there, error = (0.0, 0.0) if end is None else (value(end, name), end.errors[name])
        return float(np.abs(value(centre, name) - there).max()) + error

    errors = {name: max(reach(low, name), reach(high, name)) for name in centre.errors if name != "coverage"}
    size = min(centre.state.model.sizes[0], centre.state.model.n_sites)
    return replace(centre, errors=errors | {"coverage": size * errors["density"]})
