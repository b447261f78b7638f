"""The deformed oscillator of which the matrices are made, in a finite form that is exact.

With t = (smaller rate) / (larger rate), the matrices of Derrida, Janowsky, Lebowitz and Speer describe
a queue that runs against the drift. At length k, an *arrival* raises it by one; a service is *used*
with the chance 1 - t^k, and lowers it by one, or else stays *unused*:

    first class = 1 + used,    second class = unused,    hole = 1 + arrival.

The trace sums over the starting length k, and needs ever more terms as t nears 1. But a word with s
unused services and at most m used ones has the weight x^s P(x), where x = t^k and P is a polynomial of
degree m. So a Gauss rule with m/2 + 1 nodes gives the sum over all k > m exactly, even at t = 1. From
there the queue cannot run empty, so every factor and every weight is positive and nothing cancels.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaln


def log_binomial(n: np.ndarray | int, k: np.ndarray | int) -> np.ndarray:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


class Oscillator(NamedTuple):
    """Starting lengths of the queue, with weights that give the trace times 1 - t^s."""

    t: float
    n_whole: int  # the first starts are the lengths 0, 1, ...
    log_x: np.ndarray  # the others are nodes of the Gauss rule
    weights: np.ndarray

    def chances(self, starts: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rise, start): the chances that a service is used and unused, this far above each start."""
        starts, rises = np.broadcast_arrays(starts[None, :], rises[:, None])
        whole, lengths = starts < self.n_whole, starts + rises
        exponent = np.where(lengths > 0, -np.inf, 0.0)
        if self.t:
            base = np.concatenate([np.zeros(self.n_whole), self.log_x])[starts]
            exponent = np.minimum(base + np.where(whole, lengths, rises) * math.log(self.t), 0.0)
        return -np.expm1(exponent), np.where(whole & (lengths < 0), 0.0, np.exp(exponent))


def whole_lengths(t: float, used: int, unused: int) -> float:
    """How many starting lengths a plain sum needs to be accurate to rounding."""
    if t in (0, 1):
        return math.inf if t else used + 1
    return used + 1 + math.floor((38 + log_binomial(used + unused, used)) / (unused * -math.log(t)))


def oscillator(t: float, used: int, unused: int) -> Oscillator:
    """For words with at most `used` used services, and exactly `unused` > 0 unused ones."""
    weight = -math.expm1(unused * math.log(t)) if t else 1.0
    n_nodes, plain = used // 2 + 1, whole_lengths(t, used, unused)
    if plain <= used + 1 + n_nodes:
        return Oscillator(t, int(plain), np.zeros(0), np.full(int(plain), weight))
    nodes, log_weights = _gauss_rule(t, unused, n_nodes)
    n_whole = used + 1 if t < 1 else 0
    weights = np.concatenate([np.full(n_whole, weight), np.exp(log_weights - unused * np.log(nodes))])
    return Oscillator(t, n_whole, np.log(nodes) + n_whole * math.log(t), weights)


def _gauss_rule(t: float, s: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Falling nodes and log weights for the masses (1 - t^s) t^(ks) at t^k: the little q-Jacobi polynomials."""

    def bracket(z: np.ndarray) -> np.ndarray:
        return -np.expm1(z * math.log(t)) if t < 1 else z

    n = np.arange(size, dtype=float)
    up = t**n * bracket(n + s) ** 2 / (bracket(2 * n + s) * bracket(2 * n + s + 1))
    n = n[1:]
    down = t ** (n + s - 1) * bracket(n) ** 2 / (bracket(2 * n + s - 1) * bracket(2 * n + s))
    diagonal, beside = up + np.concatenate([[0.0], down]), np.sqrt(up[:-1] * down)
    nodes, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stebz", tol=1e-300)

    # A weight is the square of a vector's first entry. The tiny ones matter, and LAPACK has only their
    # absolute size right, so go from the largest entry by the recurrence, which is stable that far.
    peaks = np.abs(vectors).argmax(axis=0)
    growth, previous, current = np.zeros((size, size)), np.zeros(size), np.ones(size)
    log_scale = np.zeros(size)
    for k in range(size - 1):
        following = ((nodes - diagonal[k]) * current - beside[k - 1] * previous) / beside[k]
        scale = np.hypot(following, current)
        previous, current, log_scale = current / scale, following / scale, log_scale + np.log(scale)
        growth[k + 1] = log_scale + np.log(np.abs(current) + 1e-300)
    each = np.arange(size)
    log_weights = 2 * (np.log(np.abs(vectors[peaks, each])) - growth[peaks, each])
    return nodes[::-1], log_weights[::-1]
