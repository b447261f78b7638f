"""Operators and vectors as quimb objects, on sites with the states "no molecule starts here", 1, ..., M."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._encodings.words import Lattice
from .._model.geometry import Model, OpenChain, Ring, kind_sizes
from .._model.moves import moves
from .._tensors import blocks, marginals, operator
from .._tensors.operator import ANY, DONE, READY, Entries, Factor, Term
from .conversions import recoded
from .mps_form import MpsForm

_Cover = tuple[int, int]
"""How many more sites the last molecule covers, and how far one may hang over the end or the seam."""
_Node = tuple[int, _Cover, _Cover]
_Arcs = list[tuple[_Node, _Node, int, int, float]]


def lattice_mps(chain: MpsForm) -> Any:
    import quimb.tensor as qtn

    lattice = Lattice(chain.model)
    states, arrays = lattice.kinds * lattice.heads, []
    for tensor in recoded(chain, lattice).balanced:
        near, far = marginals.places(tensor.layout.near), marginals.places(tensor.layout.far)
        array = np.zeros((near[-1], far[-1], len(lattice.sizes)), tensor.data.dtype)
        for edge, (i, letter, j, _) in enumerate(tensor.layout.edges):
            array[near[i] : near[i + 1], far[j] : far[j + 1], states[letter]] += blocks.block(tensor, edge)
        arrays.append(array)
    return qtn.MatrixProductState(_open_ended(arrays), shape="lrp")


def generator_mpo(model: Model) -> Any:
    Lattice(model)  # refuses size 0
    return _mpo(model, operator.sum_entries(model.n_sites, _terms(model)))


def projector_mpo(model: Model) -> Any:
    Lattice(model)
    return _mpo(model, [{(DONE if site else READY, DONE, ANY, ANY): 1} for site in range(model.n_sites)])


def _terms(model: Model) -> Iterator[Term]:
    """H between allowed configurations. The projectors forbid what overlaps, so a term names only a few sites."""
    n, sizes, ring = model.n_sites, kind_sizes(model), isinstance(model, Ring)

    def placed(kinds: tuple[int, ...], x: int) -> dict[int, int]:
        places = itertools.accumulate((sizes[kind] for kind in kinds), initial=x)
        return {place % n: kind for place, kind in zip(places, kinds, strict=False) if ring or place < n}

    def diagonal(states: dict[int, int]) -> tuple[Factor, ...]:
        return tuple((site, state, state) for site, state in states.items())

    for move in moves(model):
        if ring and sum(sizes[kind] for kind in move.before) > n:
            continue
        for x in np.flatnonzero(move.rates).tolist():
            rate, before, after = move.rates[x], placed(move.before, x), placed(move.after, x)
            changed = {site for states in (before, after) for site, state in states.items() if state}
            yield -rate, tuple((site, after.get(site, 0), before.get(site, 0)) for site in changed)
            yield rate, diagonal(before)
            if move.before[0] == 0:
                # State 0 is a hole only if no molecule covers it. One that does cannot reach a molecule beside it.
                for kind, size in enumerate(model.sizes, 1):
                    for back in range(size - 1 if any(move.before) else 1, size):
                        if back and (x - back) % n not in before and (ring or back <= x):
                            yield -rate, diagonal({(x - back) % n: kind, **before})


def _open_ended(arrays: list[np.ndarray]) -> list[np.ndarray]:
    """Without the bonds of size 1 at the two ends."""
    arrays[-1] = arrays[-1][:, 0]
    arrays[0] = arrays[0][0]
    return arrays


def _mpo(model: Model, sites: list[Entries]) -> Any:
    """P (operator) P, where P is the automaton of covered sites, run on the output and on the input."""
    import quimb.tensor as qtn

    layers = list(_reachable(model, sites))
    # From the right, nodes with the same future merge, and those with none drop out.
    index: dict[_Node, int] = {after: 0 for _, after, *_ in layers[-1] if after[0] == DONE}
    width, d, arrays = 1, model.n_classes + 1, []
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


def _reachable(model: Model, sites: list[Entries]) -> Iterator[_Arcs]:
    sizes, last, ring = kind_sizes(model), model.n_sites - 1, isinstance(model, Ring)
    start = (0, max(sizes) - 1 if ring or isinstance(model, OpenChain) else 0)

    def step(site: int, cover: _Cover, state: int) -> _Cover | None:
        covered, room = cover
        if state and covered:
            return None
        covered, room = (sizes[state] - 1, min(room, site) if ring else room) if state else (max(covered - 1, 0), room)
        if site < last:
            return covered, room
        return (0, 0) if covered <= room else None

    nodes: dict[_Node, None] = {(READY, start, start): None}
    for site, entries in enumerate(sites):
        by_channel: dict[int, list[tuple[int, int, int, float]]] = defaultdict(list)
        for (left, right, out, source), value in entries.items():
            pairs = [(state, state) for state in range(len(sizes))] if source == ANY else [(out, source)]
            by_channel[left] += [(right, *pair, complex(value).real) for pair in pairs]
        arcs: _Arcs = []
        for node in nodes:
            for right, out, source, value in by_channel[node[0]]:
                above, below = step(site, node[1], out), step(site, node[2], source)
                if above and below:
                    arcs.append((node, (right, above, below), out, source, value))
        nodes = dict.fromkeys(arc[1] for arc in arcs)
        yield arcs
