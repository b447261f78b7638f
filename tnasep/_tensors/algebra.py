"""Products of matrix product operators."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from .minimal import minimal
from .operator import ANY, DONE, READY, Entries, Operator

_Site = tuple[np.ndarray, np.ndarray]


def product(outer: Operator, inner: Operator) -> Operator:
    """`inner` and then `outer`, each of one output, with the least bonds."""
    pairs = list(zip(outer.entries, inner.entries, strict=True))
    keys = [tuple(array.tobytes() for site in pair for array in site) for pair in pairs]  # the bulk repeats itself
    distinct = {key: list(_arcs(*pair)) for key, pair in dict(zip(keys, pairs, strict=True)).items()}
    arcs = minimal([distinct[key] for key in keys])
    sites: list[Entries] = []
    for site, listed in enumerate(arcs):
        first, last = site == 0, site == len(arcs) - 1
        if site > 1 and not last and listed is arcs[site - 1]:
            sites.append(sites[-1])
            continue
        sites.append(defaultdict(complex))
        for left, right, (out, source), value in listed:
            sites[-1][READY if first else left, DONE if last else right, out, source] += value
    return Operator.of(sites, outer.n_letters, np.result_type(outer.dtype, inner.dtype).type)


def _arcs(outer: _Site, inner: _Site) -> Iterator[tuple[tuple[int, int], tuple[int, int], tuple[int, int], complex]]:
    """The entries of one site of the product. Its channels are pairs."""
    earlier = list(zip(inner[0].tolist(), inner[1].tolist(), strict=True))
    for (left, right, out, taken), value in zip(outer[0].tolist(), outer[1].tolist(), strict=True):
        for (inner_left, inner_right, given, source), factor in earlier:
            if taken in (ANY, given) or given == ANY:
                letters = given if taken == ANY else out, taken if given == ANY else source
                yield (left, inner_left), (right, inner_right), letters, value * factor
