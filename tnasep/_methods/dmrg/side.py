"""The right or the left vectors of a problem, with the sweeper that refines them."""

from __future__ import annotations

import numpy as np

from ..._tensors.mps import Mps
from . import tuning
from .orthonormal import OrthonormalBasis, TimeEvolution
from .problems import Problem
from .sweep import Sweeper

_SINGLE: dict[type, type] = {float: np.float32, complex: np.complex64}


class Side:
    """The sweeper measures time in units of the problem's `scale`, so that no unit of the rates changes its work."""

    def __init__(self, problem: Problem, adjoint: bool, state: Mps, cutoff: float, seed: int) -> None:
        self.problem, self.adjoint, self.cutoff, self.seed = problem, adjoint, cutoff, seed
        self.depth = tuning.FIRST_DEPTH
        self.start_from(state)

    def start_from(self, state: Mps) -> None:
        """Sweep these vectors from now on, in their own precision."""
        problem = self.problem
        operator = problem.driver.scaled(1 / problem.scale).as_type(state.dtype)
        operator = operator.adjoint() if self.adjoint else operator
        update = TimeEvolution(state, 1.0, [vector.as_type(state.dtype) for vector in problem.avoided], self.depth)
        basis = OrthonormalBasis(operator, 1.0, problem.encoding.span > 2, self.seed)
        self.sweeper: Sweeper[TimeEvolution, OrthonormalBasis] = Sweeper(operator, state, update, basis)

    @property
    def state(self) -> Mps:
        return self.sweeper.state

    @property
    def matrix(self) -> np.ndarray:
        """<x_i|H|x_j> among the side's own vectors, after a sweep."""
        matrix = self.sweeper.update.matrix.astype(self.problem.dtype) * self.problem.scale
        return matrix + self.problem.offset * np.eye(len(matrix))

    def keep(self, combinations: np.ndarray) -> None:
        """Go on with these orthonormal combinations of the vectors."""
        self.sweeper.state = self.state.combined(combinations)

    def leap(self, least_cutoff: float) -> None:
        """Lower the cutoff at once, when the restless guard vectors that held it up have gone."""
        fall = next((fall for bond, fall in tuning.LEAPS if self.state.bond_dimension() < bond), 1.0)
        self.cutoff = max(self.cutoff / fall, least_cutoff, tuning.LAST_CUTOFF)

    def tune(self, separation: float | None, time: float) -> None:
        """Choose the depth and the precision of the next sweep, given the `time` for which the last one evolved."""
        if separation is not None and time:
            cheap = self.sweeper.n_bytes < tuning.CHEAP_BYTES
            wanted = (
                self.depth * (tuning.CHEAP_FOLDINGS if cheap else tuning.DEAR_FOLDINGS) / max(separation * time, 1e-300)
            )
            self.depth = round(min(max(wanted, tuning.FIRST_DEPTH if cheap else tuning.LEAST_DEPTH), tuning.MOST_DEPTH))
            self.sweeper.update.depth = self.depth
        state = self.state
        single = (
            (state.is_single or state.n_bytes > tuning.SINGLE_FROM_BYTES)
            and self.cutoff > tuning.SINGLE_TO_CUTOFF
            and (separation is None or separation > tuning.SINGLE_TO_SEPARATION * self.problem.scale)
        )
        if single != state.is_single:
            self.sweeper.ahead = []
            self.start_from(state.as_type(_SINGLE[self.problem.dtype]) if single else self.in_double())

    def in_double(self) -> Mps:
        """The vectors in double precision, with bases that are orthonormal to it."""
        state = self.state
        return state.as_type(self.problem.dtype).orthonormal_vectors(0.0) if state.is_single else state
