"""A part of a model as a vector and as an operator on the lattice's words."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from .._model.parts import Part
from .._tensors import assembly
from .._tensors.mps import Mps
from .._tensors.operator import DONE, READY, Entries, Operator
from .words import Encoding


def _arcs(part: Part) -> Iterator[list[tuple[int, int, int]]]:
    """For each site, (node before, letter, node after). The nodes of each bond are numbered from 0."""
    layers, rows = part.diagrams.layers(part.root), part.diagrams.rows
    for near, far in itertools.pairwise(layers):
        numbers = {node: j for j, node in enumerate(far)}
        yield [(i, letter, numbers[child]) for i, node in enumerate(near) for letter, child in rows[node].items()]


def indicator(encoding: Encoding, part: Part) -> Mps:
    """The vector with 1 on the configurations of a part that is not empty, for the lattice encoding."""
    one = np.ones((1, 1))
    return assembly.from_arcs(encoding.space, [[(*arc, one) for arc in arcs] for arcs in _arcs(part)], float)


def projector(encoding: Encoding, part: Part, dtype: type) -> Operator:
    """The diagonal operator with 1 on the configurations of a part that is not empty, for `Operator.plus`.

    H is block triangular in its communicating classes. So adding a multiple of the projector on a union of classes
    moves their levels by as much, and leaves all others as they are.
    """
    sites: list[Entries] = []
    for site, arcs in enumerate(_arcs(part)):
        first, last = site == 0, site == encoding.length - 1
        sites.append({(READY if first else 2 + i, DONE if last else 2 + j, a, a): 1 for i, a, j in arcs})
    return Operator.of(sites, encoding.space.n_letters, dtype)


def outside(encoding: Encoding, part: Part, dtype: type) -> Operator:
    """The `projector` on all other configurations, of which there must be some."""
    return projector(encoding, part.complement(), dtype)
