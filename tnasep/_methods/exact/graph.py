"""The process as a weighted graph, over configurations or over their orbits, and its matrices."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..._distributions.table import Rules, Table
from ..._model.configurations import Batch, Configuration
from ..._model.geometry import Model
from ..._model.moves import moves
from ..._runtime.compilation import kernel
from ..._runtime.settings import Settings
from . import budget
from .space import ConfigurationSpace
from .wave import Wave


class Graph:
    """Edge i leads from node `source[i]` to node `target[i]` at the rate `rates[i]`; sources are sorted.

    With `by_orbit`, which needs translation symmetry, the nodes are orbits and an edge also shifts by `shift[i]`.
    """

    def __init__(self, model: Model, by_orbit: bool) -> None:
        self.model, self.by_orbit, self.space = model, by_orbit, ConfigurationSpace(model)
        edges, periods = self.space.edges(), self.space.periods
        if not by_orbit and periods.max() > 1:
            edges = _unfolded(np.ascontiguousarray(edges), periods, self.space.starts, model.n_sites)
        self.size = len(periods) if by_orbit else int(self.space.starts[-1])
        self.rates = Rules.of(model).rates[edges[3], edges[4]]
        if not self.rates.all():
            edges, self.rates = edges[:, self.rates > 0], self.rates[self.rates > 0]
        self.source, self.target, self.shift, self.move = edges[:4]

    def flows(self) -> sp.csr_array:
        """(target, source): the rates between different nodes."""
        moving = self.source != self.target
        return sp.csr_array((self.rates[moving], (self.target[moving], self.source[moving])), (self.size,) * 2)

    def nodes(self, momentum: int | None) -> np.ndarray:
        """The nodes that carry a basis vector of this sector."""
        if momentum is None:
            return np.arange(self.size)
        return np.flatnonzero(momentum * self.space.periods % self.model.n_sites == 0)

    def matrix(self, momentum: int | None, tilt: np.ndarray | None = None) -> sp.csr_array:
        """H, real where it can be. `momentum` is None unless the nodes are orbits; see `sparse_generator`."""
        gains = self.rates
        if tilt is not None:
            gains = gains * np.array([move.weight(tilt) for move in moves(self.model)], float)[self.move]
        if momentum is not None:
            sites, roots = self.model.n_sites, np.sqrt(self.space.periods)
            phases = np.exp(-2j * np.pi * (momentum * np.arange(sites) % sites) / sites)
            phases = phases.real if 2 * momentum % sites == 0 else phases
            gains = gains * (roots[self.source] / roots[self.target]) * phases[self.shift]
        losses = sp.diags_array(np.bincount(self.source, self.rates, self.size).astype(float), format="csr")
        matrix = losses - sp.csr_array((gains, (self.target, self.source)), (self.size,) * 2)
        nodes = self.nodes(momentum)
        return matrix if len(nodes) == self.size else matrix[nodes][:, nodes]

    @cached_property
    def components(self) -> np.ndarray:
        """The communicating class of each node."""
        return connected_components(self.flows(), connection="strong")[1]

    @cached_property
    def stationary_counts(self) -> np.ndarray:
        """For each communicating class: 0 if it leaks, else the closed classes of configurations that it stands for.

        A shift permutes those d classes cyclically, so they give one zero level to each momentum m with N | m d.
        """
        labels = self.components
        counts = np.ones(labels.max() + 1, np.int64)
        counts[labels[self.source[labels[self.source] != labels[self.target]]]] = 0
        if self.by_orbit:
            first = np.searchsorted(self.source, np.arange(self.size + 1))
            _count_sheets(first, self.target.copy(), self.shift.copy(), self.space.periods, labels, counts)
        return counts

    def distribution(self, vector: np.ndarray, momentum: int | None) -> Table:
        """A vector in the basis of `matrix(momentum)`, as weights of configurations."""
        if momentum is None:
            return Table(self.model, self.space.everything, vector)
        amplitudes = np.zeros(self.size, vector.dtype)
        amplitudes[self.nodes(momentum)] = vector
        return Wave(self.space, amplitudes / np.sqrt(self.space.periods), momentum)

    @property
    def observable_range(self) -> float:
        """No density, correlation or current of a configuration is larger than this."""
        model = self.model
        piled = max(
            (n for n, size in zip(getattr(model, "counts", ()), model.sizes, strict=False) if not size), default=1
        )
        # At most 2 s + 2 moves carry a class over one bond at once, and on a short ring each can do so twice.
        crossing = min(2 * max(model.sizes) + 2 + 4 * piled, np.bincount(self.source).max(initial=0))
        return max(1.0, float(piled) ** 2, 2.0 * crossing * self.rates.max(initial=0.0))


def sparse_generator(
    model: Model, momentum: int | None = None, tilt: np.ndarray | None = None, max_memory: float | None = None
) -> tuple[sp.csr_array, list[Configuration]]:
    """H of dP/dt = -H P, and the configuration of each row.

    With a momentum m, row i stands for the vector with the entry exp(2 pi i m t / N) / sqrt(p) on
    configuration i shifted t sites to the right, where t runs over the p different shifts.
    """
    budget.require(model, "matrix", momentum is not None, Settings(max_memory=max_memory))
    graph = Graph(model, momentum is not None)
    batch = graph.space.representatives if graph.by_orbit else graph.space.everything
    nodes = graph.nodes(momentum)
    return graph.matrix(momentum, tilt), Batch(batch.positions[nodes], batch.classes[nodes]).listed()


@kernel
def _unfolded(edges: np.ndarray, periods: np.ndarray, starts: np.ndarray, sites: int) -> np.ndarray:
    """The edges of `ConfigurationSpace.edges` between single configurations."""
    total = 0
    for i in range(edges.shape[1]):
        total += periods[edges[0, i]]
    result = np.zeros((5, total), np.int32)
    count = last = 0
    for orbit in range(len(periods)):
        first = last
        while last < edges.shape[1] and edges[0, last] == orbit:
            last += 1
        for t in range(periods[orbit]):
            for i in range(first, last):
                result[0, count] = starts[orbit] + t
                result[1, count] = starts[edges[1, i]] + (edges[2, i] + t) % periods[edges[1, i]]
                result[3, count], result[4, count] = edges[3, i], (edges[4, i] + t) % sites
                count += 1
    return result


@kernel
def _count_sheets(
    first: np.ndarray,
    target: np.ndarray,
    shift: np.ndarray,
    periods: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray,
) -> None:
    """For each closed class of orbits, the greatest common divisor of the shifts that it can make."""
    reached, queue = np.full(len(periods), -1), np.empty(len(periods), np.int64)
    for root in range(len(periods)):
        if reached[root] >= 0 or not counts[labels[root]]:
            continue
        reached[root], queue[0], head, tail, divisor = 0, root, 0, 1, 0
        while head < tail:
            node, head = queue[head], head + 1
            divisor = np.gcd(divisor, periods[node])
            for i in range(first[node], first[node + 1]):
                if reached[target[i]] < 0:
                    reached[target[i]], queue[tail], tail = reached[node] + shift[i], target[i], tail + 1
                elif divisor > 1:
                    divisor = np.gcd(divisor, reached[node] + shift[i] - reached[target[i]])
        counts[labels[root]] = divisor
