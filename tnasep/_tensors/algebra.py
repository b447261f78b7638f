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
    arcs = minimal([list(_arcs(*pair)) for pair in zip(outer.entries, inner.entries, strict=True)])
    sites: list[Entries] = [defaultdict(complex) for _ in arcs]
    for site, listed in enumerate(arcs):
        for left, right, (out, source), value in listed:
            sites[site][left if site else READY, right if site < len(arcs) - 1 else DONE, out, source] += value
    return Operator.of(sites, outer.n_letters, np.result_type(outer.dtype, inner.dtype).type)


def _arcs(outer: _Site, inner: _Site) -> Iterator[tuple[tuple[int, int], tuple[int, int], tuple[int, int], complex]]:
    """The entries of one site of the product. Its channels are pairs."""
    earlier = list(zip(inner[0].tolist(), inner[1].tolist(), strict=True))
    for (left, right, out, taken), value in zip(outer[0].tolist(), outer[1].tolist(), strict=True):
        for (inner_left, inner_right, given, source), factor in earlier:
            if taken in (ANY, given) or given == ANY:
                letters = given if taken == ANY else out, taken if given == ANY else source
                yield (left, inner_left), (right, inner_right), letters, value * factor
