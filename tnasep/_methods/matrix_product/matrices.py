"""The matrices themselves, for any number of ranks (Prolhac, Evans and Mallick, 2009).

Row r of the multi-line queue has a queue for each of the ranks 0..r-1, and the matrices are sums of
tensor products over all these. An entry [i, j] leads from the lengths i to the lengths j.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._runtime.failures import TooLarge
from .oscillator import Oscillator, oscillator

_BYTES_PER_ENTRY = 16


class _Queue(NamedTuple):
    used: Any
    unused: Any
    arrival: Any
    weights: np.ndarray  # of each length as a start; 0 for one that is only passed through


def _queue(starts: Oscillator, reach: int) -> _Queue:
    """One ladder for the whole lengths, and one round each Gauss node."""
    ladders = [(0, np.arange(starts.n_whole + reach), starts.weights[: starts.n_whole])] if starts.n_whole else []
    for node in range(starts.n_whole, len(starts.weights)):
        ladders.append((node, np.arange(-reach, reach + 1), np.append(np.zeros(reach), starts.weights[node])))
    parts = []
    for start, rises, start_weights in ladders:
        used, unused = (chances[:, 0] for chances in starts.chances(np.array([start]), rises))
        weights = np.pad(start_weights, (0, len(rises) - len(start_weights)))
        parts.append((used * (rises > rises[0]), unused, 1.0 * (rises < rises[-1]), weights))
    used, unused, arrival, weights = map(np.concatenate, zip(*parts, strict=True))
    diagonal = sparse.diags_array
    return _Queue(diagonal(used[1:], offsets=-1), diagonal(unused), diagonal(arrival[:-1], offsets=1), weights)


def _queue_sizes(counts: Sequence[int]) -> Iterator[list[tuple[int, int]]]:
    """For each row and queue: the most services that it uses, and the number that it leaves unused."""
    for row in range(1, len(counts) - 1):
        unused = [sum(counts[rank + 1 : row + 1]) for rank in range(row)]
        # Each used service is matched by an arrival at which the row puts out a higher rank or a hole.
        yield [(min(counts[rank], sum(counts) - counts[rank] - n), n) for rank, n in enumerate(unused)]


class Matrices:
    """A word has the chance sum over i of weights[i] (product of its letters)[i, i], over exp(log_total)."""

    def __init__(self, counts: Sequence[int], t: float, memory: float) -> None:
        self.counts, self.memory = tuple(counts), memory
        self.letters: list[Any] = [sparse.csr_array(np.ones((1, 1)))] * len(counts)
        self.weights: Any = np.ones(1)
        length, filled = sum(counts), list(itertools.accumulate(counts))
        if t == 1:
            self.log_total = sum(math.log(math.comb(*pair)) for pair in zip(filled, counts, strict=True))
            return
        self.log_total = sum(math.log(math.comb(length, services)) for services in filled)
        rows = [[_queue(oscillator(t, *size), size[0]) for size in row] for row in _queue_sizes(counts)]
        dimension = math.prod(len(queue.weights) for row in rows for queue in row)
        self.afford(_BYTES_PER_ENTRY * dimension * math.factorial(len(counts)), "the matrices")
        self.letters = self.letters[:2]
        for queues in rows:
            self.letters = [
                sum(sparse.kron(step, above, "csr") for step, above in self._steps(queues, rank))
                for rank in range(len(queues) + 2)
            ]
            self.weights = reduce(np.kron, [*(queue.weights for queue in queues), self.weights])
        for letter in self.letters:
            letter.eliminate_zeros()

    def _steps(self, queues: list[_Queue], rank: int) -> Iterator[tuple[Any, Any]]:
        """What the queues of a row do where it puts out `rank`, for each letter of the row above."""
        served = rank <= len(queues)  # else it is a hole
        for arriving, above in enumerate(self.letters):
            if served and arriving < min(rank, len(queues)):
                continue  # the arrival would have taken the service
            factors = []
            for waiting, queue in enumerate(queues):
                if served and waiting < rank:
                    factors.append(queue.unused)
                elif (waiting == rank) != (waiting == arriving):
                    factors.append(queue.used if waiting == rank else queue.arrival)
                else:
                    factors.append(sparse.eye_array(len(queue.weights)))
            yield reduce(sparse.kron, factors), above

    def afford(self, n_bytes: float, what: str) -> None:
        if n_bytes > self.memory:
            raise TooLarge(
                f"{what} of this ring, with its {len(self.counts)} kinds of token, would outgrow max_memory. "
                f"Densities, currents and sample() work at any size"
            )

    def starts(self, values: np.ndarray) -> Any:
        """A row for each start of the queues, with its entry of `values` at that start."""
        (places,) = np.nonzero(self.weights)
        return sparse.csr_array((values[places], (np.arange(len(places)), places)), (len(places), len(values)))

    def chance(self, word: Sequence[int]) -> float:
        product, log_scale = self.starts(self.weights), -self.log_total
        for rank in word:
            product = product @ self.letters[rank]
            if not product.nnz:
                return 0.0
            self.afford(_BYTES_PER_ENTRY * product.nnz * 2 * len(self.counts), "the weights")
            scale = product.data.max()
            product.data /= scale
            log_scale += math.log(scale)
        return float(product.multiply(self.starts(np.ones_like(self.weights))).sum()) * math.exp(log_scale)

    def separations(self, ranks: tuple[int, int], sizes: Sequence[int], n_sites: int) -> np.ndarray:
        """(d modulo n_sites): the mean number of pairs of these ranks with d sites between them along the queue."""
        rest = tuple(count - ranks.count(rank) for rank, count in enumerate(self.counts))
        result = np.zeros(n_sites)
        if min(rest) < 0:
            return result
        transposed = [letter.T.tocsr() for letter in self.letters]
        ends = self.starts(np.ones_like(self.weights)) @ transposed[ranks[0]]
        homeward = dict(self.sums(ends, transposed, rest, "the correlations"))
        for window, product in self.sums(self.starts(self.weights), self.letters, rest, "the correlations"):
            beyond = homeward.pop(tuple(n - i for n, i in zip(rest, window, strict=True)))
            result[np.dot(window, sizes) % n_sites] += (product @ self.letters[ranks[1]]).multiply(beyond).sum()
        return result * sum(self.counts) * math.exp(-self.log_total)

    def sums(self, start: Any, letters: list[Any], most: tuple[int, ...], what: str) -> Iterator[tuple[Any, Any]]:
        """For all counts up to `most`: `start` times the sum of all words with these counts."""
        self.afford(math.prod(n + 1 for n in most) * 2000, what)
        layer, held = {(0,) * len(most): start}, 0
        while layer:
            yield from layer.items()
            following: dict[tuple[int, ...], Any] = {}
            for (counts, product), rank in itertools.product(layer.items(), range(len(most))):
                if counts[rank] < most[rank]:
                    longer, term = (*counts[:rank], counts[rank] + 1, *counts[rank + 1 :]), product @ letters[rank]
                    following[longer] = following[longer] + term if longer in following else term
            newest = sum(product.nnz for product in following.values())
            layer, held = following, held + newest
            self.afford(_BYTES_PER_ENTRY * (held + 4 * newest), what)
