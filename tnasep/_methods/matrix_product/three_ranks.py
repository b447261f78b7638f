"""Sums of the matrix product over all words of a ring with three ranks of tokens.

The 1 in "1 + used" and "1 + arrival" commutes with everything. So a word is a *core* of U used services,
U arrivals and all the unused services, with the other tokens *free*: inserted at random. The number U
is hypergeometric. Only the core needs the matrices, which takes one power of the size off the cost.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._runtime.failures import TooLarge
from . import kernels
from .cost import BATCH, bytes_per_start
from .free_tokens import FreeTokens
from .oscillator import log_binomial, oscillator

USED, UNUSED, ARRIVAL = range(3)  # the core letter of each rank
_RISE = (-1, 0, 1)
_NEGLIGIBLE = 1e-20
_TERMS_PER_STEP = 2e8  # a fraction of a second, after which the caller may stop the sums


def core_sizes(counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The values of U that matter, and their chances."""
    first, middle, last = counts
    sizes = np.arange(min(first, last) + 1)
    logs = log_binomial(last, sizes) + log_binomial(first + middle, first - sizes)
    chances = np.exp(logs - logs.max())
    kept = chances > _NEGLIGIBLE
    return sizes[kept], chances[kept] / chances.sum()


class ThreeRanks:
    """The sums are empty at first, and `steps` adds them up.

    Attributes:
        neighbours: (rank, rank of the next token along the queue): the chance of the pair.
    """

    def __init__(self, counts: Sequence[int], t: float) -> None:
        self.counts, self.length = tuple(counts), sum(counts)
        self.totals, self.chances = core_sizes(counts)
        self.top = int(self.totals[-1])
        self.queue = oscillator(t, self.top, counts[1])
        self.middle = self.top + 2
        self.masses = np.zeros(len(self.queue.weights))
        self.neighbours = np.zeros((3, 3))
        self._add_free_neighbours()

    def steps(self, memory: float) -> Iterator[None]:
        """Add up the series over the starts of the queue, pausing often. Its terms are positive."""
        batch = int(np.clip(memory // bytes_per_start(self.top), 1, BATCH))
        for starts in _batches(np.arange(len(self.masses)), batch):
            factors, n_layers = self._factors(starts), self.counts[1] + 1
            home = np.zeros((3, self.top + 1, self.top + 1, len(starts)))
            stride = max(int(_TERMS_PER_STEP / home[0].size), 1)
            for first in range(0, n_layers, stride):
                yield
                stop = min(first + stride, n_layers)
                kernels.extend_word_sums(home, factors[USED], factors[UNUSED], self.middle, first, stop, False)
            self._add_neighbours(starts, home)
            del home
            if self.masses.sum() > 0.5 and self.masses[starts[-1]] < _NEGLIGIBLE:
                break

    @property
    def defect(self) -> float:
        """By how much the sums so far miss the marginals that are known beforehand."""
        shares = np.array(self.counts) / self.length
        return max(float(np.abs(self.neighbours.sum(axis) - shares).sum()) for axis in (0, 1))

    def _factors(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each letter, (middle + rise, start): its factor."""
        used, unused = self.queue.chances(starts, np.arange(-self.middle, self.middle + 1))
        return used, unused, np.ones_like(used)

    def _add_neighbours(self, starts: np.ndarray, home: np.ndarray) -> None:
        factors, n_unused = self._factors(starts), self.counts[1]
        core = 2 * self.totals + n_unused
        for pair in itertools.product(range(3), repeat=2):
            u, v, j = self.totals - pair.count(USED), self.totals - pair.count(ARRIVAL), n_unused - pair.count(UNUSED)
            fits = (u >= 0) & (v >= 0) & (j >= 0)
            u, v, size = u[fits], v[fits], core[fits]
            ways = np.exp(log_binomial(size - 2, v) - log_binomial(size, self.totals[fits]))
            both_in_core = size * (size - 1) / (self.length * (self.length - 1))
            each = (self.chances[fits] * both_in_core * ways) @ home[j % 3, u, v] * self.queue.weights[starts]
            each *= factors[pair[0]][self.middle] * factors[pair[1]][self.middle + _RISE[pair[0]]]
            self.neighbours[pair] += each.sum()
        self.masses[starts] = self.chances @ home[n_unused % 3, self.totals, self.totals] * self.queue.weights[starts]

    def _add_free_neighbours(self) -> None:
        for total, chance in zip(self.totals, self.chances, strict=True):
            core = np.array([total, self.counts[1], total])
            free = self.counts - core
            pairs = np.outer(free, core) + np.outer(core, free) + np.outer(free, free) - np.diag(free)
            self.neighbours += chance * pairs / (self.length * (self.length - 1))

    def separations(self, ranks: tuple[int, int], sizes: Sequence[int], n_sites: int, memory: float) -> np.ndarray:
        """(d modulo n_sites): the mean number of pairs of these ranks with d sites between them along the queue."""
        n_unused, least = self.counts[1], int(self.totals[0])
        shape = (len(self.totals), 2 * self.top + n_unused + 1, n_sites)
        for_windows, for_a_start = 8 * np.prod(shape, dtype=float), 16.0 * (n_unused + 1) * (self.top + 1) ** 2
        if for_windows + for_a_start > memory:
            raise TooLarge(
                f"the exact correlation on this ring needs {(for_windows + for_a_start) / 1e9:.2g} GB, which is "
                f"more than max_memory: raise that, or estimate the correlation from sample()"
            )
        batch = int(np.clip(min(memory - for_windows, 5e8) // for_a_start, 1, 2 * BATCH))
        free_tokens, result = FreeTokens(self.length, n_sites, sizes), np.zeros(n_sites)
        # Each of the two tokens is a letter of the core, or free (None).
        for one, other in itertools.product(*({rank, None if rank != UNUSED else rank} for rank in ranks)):
            windows = np.zeros(shape)
            for starts in _batches(np.flatnonzero(self.masses > _NEGLIGIBLE), batch):
                self._add_windows(windows, least, starts, one, other, sizes)
            for total, chance, window in zip(self.totals, self.chances, windows, strict=True):
                free = [self.counts[0] - total, 0, self.counts[2] - total]
                core = 2 * total + n_unused
                # Two free tokens cut the core at any of core + 1 places. A letter can be any of the core's.
                ways = {0: core, 1: 1.0, 2: 1 / (core + 1)}[(one, other).count(None)]
                for letter, rank in zip((one, other), ranks, strict=True):
                    if letter is None:
                        ways, free[rank] = ways * free[rank], free[rank] - 1
                between = core - 2 + (one, other).count(None)
                if ways > 0 and between >= 0:
                    result += chance * ways * free_tokens.inserted(window[: between + 1], free)
        return result

    def _add_windows(
        self,
        windows: np.ndarray,
        least: int,
        starts: np.ndarray,
        one: int | None,
        other: int | None,
        sizes: Sequence[int],
    ) -> None:
        """The queue starts just after the token `one`, so that token closes the loop."""
        factors, n_unused = self._factors(starts), self.counts[1]
        end = self.middle - (0 if one is None else _RISE[one])
        outward, homeward = np.zeros((2, n_unused + 1, self.top + 1, self.top + 1, len(starts)))
        kernels.extend_word_sums(outward, factors[USED], factors[UNUSED], self.middle, 0, n_unused + 1, True)
        kernels.extend_word_sums(homeward, factors[USED], factors[UNUSED], end, 0, n_unused + 1, False)
        opening, closing = (factors[ARRIVAL if letter is None else letter] for letter in (other, one))
        order = (USED, ARRIVAL, UNUSED)
        n, k = np.ogrid[: windows.shape[1], : self.top + 1]
        kernels.add_windows(
            windows,
            least,
            outward,
            homeward,
            opening * closing[end] * self.queue.weights[starts],
            np.array([(one, other).count(letter) for letter in order]),
            np.array([sizes[letter] for letter in order]),
            log_binomial(n, np.minimum(k, n)),
        )


def _batches(items: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (items[start : start + size] for start in range(0, len(items), size))
