"""A search of all configurations of short lattices with a model's moves, for closed classes that no count explains."""

from __future__ import annotations

import numpy as np

from .conservation import Law, laws, present_kinds
from .extra_moves import Move, span
from .geometry import Model, OpenChain, Ring, kind_sizes, model_arguments
from .moves import moves

_MOST_CONFIGURATIONS = 7000
"""Of one copy with all its counts. This allows 12 sites for one class and 8 for two, in some tens of milliseconds."""
_LONGEST = 150
"""Sites of one copy: room for three rods of 40."""
_LEAST_COPIES = 3
_COVERED = 255  # in a picture, a site that is neither a hole nor the position of a molecule


def longest_searchable(model: Model) -> int:
    """The most sites on which all configurations can be listed quickly."""
    sizes, ways = [kind_sizes(model)[kind] for kind in {0, *present_kinds(model)}], [1]
    while ways[-1] <= _MOST_CONFIGURATIONS and len(ways) <= _LONGEST + 1:
        ways.append(sum(ways[-size] for size in sizes if size <= len(ways)))
    return len(ways) - 2


def copies_have_one_class(model: Model) -> bool:
    """Whether short copies each have one closed class, at every density that a stretch of the model can have.

    A jump of d sites can split a lattice by its length modulo d, so some copy shares each such remainder.
    """
    kinds = {0, *present_kinds(model)}
    free = [move for move in moves(model) if move.role != "reservoir" and move.everywhere and kinds >= {*move.before}]
    if not free:
        return False
    widest = max(span(move.before, kind_sizes(model)) for move in free)
    rules = {"right": 0, "left": 0, "overtake_right": 0, "overtake_left": 0}
    rules |= {} if isinstance(model, OpenChain) else {"counts": (0,) * model.n_classes}  # type: ignore[dict-item]
    arguments = model_arguments(model) | rules | {"moves": [Move(move.before, move.after, 1.0) for move in free]}
    periods, searched = set(range(2, widest)), 0
    for n_sites in range(longest_searchable(model), widest, -1):
        shared = {period for period in periods if (model.n_sites - n_sites) % period == 0}
        if shared or searched < _LEAST_COPIES:
            counts = closed_classes(type(model)(**arguments | {"n_sites": n_sites}), model)
            alike = [count for totals, count in counts.items() if _within(totals, laws(model))]
            if max(alike, default=1) > 1:
                return False
            if alike:
                periods, searched = periods - shared, searched + 1
    return searched >= _LEAST_COPIES and not periods


def _within(totals: tuple[int, ...], limits: tuple[Law, ...]) -> bool:
    return all(min(law.total, 1) <= total <= law.total for total, law in zip(totals, limits, strict=True))


def closed_classes(copy: Model, model: Model) -> dict[tuple[int, ...], int]:
    """The number of closed classes of `copy` for each set of values of the sums that `model` conserves."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    pictures = _pictures(copy, sorted({0, *present_kinds(model)}))
    source, target = _edges(copy, pictures)
    graph = coo_array((np.ones(len(source)), (source, target)), (len(pictures),) * 2)
    labels = connected_components(graph, connection="strong")[1]
    members = np.unique(labels, return_index=True)[1]
    closed = np.delete(members, labels[source[labels[source] != labels[target]]])
    counts = (pictures[closed, :, None] == np.arange(model.n_classes + 1)).sum(axis=1)
    totals = [tuple(law.of(row) for law in laws(model)) for row in counts.tolist()]
    return {each: totals.count(each) for each in set(totals)}


def _picture(model: Model, tokens: tuple[int, ...]) -> np.ndarray:
    sizes = kind_sizes(model)
    return np.array([site for kind in tokens for site in [kind] + [_COVERED] * (sizes[kind] - 1)], np.uint8)


def _pictures(model: Model, kinds: list[int]) -> np.ndarray:
    """(configuration, site), with any numbers of these kinds."""
    n, tokens = model.n_sites, [_picture(model, (kind,)) for kind in kinds]
    rows = [np.zeros((1, 0), np.uint8)]  # by length

    def ending_in(token: np.ndarray, length: int) -> np.ndarray:
        return np.hstack([rows[length - len(token)], np.tile(token, (len(rows[length - len(token)]), 1))])

    for length in range(1, n + 1):
        rows.append(np.vstack([ending_in(token, length) for token in tokens if len(token) <= length]))
    hanging = []
    for token in tokens:
        if isinstance(model, OpenChain):
            hanging += [ending_in(token[:inside], n) for inside in range(1, min(len(token), n + 1))]
        elif isinstance(model, Ring) and len(token) <= n:
            hanging += [np.roll(ending_in(token, n), over, axis=1) for over in range(1, len(token))]
    return np.vstack([rows[n], *hanging])


def _edges(model: Model, pictures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(source, target) of every move. A picture is known by a sum of random 64-bit numbers, one for each site."""
    n = model.n_sites
    marks = np.random.default_rng(0).integers(2**64, size=(n, _COVERED + 1), dtype=np.uint64)
    keys = marks[np.arange(n), pictures].sum(axis=1)
    order, sources, targets = np.argsort(keys), [np.zeros(0, int)], [keys[:0]]
    for move in moves(model):
        before, after = _picture(model, move.before), _picture(model, move.after)
        for x in np.flatnonzero(move.rates) if len(before) <= n or isinstance(model, OpenChain) else ():
            sites = np.arange(x, x + len(before))
            sites = sites % n if isinstance(model, Ring) else sites[sites < n]
            old, new = before[: len(sites)], after[: len(sites)]
            rows = np.flatnonzero(pictures[:, x] == old[0])
            sources.append(rows[(pictures[np.ix_(rows, sites)] == old).all(axis=1)])
            targets.append(keys[sources[-1]] + (marks[sites, new] - marks[sites, old]).sum())
    found = order[np.searchsorted(keys, np.concatenate(targets), sorter=order) % len(keys)]
    known = keys[found] == np.concatenate(targets)  # the others have a kind that the model's own counts rule out
    return np.concatenate(sources)[known], found[known]
