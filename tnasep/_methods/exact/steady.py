"""Stationary states, with a bound on the summed absolute error of all probabilities."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

from ..._distributions.distribution import Distribution
from ..._distributions.table import Table
from ..._model import traits
from ..._model.geometry import Model
from ..._results.state import State
from ..._runtime.compilation import kernel
from ..._runtime.progress import progress_bar
from ..._runtime.settings import Settings
from . import budget
from .eigen import EPS
from .graph import Graph

_LONG_EPS = float(np.finfo(np.longdouble).eps)
Tick = Callable[[], object]


def stationary(model: Model, initial: Distribution | None, settings: Settings) -> State:
    by_orbit = traits.has_momentum(model)
    budget.require(model, "stationary", by_orbit, settings)
    graph = Graph(model, by_orbit)
    several, start = int(graph.stationary_counts.sum()), None
    if several > 1:
        if initial is None:
            raise ValueError(f"{model} has {several} stationary states: pass initial= to pick one")
        if graph.stationary_counts.max() > 1:  # then the result need not be the same on every site
            budget.require(model, "stationary", False, settings)
            graph = Graph(model, False)
        start = start_vector(graph, initial)
    with progress_bar(settings, "exact stationary state") as bar:
        vector, error = limit(graph, start, bar.update, settings.memory_limit)
    if graph.by_orbit:
        distribution = graph.distribution(vector / np.sqrt(graph.space.periods), 0)
    else:
        distribution = graph.distribution(vector, None)
    return State(distribution, float((min(error, 2.0) + 50 * EPS) * graph.observable_range), "exact")


def start_vector(graph: Graph, initial: Distribution) -> np.ndarray:
    """The probability of each node."""
    batch = initial.batch if isinstance(initial, Table) else graph.space.everything
    weights = initial.values if isinstance(initial, Table) else initial.weights(batch)
    orbits, shifts = graph.space.locate(batch)
    return np.bincount(orbits if graph.by_orbit else graph.space.starts[orbits] + shifts, weights.real, graph.size)


def limit(graph: Graph, start: np.ndarray | None, tick: Tick, memory: float) -> tuple[np.ndarray, float]:
    """Where `start` ends up, and a bound on the error in the 1-norm. None will do if there is one closed class."""
    flows, labels = graph.flows(), graph.components
    shares, error = np.minimum(graph.stationary_counts, 1).astype(float), 0.0
    if start is not None:
        if shares.sum() > 1:
            absorbed, error = _absorbed(flows, shares[labels] == 0, start, tick)
            shares *= np.bincount(labels, absorbed)
        else:
            shares *= start.sum()
    vector = shares[labels]
    (rest,) = np.nonzero((vector != 0) & (np.bincount(labels)[labels] > 1))
    rest = rest[np.argsort(labels[rest], kind="stable")]
    for members in np.split(rest, np.flatnonzero(np.diff(labels[rest])) + 1) if len(rest) else ():
        block = flows if len(members) == graph.size else flows[members][:, members]
        part, bound = _by_elimination(block) if len(members) <= 500 else _by_iteration(block, tick)
        if bound > 1e-9 and 500 < len(members) <= min(4000, math.sqrt(memory / 16)):
            part, bound = _by_elimination(block)
        error += abs(vector[members[0]]) * bound
        vector[members] *= part
    return vector, error


def _by_elimination(flows: sp.csr_array) -> tuple[np.ndarray, float]:
    """The method of Grassmann, Taksar and Heyman. It never subtracts, so no spread of the rates harms it."""
    vector = _eliminate(np.ascontiguousarray(flows.T.toarray()))
    return vector, 4 * len(vector) * EPS if np.isfinite(vector).all() else math.inf


def _by_iteration(flows: sp.csr_array, tick: Tick) -> tuple[np.ndarray, float]:
    """A Krylov solution, refined in extended precision.

    With one probability held fixed, a residual r changes the others by at most h . |r| in all, where h
    holds the mean times to reach that state. So these times are solved for too, and verified.
    """
    size, long_flows = flows.shape[0], flows.astype(np.longdouble)
    escapes = np.ones(size, np.longdouble) @ long_flows
    matrix = sp.csr_array(sp.diags_array(escapes.astype(float)) - flows)
    # H + u 1^T is regular, and maps the stationary state to u.
    border = np.full(size, matrix.diagonal().mean() / size)
    solve = _solver(matrix, lambda x: matrix @ x + border * x.sum(), tick)
    vector, last = np.full(size, 1 / size, np.longdouble), math.inf
    for _ in range(8):
        residual = long_flows @ vector - escapes * vector
        norm = float(abs(residual).sum())
        if norm > last / 2 or norm <= 10 * _LONG_EPS * float(escapes @ abs(vector)):
            break
        vector, last = vector + norm * solve((residual / norm).astype(float), 1e-7), norm
    vector = np.maximum(vector, 0)
    vector /= vector.sum()
    terms = np.diff(flows.indptr).max() + np.bincount(flows.indices).max() + 2
    gains, losses = long_flows @ vector, escapes * vector
    residual = abs(gains - losses) + terms * _LONG_EPS * (gains + losses)

    pinned = int(np.argmax(losses))
    transposed = sp.csr_array(matrix.T)
    solve = _solver(transposed, lambda x: transposed @ x + border @ x, tick)
    wanted = np.ones(size)
    wanted[pinned] -= 1 / float(vector[pinned])
    times = solve(wanted, 0.05 / float(np.linalg.norm(wanted))).astype(np.longdouble)
    times -= times[pinned]
    reached = escapes * times - times @ long_flows - terms * _LONG_EPS * 2 * escapes * abs(times).max()
    reached[pinned] = 1
    bound = 2 * float(times @ residual / reached.min()) if reached.min() > 0 else math.inf
    return vector.astype(float), bound + EPS


def _absorbed(flows: sp.csr_array, transient: np.ndarray, start: np.ndarray, tick: Tick) -> tuple[np.ndarray, float]:
    """The probability with which each recurrent node is the first one reached. The residual bounds its error."""
    (nodes,) = np.nonzero(transient)
    if not start[nodes].any():
        return start, 0.0
    leaving = flows[:, nodes].astype(np.longdouble)
    escapes = np.ones(flows.shape[0], np.longdouble) @ leaving
    matrix = sp.csr_array(sp.diags_array(escapes) - leaving[nodes])
    rounded = matrix.astype(float)
    solve = _solver(rounded, rounded.dot, tick)
    stays = np.zeros(len(nodes), np.longdouble)
    for _ in range(3):
        stays += solve((start[nodes] - matrix @ stays).astype(float), 1e-8)
    error = abs(start[nodes] - matrix @ stays).sum() + 20 * _LONG_EPS * (escapes @ abs(stays))
    return np.where(transient, 0, start + (leaving @ stays).astype(float)), float(error)


def _solver(
    matrix: sp.csr_array, product: Callable[[np.ndarray], np.ndarray], tick: Tick
) -> Callable[[np.ndarray, float], np.ndarray]:
    """Solves product(x) = b, with Gauss-Seidel sweeps over `matrix` as the preconditioner."""
    matrix.sort_indices()
    arrays = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data, matrix.diagonal()

    def sweep(vector: np.ndarray) -> np.ndarray:
        tick()
        return _sweep(*arrays, np.ascontiguousarray(vector.ravel(), float))

    operator, preconditioner = (LinearOperator(matrix.shape, f, dtype=float) for f in (product, sweep))

    def solve(wanted: np.ndarray, rtol: float) -> np.ndarray:
        scale = np.linalg.norm(wanted)
        if not scale:
            return wanted
        wanted, rtol = wanted / scale, max(rtol, 1e-13)
        with np.errstate(all="ignore"):
            solution = bicgstab(operator, wanted, rtol=rtol, M=preconditioner, maxiter=1000)[0]
            miss = np.linalg.norm(product(solution) - wanted)
            if not miss <= 10 * rtol:  # BiCGStab is quick but can break down
                guess = solution if miss < 1 else None
                solution = gcrotmk(operator, wanted, guess, rtol=rtol, M=preconditioner, maxiter=200, m=20, k=10)[0]
        return scale * np.nan_to_num(solution)

    return solve


@kernel
def _sweep(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, diagonal: np.ndarray, vector: np.ndarray
) -> np.ndarray:
    """One Gauss-Seidel sweep up and one down, from zero."""
    result = np.zeros_like(vector)
    for step in range(2 * len(vector)):
        row = step if step < len(vector) else 2 * len(vector) - 1 - step
        total = vector[row]
        for i in range(indptr[row], indptr[row + 1]):
            total -= data[i] * result[indices[i]]
        result[row] += total / diagonal[row]
    return result


@kernel(error_model="numpy")
def _eliminate(rates: np.ndarray) -> np.ndarray:
    """The stationary state of the rates (source, target), which are overwritten."""
    size = len(rates)
    escapes = np.zeros(size)
    for last in range(size - 1, 0, -1):
        escapes[last] = rates[last, :last].sum()
        onward = rates[last, :last] / escapes[last]
        for i in range(last):
            rate, row = rates[i, last], rates[i]
            if rate:
                for j in range(last):
                    row[j] += rate * onward[j]
    vector = np.ones(size)
    for last in range(1, size):
        vector[last] = (vector[:last] * rates[:last, last]).sum() / escapes[last]
        if vector[last] > 1e100:
            vector[: last + 1] /= vector[last]
    return vector / vector.sum()
