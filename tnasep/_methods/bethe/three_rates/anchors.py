"""Roots of the equations with three rates, each held as the logarithm of its offset from an anchor.

An outer root comes exponentially close to an inner one, and a few roots of either level to a point at which a factor
of the equations vanishes. The equations then hang on that distance, which the roots' own digits do not resolve. So an
anchor is one of those fixed points or, for an outer root, its inner *partner*.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..equations import compiled

ORIGIN, ONE, OUTER_POLE, INNER_POLE = range(4)
"""The fixed points: the zeros of the linear factors alpha z, 1 - u, 1 - alpha z and 1 - (1 - beta) u."""
PARTNER = 4
"""The anchor PARTNER + a is inner root a."""

_NEAR_FIXED_POINT = 0.15
"""A root takes a fixed point as its anchor if that is nearer than this share of the way to the origin."""
_NEAR_PARTNER = 0.3
"""An outer root takes a partner that is nearer than this share of the way to any other inner root or fixed point."""


class Factors(NamedTuple):
    """The linear factors at one pair of rates."""

    slopes: np.ndarray
    gaps: np.ndarray  # (point, point): the first less the second
    values: np.ndarray  # (factor, point)


def factors_at(alpha: Any, beta: Any) -> tuple[list[Any], list[list[Any]], list[list[Any]]]:
    """The fields of `Factors`, in the arithmetic of the rates. A pole at infinity is put on the origin, out of use."""
    slopes = [alpha, -(alpha**0), -alpha, beta - 1]
    points = [0 * alpha, alpha**0, 1 / alpha, 1 / (1 - beta) if beta != 1 else 0 * alpha]
    gaps = [[one - other for other in points] for one in points]
    values = [[slope * row[k] if slope else alpha**0 for row in gaps] for k, slope in enumerate(slopes)]
    return slopes, gaps, values


class Anchored(NamedTuple):
    """The inner roots, and then the outer ones."""

    logs: np.ndarray
    anchors: np.ndarray
    factors: Factors


@compiled
def displacements(offsets: np.ndarray, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each root, the fixed point to which it or its partner is anchored, and its offset from that."""
    bases, shifts = anchors.copy(), offsets.copy()
    for i, anchor in enumerate(anchors):
        if anchor >= PARTNER:
            bases[i], shifts[i] = anchors[anchor - PARTNER], offsets[anchor - PARTNER] + offsets[i]
    return bases, shifts


@compiled
def best_anchors(logs: np.ndarray, anchors: np.ndarray, gaps: np.ndarray, n_inner: int) -> np.ndarray:
    offsets = np.exp(logs)
    (bases, shifts), best = displacements(offsets, anchors), np.full(len(logs), ORIGIN)
    suitor, closest = np.full(n_inner, -1), np.full(n_inner, np.inf)
    for i in range(len(logs)):
        from_origin = to_fixed = abs(gaps[bases[i], ORIGIN] + shifts[i])
        for point in range(ONE, PARTNER):
            distance = abs(gaps[bases[i], point] + shifts[i])
            if distance < min(to_fixed, _NEAR_FIXED_POINT * from_origin):
                best[i], to_fixed = point, distance
        nearest, first, second = -1, np.inf, np.inf
        for a in range(n_inner if i >= n_inner else 0):
            apart = offsets[i] if anchors[i] == PARTNER + a else gaps[bases[i], bases[a]] + (shifts[i] - shifts[a])
            distance = abs(apart.real) + abs(apart.imag)
            if distance < second:
                nearest, first, second = (a, distance, first) if distance < first else (nearest, first, distance)
        if nearest >= 0 and first <= min(_NEAR_PARTNER * min(second, to_fixed), closest[nearest]):
            suitor[nearest], closest[nearest] = i, first
    for a in range(n_inner):
        if suitor[a] >= 0:
            best[suitor[a]] = PARTNER + a
    return best


@compiled
def reanchored(
    logs: np.ndarray, anchors: np.ndarray, gaps: np.ndarray, new: np.ndarray, changed: np.ndarray, near: np.ndarray
) -> np.ndarray:
    """The logarithms for `new` anchors. Those of the `changed` roots take the branch that is nearest to `near`."""
    (bases, shifts), result = displacements(np.exp(logs), anchors), logs.copy()
    for i, anchor in enumerate(new):
        if anchor != anchors[i] and anchor < PARTNER:
            result[i] = np.log(gaps[bases[i], anchor] + shifts[i])
        elif anchor != anchors[i]:
            result[i] = np.log(gaps[bases[i], bases[anchor - PARTNER]] + (shifts[i] - shifts[anchor - PARTNER]))
        if changed[i]:
            result[i] -= 2j * np.pi * np.rint((result[i] - near[i]).imag / (2 * np.pi))
    return result
