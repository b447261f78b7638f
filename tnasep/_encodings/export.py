"""Operators and vectors as quimb objects, on sites with the states "no molecule starts here", 1, ..., M."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._model.geometry import Model, Segment
from .._model.moves import moves
from .._tensors import blocks, marginals, operator
from .._tensors.operator import ANY, DONE, READY, Entries
from . import generators
from .conversions import recoded
from .distribution import Distribution
from .words import Lattice

_Cover = tuple[int, int]
"""The monomer that must come next, or 0, and the same for site 0: what hangs over the seam."""
_Node = tuple[int, _Cover, _Cover]
_Arcs = list[tuple[_Node, _Node, int, int, float]]


def lattice_mps(distribution: Distribution) -> Any:
    import quimb.tensor as qtn

    lattice = Lattice(distribution.model)
    states, arrays = lattice.kinds * lattice.heads, []
    for tensor in recoded(distribution.chain(), lattice).balanced:
        near, far = marginals.places(tensor.layout.near), marginals.places(tensor.layout.far)
        array = np.zeros((near[-1], far[-1], len(lattice.sizes)), tensor.data.dtype)
        for edge, (i, letter, j, _) in enumerate(tensor.layout.edges):
            array[near[i] : near[i + 1], far[j] : far[j + 1], states[letter]] += blocks.block(tensor, edge)
        arrays.append(array)
    return qtn.MatrixProductState(_open_ended(arrays), shape="lrp")


def generator_mpo(model: Model) -> Any:
    lattice = Lattice(model)
    lattice.moves = list(moves(model))  # for all counts
    return _mpo(lattice, operator.sum_entries(lattice.length, generators.terms(lattice)))


def projector_mpo(model: Model) -> Any:
    lattice = Lattice(model)
    return _mpo(lattice, [{(DONE if site else READY, DONE, ANY, ANY): 1} for site in range(lattice.length)])


def _open_ended(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Without the bonds of size 1 at the two ends."""
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    return arrays


def _mpo(lattice: Lattice, sites: list[Entries]) -> Any:
    """P (operator) P, where P is the automaton of covered sites, run on the output and on the input."""
    import quimb.tensor as qtn

    layers = list(_reachable(lattice, sites))
    # From the right, nodes with the same future merge, and those with none drop out.
    index: dict[_Node, int] = {after: 0 for _, after, *_ in layers[-1] if after[0] == DONE}
    width, d, arrays = 1, len(lattice.sizes), []
    for arcs in reversed(layers):
        futures: dict[_Node, dict[tuple[int, int, int], float]] = defaultdict(lambda: defaultdict(float))
        for before, after, out, source, value in arcs:
            if after in index:
                futures[before][index[after], out, source] += value
        merged: dict[frozenset[Any], int] = {}
        index = {node: merged.setdefault(frozenset(future.items()), len(merged)) for node, future in futures.items()}
        array = np.zeros((max(len(merged), 1), width, d, d))
        for future, row in merged.items():
            for place, value in future:
                array[row, *place] = value
        arrays.append(array)
        width = len(array)
    return qtn.MatrixProductOperator(_open_ended(arrays[::-1]), shape="lrud")


def _reachable(lattice: Lattice, sites: list[Entries]) -> Iterator[_Arcs]:
    needs, leaves = lattice.space.needs.tolist(), lattice.space.leaves.tolist()
    states, last = (lattice.kinds * lattice.heads).tolist(), lattice.length - 1

    def step(site: int, cover: _Cover, letter: int) -> _Cover | None:
        if site == 0 and lattice.periodic:
            cover = (needs[letter], needs[letter])
        if needs[letter] != cover[0]:
            return None
        if site < last:
            return (leaves[letter], cover[1])
        closed = lattice.periodic or isinstance(lattice.model, Segment)
        return None if closed and leaves[letter] != cover[1] else (0, 0)

    nodes: dict[_Node, None] = {(READY, (0, 0), (0, 0)): None}
    for site, entries in enumerate(sites):
        by_channel = defaultdict(list)
        for (left, right, out, source), value in entries.items():
            pairs = [(letter, letter) for letter in range(len(needs))] if source == ANY else [(out, source)]
            by_channel[left] += [(right, *pair, complex(value).real) for pair in pairs]
        arcs: _Arcs = []
        for node in nodes:
            for right, out, source, value in by_channel[node[0]]:
                above, below = step(site, node[1], out), step(site, node[2], source)
                if above and below:
                    arcs.append((node, (right, above, below), states[out], states[source], value))
        nodes = dict.fromkeys(arc[1] for arc in arcs)
        yield arcs
