"""The least entry on the diagonal of a local operator, by Viterbi's algorithm."""

from __future__ import annotations

import numpy as np

from .automaton import Automaton
from .operator import ANY, DONE, READY, Operator


def least_diagonal(operator: Operator, space: Automaton) -> tuple[float, np.ndarray]:
    """The entry, and the letters of its word. The operator is real.

    Two beginnings with the same label and the same terms under way have the same future, so only the lesser goes on.
    """
    width = 1 + max(int(indices[:, :2].max()) for indices, _ in operator.entries)
    labels, channels, ways = np.zeros(1, np.int64), np.eye(width)[[READY]], []
    for site in range(space.length):
        following = space.following(site, labels[:, None], np.arange(space.n_letters))
        parents, letters = np.nonzero(following >= 0)
        labels = following[parents, letters]
        channels = (channels @ _diagonal_matrices(operator, site, width))[letters, parents]
        futures = np.column_stack([labels, np.delete(channels, DONE, axis=1)])
        order = np.lexsort([channels[:, DONE], *futures.T])
        kept = order[np.append(True, (futures[order[1:]] != futures[order[:-1]]).any(axis=1))]
        labels, channels = labels[kept], channels[kept]
        ways.append((parents[kept], letters[kept]))
    state = int(np.argmin(np.where(labels == space.last_label, channels[:, DONE], np.inf)))
    least, word = float(channels[state, DONE]), []
    for parents, letters in reversed(ways):
        word.append(letters[state])
        state = parents[state]
    return least, np.array(word[::-1])


def _diagonal_matrices(operator: Operator, site: int, width: int) -> np.ndarray:
    """(letter, left channel, right channel)"""
    matrices, (indices, values) = np.zeros((operator.n_letters, width, width)), operator.entries[site]
    for (left, right, out, source), value in zip(indices, values, strict=True):
        if out == source:
            matrices[slice(None) if out == ANY else out, left, right] += value
    return matrices
