"""Random samples of the residual, which show a sweep the directions that its bases lack."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ...._tensors import blocks, contraction
from ...._tensors.blocks import Tensor
from ...._tensors.contraction import Environment
from ...._tensors.mps import Mps
from ...._tensors.operator import Operator
from .sweeper import Step

_STOCK = 40009  # a prime, so that no block's width divides it


@cache
def _stock(dtype: type) -> np.ndarray:
    numbers = np.random.default_rng(0).standard_normal(2 * _STOCK)
    return (numbers.view(complex) / math.sqrt(2) if np.dtype(dtype).kind == "c" else numbers).astype(dtype)


class Sketch:
    """H times the vector, on one site and the next, contracted with random vectors on the far side.

    The terms of H nearly cancel there, so what is left shows just what the basis lacks. A move that reaches
    beyond the next site does not show; for those the terms are also sampled one by one, with the weight
    `blind`. For `fresh`, and for `kept` and `growth` below, see `contraction.reach`.
    """

    def __init__(self, operator: Operator, blind: float, fresh: bool, seed: int) -> None:
        self.operator, self.blind, self.fresh = operator, blind, fresh
        self.rng = np.random.default_rng(seed)
        self.noise = _stock(operator.dtype)

    def at(self, step: Step, centre: Tensor, kept: np.ndarray, growth: float) -> Tensor:
        """The samples for `Basis.split`."""
        return self.samples(step.previous, step.site, centre, step.near, step.ahead[-1], kept, growth)

    def samples(
        self,
        state: Mps,
        site: int,
        centre: Tensor,
        near: Environment,
        beyond: Environment,
        kept: np.ndarray,
        growth: float,
    ) -> Tensor:
        """`state` is that of the last sweep, and `beyond` its environment past the next site."""
        space, back = state.space, state.forward
        rule, entries = space.rule(site, not back), self.operator.slice(site, not back)
        following = site + (-1 if back else 1)
        layout, reached = contraction.reach(near, centre.layout, entries, rule, kept, growth, self.fresh)
        opposite, ket = space.rule(following, back), state.tensors[following if back else -1 - following]
        shape = blocks.layout_of(opposite, beyond.bra, layout.far)
        bra = Tensor(shape, self._random(shape.starts[-1])[None])
        far = contraction.extend(beyond, bra, ket, self.operator.slice(following, back), opposite, -1)
        if self.blind:
            far = contraction.blurred(far, reached, self._random(len(self.noise) // 2), self.blind)
        count = len(centre.data)
        mixture = centre.data if count == 1 else self._random(count)[None] @ centre.data
        return Tensor(layout, contraction.applied(near, layout, Tensor(centre.layout, mixture), entries, far, rule))

    def _random(self, size: int) -> np.ndarray:
        """Normal numbers from a stock, which is much quicker than drawing them."""
        stock = self.noise[self.rng.integers(len(self.noise) // 2) :]
        return stock[:size] if size <= len(stock) else np.resize(stock, size)
