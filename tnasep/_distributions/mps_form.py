"""A matrix product over the words of an encoding, read in lattice coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from .._encodings.words import ENCODINGS, Encoding, Lattice, Pattern, Reduced
from .._model.configurations import Batch, from_tokens
from .._model.geometry import Model, OpenChain, kind_sizes, n_positions
from .._model.moves import moves
from .._tensors import marginals
from .._tensors.blocks import LETTER, NEAR, Tensor
from .._tensors.mps import Mps
from .distribution import Distribution


class _Site(NamedTuple):
    tensor: Tensor  # scaled so that the sums before and after it need no further factor
    before: np.ndarray  # the sum over all letters to the left, as a bond vector
    after: np.ndarray
    letters: np.ndarray  # of each edge, as are the next three
    starting: np.ndarray  # the kind of token that starts here, or -1
    ending: np.ndarray
    positions: np.ndarray


class MpsForm(Distribution):
    """A configuration weighs the sum of its words.

    A reduced word of a ring has no position: it stands for every start x, with the factor
    exp(2 pi i `momentum` x / N).
    """

    tag = "chain"

    def __init__(self, encoding: Encoding, mps: Mps, momentum: int = 0) -> None:
        self.model, self.encoding, self.mps, self.momentum = encoding.model, encoding, mps.pointing(True), momentum
        self.unplaced = encoding.periodic and isinstance(encoding, Reduced)

    @classmethod
    def normalised(cls, encoding: Encoding, mps: Mps, total: float = 1.0) -> MpsForm:
        """The chain whose weights sum to `total`."""
        mps, vector, log_sum = mps.pointing(True), np.ones((1, 1), mps.dtype), 0.0
        for tensor in mps.tensors:
            vector = marginals.push(vector, tensor)
            norm = np.abs(vector).max()
            if not 0 < norm < math.inf:
                raise FloatingPointError("the weights of the configurations do not sum to a finite, non-zero number")
            vector, log_sum = vector / norm, log_sum + math.log(norm)
        starts = encoding.model.n_sites if encoding.periodic and isinstance(encoding, Reduced) else 1
        return cls(encoding, replace(mps.combined(vector.conj()), log_scale=math.log(total / starts) - log_sum))

    def as_mps(self) -> MpsForm:
        return self

    def bond_dimension(self) -> int:
        return self.mps.bond_dimension()

    def stored(self) -> dict[str, Any]:
        return {"encoding": self.encoding.name, "momentum": self.momentum, **self.mps.stored()}

    @classmethod
    def restored(cls, model: Model, stored: dict[str, Any]) -> Self:
        encoding = ENCODINGS[stored["encoding"]](model)
        return cls(encoding, Mps.restored(encoding.space, stored), int(stored["momentum"]))

    @cached_property
    def balanced(self) -> list[Tensor]:
        """The tensors with the scale spread over them, so that no partial sum overflows."""
        vector, left, tensors = np.ones((1, 1), self.mps.dtype), self.mps.log_scale, []
        for site, (layout, data) in enumerate(self.mps.tensors):
            vector = marginals.push(vector, Tensor(layout, data))
            norm = max(np.abs(vector).max(), 1e-6 * np.abs(data).max())
            factor = math.exp(left) if site == self.encoding.length - 1 else 1 / norm
            vector, left = vector * factor, left + math.log(norm)
            tensors.append(Tensor(layout, data * factor))
        return tensors

    @cached_property
    def _sites(self) -> list[_Site]:
        encoding, ones = self.encoding, np.ones(1, self.mps.dtype)
        befores, afters, sites = [ones], [ones], []
        for tensor, opposite in zip(self.balanced[:-1], self.balanced[:0:-1], strict=True):
            befores.append(marginals.push(befores[-1][None], tensor)[0])
            afters.append(marginals.pull(opposite, afters[-1]))
        for site, tensor in enumerate(self.balanced):
            edges = tensor.layout.edges
            letters, kinds = edges[:, LETTER], encoding.kinds[edges[:, LETTER]]
            starting, ending = (np.where(flags[letters], kinds, -1) for flags in (encoding.heads, encoding.tails))
            positions = encoding.positions(site, tensor.layout.near[0, edges[:, NEAR]], letters)
            sites.append(_Site(tensor, befores[site], afters[-1 - site], letters, starting, ending, positions))
        return sites

    def _zeros(self, *shape: int) -> np.ndarray:
        """An array whose last axis is a position. It has a spare one, for dead ends and the end of a segment."""
        return np.zeros((*shape, self.model.n_sites + 1), self.mps.dtype)

    def wave(self) -> np.ndarray:
        turns = self.momentum * np.arange(self.model.n_sites) / self.model.n_sites
        return np.exp(2j * np.pi * turns) if self.momentum else np.ones(len(turns))

    def _over_starts(self, profile: np.ndarray) -> np.ndarray:
        profile = profile[..., : n_positions(self.model)]
        return (profile @ self.wave().conj())[..., None] * self.wave() if self.unplaced else profile

    @cached_property
    def _edge_sums(self) -> list[np.ndarray]:
        return [marginals.edge_sums(site.before[None], site.tensor, site.after)[0] for site in self._sites]

    @cached_property
    def _heads(self) -> np.ndarray:
        """(kind, position): the weight of the words in which such a token starts there."""
        result = self._zeros(self.model.n_classes + 2)  # kind -1, inside a molecule, falls in the last row
        starting = np.concatenate([site.starting for site in self._sites])
        positions = np.concatenate([site.positions for site in self._sites])
        np.add.at(result, (starting, positions), np.concatenate(self._edge_sums))
        return result[:-1]

    def total(self) -> Any:
        """The sum over all words."""
        return self._edge_sums[0].sum()

    def looks_positive(self) -> bool:
        """Whether the weights are positive, as far as single sites show and but for what a truncation leaves."""
        return self.mps.dtype is float and all(np.abs(sums).sum() < 1.01 * self.total() for sums in self._edge_sums)

    def letter_chances(self) -> np.ndarray:
        """(site of the word, letter), as shares of the total weight."""
        result = np.zeros((self.encoding.length, self.encoding.space.n_letters))
        for row, site, sums in zip(result, self._sites, self._edge_sums, strict=True):
            np.add.at(row, site.letters, sums)
        return result / result.sum(axis=1, keepdims=True)

    def density(self) -> np.ndarray:
        return self._over_starts(self._heads[1:].copy())

    def _joints(self, sites: list[_Site]) -> np.ndarray:
        """(a, b, x): a token of kind a ends just before one of kind b starts at x."""
        n_kinds = self.model.n_classes + 1
        result = self._zeros(n_kinds, n_kinds + 1)
        for site, following in zip(sites, sites[1:], strict=False):  # noqa: RUF007
            rows = marginals.push_apart(site.before, site.tensor, site.ending, n_kinds)
            sums = marginals.edge_sums(rows, following.tensor, following.after)
            np.add.at(result, (np.arange(n_kinds)[:, None], following.starting, following.positions), sums)
        if self.encoding.periodic and len(sites) > 1:
            first, last = sites[0], sites[-1]
            rows = marginals.push_apart(first.before, first.tensor, np.arange(len(first.letters)), len(first.letters))
            for site in sites[1:-1]:
                rows = marginals.push(rows, site.tensor)
            sums = marginals.edge_sums(rows, last.tensor, last.after) * (last.ending >= 0)
            np.add.at(result, (last.ending[None, :], first.starting[:, None], first.positions[:, None]), sums)
        return result

    def move_chances(self) -> np.ndarray:
        model, sites = self.model, self._sites
        joints, result = self._joints(sites), self._zeros(len(moves(model)))
        for row, move in zip(result, moves(model), strict=True):
            size = kind_sizes(model)[move.before[0]]
            if move.role != "swap":
                assert isinstance(self.encoding, Lattice)
                for x in np.flatnonzero(move.rates).tolist():
                    row[x] = sum(self._chance(each.marker) for each in self.encoding.placed(move, x))
            elif self.encoding.periodic:
                row[:-1] = np.roll(joints[move.before][:-1], -size)
            else:
                row[: max(len(row) - size, 0)] = joints[move.before][size:]
                if isinstance(model, OpenChain):  # past the right end there are only holes
                    overhanging = slice(max(model.n_sites - size, 0), None)
                    row[overhanging] = self._heads[move.before[0], overhanging]
        return self._over_starts(result)

    def _chance(self, pattern: Pattern) -> Any:
        """The weight of the words that hold these (site, letter) pairs."""
        marks = {x: np.where(np.arange(self.encoding.space.n_letters) == letter, 0, -1) for x, letter in pattern}
        return self.marginal(marks, 1)[0]

    def marginal(self, values: Mapping[int, np.ndarray], n_values: int) -> np.ndarray:
        """The weight of each combination of values at some sites of the word, flat, with the last site fastest.

        `values[site][letter]` is below `n_values`, or -1 for a letter to be left out.
        """
        rows = self._sites[min(values)].before[None]
        for x in range(min(values), max(values) + 1):
            site = self._sites[x]
            if x in values:
                targets = values[x][site.letters]
                rows = np.concatenate([marginals.push_apart(row, site.tensor, targets, n_values) for row in rows])
            else:
                rows = marginals.push(rows, site.tensor)
        return rows @ site.after

    def correlation(self, a: int, b: int) -> np.ndarray:
        n = n_positions(self.model)
        x = np.arange(n)
        result = self.correlation_among(a, b, x)
        if not self.unplaced:
            return result
        by_distance = self.wave().conj() @ result[x[:, None], (x[:, None] + x) % n]
        return self.wave()[:, None] * by_distance[(x - x[:, None]) % n]

    def correlation_among(self, a: int, b: int, positions: np.ndarray) -> np.ndarray:
        """The rows and columns of `correlation` for these positions. Unplaced words start at position 0."""
        sites, index = self._sites, np.full(self.model.n_sites + 1, -1)
        index[positions] = np.arange(len(positions))
        result = self._ordered(sites, a, b, index)
        result = result + (result if a == b else self._ordered(sites, b, a, index)).T
        return result + np.diag(self._heads[a, positions]) if a == b else result

    def _ordered(self, sites: list[_Site], a: int, b: int, index: np.ndarray) -> np.ndarray:
        """(index of x, index of y): a molecule of class a at x, and one of class b at y later in the word."""
        result = np.zeros((index.max() + 1,) * 2, self.mps.dtype)
        rows, tags = np.zeros((0, 1), self.mps.dtype), np.zeros(0, np.int64)  # a row for each x met so far
        row_of = np.full(len(result) + 1, -1)
        for site in sites:
            places = index[site.positions]
            if places.max() < 0:
                rows = marginals.push(rows, site.tensor)
                continue
            chosen = (site.starting == b) & (places >= 0)
            if chosen.any() and len(rows):
                sums = marginals.edge_sums(rows, site.tensor, site.after)[:, chosen]
                ys, which = np.unique(places[chosen], return_inverse=True)
                result[np.ix_(tags, ys)] += sums @ (which[:, None] == np.arange(len(ys)))
            fresh = np.unique(places[(site.starting == a) & (places >= 0) & (row_of[places] < 0)])
            row_of[fresh] = len(tags) + np.arange(len(fresh))
            tags, known = np.append(tags, fresh), marginals.push(rows, site.tensor)
            targets = np.where(site.starting == a, row_of[places], -1)
            rows = marginals.push_apart(site.before, site.tensor, targets, len(tags))
            rows[: len(known)] += known
        return result

    def weights(self, batch: Batch) -> np.ndarray:
        encoding, listed = self.encoding, batch.listed()
        words = np.array([encoding.word(configuration) for configuration in listed], np.int64)
        if isinstance(encoding, Lattice) or not encoding.periodic:
            return self._amplitudes(words)
        # The last token of a word ends where the first begins, at position N or just beyond.
        starts = np.zeros(len(words), np.int64)
        if self.momentum:
            ends = [pairs[-1][0] + self.model.sizes[pairs[-1][1] - 1] if pairs else 0 for pairs in listed]
            starts = np.maximum(np.array(ends) - self.model.n_sites, 0)
        total = 0
        for _ in range(encoding.length):
            total = total + self._amplitudes(words) * self.wave()[starts % self.model.n_sites]
            starts, words = starts + encoding.sizes[encoding.kinds[words[:, 0]]], np.roll(words, -1, axis=1)
        return np.asarray(total)

    def _amplitudes(self, words: np.ndarray) -> np.ndarray:
        rows, at = np.ones((len(words), 1), self.mps.dtype), np.zeros(len(words), np.int64)
        for tensor, letters in zip(self.balanced, words.T, strict=True):
            rows = marginals.follow(rows, at, tensor, letters.copy())
            if not (at >= 0).any():
                break
        return rows[:, 0]

    def sample(self, n: int, rng: np.random.Generator) -> Batch:
        rows, at = np.ones((n, 1)), np.zeros(n, np.int64)
        words = np.empty((n, self.encoding.length), np.int64)
        for i, site in enumerate(self._sites):
            words[:, i] = letters = marginals.draw(rows, at, site.tensor, site.after, rng.random(n))
            rows = marginals.follow(rows, at, site.tensor, letters)
            rows /= np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
        if not self.unplaced:
            return Batch.of([self.encoding.configuration(word) for word in words.tolist()])
        starts = rng.integers(self.model.n_sites, size=n).tolist()
        return Batch.of([from_tokens(self.model, *pair) for pair in zip(starts, words.tolist(), strict=True)])
