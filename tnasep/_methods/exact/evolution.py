"""Time evolution by uniformisation: exp(-t H) is a Poisson mixture of powers of a stochastic matrix.

Every term is non-negative, so nothing cancels and the error has a plain bound in the 1-norm. A long run ends early
once it has reached its limit. If stiff rates keep it from that, a small model goes on by squaring its propagator.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._distributions.distribution import Distribution
from ..._model.geometry import Model
from ..._results.state import State, state_with
from ..._runtime.failures import ConvergenceError
from ..._runtime.progress import progress_bar, report
from ..._runtime.settings import Settings
from . import budget
from .assessment import EPS
from .graph import Graph
from .polynomials import poisson_weights, polynomial
from .steady import limit, start_vector
from .watch import Watch

_LONGEST = 400.0  # jumps in one step: enough that the tail of the Poisson weights costs little
_STEP_SECONDS = 0.5  # a step is shortened to about this, so that the deadline is looked at
_TAIL = 1e-19  # the Poisson weight that is left out, far below rounding
_LONG_RUN = 4000.0  # jumps that are left, from which on the limit is worth finding
_TRIAL_JUMPS = 4e4  # before these the approach to the limit says too little about its pace
_HOPELESS_JUMPS = 1e9
_CLOSE = 1e-6  # the share of the tolerance within which the limit stands for all later times


def evolve(model: Model, initial: Distribution, times: np.ndarray, settings: Settings) -> list[State]:
    # The rows of a Monte Carlo state are fewer than the snapshots behind its error.
    inherited = getattr(initial, "start_error", 0.0)
    states: list[State] = []
    with progress_bar(settings, "exact evolution", float(times[-1]), "time") as bar:
        watch = Watch(settings.deadline, bar)
        graph = Graph(model, False, watch)
        start = start_vector(graph, initial)
        mass = abs(start).sum()
        try:
            for vector, error in _Run(graph, start, settings, watch).through(times):
                errors = {kind: bound + inherited for kind, bound in graph.errors(error * mass).items()}
                states.append(state_with(graph.distribution(vector, None), errors, "exact"))
                report(bar, settings.error_in_tol_terms(errors), settings.tol)
                watch.tick()
        except ConvergenceError as failure:
            if len(states) < len(times):
                failure.best = states
                raise
    return states


class _Run:
    """A vector on its way. Time is counted in the jumps of a Poisson clock as fast as the quickest configuration."""

    def __init__(self, graph: Graph, vector: np.ndarray, settings: Settings, watch: Watch) -> None:
        self.graph, self.vector, self.settings, self.watch = graph, vector, settings, watch
        flows = graph.flows()
        escapes = flows.sum(axis=0)
        fastest = float(escapes.max())
        self.clock = fastest * graph.unit
        self.jump = sp.csr_array((flows + sp.diags_array(fastest - escapes)) / (fastest or 1))
        self.jump_seconds = budget.SECONDS_PER_PRODUCT_ENTRY * (self.jump.nnz + graph.size)
        terms = np.diff(self.jump.indptr).max() + np.bincount(self.jump.indices).max(initial=0)
        self.rounding = (terms + 20) * EPS / 2  # of one power and its weight, in the 1-norm
        self.now, self.error = 0.0, 0.0
        self.end: tuple[np.ndarray, float] | None = None  # the limit, and its error
        self.distance, self.jumps_to_limit = math.inf, math.inf

    def through(self, times: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """The vector at each of these times, with its error in the 1-norm."""
        longest = min(max(_STEP_SECONDS / self.jump_seconds, 1.0), _LONGEST) / (self.clock or 1)
        for index, time in enumerate(times.tolist()):
            while self.now < time and self.clock and self.jumps_to_limit:
                left = self.clock * (float(times[-1]) - self.now)
                if self._squaring_pays(left):
                    yield from self._by_squaring(times[index:] - self.now)
                    return
                self._check_hope(left)
                step = min(time - self.now, longest)
                self._advance(step)
                self.now = time if step == time - self.now else self.now + step
                if left > _LONG_RUN and self.clock * self.now >= _LONGEST:
                    self._look_ahead(self.clock * step)
            yield self.vector, self.error

    def _advance(self, step: float) -> None:
        self.watch.tick()
        weights = poisson_weights(self.clock * step, _TAIL)
        self.vector = polynomial(self.jump, weights, self.vector)
        self.error += len(weights) * self.rounding
        self.watch.bar.update(step)

    def _look_ahead(self, jumps: float) -> None:
        """The distance to the limit never grows, so the run can stop once it is there."""
        settings = self.settings
        self.end = self.end or limit(self.graph, self.vector, self.watch, settings.memory_limit)
        earlier, self.distance = self.distance, abs(self.vector - self.end[0]).sum() + self.end[1]
        close = max(10 * self.error, _CLOSE * settings.tol / settings.error_in_tol_terms(self.graph.errors(1.0)))
        if self.distance <= close:
            self.jumps_to_limit, self.error = 0.0, self.error + 2 * self.distance
        elif self.distance < earlier < math.inf:
            self.jumps_to_limit = jumps * math.log(self.distance / close) / math.log1p(earlier / self.distance - 1)
        else:
            self.jumps_to_limit = math.inf

    def _check_hope(self, left: float) -> None:
        needed = min(left, self.jumps_to_limit)
        tried = self.clock * self.now > _TRIAL_JUMPS
        if tried and needed > _HOPELESS_JUMPS and self.settings.max_time is None and not self._can_square():
            raise ConvergenceError(
                f"the run relaxes so slowly that it would need {needed:.0e} more steps at the pace of its fastest "
                "rates: ask for earlier times, or use stationary_state for the limit"
            )

    def _can_square(self) -> bool:
        return self.graph.size <= min(budget.MOST_DENSE, math.sqrt(self.settings.memory_limit / 64))

    def _squaring_pays(self, left: float) -> bool:
        """Steps get a fifth of the time that squaring would take, in which most runs reach their limit."""
        if left <= _LONG_RUN or not self._can_square():
            return False
        squaring = min(math.log2(left), 100) * (budget.SECONDS_PER_DENSE_PRODUCT * self.graph.size**3 + 2e-5)
        per_jump = self.jump_seconds + 2e-7
        return self.clock * self.now * per_jump > squaring / 5 and min(left, self.jumps_to_limit) * per_jump > squaring

    def _by_squaring(self, spans: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """Each span is a sum of powers of two, for which the propagator is the square of that before.

        Rounding changes every entry by a small factor, and the columns are put back to sum 1. That is a small relative
        change of rates, to which a Markov chain responds in proportion to its size, however stiff it is.
        """
        size, jump = self.graph.size, self.jump
        span = 2.0 ** math.floor(-math.log2(self.clock))
        rests, which = np.unique(np.fmod(spans, span), return_inverse=True)
        begun = [polynomial(jump, poisson_weights(self.clock * rest, _TAIL), self.vector) for rest in rests.tolist()]
        vectors, left = np.array(begun)[which], spans - rests[which]
        propagator, squarings = np.zeros((size, size)), 1
        for weight in poisson_weights(self.clock * span, _TAIL)[::-1]:
            self.watch.tick()
            propagator = jump @ propagator + weight * np.eye(size)
        while left.any():
            self.watch.afford(budget.SECONDS_PER_DENSE_PRODUCT * size**3, "one product of propagators")
            squared = propagator @ propagator
            squared /= squared.sum(axis=0)
            final = np.allclose(squared, propagator, rtol=size * EPS, atol=0)  # even the rarest moves have happened
            due = left > 0 if final else np.fmod(left, 2 * span) > 0
            vectors[due] = vectors[due] @ propagator.T
            left = np.where(due, 0.0 if final else left - span, left)
            propagator, span, squarings = squared, 2 * span, squarings + 1
        error = self.error + squarings * (4 * size**1.5 * EPS + 30 * self.rounding)
        return ((vector, error) for vector in vectors)
