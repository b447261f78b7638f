"""Sparse matrix product operators on words.

Each site has a list of entries (left channel, right channel, output letter, input letter) with values.
The letter ANY stands for the identity. Every path starts in channel READY. It ends in DONE, or in a
later channel if the operator has several outputs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

ANY = -1
READY, DONE = 0, 1

Factor = tuple[int, int, int]
"""(site, output letter, input letter)"""
Term = tuple[complex, tuple[Factor, ...]]
"""A value times a product of factors on different sites."""
Entries = dict[tuple[int, int, int, int], complex]


class Slice(NamedTuple):
    """The entries of one site, sorted for a sweep in one direction."""

    keys: np.ndarray  # near channel * (letters + 1) + input letter + 1
    targets: np.ndarray  # (entry, 2): far channel, output letter
    values: np.ndarray


class Operator:
    """`local` says that READY is the identity to the left of a bond, and DONE to the right."""

    def __init__(
        self, entries: Sequence[tuple[np.ndarray, np.ndarray]], n_letters: int, dtype: type, local: bool = False
    ) -> None:
        self.entries, self.n_letters, self.dtype, self.local = list(entries), n_letters, dtype, local
        self._slices: dict[tuple[int, bool], Slice] = {}

    @classmethod
    def of(cls, sites: Iterable[Entries], n_letters: int, dtype: type, local: bool = False) -> Operator:
        made: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # sites that are one object share their arrays
        listed = list(sites)
        for site in listed:
            if id(site) not in made:
                values = np.array(list(site.values()), complex)
                indices = np.array(list(site), np.int64).reshape(-1, 4)
                made[id(site)] = indices, (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)
        return cls([made[id(site)] for site in listed], n_letters, dtype, local)

    def slice(self, site: int, forward: bool) -> Slice:
        key = (id(self.entries[site]), forward)
        if key not in self._slices:
            indices, values = self.entries[site]
            near, far = (0, 1) if forward else (1, 0)
            keys = indices[:, near] * (self.n_letters + 1) + indices[:, 3] + 1
            order = np.argsort(keys, kind="stable")
            self._slices[key] = Slice(keys[order], np.ascontiguousarray(indices[order][:, [far, 2]]), values[order])
        return self._slices[key]

    def as_type(self, dtype: type) -> Operator:
        entries = [(indices, values.astype(dtype)) for indices, values in self.entries]
        return Operator(entries, self.n_letters, dtype, self.local)

    def scaled(self, factor: complex) -> Operator:
        """This operator of one output times a number, which goes to the entries that end a term."""
        entries = [
            (indices, np.where((indices[:, 0] != DONE) & (indices[:, 1] == DONE), factor * values, values))
            for indices, values in self.entries
        ]
        return Operator(entries, self.n_letters, self.dtype, self.local)

    def adjoint(self) -> Operator:
        entries = [(indices[:, [0, 1, 3, 2]], values.conj()) for indices, values in self.entries]
        return Operator(entries, self.n_letters, self.dtype, self.local)

    def with_identity(self) -> Operator:
        """This local operator with the identity as a second output, in the channel in which a sweep starts."""
        entries = list(self.entries)
        for site, channel in ((0, DONE), (-1, READY)):
            indices, values = entries[site]
            entries[site] = np.vstack([indices, [channel, channel, ANY, ANY]]), np.append(values, 1)
        return Operator(entries, self.n_letters, self.dtype)

    def similar(self, gauge: np.ndarray) -> Operator:
        """G^-1 (this) G, where G multiplies a word by `gauge[site, letter]` for each of its letters."""
        result = Operator(self.entries, self.n_letters, self.dtype, self.local)
        for site, factors in enumerate(gauge):
            result.transform(site, factors)
        return result

    def transform(self, site: int, factors: np.ndarray) -> None:
        """`similar` on one site, in place."""
        for forward in (True, False):
            self._slices.pop((id(self.entries[site]), forward), None)
        indices, values = self.entries[site]
        self.entries[site] = indices, values * factors[indices[:, 3]] / factors[indices[:, 2]]

    def plus(self, other: Operator, weight: complex) -> Operator:
        """This local operator plus `weight` times another, whose READY and DONE occur only at its ends."""
        shift = 2 + max(int(indices[:, :2].max()) for indices, _ in self.entries)
        entries = []
        for site, (own, theirs) in enumerate(zip(self.entries, other.entries, strict=True)):
            indices = theirs[0] + shift * np.array([site > 0, site < len(self.entries) - 1, 0, 0])
            entries.append((np.vstack([own[0], indices]), np.append(own[1], theirs[1] * (1 if site else weight))))
        return Operator(entries, self.n_letters, self.dtype, self.local)


def sum_entries(length: int, terms: Iterable[Term]) -> list[Entries]:
    """The entries of a sum of terms. Terms that begin alike share a channel, so bonds do not grow with length."""
    sites: list[Entries] = [defaultdict(complex) for _ in range(length)]
    channels: list[dict[tuple[int, int, int], int]] = [{} for _ in range(length)]
    for site in range(length - 1):
        sites[site][READY, READY, ANY, ANY] = 1
        sites[site + 1][DONE, DONE, ANY, ANY] = 1
    for value, factors in terms:
        letters = {site: (out, source) for site, out, source in factors} or {0: (ANY, ANY)}
        channel, last = READY, max(letters)
        for site in range(min(letters), last):
            out, source = letters.get(site, (ANY, ANY))
            following = channels[site].setdefault((channel, out, source), len(channels[site]) + 2)
            sites[site][channel, following, out, source] = 1
            channel = following
        sites[last][channel, DONE, *letters[last]] += value
    return sites


def sum_of(length: int, n_letters: int, terms: Iterable[Term], dtype: type) -> Operator:
    return Operator.of(sum_entries(length, terms), n_letters, dtype, local=True)


def identity(length: int, n_letters: int, dtype: type) -> Operator:
    rest: Entries = {(DONE, DONE, ANY, ANY): 1}
    return Operator.of([{(READY, DONE, ANY, ANY): 1}, *[rest] * (length - 1)], n_letters, dtype)


def rotation(length: int, follows: np.ndarray, dtype: type) -> Operator:
    """R with (R f)(w) = f(w_2 ... w_L w_1). `follows[a, b]` says whether letter b can come after a."""
    n = len(follows)
    if length == 1:
        return identity(length, n, dtype)
    pairs = np.argwhere(follows).tolist()

    def channel(wrapped: int, passed: int) -> int:
        return 2 + wrapped * n + passed

    start: Entries = {(READY, channel(a, b), a, b): 1 for a, b in pairs}
    middle: Entries = {(channel(w, a), channel(w, b), a, b): 1 for w in range(n) for a, b in pairs}
    end: Entries = {(channel(w, a), DONE, a, w): 1 for a, w in pairs}
    return Operator.of([start, *[middle] * (length - 2), end], n, dtype)


def diagonal(outputs: Sequence[np.ndarray], dtype: type) -> Operator:
    """One diagonal operator for each output, each given as matrices (site, letter, left, right).

    The weight of a word is the entry (first, last) of the product of its letters' matrices.
    """
    length, n_letters = outputs[0].shape[:2]
    entries = []
    for site in range(length):
        indices, values, base = [], [], 2
        for number, matrices in enumerate(outputs):
            width = matrices.shape[2]
            part = matrices[site, :, : 1 if site == 0 else width, width - 1 if site == length - 1 else 0 :]
            letter, left, right = np.nonzero(part)
            values.append(part[letter, left, right])
            left = left + (base if site else READY)
            right = right + (base if site < length - 1 else DONE + number)
            indices.append(np.column_stack([left, right, letter, letter]))
            base += width
        entries.append((np.vstack(indices).astype(np.int64), np.concatenate(values).astype(dtype)))
    return Operator(entries, n_letters, dtype)


def one_body(weights: np.ndarray) -> np.ndarray:
    """For `diagonal`: the sum over sites of `weights[site, letter]`."""
    matrices = np.zeros((*weights.shape, 2, 2), weights.dtype)
    matrices[..., 0, 0] = matrices[..., 1, 1] = 1
    matrices[..., 0, 1] = weights
    return matrices
