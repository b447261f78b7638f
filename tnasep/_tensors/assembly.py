"""Matrix products built from lists: of words, of the arcs of an automaton, or of other matrix products."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from . import blocks
from .automaton import Automaton
from .blocks import Tensor
from .mps import Mps

Arc = tuple[Hashable, int, Hashable, np.ndarray]
"""(state before, letter, state after, matrix). All states before the first site are one, as are all after the last."""
Arcs = list[Arc]


def from_arcs(space: Automaton, sites: Sequence[Arcs], dtype: type) -> Mps:
    """The vector that gives a word the sum, over the paths that spell it, of the product of their matrices."""
    known: dict[Hashable, dict[int, int]] = {arc[0]: {0: 0} for arc in sites[0]}  # state -> label -> offset
    near, tensors = blocks.end_bond(0), []
    for site, arcs in enumerate(sites):
        live = [(label, offset, arc) for arc in arcs for label, offset in known.get(arc[0], {}).items()]
        labels, letters = (np.array(part, np.int64) for part in ([x[0] for x in live], [x[2][1] for x in live]))
        reached: dict[Hashable, dict[int, int]] = defaultdict(dict)
        sizes: dict[int, int] = defaultdict(int)
        following = space.following(site, labels, letters).tolist()
        for label, (_, _, (_, _, state, matrix)) in zip(following, live, strict=True):
            if label >= 0 and label not in reached[state]:
                start = reached[state][label] = sizes[label] * (site < space.length - 1)
                sizes[label] = start + matrix.shape[1]
        if not sizes:
            raise FloatingPointError("the vector vanished")
        layout = blocks.layout_of(space.rule(site, True), near, np.array(sorted(sizes.items()), np.int64).T.copy())
        tensor = Tensor(layout, np.zeros((1, layout.starts[-1]), dtype))
        edges = {(int(near[0, i]), letter): e for e, (i, letter, _, _) in enumerate(layout.edges.tolist())}
        for after, (label, row, (_, letter, state, matrix)) in zip(following, live, strict=True):
            if after >= 0:
                column, (m, n) = reached[state][after], matrix.shape
                blocks.block(tensor, edges[label, letter])[row : row + m, column : column + n] += matrix
        known, near = reached, layout.far
        tensors.append(tensor)
    return Mps(space, tensors)


def rotated(sites: list[Arcs], cut: int) -> list[Arcs]:
    """The automaton of the words with their first `cut` letters moved to the end.

    The index of the bond at the cut is carried through every site, so bonds grow by its size.
    """
    if not cut:
        return sites
    result: list[Arcs] = [[] for _ in sites]
    for state, size in {arc[2]: arc[3].shape[1] for arc in sites[cut - 1]}.items():
        unit = np.eye(size)
        for site, arcs in enumerate(sites[cut:] + sites[:cut]):
            for before, letter, after, matrix in arcs:
                if (site == 0 and before != state) or (site == len(sites) - 1 and after != state):
                    continue
                matrix = np.kron(unit, matrix)
                matrix = unit.reshape(1, -1) @ matrix if site == 0 else matrix
                matrix = matrix @ unit.reshape(-1, 1) if site == len(sites) - 1 else matrix
                joint = len(sites) - cut  # where the old end meets the old start
                keys = (state, None if site == joint else before), (state, None if site + 1 == joint else after)
                result[site].append((keys[0], letter, keys[1], matrix))
    return result


def from_words(space: Automaton, words: np.ndarray, values: np.ndarray) -> Mps:
    """The vector with these values on these words. Its bonds list the beginnings, then the ends, that occur."""
    n, length = words.shape
    middle = length // 2
    labels, groups = np.zeros((length + 1, n), np.int64), np.zeros((length + 1, n), np.int64)
    for site in range(length):
        labels[site + 1] = space.following(site, labels[site], words[:, site])
    for site in range(middle):
        groups[site + 1] = np.unique(groups[site] * space.n_letters + words[:, site], return_inverse=True)[1]
    for site in range(length - 1, middle, -1):
        groups[site] = np.unique(groups[site + 1] * space.n_letters + words[:, site], return_inverse=True)[1]
    bonds, owners, indices = [], [], []
    for label, group in zip(labels, groups, strict=True):
        present, owner = np.unique(label, return_inverse=True)
        states, state = np.unique(owner * n + group, return_inverse=True)
        sizes = np.bincount(states // n)
        bonds.append(np.array([present, sizes]))
        owners.append(owner)
        indices.append(state - (np.cumsum(sizes) - sizes)[owner])
    tensors = []
    for site in range(length):
        layout = blocks.layout_of(space.rule(site, True), bonds[site], bonds[site + 1])
        keys = layout.edges[:, blocks.NEAR] * space.n_letters + layout.edges[:, blocks.LETTER]
        order = np.argsort(keys)
        edge = order[np.searchsorted(keys[order], owners[site] * space.n_letters + words[:, site])]
        at = (
            layout.edges[edge, blocks.OFFSET] + indices[site] * bonds[site + 1][1, owners[site + 1]] + indices[site + 1]
        )
        data = np.zeros((1, layout.starts[-1]), complex if np.iscomplexobj(values) else float)
        if site == middle:
            np.add.at(data[0], at, values)
        else:
            data[0, at] = 1
        tensors.append(Tensor(layout, data))
    return Mps(space, tensors)


def added(terms: Sequence[tuple[complex, Mps]]) -> Mps:
    """The sum of multiples of vectors. Its bonds are the sums of theirs."""
    space = terms[0][1].space
    sites: list[Arcs] = [[] for _ in range(space.length)]
    for number, (factor, mps) in enumerate(terms):
        for site, tensor, _ in mps.pointing(True).steps():
            if site == 0:
                tensor = Tensor(tensor.layout, tensor.data * factor * np.exp(mps.log_scale))
            for edge, (near, letter, far, _) in enumerate(tensor.layout.edges.tolist()):
                sites[site].append(((number, near), letter, (number, far), blocks.block(tensor, edge)))
    return from_arcs(space, sites, terms[0][1].dtype)


def entrywise(one: Mps, other: Mps) -> Mps:
    """The product of two single vectors word by word, up to a factor. Its bonds are the products of theirs."""
    sites: list[Arcs] = []
    for pair in zip(one.pointing(True).tensors, other.pointing(True).tensors, strict=True):
        ours, theirs = (
            {
                (tensor.layout.near[0, near], letter, tensor.layout.far[0, far]): blocks.block(tensor, edge)
                for edge, (near, letter, far, _) in enumerate(tensor.layout.edges.tolist())
            }
            for tensor in pair
        )
        sites.append([(*key, np.kron(block, theirs[key])) for key, block in ours.items() if key in theirs])
    return from_arcs(one.space, sites, one.dtype)


def stacked(vectors: Sequence[Mps]) -> Mps:
    """Single vectors as those of one matrix product, each with norm 1."""
    units = [replace(vector.orthonormalised(), log_scale=0.0).pointing(True) for vector in vectors]
    return added([(1.0, unit.combined(row[None])) for unit, row in zip(units, np.eye(len(units)), strict=True)])


def real_span(vectors: Mps) -> Mps:
    """Orthonormal real vectors that span the real and the imaginary parts of these complex ones."""
    count, sites = vectors.n_vectors, list[Arcs]()
    for site, tensor, _ in stacked([vectors.combined(column[:, None]) for column in np.eye(count)]).steps():
        sites.append([])
        for edge, (near, letter, far, _) in enumerate(tensor.layout.edges.tolist()):
            matrix = blocks.block(tensor, edge)
            rows = [[matrix.real, matrix.imag], [-matrix.imag, matrix.real]]
            sites[-1].append((near, letter, far, np.block(rows[: 2 if site else 1])))
    return from_arcs(vectors.space, sites, float).orthonormal_vectors(0.0)
