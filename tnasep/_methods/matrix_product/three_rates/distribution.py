"""The matrix product with three rates, as a distribution over lattice configurations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from ...._model.geometry import Ring
from ..cost import ranks_of
from ..distribution import MatrixProduct
from ..matrices import Matrices
from .forests import A, D, E, Forests
from .separations import Contour

_EPS = float(np.finfo(float).eps)
_CONTOUR_ROUNDING, _MOST_CONTOUR_ERROR = 1000, 1e-8
"""The error of Cauchy's integrals is held to so many roundings for each token and block, and to at most that."""


class ThreeRateProduct(MatrixProduct):
    """Its words are read along the drift."""

    tag = "three_rate_product"

    def __init__(self, model: Ring, residues: np.ndarray, memory: float) -> None:
        super().__init__(model, residues, memory)
        ranks = ranks_of(model)
        self.step, (self.alpha, self.beta) = ranks.sign, map(float, ranks.ratios)
        self._forests = Forests(self.counts, self.alpha, self.beta)
        self._log_total = self._forests.log_total + math.log(model.n_tokens / self.counts[A])  # of all words

    @cached_property
    def _matrices(self) -> Matrices:
        return _Ladder(self.counts, self.alpha, self.beta, self._log_total, self.memory)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """Only the pairs that can swap. The algebra turns each into a word with one letter less."""
        i, n_blocks, j = self.counts
        less_d, less_e = (
            math.exp(Forests(counts, self.alpha, self.beta).log_total - self._log_total)
            for counts in ((i - 1, n_blocks, j), (i, n_blocks, j - 1))
        )
        chances = np.zeros((3, 3))
        chances[D, A], chances[A, E] = less_d / self.beta, less_e / self.alpha
        chances[D, E] = (i * less_e + j * less_d) / n_blocks
        return chances

    def defect(self) -> float:
        """The rounding of the logarithms of the powers of the rates."""
        return 4 * _EPS * self.model.n_tokens * (1 + abs(math.log(self.alpha)) + abs(math.log(self.beta)))

    def correlation_defect(self) -> float:
        return min(_CONTOUR_ROUNDING * _EPS * self.model.n_tokens * self.counts[A], _MOST_CONTOUR_ERROR)

    def _sum_separations(self, ranks: tuple[int, int]) -> np.ndarray:
        contour = Contour(self.counts, self.alpha, self.beta, self._forests.log_total, self.correlation_defect())
        return contour.separations(ranks, self.sizes, self.model.n_sites)

    def _chance(self, word: bytes) -> float:
        """The matrices of `_Ladder` act on |V> in logarithms, since the powers of alpha may overflow."""
        logs = np.zeros(1)
        for rank in reversed(word):
            if rank == E:
                logs = np.append(-np.inf, logs)
            elif rank == D:
                logs = np.logaddexp.accumulate(logs[::-1])[::-1]
                logs[0] -= math.log(self.beta)
            else:
                logs = np.array([logsumexp(logs - np.arange(len(logs)) * math.log(self.alpha))])
        return math.exp(logs[0] - self._log_total)

    def _draw_words(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return self._forests.draw(n, rng)


class _Ladder(Matrices):
    """A form with no negative entry (Derrida, Evans, Hakim and Pasquier, J. Phys. A 26, 1493). An E climbs one rung."""

    def __init__(self, counts: Sequence[int], alpha: float, beta: float, log_total: float, memory: float) -> None:
        self.counts, self.log_total, self.memory = tuple(counts), log_total, memory
        size = counts[E] + 1
        self.afford(32.0 * size**2, "the matrices")
        first, middle = np.triu(np.ones((size, size))), np.zeros((size, size))
        first[0], middle[0] = 1 / beta, alpha ** -np.arange(size)
        self.letters = [sparse.csr_array(each) for each in (first, middle, np.eye(size, k=-1))]
        self.weights = np.ones(size)
