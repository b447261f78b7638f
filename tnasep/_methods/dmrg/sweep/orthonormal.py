"""The parts of a sweep in orthonormal bases, for the slowest few vectors of an operator.

After the update at a site, its far bond is truncated by the weights of the vectors, and then expanded by
the directions in which the residual leads out of it. The next updates fill those in, and the return sweep
judges them. This costs a fraction of a two-site update, and also finds moves that span many sites.
It is the subspace expansion of Hubig, McCulloch, Schollwoeck and Wolf (Phys. Rev. B 91, 155115), with the residual
sampled by the randomised range finder of Halko, Martinsson and Tropp (SIAM Rev. 53, 217).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ...._tensors import blocks, contraction, truncation
from ...._tensors.blocks import Tensor
from ...._tensors.mps import Mps, environments
from ...._tensors.operator import DONE, READY, Operator, identity
from .. import tuning
from . import local
from .residual import Sketch
from .sweeper import Basis, Report, Step, Update


class TimeEvolution(Update):
    """Evolves the vectors of `state` in time. `scale` is the size of the operator's terms.

    Each vector of `avoided` is lifted by twice that. For `depth` and `doublings` see `local.evolved_subspace`.
    """

    def __init__(self, state: Mps, scale: float, avoided: Sequence[Mps] = (), depth: int = tuning.FIRST_DEPTH) -> None:
        self.scale, self.depth, self.doublings = scale, depth, 0
        self.matrix = np.zeros((0, 0))  # <x_i|H|x_j> after a sweep
        self._unit = identity(state.space.length, state.space.n_letters, state.dtype)
        self._avoided = [{way: vector.pointing(way) for way in (True, False)} for vector in avoided]
        # For each avoided vector, its overlap with the bases of each bond, the nearest last.
        self._ahead = [list(environments(state, self._unit, both[state.forward]))[:-1] for both in self._avoided]
        self._behind: list[list[contraction.Environment]] = []

    def improved(self, step: Step, centre: Tensor, report: Report) -> Tensor:
        layout, vectors = centre
        if vectors.shape[1] < len(vectors):
            raise FloatingPointError(f"the bonds are too small to hold {len(vectors)} vectors")
        here = local.Local(step.plan(layout), self._lifted(step, centre))
        vectors, change, time = local.evolved_subspace(here, vectors, self.depth, self.doublings, self.scale)
        report.change += change / len(vectors)
        report.time += time
        if step.is_last:
            self.matrix = local.overlaps(local.image(here, vectors), vectors).T
            self._ahead = self._behind
        return Tensor(layout, vectors)

    def _lifted(self, step: Step, centre: Tensor) -> np.ndarray:
        """The avoided vectors in the bases of the centre."""
        if step.number == 0:
            start = contraction.boundary(centre.layout.near, READY if step.forward else DONE, step.previous.dtype)
            self._behind = [[start] for _ in self._avoided]
        unit = self._unit.slice(step.site, step.forward)
        lifted = np.zeros((len(self._avoided), centre.data.shape[1]), centre.data.dtype)
        for i, (both, behind, ahead) in enumerate(zip(self._avoided, self._behind, self._ahead, strict=True)):
            tensor = both[step.forward].tensors[step.number]
            lifted[i] = contraction.applied(behind[-1], centre.layout, tensor, unit, ahead.pop(), step.rule)
        lifted *= math.sqrt(2 * self.scale)
        return lifted

    def leave(self, step: Step, kets: Tensor) -> None:
        unit = self._unit.slice(step.site, step.forward)
        for both, behind in zip(self._avoided, self._behind, strict=True):
            tensor = both[step.forward].tensors[step.number]
            behind.append(contraction.extend(behind[-1], kets, tensor, unit, step.rule, -1))


class OrthonormalBasis(Basis):
    """`long_range` says that a term of the operator may span more than two sites."""

    def __init__(self, operator: Operator, scale: float, long_range: bool, seed: int) -> None:
        self.scale, self.long_range = scale, long_range
        self.sketch = Sketch(operator, tuning.LONG_MOVE_WEIGHT * long_range, True, seed)

    def split(self, step: Step, centre: Tensor, cutoff: float, max_bond: int, report: Report) -> tuple[Tensor, Tensor]:
        room = max_bond - (max_bond + 3) // 6
        double = np.promote_types(centre.data.dtype, float)  # the weights are squares, so they need twice the digits
        basis, lost = truncation.truncated(blocks.as_type(centre, double), step.rule, cutoff, room)
        kept = int(basis.layout.far[1].sum())
        growth = tuning.EXPANSION if kept < tuning.LARGE_BOND or self.long_range else tuning.LARGE_BOND_EXPANSION
        most = int(growth * kept) + 4 + 2 * len(centre.data) + self.long_range * centre.layout.near.shape[1]
        samples = blocks.as_type(self.sketch.at(step, centre, basis.layout.far, growth), double)
        floor = (
            max(tuning.WEAKEST_DIRECTION * cutoff / kept, 1e-30)
            * (self.scale * (tuning.LONG_MOVE_WEIGHT if self.long_range else 1)) ** 2
        )
        basis, refused = truncation.enlarged(basis, samples, step.rule, floor, min(most, max_bond - kept))
        report.lost += lost
        if most > max_bond - kept and refused:
            report.capped = True
            report.refused += refused / self.scale**2
        basis = blocks.as_type(basis, centre.data.dtype)
        return basis, basis
