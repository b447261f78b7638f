"""Stationary states, with a bound on the summed absolute error of all probabilities."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._distributions.distribution import Distribution
from ..._distributions.table import Table
from ..._model import traits
from ..._model.geometry import Model
from ..._results.state import State, state_with
from ..._runtime.failures import OutOfTime
from ..._runtime.progress import progress_bar, report
from ..._runtime.settings import Settings
from . import balance, budget
from .graph import Graph, classes_among
from .watch import Watch

_ELIMINATED = 500  # states, up to which elimination is quicker than iteration
_POOR_BOUND = 1e-9  # of an iteration, beyond which stiff rates are left to elimination if it fits
_Solver = Callable[..., tuple[np.ndarray, float]]


def stationary(model: Model, initial: Distribution | None, settings: Settings) -> State:
    with progress_bar(settings, "exact stationary state") as bar:
        watch = Watch(settings.deadline, bar)
        report(bar, math.inf, settings.tol)
        graph = Graph(model, traits.has_momentum(model), watch)
        several, start = int(graph.stationary_counts.sum()), None
        if several > 1:
            if initial is None:
                raise ValueError(f"{model} has {several} stationary states: pass initial= to pick one")
            if graph.stationary_counts.max() > 1:  # then the result need not be the same on every site
                budget.require(model, "stationary", False, settings.memory_limit)
                graph = Graph(model, False, watch)
            start = start_vector(graph, initial)
        vector, error = limit(graph, start, watch, settings.memory_limit)
    if graph.by_orbit:
        distribution = graph.distribution(vector / np.sqrt(graph.space.periods), 0)
    else:
        distribution = graph.distribution(vector, None)
    state = state_with(distribution, graph.errors(error), "exact")
    if settings.error_in_tol_terms(state.errors) > settings.tol:
        settings.deadline.check(state)
    return state


def start_vector(graph: Graph, initial: Distribution) -> np.ndarray:
    """The probability of each node."""
    batch = initial.batch if isinstance(initial, Table) else graph.space.everything
    weights = initial.values if isinstance(initial, Table) else initial.weights(batch)
    return np.bincount(graph.located(batch), weights.real, graph.size)


def limit(graph: Graph, start: np.ndarray | None, watch: Watch, memory: float) -> tuple[np.ndarray, float]:
    """Where `start` ends up, and a bound on the error in the 1-norm. None will do if there is one closed class."""
    flows, labels = graph.flows(), graph.components
    most_eliminated = min(budget.MOST_DENSE, math.sqrt(memory / 16))

    def solved(size: int, iterate: _Solver, eliminate: _Solver, *problem: object) -> tuple[np.ndarray, float]:
        if size <= _ELIMINATED:
            return eliminate(*problem, watch)
        result = iterate(*problem, watch)
        with suppress(OutOfTime):
            if not result[1] <= _POOR_BOUND and size <= most_eliminated:
                return eliminate(*problem, watch)
        return result

    shares, error = np.minimum(graph.stationary_counts, 1).astype(float), 0.0
    if start is not None and shares.sum() > 1:
        transient = shares[labels] == 0
        if start[transient].any():
            methods = balance.absorbed_by_iteration, balance.absorbed_by_elimination
            start, error = solved(graph.size, *methods, flows, transient, start)
        shares *= np.bincount(labels, start)
    elif start is not None:
        shares *= start.sum()
    vector = shares[labels]
    for members in classes_among(np.flatnonzero(vector), labels):
        block = flows if len(members) == graph.size else flows[members][:, members]
        part, bound = solved(len(members), balance.by_iteration, balance.by_elimination, block)
        error += abs(vector[members[0]]) * bound
        vector[members] *= part
    return vector, error
