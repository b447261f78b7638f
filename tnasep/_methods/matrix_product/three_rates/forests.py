"""Sums and draws of words, by way of the forests that the algebra counts.

Reducing a block by DE = D + E gives one term for each way to read it as some trees V and then some trees U, where a U
is a D followed by any number of V, and a V is any number of U followed by an E. The term is alpha^-q beta^-p for
q trees V and p trees U. With i letters D and j letters E in all, Lagrange's inversion counts

    (i q + j p - p q) / (i j) * C(i - p + j - 1, j - 1) * C(j - q + i - 1, i - 1)

forests. That is a sum of two products of a function of p and a function of q, so all sums are single and positive.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from ...._runtime.compilation import kernel
from ..oscillator import log_binomial

D, A, E = range(3)


class Forests:
    """The words with these `counts` of D, A and E that begin with an A."""

    def __init__(self, counts: Sequence[int], alpha: float, beta: float) -> None:
        self.counts, (i, n_blocks, j) = tuple(counts), counts
        if not (i and j):
            self.log_total = float(log_binomial(i + j + n_blocks - 1, i + j)) - i * math.log(beta) - j * math.log(alpha)
            return
        p, q = np.arange(i + 1), np.arange(j + 1)
        by_p = log_binomial(p + n_blocks - 1, p) + log_binomial(i - p + j - 1, j - 1) - p * math.log(beta)
        by_q = log_binomial(q + n_blocks - 1, q) + log_binomial(j - q + i - 1, i - 1) - q * math.log(alpha)
        with np.errstate(divide="ignore"):
            self._products = [(by_p, by_q + np.log(q / j)), (by_p + np.log(p / i), by_q + np.log((j - q) / j))]
        self._log_sums = [logsumexp(first) + logsumexp(second) for first, second in self._products]
        self.log_total = float(logsumexp(self._log_sums))

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """(n, tokens): exact draws."""
        products, roots = rng.choice(2, n, p=softmax(self._log_sums)), np.empty((2, n), np.int64)
        for product, factors in enumerate(self._products):
            for side, logs in enumerate(factors):
                roots[side, products == product] = rng.choice(len(logs), (products == product).sum(), p=softmax(logs))
        return _grown(np.array(self.counts), roots[0], roots[1], rng)


@kernel
def _grown(counts: np.ndarray, u_roots: np.ndarray, v_roots: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Words whose forests have these numbers of trees, and are otherwise uniform.

    On the stack of what is still to be written, D stands for a tree U and E for a tree V.
    """
    words, pending = np.empty((len(u_roots), counts.sum()), np.int8), np.empty(counts.sum(), np.int8)
    for row in range(len(words)):
        i, j, p, q, top = counts[D], counts[E], u_roots[row], v_roots[row], 0
        u_left, v_left = p, q
        # The roots are shared out among the blocks, from the last, with all ways equally likely.
        for earlier in range(counts[A] - 1, -1, -1):
            while u_left and rng.random() * (u_left + earlier) < u_left:
                pending[top], top, u_left = D, top + 1, u_left - 1
            while v_left and rng.random() * (v_left + earlier) < v_left:
                pending[top], top, v_left = E, top + 1, v_left - 1
            pending[top], top = A, top + 1
        # Either tree is its own letter, or else a U followed by a V. The chance of that is a ratio of two counts.
        place = 0
        while top:
            letter, total = pending[top - 1], i * q + j * p - p * q
            own, spare, others = (i, i - p, j - q) if letter == D else (j, j - q, i - p)
            if letter != A and others and rng.random() * total * (others + own - 1) < float(total + spare) * others:
                pending[top - 1], pending[top], top = E, D, top + 1
                p, q = p + (letter == E), q + (letter == D)
            else:
                words[row, place], place, top = letter, place + 1, top - 1
                i, p, j, q = i - (letter == D), p - (letter == D), j - (letter == E), q - (letter == E)
    return words
