"""The chains of a ring's momentum sectors, and the levels that their solutions stand for."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._model import traits
from ..._model.geometry import Ring, kind_counts, kind_sizes
from ..._model.ranking import nesting
from ..._results.level import Level
from .chain import NestedChain
from .solution import Solution


class Sectors:
    """For left > right the ring is reflected, so that tau is at most 1."""

    def __init__(self, ring: Ring) -> None:
        self.ring, self.n_stationary = ring, traits.n_stationary_states(ring) or 1
        self.kinds, self.sign, self.rate, self.tau, self.ratios = nesting(ring)

    def chain(self, momentum: int, windings: Sequence[int] | None = None) -> NestedChain:
        """`windings` are those of a `Branch`. Without them the twists are the least."""
        ring, n_sites = self.ring, self.ring.n_sites
        phases = [momentum * kind_sizes(ring)[a] - n_sites * (windings[a] if windings else 0) for a in self.kinds]
        twists = [self.sign * (a - b) for a, b in itertools.pairwise(phases)]
        if windings is None:
            twists = [(twist + n_sites // 2) % n_sites - n_sites // 2 for twist in twists]
        counts = tuple(kind_counts(ring)[a] for a in self.kinds)
        return NestedChain(counts, tuple(twists), tuple(range(len(twists))), n_sites, self.tau, ratios=self.ratios)

    def quanta(self, chain: NestedChain, momentum: int) -> int:
        """The sum modulo L of all shifts of a label that gives the chain this momentum."""
        direct = chain.mirror() if chain.mirrored else chain
        vacuum = self.sign * momentum * kind_sizes(self.ring)[self.kinds[-1]]
        total = vacuum * chain.length + sum(t * n for t, n in zip(direct.twists, direct.filled, strict=False))
        return (-1 if chain.mirrored else 1) * (total // chain.n_sites) % chain.length

    def least_quanta(self, chain: NestedChain, momentum: int) -> int:
        """`quanta`, from -L/2 to L/2."""
        half = chain.length // 2
        return (self.quanta(chain, momentum) + half) % chain.length - half

    def moved(self, chain: NestedChain, step: int) -> NestedChain:
        """The chain of the same windings at a momentum that is higher by `step`."""
        sizes = [kind_sizes(self.ring)[kind] for kind in self.kinds]
        changes = (self.sign * step * (sizes[cut] - sizes[cut + 1]) for cut in chain.cuts)
        return replace(chain, twists=tuple(map(sum, zip(chain.twists, changes, strict=True))))

    def level(self, solution: Solution, momentum: int) -> Level:
        value, error = self.rate * solution.energy, self.rate * solution.error
        roots = None
        if solution.roots is not None:
            none = np.empty(0, complex)
            roots = tuple(solution.roots.get(cut, none) ** self.sign for cut in range(len(self.kinds) - 1))
        if abs(value.imag) < min(error, 1e-14 * abs(value)):
            value = complex(value.real)
        return Level(complex(value), momentum, float(error), "bethe", self.ring, roots=roots)

    def conjugate(self, level: Level) -> Level:
        assert level.momentum is not None
        roots = None if level.roots is None else tuple(part.conj() for part in level.roots)
        value = level.value.conjugate() + 0j
        return replace(level, value=value, momentum=-level.momentum % self.ring.n_sites, roots=roots)

    def is_self_conjugate(self, momentum: int) -> bool:
        return 2 * momentum % self.ring.n_sites == 0
