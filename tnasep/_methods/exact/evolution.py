"""Time evolution by uniformisation: exp(-t H) is a Poisson mixture of powers of a stochastic matrix.

Every term is non-negative, so nothing cancels and the error has a plain bound in the 1-norm.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ..._distributions.distribution import Distribution
from ..._model.geometry import Model
from ..._results.state import State
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from . import budget
from .eigen import EPS
from .graph import Graph
from .krylov import polynomial
from .steady import limit, start_vector

_LONGEST = 400.0  # mean number of jumps in one step; exp(-mean) must not underflow


def evolve(model: Model, initial: Distribution, times: np.ndarray, settings: Settings) -> list[State]:
    budget.require(model, "evolve", False, settings, blocks=len(times))
    graph = Graph(model, False)
    vector, flows = start_vector(graph, initial), graph.flows()
    escapes = flows.sum(axis=0)
    clock = float(escapes.max())
    jump = sp.csr_array((flows + sp.diags_array(clock - escapes)) / (clock or 1))
    rounding = (np.diff(jump.indptr).max() + np.bincount(jump.indices).max(initial=0) + 4) * EPS / 2
    scale = graph.observable_range * abs(vector).sum()
    # The rows of a Monte Carlo state are fewer than the snapshots behind its error.
    inherited = getattr(initial, "start_error", 0.0)
    states, now, error = [], 0.0, 0.0
    end: tuple[np.ndarray, float] | None = None
    settled = False
    with progress_bar(settings, "exact evolution", float(times[-1]), "time") as bar:
        for time in times.tolist():
            while now < time and clock and not settled:
                step = min(time - now, _LONGEST / clock)
                weights = _poisson(clock * step)
                vector = polynomial(jump, weights, vector)
                now, error = time if step == time - now else now + step, error + len(weights) * rounding
                bar.update(step)
                if clock * (times[-1] - now) > 10 * _LONGEST:
                    # The distance to the limit never grows, so a long run can stop once it is there.
                    end = end or limit(graph, vector, lambda: None, settings.memory_limit)
                    distance = abs(vector - end[0]).sum() + end[1]
                    if distance <= max(10 * error, 1e-6 * settings.tol / scale):
                        settled, error = True, error + 2 * distance
            states.append(
                State(graph.distribution(vector, None), float((error + 50 * EPS) * scale + inherited), "exact")
            )
    return states


def _poisson(mean: float) -> np.ndarray:
    """Poisson weights, up to where the rest is far below rounding."""
    weights = np.cumprod(np.concatenate([[1.0], mean / np.arange(1, int(mean + 9 * math.sqrt(mean)) + 16)]))
    weights /= weights.sum()
    return weights[: np.flatnonzero(weights > 1e-19)[-1] + 1]
