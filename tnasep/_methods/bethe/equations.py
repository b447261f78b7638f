"""The nested equations in double precision, with their Jacobian.

A root is v = z / (1 - tau z), which unlike y = 1 - (1 - tau) v stays regular at equal rates. With
d(a, b) = 1 - a + tau b, a root v of level c obeys

    e^{i phi_c} prod_{w in c+1} (v - w) / d(w, v)
        = prod_{v' != v} -d(v, v') / d(v', v) * prod_{u in c-1} (u - v) / d(v, u),

and above the last level stand L zeros. The unknowns are x = log v, and the residual is the logarithm of the ratio of
the two sides.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg.lapack import cgetrf, cgetrs, zgetrf, zgetrs

from ..._runtime.budget import Deadline
from ..._runtime.compilation import kernel
from .chain import NestedChain

Solver = Callable[[np.ndarray], np.ndarray]
Point = Any
"""All roots, in the form in which one class of equations holds them."""
compiled = kernel(error_model="numpy", fastmath={"contract"})


class Equations:
    def __init__(self, chain: NestedChain, deadline: Deadline | None = None) -> None:
        self.deadline = deadline or Deadline()
        self.chain, self.tau, self.length = chain, chain.tau, chain.length
        # Level c is bounds[c + 1]:bounds[c + 2], with an empty level at either end.
        self.bounds = np.cumsum([0, 0, *chain.filled[:-1], 0])
        self.angles, self.separable = chain.angles, chain.separable

    def split(self, roots: np.ndarray) -> list[np.ndarray]:
        return np.split(roots, self.bounds[2:-2])

    def point(self, logs: np.ndarray) -> Point:
        return logs

    def at(self, x: Point, tilts: np.ndarray) -> Point:
        """The point as a guess for the solution at these tilts."""
        return x

    def roots(self, x: Point) -> np.ndarray:
        return np.exp(x)

    def groups(self, x: Point) -> list[np.ndarray]:
        """Sets of roots that must all differ, each to be judged by its relative distances."""
        return self.split(self.roots(x))

    def log_shift(self, x: Point) -> complex:
        """The logarithm of the factor by which a shift of one token multiplies the wave function."""
        v = self.split(self.roots(x))[-1]
        return np.log(v / (1 + self.tau * v)).sum()

    def size(self, x: Point, step: np.ndarray) -> float:
        """The largest relative change of a root."""
        return np.abs(step).max()

    def moved(self, x: Point, step: np.ndarray) -> Point:
        return x - step

    def combine(self, weights: list[float], points: list[Point]) -> Point:
        """A sum of points whose weights add up to 1."""
        return np.dot(weights, points)

    def residual(self, x: Point, tilts: np.ndarray) -> np.ndarray:
        """With i phi_c + tilts[c] for i phi_c. The imaginary part is reduced modulo 2 pi."""
        if self.separable:
            logs = np.log(1 - np.exp(x))
            total = tilts[0] + 1j * (self.angles[0] + np.pi * ((len(x) - 1) % 2)) + logs.sum()
            total = total + self.length * x - len(x) * logs
            return total - 2j * np.pi * np.round(total.imag / (2 * np.pi))
        return _residual(x, self.bounds, self.length, self.tau, tilts + 1j * self.angles)

    def solver(self, x: Point) -> Solver:
        """Solves with the Jacobian at x."""
        v = np.exp(x)
        if self.separable:
            slope = v / (1 - v)
            inverse = 1 / (self.length + len(v) * slope)
            row = slope * inverse / (1 - slope @ inverse)
            return lambda b: inverse * (b + row @ b)
        matrix = np.empty((len(v), len(v)), complex)
        _jacobian(v, self.bounds, self.length, self.tau, matrix)
        factors, pivots, _ = zgetrf(matrix.T, overwrite_a=True)
        return lambda b: zgetrs(factors, pivots, b, trans=1)[0]

    def quick_solver(self, x: Point) -> Solver:
        """The same, but good enough only for a Newton step on the way."""
        return self.solver(x)


class LargeEquations(Equations):
    """Factorising is nearly all the work for many roots, and takes half as long in single precision."""

    def quick_solver(self, x: np.ndarray) -> Solver:
        matrix = np.empty((len(x), len(x)), np.complex64)
        _jacobian(np.exp(x), self.bounds, self.length, self.tau, matrix)
        factors, pivots, _ = cgetrf(matrix.T, overwrite_a=True)
        return lambda b: cgetrs(factors, pivots, b.astype(np.complex64), trans=1)[0].astype(complex)


@compiled
def _residual(x: np.ndarray, bounds: np.ndarray, length: int, tau: float, twists: np.ndarray) -> np.ndarray:
    v, result = np.exp(x), np.empty_like(x)
    for c in range(len(twists)):
        for i in range(bounds[c + 1], bounds[c + 2]):
            a, top, bottom, total = v[i], 1 + 0j, 1 + 0j, twists[c]
            if c == len(twists) - 1:
                total += length * (x[i] - np.log(1 + tau * a))
            # Products, with a logarithm only when one of them nears the end of the floating-point range.
            for j in range(bounds[c], bounds[c + 3]):
                b = v[j]
                if j < bounds[c + 1]:
                    top, bottom = top * (1 - a + tau * b), bottom * (b - a)
                elif j >= bounds[c + 2]:
                    top, bottom = top * (a - b), bottom * (1 - b + tau * a)
                elif j != i:
                    top, bottom = top * (1 - b + tau * a), bottom * (a - 1 - tau * b)
                one, other = abs(top.real) + abs(top.imag), abs(bottom.real) + abs(bottom.imag)
                if not (1e-120 < one < 1e120 and 1e-120 < other < 1e120):
                    total += np.log(top * _inverse(bottom))
                    top = bottom = 1 + 0j
            total += np.log(top * _inverse(bottom))
            result[i] = total - 2j * np.pi * np.rint(total.imag / (2 * np.pi))
    return result


@compiled
def _inverse(a: complex) -> complex:
    """1 / a, which gives NaN at 0 where division would raise."""
    scale = 1 / (a.real * a.real + a.imag * a.imag)
    return complex(a.real * scale, -a.imag * scale)


@compiled
def _jacobian(v: np.ndarray, bounds: np.ndarray, length: int, tau: float, out: np.ndarray) -> None:
    n_levels = len(bounds) - 3
    for c in range(n_levels):
        for i in range(bounds[c + 1], bounds[c + 2]):
            a, row, diagonal = v[i], out[i], 0j
            row[: bounds[c]] = 0
            row[bounds[c + 3] :] = 0
            for j in range(bounds[c], bounds[c + 1]):
                one, other = _inverse(1 - a + tau * v[j]), _inverse(v[j] - a)
                row[j] = v[j] * (tau * one - other)
                diagonal += other - one
            for j in range(bounds[c + 1], bounds[c + 2]):
                if j != i:
                    one, other = _inverse(1 - v[j] + tau * a), _inverse(1 - a + tau * v[j])
                    row[j] = -v[j] * (one + tau * other)
                    diagonal += tau * one + other
            for j in range(bounds[c + 2], bounds[c + 3]):
                one, other = _inverse(a - v[j]), _inverse(1 - v[j] + tau * a)
                row[j] = v[j] * (other - one)
                diagonal += one - tau * other
            row[i] = a * diagonal + (length * _inverse(1 + tau * a) if c == n_levels - 1 else 0)
