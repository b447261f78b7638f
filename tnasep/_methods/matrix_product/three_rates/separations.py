"""How many sites lie between two tokens, from the generating function of the words.

Give a D the factor x = u (1 - v) and an E the factor y = v (1 - u). The sum of all blocks is then
(1 - vE)^-1 (1 - uD)^-1, whose matrix elements have closed forms. The letters between the two tokens also get the phase
of their size at one wave number. Cauchy's integral over x and y picks the words with the ring's counts, and a Fourier
transform gives the sites.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from ...._runtime.compilation import kernel
from ...._runtime.failures import TooLarge
from ...._runtime.interrupts import raise_pending
from .forests import A, D, E

_RETREAT = 3.0
"""The circles keep this far, over the number of tokens, within the saddle point, which may be a branch point. That
multiplies the rounding by its exponential, and damps the words with too many letters that the trapezoidal rule adds."""
_FIRST_NODES, _GROWTH = 12, 1.25  # on a circle
_MOST_TERMS = 3e9  # some minutes


class Contour:
    """`log_total` is that of `Forests`. No chance of a pair is off by more than `error`."""

    def __init__(self, counts: Sequence[int], alpha: float, beta: float, log_total: float, error: float) -> None:
        self.counts, self.alpha, self.beta, self.error = np.array(counts), alpha, beta, error
        self.radii = _saddle(counts, alpha, beta) * math.exp(-_RETREAT / sum(counts))
        self.log_norm = log_total + counts[D] * math.log(self.radii[0]) + counts[E] * math.log(self.radii[1])

    def separations(self, ranks: tuple[int, int], sizes: Sequence[int], n_sites: int) -> np.ndarray:
        """(d modulo n_sites): the mean number of pairs of these ranks with d sites between them along the drift."""
        n_pairs = self.counts[ranks[0]] * (self.counts[ranks[1]] - (ranks[0] == ranks[1]))
        if not n_pairs:
            return np.zeros(n_sites)
        # All terms are positive, so what the rule adds at wave number 0 bounds what it adds to each distance.
        turns, nodes = np.arange(n_sites // 2 + 1), _FIRST_NODES
        while not abs(self._wave(ranks, np.ones(3, complex), nodes) - n_pairs) < self.error * sum(self.counts) / 4:
            nodes = math.ceil(_GROWTH * nodes)
            if nodes**2 * len(turns) > _MOST_TERMS or nodes > 30 * sum(self.counts):
                raise TooLarge("the exact correlation on this ring is out of reach: estimate it from sample()")
        phases = np.exp(2j * np.pi * (np.outer(turns, sizes) % n_sites) / n_sites)
        return np.fft.irfft(np.conj([self._wave(ranks, each, nodes) for each in phases]), n_sites)

    def _wave(self, ranks: tuple[int, int], phases: np.ndarray, nodes: int) -> complex:
        raise_pending()
        mean = _integral(self.counts, *ranks, self.alpha, self.beta, *self.radii, phases, nodes, self.log_norm)
        return mean * self.counts[A]


def _saddle(counts: Sequence[int], alpha: float, beta: float) -> np.ndarray:
    """The x and y at which words with these counts are the likeliest, among those with u + v < 1 and no pole passed."""

    def roots(logits: np.ndarray) -> tuple[float, float]:
        shares = 1 / (1 + np.exp(-logits))
        u = shares[0] * min(1.0, beta)
        return u, shares[1] * min(1 - u, alpha)

    def log_bound(logits: np.ndarray) -> float:
        u, v = roots(logits)
        log_block = -math.log1p(-u / beta) - math.log1p(-v / alpha)
        return counts[A] * log_block - counts[D] * math.log(u * (1 - v)) - counts[E] * math.log(v * (1 - u))

    u, v = roots(minimize(log_bound, np.zeros(2), method="Nelder-Mead", bounds=[(-30, 30)] * 2, tol=1e-9).x)
    return np.array([u * (1 - v), v * (1 - u)])


_compiled = kernel(error_model="numpy", fastmath={"contract", "arcp"})
Side = tuple[complex, complex, complex, complex]
"""u, v, <u|V> and <W|v>, where <u| = <W| (1 - uD)^-1 and |v> = (1 - vE)^-1 |V>."""


@_compiled
def _inverse(a: complex) -> complex:
    return a.conjugate() * (1 / (a.real * a.real + a.imag * a.imag))


@_compiled
def _side(x: complex, y: complex, alpha: float, beta: float) -> Side:
    root = np.sqrt((1 - x - y) * (1 - x - y) - 4 * x * y)  # it is 1 - u - v, whose real part is positive
    u, v = 2 * x * _inverse(1 + x - y + root), 2 * y * _inverse(1 + y - x + root)
    return u, v, _inverse(1 - u / beta), _inverse(1 - v / alpha)


@_compiled
def _overlap(left: Side, right: Side, a: float, b: float) -> complex:
    """<u|v>, with a = 1 / alpha - 1 and b = 1 / beta - 1."""
    return (1 + b * left[0] * left[2] + a * right[1] * right[3]) * _inverse(1 - left[0] - right[1])


@_compiled
def _one_letter(letter: int, left: Side, right: Side, a: float, b: float) -> complex:
    """The sum of the blocks with a marked D or E, whose letters before it have the factors of `left`."""
    overlap, ends = _overlap(left, right, a, b), left[3] * right[2]
    if letter == D:
        return ends * (b * left[2] + overlap) * _inverse(1 - right[1])
    return ends * (a * right[3] + overlap) * _inverse(1 - left[0])


@_compiled
def _two_letters(first: int, second: int, outer: Side, inner: Side, a: float, b: float) -> complex:
    """The sum of the blocks with two marked letters, between which the factors are those of `inner`."""
    u, v, at_v, at_w = outer
    # The bra stays a sum of <W| and <u|, and the ket one of |V> and |v>.
    on_u = _inverse(u) if first == D else _inverse(1 - u)
    on_v = _inverse(1 - v) if second == D else _inverse(v)
    on_w, on_end = on_u * (-1.0 if first == D else a), on_v * (b if second == D else -1.0)
    bra, ket = on_u * _inverse(1 - u - inner[1]), on_v * _inverse(1 - v - inner[0])
    on_w, on_u = (on_w + a * inner[1] * bra) * inner[3], bra * (1 - u)
    on_end, on_v = (on_end + b * inner[0] * ket) * inner[2], ket * (1 - v)
    total = on_w * (on_end + on_v * at_w) + on_u * (on_end * at_v + on_v * _overlap(outer, outer, a, b))
    return total * at_v * at_w


@_compiled
def _geometric(one: complex, other: complex, n: int) -> complex:
    """The sum of one^k other^(n - 1 - k) over k < n, by doubling: it has no quotient that could lose digits."""
    total, first, second, bit = 0j, 1 + 0j, 1 + 0j, 1
    while 2 * bit <= n:
        bit *= 2
    while bit:
        total, first, second = total * (first + second), first * first, second * second
        if n & bit:
            total, first, second = total * one + second, first * one, second * other
        bit //= 2
    return total


@_compiled
def _power(base: complex, n: int) -> complex:
    result = 1 + 0j
    while n:
        result, base, n = result * base if n & 1 else result, base * base, n >> 1
    return result


@_compiled
def _integral(
    counts: np.ndarray,
    first: int,
    second: int,
    alpha: float,
    beta: float,
    x_radius: float,
    y_radius: float,
    phases: np.ndarray,
    nodes: int,
    log_norm: float,
) -> complex:
    """The summed weight of the words that begin with `first` and have a marked `second`, over exp(log_norm)."""
    a, b, n, total = 1 / alpha - 1, 1 / beta - 1, counts[A], 0j
    circle, scale = np.exp(2j * np.pi * np.arange(nodes) / nodes), math.exp(-log_norm / n)  # the scale of one block
    for i in range(nodes):
        for j in range(nodes):
            x, y = x_radius * circle[i], y_radius * circle[j]
            outer, inner = _side(x, y, alpha, beta), _side(x * phases[D], y * phases[E], alpha, beta)
            # A whole block outside the two tokens, and one between them with an A.
            beyond, between = scale * outer[2] * outer[3], scale * inner[2] * inner[3] * phases[A]
            if first == A and second == A:
                term = between * phases[A].conjugate() * beyond * _geometric(between, beyond, n - 1)
            elif first == A:
                term = scale * _one_letter(second, inner, outer, a, b) * _geometric(between, beyond, n)
            elif second == A:
                term = scale * _one_letter(first, outer, inner, a, b) * _geometric(between, beyond, n)
            else:
                apart = _one_letter(first, outer, inner, a, b) * _one_letter(second, inner, outer, a, b)
                term = scale * apart * phases[A] * _geometric(between, beyond, n - 1)
                term += _two_letters(first, second, outer, inner, a, b) * _power(beyond, n - 1)
                term += _two_letters(second, first, inner, outer, a, b) * _power(between, n - 1) * phases[A]
                term *= scale
            for letter in (first, second):
                term *= x if letter == D else y if letter == E else 1 + 0j
            total += term * (circle[i * counts[D] % nodes] * circle[j * counts[E] % nodes]).conjugate()
    return total / nodes**2
