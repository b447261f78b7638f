"""The equations with three rates in 32 digits, for the polish of a solution."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..chain import NestedChain
from ..wide import (
    Pair,
    add,
    add_scaled,
    compiled,
    context,
    inverse,
    load,
    multiply,
    pairs,
    store,
    subtract,
    times,
    times_power,
)
from .anchors import INNER_POLE, ONE, ORIGIN, OUTER_POLE, PARTNER, Anchored, factors_at

_UNIT = 100 * np.log(2)  # the logarithm of the unit of an exponent in `times`


class WideOffsets:
    """An offset is its mantissa times 2**(100 exponent), since that of a partner can lie far below the least double."""

    def __init__(self, chain: NestedChain, x: Anchored, twists: Sequence[Any]) -> None:
        self.chain, self.anchors, self.exponents = chain, x.anchors, np.rint(x.logs.real / _UNIT).astype(int)
        self.mantissas = np.stack([np.exp(x.logs - _UNIT * self.exponents), 0 * x.logs], axis=1)
        (n_inner, n, length), n_middle = chain.filled, chain.counts[1]
        alpha, beta = (context.mpf(ratio.numerator) / ratio.denominator for ratio in chain.ratios)
        self.slopes, self.gaps, self.values = map(pairs, factors_at(alpha, beta))
        sign = (-1) ** (n_middle - 1)
        constants = sign * twists[0] * (alpha * beta) ** n / alpha**length, sign * twists[1] / (alpha * beta) ** n_inner
        self.scales = np.array([context.mag(each) // 100 for each in constants])
        self.constants = pairs(
            [each / context.mpf(2) ** (100 * int(scale)) for each, scale in zip(constants, self.scales, strict=True)]
        )
        self.escape = tuple(pairs([n_inner + alpha * n_middle])[0])

    def shrink(self, step: np.ndarray) -> None:
        """Lower the logarithms of the offsets by a small step."""
        add_scaled(self.mantissas, (-1 + 0j, 0j), self.mantissas * step[:, None], 0)

    def residual(self) -> np.ndarray:
        """The ratio of the two sides of each equation, less 1."""
        offsets = self.mantissas, self.exponents, self.anchors
        tables = self.slopes, self.gaps, self.values, self.constants, self.scales
        return _residual(*offsets, *tables, self.chain.counts[0], self.chain.length)

    def energy(self) -> Pair:
        bases, shifts = _displacements(self.mantissas, self.exponents, self.anchors)
        return _energy(self.escape, bases, shifts, self.gaps, self.chain.counts[0])


@compiled
def _displacements(mantissas: np.ndarray, exponents: np.ndarray, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bases, shifts = anchors.copy(), np.empty_like(mantissas)
    for i, anchor in enumerate(anchors):
        store(shifts, i, multiply(load(mantissas, i), (2.0 ** (100.0 * exponents[i]) + 0j, 0j)))
        if anchor >= PARTNER:
            bases[i] = anchors[anchor - PARTNER]
            store(shifts, i, add(load(shifts, i), load(shifts, anchor - PARTNER)))
    return bases, shifts


@compiled
def _energy(escape: Pair, bases: np.ndarray, shifts: np.ndarray, gaps: np.ndarray, n_inner: int) -> Pair:
    for j in range(n_inner, len(bases)):
        escape = subtract(escape, inverse(add(load(gaps[bases[j]], ORIGIN), load(shifts, j))))
    return escape


@compiled
def _residual(
    mantissas: np.ndarray,
    exponents: np.ndarray,
    anchors: np.ndarray,
    slopes: np.ndarray,
    gaps: np.ndarray,
    values: np.ndarray,
    constants: np.ndarray,
    scales: np.ndarray,
    n_inner: int,
    length: int,
) -> np.ndarray:
    (bases, shifts), n_roots = _displacements(mantissas, exponents, anchors), len(anchors)
    one, zero, n_middle = (1 + 0j, 0j), length * 0, n_roots - 2 * n_inner
    # The linear factors at each root: r or alpha z, and then q or p.
    linear, powers = np.empty((2, n_roots, 2), np.complex128), np.zeros((2, n_roots), np.int64)
    pq, pq_power, r, r_power = one, zero, one, zero
    for i in range(n_roots):
        for place, k in enumerate((ONE, INNER_POLE) if i < n_inner else (ORIGIN, OUTER_POLE)):
            factor = add(load(values[k], bases[i]), multiply(load(slopes, k), load(shifts, i)))
            if anchors[i] == k:
                factor, powers[place, i] = multiply(load(slopes, k), load(mantissas, i)), exponents[i]
            factor, powers[place, i] = times(factor, powers[place, i], one)
            store(linear[place], i, factor)
        pq, pq_power = times(pq, pq_power + powers[1, i], load(linear[1], i))
        if i < n_inner:
            r, r_power = times(r, r_power + powers[0, i], load(linear[0], i))
    result = np.empty(n_roots, np.complex128)
    for i in range(n_roots):
        distances, power = one, zero
        for other in range(n_inner, n_roots) if i < n_inner else range(n_inner):
            j, a = max(i, other), min(i, other)
            if anchors[j] == PARTNER + a:
                distances, power = times(distances, power + exponents[j], load(mantissas, j))
            else:
                apart = add(load(gaps[bases[j]], bases[a]), subtract(load(shifts, j), load(shifts, a)))
                distances, power = times(distances, power, apart)
        bottom, down = times_power(one, n_middle * powers[1, i], load(linear[1], i), n_middle)
        if i < n_inner:
            top, up = times(distances, power + r_power, r)
            bottom, down = times_power(bottom, down + n_inner * powers[0, i], load(linear[0], i), n_inner)
            bottom, down = times(bottom, down + pq_power, pq)
        else:
            top, up = times_power(pq, pq_power + length * powers[0, i], load(linear[0], i), length)
            bottom, down = times(bottom, down + power, distances)
        level = int(i >= n_inner)
        top, up = times(top, up + scales[level], load(constants, level))
        scale = 2.0 ** (100.0 * (up - down))
        result[i] = subtract((top[0] * scale, top[1] * scale), bottom)[0] * inverse(bottom)[0]
    return result
