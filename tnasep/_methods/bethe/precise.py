"""The nested equations in 32 digits.

Every solution is polished here: a gap of 1e-7 is what remains of a sum of 1e5 terms of order 1. Roots that form a
string, with d(v, v') exponentially small, must also be followed here.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .chain import NestedChain
from .equations import Equations, Point, Solver
from .three_rates.equations import ThreeRateEquations
from .three_rates.wide_offsets import WideOffsets
from .wide import (
    Pair,
    add,
    add_scaled,
    compiled,
    context,
    factorise,
    inverse,
    load,
    multiply,
    pairs,
    store,
    substitute,
    subtract,
    times,
    times_power,
)


class WideEquations(Equations):
    """A point is v itself, in pairs: linear steps keep a string together, where steps in log v would tear it."""

    def point(self, logs: np.ndarray) -> np.ndarray:
        return _paired(np.exp(logs))

    def roots(self, x: np.ndarray) -> np.ndarray:
        return x[:, 0]

    def residual(self, x: np.ndarray, tilts: np.ndarray) -> np.ndarray:
        unit = 100 * np.log(2)  # the first tilts would overflow, so their size goes into the exponents of `times`
        exponents = (tilts.real / unit).astype(int)
        twists = _paired(np.exp(tilts - unit * exponents + 1j * self.angles))
        excess = _residual(x, self.bounds, self.length, self.tau, twists, exponents, self.separable)
        return np.where(np.abs(excess) < 1e-6, excess, np.log(1 + excess))

    def solver(self, x: np.ndarray) -> Solver:
        factors = _jacobian(x, self.bounds, self.length, self.tau)
        order = factorise(factors)
        return lambda b: substitute(factors, order, b)

    def size(self, x: np.ndarray, step: np.ndarray) -> float:
        return np.abs(step[:, 0] / x[:, 0]).max()

    def moved(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        result = x.copy()
        add_scaled(result, (-1 + 0j, 0j), step, 0)
        return result

    def combine(self, weights: list[float], points: list[np.ndarray]) -> np.ndarray:
        result = points[-1].copy()
        for weight, point in zip(weights[:-1], points, strict=False):
            add_scaled(result, (weight + 0j, 0j), self.moved(point, points[-1]), 0)
        return result


def _paired(values: np.ndarray) -> np.ndarray:
    result = np.zeros((len(values), 2), complex)
    result[:, 0] = values
    return result


class Refined(NamedTuple):
    point: Point  # in the form of the equations
    energy: Pair  # in units of `Ranking.rate`
    error: float


class _Iterate(NamedTuple):
    """After one Newton step."""

    size: float  # of the step, relative to the unknowns
    miss: float  # the residual before it
    energy: Pair
    point: Point


def refine(equations: Equations, x: Point, tilts: np.ndarray) -> Refined | None:
    """The solution next to x, or None unless Newton's method converges there as it does at a simple zero."""
    wide, last, before = isinstance(equations, WideEquations), 1e-3, None
    steps = _anchored_steps if isinstance(equations, ThreeRateEquations) else _steps
    for size, miss, energy, point in itertools.islice(steps(equations, x, tilts), 8 if wide else 12):
        equations.deadline.check()
        # The steps need not shrink at once while a string settles.
        if not size < max(0.1 * last, 1e-9 if wide else 1e-19):
            return None
        if before and size < 1e-19 and miss < 1e-3:
            return Refined(point, energy, abs(subtract(energy, before)[0]))
        before, last = energy, size
    return None


def _twist_factors(chain: NestedChain, tilts: np.ndarray) -> list[Any]:
    turns = [context.mpf(2 * twist) / chain.n_sites for twist in chain.twists]
    return [context.expjpi(turn) * context.exp(complex(tilt)) for turn, tilt in zip(turns, tilts, strict=False)]


def _steps(equations: Equations, x: Point, tilts: np.ndarray) -> Iterator[_Iterate]:
    """With a Jacobian in doubles this is iterative refinement."""
    chain, wide = equations.chain, isinstance(equations, WideEquations)
    twists, exponents = pairs(_twist_factors(chain, tilts)), np.zeros(len(tilts), int)
    v, solve = x.copy() if wide else _paired(np.exp(x)), equations.solver(x)
    while True:
        residual = _residual(v, equations.bounds, chain.length, chain.tau, twists, exponents, equations.separable)
        step = equations.solver(v)(residual) if wide else _paired(v[:, 0] * solve(residual))
        size = np.abs(step[:, 0] / v[:, 0]).max()
        add_scaled(v, (-1 + 0j, 0j), step, 0)
        energy = _energy(v[equations.bounds[-3] :], chain.tau)
        yield _Iterate(size, np.abs(residual).max(), energy, v if wide else np.log(v[:, 0]))


def _anchored_steps(equations: Equations, x: Point, tilts: np.ndarray) -> Iterator[_Iterate]:
    wide, solve = WideOffsets(equations.chain, x, _twist_factors(equations.chain, tilts)), equations.solver(x)
    while True:
        residual = wide.residual()
        step = solve(residual)
        wide.shrink(step)
        yield _Iterate(np.abs(step).max(), np.abs(residual).max(), wide.energy(), x := equations.moved(x, step))


@compiled
def _residual(
    roots: np.ndarray,
    bounds: np.ndarray,
    length: int,
    tau: float,
    twists: np.ndarray,
    exponents: np.ndarray,
    separable: bool,
) -> np.ndarray:
    """The ratio of the two sides of each equation, less 1."""
    one, n, zero = (1 + 0j, 0j), len(roots), length * 0
    v = [load(roots, i) for i in range(n)]
    rest = [subtract(one, a) for a in v]
    scaled = [multiply((tau + 0j, 0j), a) for a in v]
    shared, shared_exponent = one, zero
    for j in range(n if separable else 0):
        shared, shared_exponent = times(shared, shared_exponent, rest[j])
    result = np.empty(n, np.complex128)
    for c in range(len(twists)):
        sign = 1 if (bounds[c + 2] - bounds[c + 1]) % 2 else -1
        for i in range(bounds[c + 1], bounds[c + 2]):
            top, up = times(shared, shared_exponent + exponents[c], load(twists, c))
            bottom, down = times_power((sign + 0j, 0j), zero, rest[i], n if separable else zero)
            if c == len(twists) - 1:
                top, up = times_power(top, up, v[i], length)
                bottom, down = times_power(bottom, down, add(one, scaled[i]), length)
            for j in range(bounds[c], 0 if separable else bounds[c + 3]):
                if j < bounds[c + 1]:
                    above, below = add(rest[i], scaled[j]), subtract(v[j], v[i])
                elif j >= bounds[c + 2]:
                    above, below = subtract(v[i], v[j]), add(rest[j], scaled[i])
                else:
                    above, below = add(rest[j], scaled[i]), add(rest[i], scaled[j])
                top, up = times(top, up, above)
                bottom, down = times(bottom, down, below)
            scale = 2.0 ** (100.0 * (up - down))
            result[i] = subtract((top[0] * scale, top[1] * scale), bottom)[0] * inverse(bottom)[0]
    return result


@compiled
def _jacobian(roots: np.ndarray, bounds: np.ndarray, length: int, tau: float) -> np.ndarray:
    """Of the logarithmic residual, by v."""
    one, t, n = (1 + 0j, 0j), (tau + 0j, 0j), len(roots)
    result = np.zeros((n, n, 2), np.complex128)
    for c in range(len(bounds) - 3):
        for i in range(bounds[c + 1], bounds[c + 2]):
            a, diagonal = load(roots, i), (0j, 0j)
            if c == len(bounds) - 4:
                diagonal = multiply((length + 0j, 0j), inverse(multiply(a, add(one, multiply(t, a)))))
            for j in range(bounds[c], bounds[c + 3]):
                if j == i:
                    continue
                b, entry = load(roots, j), (0j, 0j)
                if j < bounds[c + 2]:  # d(a, b) is a factor
                    slope = inverse(add(subtract(one, a), multiply(t, b)))
                    slope = slope if j < bounds[c + 1] else (-slope[0], -slope[1])
                    diagonal, entry = subtract(diagonal, slope), add(entry, multiply(t, slope))
                if j >= bounds[c + 1]:  # d(b, a) is
                    slope = inverse(add(subtract(one, b), multiply(t, a)))
                    slope = slope if j < bounds[c + 2] else (-slope[0], -slope[1])
                    diagonal, entry = add(diagonal, multiply(t, slope)), subtract(entry, slope)
                if not bounds[c + 1] <= j < bounds[c + 2]:  # a - b is
                    slope = inverse(subtract(b, a) if j < bounds[c + 1] else subtract(a, b))
                    diagonal, entry = add(diagonal, slope), subtract(entry, slope)
                store(result[i], j, entry)
            store(result[i], i, diagonal)
    return result


@compiled
def _energy(roots: np.ndarray, tau: float) -> Pair:
    total = (0j, 0j)
    for i in range(len(roots)):
        v = load(roots, i)
        total = add(total, subtract(inverse(add((1 + 0j, 0j), multiply((tau + 0j, 0j), v))), inverse(v)))
    return total
