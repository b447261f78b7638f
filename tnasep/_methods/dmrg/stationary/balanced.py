"""Orthonormal sweeps for a distribution, in a gauge that they adjust."""

from __future__ import annotations

import numpy as np

from ...._tensors import blocks
from ...._tensors.blocks import Tensor
from ...._tensors.mps import Mps
from ...._tensors.operator import Operator
from ..sweep.orthonormal import OrthonormalBasis, TimeEvolution
from ..sweep.sweeper import Sweeper

_RARE = 1e-6  # letters rarer than this are not balanced
_LARGEST_STEP = 2.0  # of the gauge in one visit, since the chances come from the last sweep
_DEPTH = 16  # Krylov vectors. One vector has no guard, so each visit must damp more than for levels


class BalancedEvolution(TimeEvolution):
    """Evolves P / G for a distribution P, and adjusts the product `gauge` G, and with it `operator`, on the way.

    The 2-norm weighs a word by (P / G)^2. On a long chain that can be ruled by rare words, such as jams, and
    then truncation drops the typical ones. So on arrival at a site, G there is set to make the 2-norm give
    each letter its true chance, once `chances` holds them.
    """

    def __init__(self, operator: Operator, gauge: np.ndarray, state: Mps, scale: float) -> None:
        super().__init__(state, scale, depth=_DEPTH)
        self.operator, self.gauge = operator.similar(gauge), gauge.copy()
        self.chances: np.ndarray | None = None

    def arrive(self, site: int, centre: Tensor) -> Tensor:
        if self.chances is None:
            return centre
        return rebalanced(site, centre, self.chances[site], _RARE, self.gauge, self.operator)


def rebalanced(
    site: int, centre: Tensor, chances: np.ndarray, rare: float, gauge: np.ndarray, operator: Operator
) -> Tensor:
    """The centre in a gauge whose 2-norm gives each letter about its chance. `gauge` and `operator` are changed too."""
    edges = centre.layout.edges
    order = np.argsort(edges[:, blocks.OFFSET])
    squares = np.add.reduceat(centre.data[0] ** 2, edges[order, blocks.OFFSET])
    weights = np.bincount(edges[order, blocks.LETTER], squares / squares.sum(), len(chances))
    factors = np.clip(np.sqrt((weights + rare) / (np.maximum(chances, 0) + rare)), 1 / _LARGEST_STEP, _LARGEST_STEP)
    gauge[site] *= factors
    operator.transform(site, factors)
    return blocks.scaled(centre, 1 / factors[edges[:, blocks.LETTER]])


def balanced_sweeper(
    operator: Operator, gauge: np.ndarray, state: Mps, scale: float, long_range: bool, seed: int
) -> Sweeper[BalancedEvolution, OrthonormalBasis]:
    update = BalancedEvolution(operator, gauge, state, scale)
    return Sweeper(update.operator, state, update, OrthonormalBasis(update.operator, scale, long_range, seed))
