"""Carry a solution along a path of twists, by extrapolation and Newton's method."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .equations import Equations, Point

Path = Callable[[float], np.ndarray]
_ORDER = 6  # points in the extrapolation


class Stalled(Exception):
    """The roots could not be followed, or they ended on something that is no eigenstate."""


def correct(equations: Equations, x: Point, tilts: np.ndarray, care: float) -> tuple[Point | None, float]:
    """The zero next to x, and how hard it was to reach. Above 1 it might be another path's, and is refused.

    The residual is known only modulo 2 pi i, so it must be small from the start. Near a second solution it is
    small anyway; there the second Newton step is not much shorter than the first.
    """
    equations.deadline.check()
    x = equations.at(x, tilts)
    residual = equations.residual(x, tilts)
    miss = np.abs(residual).max()
    strain = care * miss / 0.8
    if not strain < 1:
        return None, strain
    solve = equations.quick_solver(x)
    step = solve(residual)
    first = last = equations.size(x, step)
    strain = max(strain, care * first / 0.1)
    rounding = 1e-14 * (equations.length + 10)
    for _ in range(12):
        if not (strain < 1 and np.isfinite(last)):
            break
        x = equations.moved(x, step)
        if (last < max(1e-4 * first, 1e-11) and miss < 1e-3) or (miss < rounding and last < 1e-7):
            return x, strain
        residual = equations.residual(x, tilts)
        step = solve(residual)
        miss, size = np.abs(residual).max(), equations.size(x, step)
        if size > 1e-10:
            strain = max(strain, care * size / last / 0.3)
        last = size
    return None, max(strain, 1.0)


def follow(
    equations: Equations, x: Point, path: Path, stops: Iterable[float], step: float, care: float, most: int
) -> Iterator[Point]:
    """Yield the solution at each stop, given x, the solution at path(0). `most` limits the steps to each."""
    places, points, smallest = [0.0], [x], 1e-7 * step
    for stop in stops:
        for _ in range(most):
            left = stop - places[-1]
            place = stop if left <= step else places[-1] + min(step, left / 2)
            step = place - places[-1]
            guess = equations.combine(_lagrange(places, place), points)
            found, strain = correct(equations, guess, path(place), care)
            if found is None:
                step /= 2
                if step < smallest:
                    break
                continue
            step *= min(2.0, max(0.6, (0.25 / (strain + 1e-9)) ** (1 / (len(places) + 1))))
            places, points = [*places[1 - _ORDER :], place], [*points[1 - _ORDER :], found]
            if place == stop:
                break
        if places[-1] != stop:
            raise Stalled("the roots collide or run away on the way to the physical twist")
        yield points[-1]


def _lagrange(places: list[float], place: float) -> list[float]:
    weights = []
    for a in places:
        weight = 1.0
        for b in places:
            if b != a:
                weight *= (place - b) / (a - b)
        weights.append(weight)
    return weights
