"""Refusals of matrix products that would not fit into memory. Each works out the bonds before any tensor exists."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np

from .._tensors import blocks
from .._tensors.assembly import Arcs
from .._tensors.automaton import Automaton
from .distribution import check_room

_BYTES_PER_EDGE = 200
"""An edge of a tensor has a place in the layout, in the vector, and in the sums or the truncation that follow."""

_BYTES_PER_ENTRY = 24
"""An entry of a block is held three times while its matrix product is compressed."""

_BYTES_PER_ARC = 1000
"""An arc is some Python tuples and a small array, and is held in each stage of a change of encoding."""

_GROWTH_BETWEEN_CHECKS = 1.05
"""Asking the machine for its free memory takes longer than a site does, so it waits until the need has grown."""

_WITHOUT_REWRITING = "its densities, currents and samples need no such form"


def checked_labels(what: str, space: Automaton, bonds: Iterable[np.ndarray], remedy: str) -> Iterator[np.ndarray]:
    """Pass on the labels of each bond, from the left, for a matrix product with one index for each label.

    The counts to the left of a bond spread out up to the middle and then narrow again. So every bond between this one
    and its mirror image has about as many labels or more, and the first few bonds show whether the whole is too large.
    """
    n_labels, granted, edges_each = 0, 0.0, space.n_letters / space.n_links
    for site, labels in enumerate(bonds):
        n_labels += len(labels)
        ahead = len(labels) * max(space.length - 2 * (site + 1), 0)
        if (n_bytes := _BYTES_PER_EDGE * edges_each * (n_labels + ahead)) > _GROWTH_BETWEEN_CHECKS * granted:
            cause = f"{what} has a bond index for each set of conserved counts. Even with only {len(labels)} of them it"
            check_room(cause, granted := n_bytes, remedy)
        yield labels


def check_all_words(what: str, space: Automaton, remedy: str) -> None:
    """Refuse a matrix product with every label of the space, if it would not fit."""

    def bonds() -> Iterator[np.ndarray]:
        labels = np.zeros(1, np.int64)
        for site in range(space.length):
            labels = np.unique(space.following(site, labels[:, None], np.arange(space.n_letters)[None, :]))
            yield (labels := labels[labels >= 0])

    for _ in checked_labels(what, space, bonds(), remedy):
        pass


def check_words(space: Automaton, words: np.ndarray) -> None:
    """Refuse `assembly.from_words` if it would not fit. Its bonds list the words' beginnings, and then their ends."""
    n, length = words.shape
    labels, parts = np.zeros((2, length + 1, n), np.int64)
    for site in range(length):
        labels[site + 1] = space.following(site, labels[site], words[:, site])
    for site in range(length // 2):
        parts[site + 1] = np.unique(parts[site] * space.n_letters + words[:, site], return_inverse=True)[1]
    for site in range(length - 1, length // 2, -1):
        parts[site] = np.unique(parts[site + 1] * space.n_letters + words[:, site], return_inverse=True)[1]
    bonds = []
    for label, part in zip(labels, parts, strict=True):
        present, owner = np.unique(label, return_inverse=True)
        bonds.append(np.array([present, np.bincount(np.unique(owner * n + part) // n)]))
    _check_bonds(f"a matrix product of {n} configurations,", space, bonds, "take fewer configurations or samples")


def check_n_arcs(n_arcs: int, n_entries: int = 0) -> None:
    """Refuse a list of arcs that would not fit. `n_entries` counts the entries of the matrices that they own."""
    what = f"this state, rewritten site by site in {n_arcs} blocks for its conserved counts,"
    check_room(what, _BYTES_PER_ARC * n_arcs + 8 * n_entries, _WITHOUT_REWRITING)


def check_arcs(space: Automaton, sites: Sequence[Arcs]) -> None:
    """Refuse `assembly.from_arcs` if it would not fit. It joins all states of one label into one dense block."""
    labels_of: dict[Hashable, Iterable[int]] = {arc[0]: [0] for arc in sites[0]}
    bonds = [blocks.end_bond(0)]
    for site, arcs in enumerate(sites[:-1]):
        live = [(label, arc) for arc in arcs for label in labels_of.get(arc[0], ())]
        labels, letters = np.array([(label, arc[1]) for label, arc in live], np.int64).reshape(-1, 2).T
        reached: dict[Hashable, set[int]] = defaultdict(set)
        sizes: Counter[int] = Counter()
        for label, (_, (_, _, state, matrix)) in zip(
            space.following(site, labels, letters).tolist(), live, strict=True
        ):
            if label >= 0 and label not in reached[state]:
                reached[state].add(label)
                sizes[label] += matrix.shape[1]
        labels_of = dict(reached)
        bonds.append(np.array(sorted(sizes.items()), np.int64).reshape(-1, 2).T.copy())
    _check_bonds("this state, rewritten site by site", space, bonds, _WITHOUT_REWRITING)


def _check_bonds(what: str, space: Automaton, bonds: list[np.ndarray], remedy: str) -> None:
    """Each bond has a row of labels and a row of their sizes."""
    n_bytes = 0
    for site in range(len(bonds) - 1):
        layout = blocks.layout_of(space.rule(site, True), bonds[site], bonds[site + 1])
        n_bytes += _BYTES_PER_EDGE * len(layout.edges) + _BYTES_PER_ENTRY * int(layout.starts[-1])
    check_room(f"{what} with a bond of {max(bond[1].sum() for bond in bonds)},", n_bytes, remedy)
