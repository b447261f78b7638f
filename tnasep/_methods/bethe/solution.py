"""From a label to an eigenvalue.

Add a large real tilt to each i phi_c. The roots then shrink to 0, each level much faster than the one below, and the
equations fall apart into v^{M_{c+1}} = constant: free fermions, at any rates. Choosing M_c of the M_{c+1} values at
each level gives every state once. The Fermi sea is the Perron state, and its small excitations become the slow
levels as the tilt is taken away.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._runtime.budget import Deadline
from .chain import NestedChain, Numbers
from .equations import Equations, LargeEquations, Point
from .precise import WideEquations, refine
from .three_rates.equations import ThreeRateEquations
from .tracking import Path, Stalled, correct, follow

_EPS = float(np.finfo(float).eps)
_MOST_WIDE = 160  # roots that can be followed in 32 digits in some seconds
_MOST_STEPS, _STEPS_PER_TOKEN = 1500, 100  # on a leg; as the rates change, each root may pair up and part again
_MANY_ROOTS = 300  # beyond which factorising the Jacobian is most of the work
_SAMPLES = 16  # on a circle round a singular twist


class Route(NamedTuple):
    """The way to the physical twist. On one route, different labels lead to different solutions."""

    bend: float = 0.2  # the phase of the last of the tilt, which keeps the path clear of branch points
    care: float = 1.0  # shortens the steps
    early: float = 6.0  # three rates part at e^early times the last tilt: equal ones may be singular at that


ROUTES = (Route(), Route(bend=-0.45, early=0.0), Route(bend=0.8, early=3.0))
"""In the order in which they are tried."""


class _Leg(NamedTuple):
    """A smooth part of a route, from the place 0."""

    path: Path
    end: float
    first_step: float
    most_steps: int


class Solution(NamedTuple):
    energy: complex  # in units of the larger rate
    error: float
    roots: dict[int, np.ndarray] | None  # z by level of the ring; None if they are singular
    mark: complex = 0j  # a symmetric function of the roots just before the end: it tells solutions apart


def solve(
    chain: NestedChain, numbers: Numbers, route: Route, singular: bool = True, deadline: Deadline | None = None
) -> Solution:
    """Raises Stalled on failure, and for singular roots unless `singular`."""
    if not chain.twists:
        return Solution(0j, 0.0, {})
    found, reason = [], Stalled()
    for kind in _precisions(chain):
        try:
            with np.errstate(all="ignore"):
                found.append(_solve(kind(chain, deadline), numbers, route, singular))
        except Stalled as stall:
            reason = stall
        if found and found[-1].error < 1e-9:
            break
    if not found:
        raise reason
    return min(found, key=lambda solution: solution.error)


def _precisions(chain: NestedChain) -> list[type[Equations]]:
    """The cheapest first."""
    if chain.has_three_rates:
        return [ThreeRateEquations]
    if chain.n_roots <= _MOST_WIDE:
        return [Equations, WideEquations]
    if chain.n_roots <= _MANY_ROOTS or chain.separable:
        return [Equations]
    return [ThreeRateEquations if len(chain.twists) == 2 and not chain.tau else LargeEquations, Equations]


def _solve(equations: Equations, numbers: Numbers, route: Route, singular: bool) -> Solution:
    x, tilts = _approach(equations, numbers, route)
    parts = equations.split(equations.roots(x))
    mark = sum(np.sum(1 / (part - 0.3 - 1.1j)) * (c + 1) for c, part in zip(equations.chain.cuts, parts, strict=True))
    try:
        energy, error, roots = _regular_end(equations, x, tilts, numbers, route.care)
    except Stalled:
        if not singular:
            raise
        (energy, error), roots = _singular_end(equations, x, tilts, route.care), None
    untwisted = not any(twist % equations.chain.n_sites for twist in equations.chain.twists)
    if untwisted and abs(energy) <= error + 1e-25:
        return Solution(0j, 0.0, {}, mark)  # the stationary state, for which every level drops out
    # The sum is rounded to a double, and so was the ratio of the rates.
    return Solution(energy, error + 4 * _EPS * (abs(energy) + equations.tau), roots, mark)


def _approach(equations: Equations, numbers: Numbers, route: Route) -> tuple[Point, np.ndarray]:
    """Follow the free solution until little of the tilt is left. Returns the point and that tilt."""
    chain = equations.chain
    filled, levels = np.array((0, *chain.filled)), np.arange(len(numbers))
    direction = (levels + 1) * filled[2:] - levels * filled[:-2]  # gives level c the radius e^{-(c + 1) depth}
    apart = np.abs(np.angle(np.exp(1j * chain.angles)))
    little = 0.05 * min([chain.length**-0.5, *apart[apart > 1e-12]]) / direction.max()
    first = math.log(30 * chain.length)
    end = first - math.log(little)

    def tilted(place: float) -> np.ndarray:
        tilts = math.log1p(math.exp(first - place)) * direction
        return tilts * np.exp(1j * route.bend * (1 + 0.37 * levels) / (1 + tilts))

    legs = [_Leg(tilted, end, 0.5, _MOST_STEPS)]
    if chain.has_three_rates:
        legs = _by_way_of_equal_rates(tilted, end - route.early, end, chain.length)
    elif isinstance(equations, ThreeRateEquations):
        legs = [legs[0]._replace(path=lambda place: np.append(tilted(place), 0))]
    parts, below = [], 0j
    for c, places in enumerate(numbers):
        k = np.array(places) - (filled[c + 1] - 1) / 2
        parts.append((2j * np.pi * k - 1j * chain.angles[c] - tilted(0)[c] + below) / filled[c + 2])
        below = parts[-1].sum()
    x, _ = correct(equations, equations.point(np.concatenate(parts)), legs[0].path(0), 0.5)
    if x is None:
        raise Stalled("the free solution is no start")
    for leg in legs:
        (x,) = follow(equations, x, leg.path, [leg.end], leg.first_step, route.care, int(leg.most_steps * route.care))
    tilts = legs[-1].path(legs[-1].end)
    _check_distinct(equations, x)
    _check_momentum(equations, x, tilts, numbers)
    return x, tilts


def _by_way_of_equal_rates(tilted: Path, turn: float, end: float, length: int) -> list[_Leg]:
    """The rates change to the ring's own at the place `turn`."""
    most = _MOST_STEPS + _STEPS_PER_TOKEN * length
    legs = [
        _Leg(lambda place: np.append(tilted(place), 1), turn, 0.5, _MOST_STEPS),
        _Leg(lambda place: np.append(tilted(turn), 1 - place), 1.0, 0.1 / length, most),
        _Leg(lambda place: np.append(tilted(turn + place), 0), end - turn, 0.1, most),
    ]
    return [leg for leg in legs if leg.end]


def _regular_end(
    equations: Equations, x: Point, tilts: np.ndarray, numbers: Numbers, care: float
) -> tuple[complex, float, dict[int, np.ndarray]]:
    most = int(care * (20 + equations.chain.n_roots))  # few, since a singular end uses them all
    (x,) = follow(equations, x, lambda place: (1 - place) * tilts, [1.0], 1.0, care, most)
    refined = refine(equations, x, 0 * tilts)
    if refined is None:
        raise Stalled("the solution is not a simple zero")
    _check_distinct(equations, refined.point)
    _check_momentum(equations, refined.point, 0 * tilts, numbers)
    v = equations.roots(refined.point)
    z = v / (1 + equations.tau * v)
    return refined.energy[0], refined.error, dict(zip(equations.chain.cuts, equations.split(z), strict=True))


def _check_distinct(equations: Equations, x: Point) -> None:
    """Equal roots solve the equations too, but their wave function vanishes and their energy is false."""
    v = equations.roots(x)
    if not (np.abs(v).min() > 1e-9 ** len(equations.angles) and np.abs(v).max() < 1e14):
        raise Stalled("a root ran away")
    for part in equations.groups(x):
        if len(part) > 1:
            points = np.column_stack([part.real, part.imag])
            if (KDTree(points).query(points, k=2)[0][:, 1] < 1e-8 * np.abs(part)).any():
                raise Stalled("two roots collided")


def _check_momentum(equations: Equations, x: Point, tilts: np.ndarray, numbers: Numbers) -> None:
    """The equations fix only the L-th power of the shift. A path that jumps to another of its roots is no level."""
    counts = np.array(equations.chain.filled[:-1])
    quanta = sum(sum(places) - len(places) * (len(places) - 1) // 2 for places in numbers) % equations.length
    expected = (2j * np.pi * quanta - counts @ (tilts[: len(counts)] + 1j * equations.angles)) / equations.length
    if not abs(np.exp(equations.log_shift(x) - expected) - 1) < 1 / equations.length:
        raise Stalled("the roots jumped to another momentum")


def _singular_end(equations: Equations, x: Point, tilts: np.ndarray, care: float) -> tuple[complex, float]:
    """The energy as the mean over a circle of twists, where the roots are regular (Cauchy's formula)."""
    best, shrink = (0j, math.inf), math.log(8)
    for _ in range(5):
        try:
            best = min(best, _circle(equations, x, tilts, care), key=lambda result: result[1])
        except Stalled:
            if best[1] < math.inf:
                break
        if best[1] < 1e-10 * abs(best[0].real) + 1e-13:
            break
        try:
            (x,) = follow(equations, x, lambda place, t=tilts: t * math.exp(-place), [shrink], 0.2, care, 200)  # type: ignore[misc]
        except Stalled:
            break
        tilts = tilts * math.exp(-shrink)
    if best[1] == math.inf:
        raise Stalled("the roots are singular at the physical twist, and the energy has no clear limit")
    return best


def _circle(equations: Equations, x: Point, tilts: np.ndarray, care: float) -> tuple[complex, float]:
    """A defective level has a branch point at the centre, and closes only after several turns."""

    def path(place: float) -> np.ndarray:
        return tilts * np.exp(2j * np.pi * (place % _SAMPLES) / _SAMPLES)

    values, origin, noise = [], None, 0.0
    stops = range(1, 6 * _SAMPLES + 1)
    for stop, point in enumerate(itertools.chain([x], follow(equations, x, path, stops, 0.25, care, 100))):
        refined = refine(equations, point, path(stop))
        if refined is None:
            break
        origin, noise = origin or refined.energy, max(noise, refined.error)
        values.append((refined.energy[0] - origin[0]) + (refined.energy[1] - origin[1]))
        if stop and stop % _SAMPLES == 0 and abs(values[-1]) <= 1e-12 * max(map(abs, values)) + 4 * noise:
            _check_distinct(equations, refined.point)
            modes = np.fft.fft(values[:-1]) / stop
            size = np.abs(modes[1:]).sum()
            # Negative powers betray branch points inside the circle, which split the level by this much.
            split = max(
                ((j + 1) * size**j * (abs(modes[-j]) + _EPS * size)) ** (1 / (j + 1))
                for j in range(1, max(2, stop // _SAMPLES))
            )
            return origin[0] + modes[0], float(2 * split + np.abs(modes[stop // 2 :]).sum() + noise)
    raise Stalled("the energy does not return after going round the physical twist")


def padded(solution: Solution, chain: NestedChain) -> Solution:
    """At equal rates a solution with fewer roots serves for `chain`: the missing ones are at z = 1."""
    if solution.roots is None:
        return solution
    wanted = dict(zip(chain.cuts, chain.filled, strict=False))
    return solution._replace(roots={c: np.append(z, np.ones(wanted[c] - len(z))) for c, z in solution.roots.items()})
