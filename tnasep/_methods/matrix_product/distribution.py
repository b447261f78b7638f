"""The matrix product of the ring as a distribution over lattice configurations.

The kinds of token that occur are numbered by *rank*, the highest first, so a hole is last. Words are
read *along the queue*, which is against the drift. A configuration has the weight of its cyclic word.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ..._distributions.distribution import Distribution
from ..._model.configurations import Batch, to_tokens
from ..._model.geometry import Model, Ring, kind_counts, kind_sizes
from ..._model.moves import moves
from ..._runtime.settings import Settings
from . import kernels
from .cost import merged_counts, ranks_of, rate_ratio
from .free_tokens import FreeTokens
from .matrices import Matrices
from .three_ranks import ThreeRanks

if TYPE_CHECKING:
    from ..._distributions.mps_form import MpsForm


class MatrixProduct(Distribution):
    """`residues[r]` is the chance that the positions are r modulo its length. Only a full ring has more than one."""

    tag = "matrix_product"
    model: Ring

    def __init__(self, model: Ring, residues: np.ndarray, memory: float) -> None:
        self.model, self.residues, self.memory = model, residues, memory
        self.kinds = ranks_of(model).kinds
        self.counts = tuple(kind_counts(model)[kind] for kind in self.kinds)
        self.sizes = tuple(kind_sizes(model)[kind] for kind in self.kinds)
        self.t = rate_ratio(model)
        self.step = -ranks_of(model).sign  # the direction of the queue on the lattice
        self._merged: dict[tuple[int, int], ThreeRanks] = {}
        self._separations: dict[tuple[int, int], np.ndarray] = {}

    @cached_property
    def _matrices(self) -> Matrices:
        return Matrices(self.counts, self.t, self.memory)

    @cached_property
    def _profile(self) -> np.ndarray:
        """(x): the share of the tokens of any one kind that start there."""
        return np.resize(self.residues, self.model.n_sites) * len(self.residues) / self.model.n_sites

    def sum_in_steps(self) -> Iterator[None]:
        """Do the sums for the chances of pairs, pausing often. If it is left early, `defect` tells what they lack."""
        for cuts, counts in merged_counts(self.model).items():
            self._merged[cuts] = ThreeRanks(counts, self.t)
            yield from self._merged[cuts].steps(self.memory)

    @cached_property
    def _three_ranks(self) -> dict[tuple[int, int], ThreeRanks]:
        if not self._merged:  # the state comes from a file
            try:
                list(self.sum_in_steps())
            except BaseException:
                self._merged.clear()  # or a second try would take the part for the whole
                raise
        return self._merged

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """(rank, rank of the next token along the queue): the chance of the pair.

        Ranks that are merged obey the same process, and the chance that the first token is of rank a or
        above and the second of rank b or above tells only three groups apart.
        """
        length, filled = self.model.n_tokens, np.cumsum(self.counts)
        pairs = np.outer(filled, filled) - np.minimum.outer(filled, filled)
        within = pairs / (length * (length - 1)) if length > 1 else np.ones((1, 1))
        for (a, b), merged in self._three_ranks.items():
            within[a, b], within[b, a] = merged.neighbours[0, :2].sum(), merged.neighbours[:2, 0].sum()
        return np.diff(np.diff(within, axis=0, prepend=0), axis=1, prepend=0)

    def defect(self) -> float:
        """A measured bound on the error of the chance of a pair of tokens."""
        negative = max(-float(self._neighbours.min()), 0.0)
        not_begun = len(merged_counts(self.model)) - len(self._three_ranks)
        return negative + not_begun + sum(merged.defect for merged in self._three_ranks.values())

    def correlation_defect(self) -> float:
        """A bound on what sums that are done only for a correlation add to the error of a pair of tokens."""
        return 0.0

    def density(self) -> np.ndarray:
        return np.outer(self.model.counts, self._profile)  # the trace is cyclic

    def move_chances(self) -> np.ndarray:
        by_kind = np.zeros((self.model.n_classes + 1,) * 2)
        by_kind[np.ix_(self.kinds, self.kinds)] = self._neighbours * self.model.n_tokens
        return np.outer([by_kind[move.before[:: self.step]] for move in moves(self.model)], self._profile)

    def correlation(self, a: int, b: int) -> np.ndarray:
        n_sites = self.model.n_sites
        if a not in self.kinds or b not in self.kinds:
            return np.zeros((n_sites, n_sites))
        left, right = self.kinds.index(a), self.kinds.index(b)
        between = self._between(left, right) if self.step == 1 else self._between(right, left)
        distances = np.roll(np.maximum(between, 0.0), self.sizes[left])
        if self.sizes[left] and self.sizes[right]:  # rounding must not make molecules overlap
            distances[: self.sizes[left]] = distances[n_sites - self.sizes[right] + 1 :] = 0.0
        distances[0] += self.counts[left] * (a == b)
        return np.array([share * np.roll(distances, x) for x, share in enumerate(self._profile)])

    def _between(self, one: int, other: int) -> np.ndarray:
        """(d modulo the sites): the mean number of pairs with d sites from `one` along the queue to `other`."""
        ranks, n_sites = (one, other), self.model.n_sites
        if ranks not in self._separations:
            if (other, one) in self._separations:  # the other way round the ring
                beyond = (-np.arange(n_sites) - self.sizes[one] - self.sizes[other]) % n_sites
                return self._separations[other, one][beyond]
            self._separations[ranks] = self._sum_separations(ranks)
        return self._separations[ranks]

    def _sum_separations(self, ranks: tuple[int, int]) -> np.ndarray:
        (one, other), n_sites = ranks, self.model.n_sites
        if self.t == 1:
            free = [max(count - ranks.count(rank), 0) for rank, count in enumerate(self.counts)]
            spread = FreeTokens(self.model.n_tokens, n_sites, self.sizes).inserted(np.eye(1, n_sites), free)
            return spread * self.counts[one] * (self.counts[other] - (one == other))
        if len(self.counts) == 3:
            return self._three_ranks[0, 1].separations(ranks, self.sizes, n_sites, self.memory)
        return self._matrices.separations(ranks, self.sizes, n_sites)

    def _chance(self, word: bytes) -> float:
        """Of a word of ranks, which begins with the last rank but one."""
        return self._matrices.chance(word)

    def _draw_words(self, n: int, rng: np.random.Generator) -> np.ndarray:
        return kernels.draw_words(np.array(self.counts), self.t, n, rng)

    def weights(self, batch: Batch) -> np.ndarray:
        known: dict[bytes, float] = {}
        result = []
        for configuration in batch.listed():
            tokens = to_tokens(self.model, configuration)
            # The lowest class is a service that every queue leaves unused, so the product is thinnest from there.
            word = bytes(self.kinds.index(kind) for _, kind in tokens[:: self.step])
            word = min(word[i:] + word[:i] for i, rank in enumerate(word) if rank == max(len(self.kinds) - 2, 0))
            if word not in known:
                known[word] = self._chance(word)
            result.append(known[word] * len(word) * self._profile[tokens[0][0]])
        return np.array(result, float)

    def sample(self, n: int, rng: np.random.Generator) -> Batch:
        n_sites, shape = self.model.n_sites, (n, sum(self.model.counts))
        words = self._draw_words(n, rng)[:, :: self.step]
        kinds, sizes = np.array(self.kinds, np.int8)[words], np.array(self.sizes, np.int32)[words]
        positions = rng.choice(n_sites, (n, 1), p=self._profile) + np.cumsum(sizes, axis=1) - sizes
        turns, positions = np.divmod(positions[kinds > 0].reshape(shape), n_sites)
        # On one site, those that went round the ring stand first.
        order = np.argsort(2 * positions - turns, axis=1, kind="stable")
        positions, classes = (np.take_along_axis(x, order, 1) for x in (positions, kinds[kinds > 0].reshape(shape)))
        return Batch(positions.astype(np.int32), classes)

    def as_mps(self) -> MpsForm:
        from ..._distributions.conversions import uniform_chain
        from .opening import open_chain, with_residues

        if self.t == 1:
            chain = uniform_chain(self.model)
        else:
            chain = open_chain(self.model, self._matrices, self.kinds, self.step)
        return with_residues(chain, self.residues) if np.ptp(self.residues) else chain

    def stored(self) -> dict[str, Any]:
        return {"residues": self.residues}  # the model fixes the matrices

    @classmethod
    def restored(cls, model: Model, stored: dict[str, Any]) -> Self:
        assert isinstance(model, Ring)
        return cls(model, stored["residues"], Settings().memory_limit)
