"""The nested equations of three kinds that pass each other one way, at three rates (Cantini, J. Phys. A 41, 095001).

There are n1 inner roots u and n = n1 + n2 outer roots z. With p = 1 - alpha z, r = 1 - u and q = 1 - (1 - beta) u, and
with P, Q and R their products over all roots,

    e^{i phi_1} (alpha beta)^n R prod_z (u - z) = (-1)^{n1 - 1} alpha^L P Q q^{n2} r^{n1},
    e^{i phi_2} (alpha z)^L P Q = (-1)^{n - 1} (alpha beta)^{n1} p^{n2} prod_u (u - z).

At alpha = beta = 1 these are the general equations of two levels at tau = 0.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import zgemm
from scipy.linalg.lapack import zgetrf, zgetrs

from ...._runtime.budget import Deadline
from ..chain import NestedChain
from ..equations import Equations, Solver, compiled
from .anchors import (
    INNER_POLE,
    ONE,
    ORIGIN,
    OUTER_POLE,
    PARTNER,
    Anchored,
    Factors,
    best_anchors,
    displacements,
    factors_at,
    reanchored,
)


class ThreeRateEquations(Equations):
    """The tilts have a third entry s, which makes the rates alpha^(1 - s) and beta^(1 - s)."""

    def __init__(self, chain: NestedChain, deadline: Deadline | None = None) -> None:
        super().__init__(chain, deadline)
        self.n_inner, self.log_ratios = chain.counts[0], np.log(np.array(chain.ratios, float))
        self._physical, self._uniform = (_rounded(*ratios) for ratios in (chain.ratios, (1, 1)))

    def point(self, logs: np.ndarray) -> Anchored:
        return Anchored(logs, np.full(len(logs), ORIGIN), self._uniform)

    def at(self, x: Anchored, tilts: np.ndarray) -> Anchored:
        share = tilts[2]
        if share in (0, 1):
            return x._replace(factors=self._uniform if share else self._physical)
        return x._replace(factors=_rounded(*np.exp((1 - share) * self.log_ratios).tolist()))

    def roots(self, x: Anchored) -> np.ndarray:
        bases, shifts = displacements(np.exp(x.logs), x.anchors)
        return x.factors.gaps[bases, ORIGIN] + shifts

    def groups(self, x: Anchored) -> list[np.ndarray]:
        bases, shifts = displacements(np.exp(x.logs), x.anchors)
        levels = zip(self.split(bases), self.split(shifts), strict=True)
        return [level[base == point] for base, level in levels for point in range(PARTNER)]

    def log_shift(self, x: Anchored) -> complex:
        return super().log_shift(x) + self.chain.counts[1] * self.log_ratios[0]

    def moved(self, x: Anchored, step: np.ndarray) -> Anchored:
        return x._replace(logs=x.logs - step)

    def combine(self, weights: list[float], points: list[Anchored]) -> Anchored:
        """With the anchors that suit the last point."""
        last = points[-1]
        anchors = best_anchors(last.logs, last.anchors, last.factors.gaps, self.n_inner)
        changed, logs, total = np.zeros(len(anchors), bool), last.logs, 0j
        for weight, x in zip(weights[::-1], points[::-1], strict=True):
            changed |= x.anchors != anchors
            logs = reanchored(x.logs, x.anchors, x.factors.gaps, anchors, changed, logs) if changed.any() else x.logs
            total = total + weight * logs
        return Anchored(np.asarray(total), anchors, last.factors)

    def residual(self, x: Anchored, tilts: np.ndarray) -> np.ndarray:
        log_alpha, log_beta = (1 - tilts[2]) * self.log_ratios
        (n_inner, n, length), twists = self.chain.filled, tilts[:2] + 1j * self.angles
        inner = twists[0] + n * (log_alpha + log_beta) - length * log_alpha + 1j * np.pi * ((n_inner - 1 + n) % 2)
        outer = twists[1] - n_inner * (log_alpha + log_beta) + 1j * np.pi * ((n - 1 + n_inner) % 2)
        return _residual(x.logs, x.anchors, *x.factors, n_inner, length, inner, outer)

    def solver(self, x: Anchored) -> Solver:
        """Outer roots meet each other only through P. With log P as an unknown, they can be eliminated one by one."""
        n_inner = self.n_inner
        inner, by_outer, by_inner, pivots = _jacobian(x.logs, x.anchors, *x.factors, n_inner, self.length)
        reduced = zgemm(-1.0, by_inner.T, by_outer.T, 1.0, inner.T, trans_b=1, overwrite_c=True)
        factors, order, _ = zgetrf(reduced, overwrite_a=True)

        def solve(b: np.ndarray) -> np.ndarray:
            outer = b[n_inner:] / pivots
            rest = -(outer @ by_outer)
            rest[:n_inner] += b[:n_inner]
            rest = zgetrs(factors, order, rest, trans=1)[0]
            return np.concatenate([rest[:n_inner], outer - by_inner @ rest])

        return solve


def _rounded(alpha: object, beta: object) -> Factors:
    return Factors(*(np.array(table, complex) for table in factors_at(alpha, beta)))


@compiled
def _log_factor(k: int, log: complex, anchor: int, value: complex, slope: complex) -> complex:
    """The logarithm of linear factor k at a root. That of an offset cannot underflow."""
    return log + np.log(slope) if anchor == k else np.log(value)


@compiled
def _residual(
    logs: np.ndarray,
    anchors: np.ndarray,
    slopes: np.ndarray,
    gaps: np.ndarray,
    values: np.ndarray,
    n_inner: int,
    length: int,
    inner_constant: complex,
    outer_constant: complex,
) -> np.ndarray:
    """The constants hold the signs that turn u - z into z - u."""
    (bases, shifts), n_middle = displacements(np.exp(logs), anchors), len(logs) - 2 * n_inner
    result, log_pq, log_r = np.zeros_like(logs), 0j, 0j
    for i in range(len(logs)):
        own, pole = (ONE, INNER_POLE) if i < n_inner else (ORIGIN, OUTER_POLE)
        first = _log_factor(own, logs[i], anchors[i], values[own, bases[i]] + slopes[own] * shifts[i], slopes[own])
        second = _log_factor(pole, logs[i], anchors[i], values[pole, bases[i]] + slopes[pole] * shifts[i], slopes[pole])
        result[i] = (-n_inner if i < n_inner else length) * first - n_middle * second
        log_pq, log_r = log_pq + second, log_r + first * (i < n_inner)
    columns = np.ones(n_inner, np.complex128)
    for j in range(n_inner, len(logs)):
        row, partner = 1 + 0j, anchors[j] - PARTNER
        for a in range(n_inner):
            if a == partner:
                result[a], result[j] = result[a] + logs[j], result[j] - logs[j]
                continue
            apart = gaps[bases[j], bases[a]] + (shifts[j] - shifts[a])
            row, columns[a] = row * apart, columns[a] * apart
            # A logarithm is taken only when a product might leave the floating-point range with its next factor.
            if not 1e-40 < abs(row.real) + abs(row.imag) < 1e40:
                result[j], row = result[j] - np.log(row), 1 + 0j
            if not 1e-40 < abs(columns[a].real) + abs(columns[a].imag) < 1e40:
                result[a], columns[a] = result[a] + np.log(columns[a]), 1 + 0j
        result[j] += outer_constant + log_pq - np.log(row)
    for a in range(n_inner):
        result[a] += inner_constant + log_r - log_pq + np.log(columns[a])
    for i in range(len(logs)):
        result[i] -= 2j * np.pi * np.rint(result[i].imag / (2 * np.pi))
    return result


@compiled
def _reciprocal(a: complex) -> complex:
    """1 / a, also where the square of a would underflow."""
    scale = 1 / (abs(a.real) + abs(a.imag))
    real, imaginary = a.real * scale, a.imag * scale
    scale /= real * real + imaginary * imaginary
    return complex(real * scale, -imaginary * scale)


@compiled
def _jacobian(
    logs: np.ndarray,
    anchors: np.ndarray,
    slopes: np.ndarray,
    gaps: np.ndarray,
    values: np.ndarray,
    n_inner: int,
    length: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Its four blocks, in which log P follows the inner roots, with its definition as an equation.

    They are (inner equation, inner root); (outer root, inner equation); (outer equation, inner root) over the pivot;
    and the pivots, which are the derivatives of the outer equations by their own roots.
    """
    offsets, n = np.exp(logs), len(logs) - n_inner
    (bases, shifts), n_middle, last = displacements(offsets, anchors), n - n_inner, n_inner
    # The derivatives of the logarithms of the linear factors: by the root, and by the logarithm of its offset.
    by_root, by_log = np.zeros((PARTNER, len(logs)), np.complex128), np.ones((PARTNER, len(logs)), np.complex128)
    for i in range(len(logs)):
        for k in (ONE, INNER_POLE) if i < n_inner else (ORIGIN, OUTER_POLE):
            if anchors[i] != k:
                by_root[k, i] = slopes[k] * _reciprocal(values[k, bases[i]] + slopes[k] * shifts[i])
                by_log[k, i] = by_root[k, i] * offsets[i]
    inner, pivots = np.zeros((last + 1, last + 1), np.complex128), np.empty(n, np.complex128)
    by_outer, by_inner = np.empty((n, last + 1), np.complex128), np.empty((n, last + 1), np.complex128)
    poles, sums = np.empty(n_inner, np.complex128), np.zeros(n_inner, np.complex128)
    for row in range(n):
        j, partner, total = n_inner + row, anchors[n_inner + row] - PARTNER, 0j
        for a in range(n_inner):
            poles[a] = 0 if a == partner else _reciprocal(gaps[bases[j], bases[a]] + (shifts[j] - shifts[a]))
            total, sums[a] = total + poles[a], sums[a] + poles[a]
        pivots[row] = length * by_log[ORIGIN, j] - n_middle * by_log[OUTER_POLE, j] - total * offsets[j]
        pivots[row] -= partner >= 0
        scale = _reciprocal(pivots[row])
        for a in range(n_inner):
            by_outer[row, a] = poles[a] * offsets[j]
            by_inner[row, a] = (poles[a] * offsets[a] + by_log[INNER_POLE, a]) * scale
        by_outer[row, last], by_inner[row, last] = by_log[OUTER_POLE, j], scale
        if partner >= 0:  # which carries this root along
            slope = length * by_root[ORIGIN, j] - n_middle * by_root[OUTER_POLE, j] - total
            by_outer[row, partner] += 1
            by_inner[row, partner] += slope * offsets[partner] * scale
            for a in range(n_inner):
                inner[a, partner] += poles[a] * offsets[partner]
            inner[last, partner] += by_root[OUTER_POLE, j] * offsets[partner]
    for a in range(n_inner):
        for b in range(n_inner):
            inner[a, b] += by_log[ONE, b] - by_log[INNER_POLE, b]
        inner[a, a] -= sums[a] * offsets[a] + n_middle * by_log[INNER_POLE, a] + n_inner * by_log[ONE, a]
    for a in range(last + 1):
        inner[a, last] = -1
    return inner, by_outer, by_inner, pivots
