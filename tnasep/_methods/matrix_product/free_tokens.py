"""How many sites lie between two tokens, when free tokens are inserted at random among the others.

Give every token a uniform angle on a circle. If m letters lie between the two and m' beyond them, the
arc between them has a Beta(m + 1, m' + 1) share of the circle, and each free token falls into it with
that chance. The integral over the share is of a polynomial, so a Gauss rule gives it exactly.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import roots_legendre

from .oscillator import log_binomial


class FreeTokens:
    def __init__(self, length: int, n_sites: int, sizes: Sequence[int]) -> None:
        # With an even number of nodes none is 1/2, where a logarithm below would diverge.
        nodes, weights = roots_legendre(2 * (length // 4 + 1))
        self.inside, self.outside, self.weights = (1 + nodes[:, None]) / 2, (1 - nodes[:, None]) / 2, weights / 2
        self.n_sites = n_sites
        turns = np.arange(n_sites // 2 + 1)
        self.logs = [
            np.log(self.outside + self.inside * np.exp(-2j * np.pi * (turns * size % n_sites) / n_sites))
            for size in sizes
        ]

    def inserted(self, windows: np.ndarray, free: Sequence[int]) -> np.ndarray:
        """(sites between): the sum of `windows[letters between, sites between]`, with `free[rank]` more tokens."""
        total, m = len(windows) - 1, np.arange(len(windows))
        beta = np.exp(log_binomial(total, m) + m * np.log(self.inside) + (total - m) * np.log(self.outside))
        beta[beta < 1e-100] = 0.0  # arithmetic on subnormal numbers is slow
        beta *= self.weights[:, None] / (self.weights @ beta)
        waves = np.fft.rfft(beta @ windows) * np.exp(sum(n * log for n, log in zip(free, self.logs, strict=True)))
        return np.fft.irfft(waves.sum(axis=0), self.n_sites)
