"""The slow levels of a large ring: a best-first search over sectors and labels.

Labels are solved in the order of their estimates, until those lie safely above the k-th level found. Each level
found near the top adds its neighbours to the queue. Nothing proves that no slower level exists.
"""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from ..._model.sectors import SAFETY, branches, ranked_sectors, sound_quantum
from ..._results.level import Level, in_order
from ..._runtime.failures import ConvergenceError
from . import labels
from .chain import Label, NestedChain, merged, mirror_label
from .sectors import Sectors
from .solution import Route, Solution, padded, solve
from .tracking import Stalled

_ROUTES = (Route(), Route(care=3), Route(bend=-0.45), Route(bend=0.8, care=2))
_NEAR = 0.3  # a level is near the top within this share of the k-th, and within one quantum of sound


class _Task(NamedTuple):
    momentum: int
    chain: NestedChain
    label: Label
    solved_chain: NestedChain  # these two may have lost their untwisted levels
    solved_label: Label


class Search:
    def __init__(self, sectors: Sectors, k: int, decaying: bool, memory: float, tick: Callable[[], object]) -> None:
        self.sectors, self.k, self.decaying, self.memory, self.tick = sectors, k, decaying, memory, tick
        self.queue: list[tuple[float, int, _Task]] = []
        self.parents: list[tuple[float, int, _Task]] = []  # solved, by real part
        self.offered: dict[tuple[int, NestedChain], set[Label]] = {}
        self.mixed: set[tuple[int, NestedChain]] = set()
        self.visited: dict[object, float] = {}
        self.serial = itertools.count()
        self.found: dict[int, list[Solution]] = {}
        self.sources: dict[tuple[int, int], set[object]] = {}  # the chains that gave each of those
        self.rates: list[float] = []  # the real parts found, in order and with multiplicity
        self.failures: list[tuple[float, int, str]] = []
        self.scale = math.inf  # the least ratio yet of a real part to its estimate
        # Estimates improve with the length, and solutions grow dear.
        self.safety = 1.4 + (SAFETY - 1.4) * min(1.0, 100 / sectors.ring.n_tokens)
        self.everywhere = False

    def run(self, momentum: int | None) -> list[Level]:
        self.everywhere = momentum is None
        waiting = ranked_sectors(self.sectors.ring)[::-1] if momentum is None else [(0.0, momentum)]
        if momentum is None and not self.decaying:
            still = [m for _, m in waiting if not branches(self.sectors.ring, m)[0].estimate]
            waiting = [entry for entry in waiting if entry[1] not in still] + [(0.0, m) for m in still]
        while len(self.failures) <= 20 + self.k:
            # A sector's own estimate knows nothing of the bias or of bound states, hence the half.
            if waiting and (not self.queue or waiting[-1][0] / 2 < self.queue[0][0]):
                estimate, m = waiting.pop()
                if self._beyond(estimate / 2, self.safety):
                    waiting = []
                else:
                    self._open(m)
            elif self.queue and not self._beyond(self.queue[0][0], self.safety):
                estimate, _, task = heapq.heappop(self.queue)
                self._visit(estimate, task)
            elif not self._expand():
                break
        return self._result()

    def _kth(self) -> float:
        return self.rates[self.k - 1] if len(self.rates) >= self.k else math.inf

    def _beyond(self, estimate: float, factor: float) -> bool:
        return estimate > 0 and estimate * min(self.scale, 1e9) > factor * self._kth()

    def _open(self, momentum: int) -> None:
        self.found[momentum] = []
        for branch in branches(self.sectors.ring, momentum):
            chain, quanta = self.sectors.chain(momentum, branch.windings), self.sectors.sign * branch.quanta
            if chain.prefers_mirror():
                chain, quanta = chain.mirror(), -quanta
            for label in labels.seeds(chain, quanta):
                self._offer(momentum, chain, label)

    def _offer(self, momentum: int, chain: NestedChain, label: Label) -> None:
        family = self.offered.setdefault((momentum, chain), set())
        if label not in family:
            family.add(label)
            self._push(momentum, chain, label, merge=True)
            if (momentum, chain) in self.mixed:
                self._push(momentum, chain, label, merge=False)

    def _push(self, momentum: int, chain: NestedChain, label: Label, merge: bool) -> None:
        small, short = merged(chain, label)
        task = _Task(momentum, chain, label, *((small, short) if merge else (chain, label)))
        if task.solved_chain.fits(task.solved_label) and (merge or (small.twists and small != chain)):
            heapq.heappush(self.queue, (labels.estimate(small, short), next(self.serial), task))

    def _visit(self, estimate: float, task: _Task) -> None:
        momentum, _, _, small, short = task
        identity = momentum, _lowered(small, short).identity(short)
        if identity not in self.visited:
            self.visited[identity] = 0.0
            try:
                solution = self._solve(small, short, self.found[momentum])
            except Stalled as stall:
                self.failures.append((estimate, momentum, str(stall)))
            else:
                self.visited[identity] = solution.energy.real
                self._record(estimate, task, solution)
            self.tick()
        heapq.heappush(self.parents, (self.visited[identity], next(self.serial), task))

    def _expand(self) -> bool:
        """Queue the neighbours of the slowest level that has not had its turn, if it is near the top."""
        reach = min(_NEAR * self._kth(), self.scale * sound_quantum(self.sectors.ring))
        if not self.parents or self.parents[0][0] > self._kth() + reach:
            return False
        task = heapq.heappop(self.parents)[2]
        for neighbour in labels.neighbours(task.label):
            self._offer(task.momentum, task.chain, neighbour)
        return True

    def _record(self, estimate: float, task: _Task, solution: Solution) -> None:
        if not solution.energy:
            if not (estimate or self.decaying):  # other windings reach the stationary state too
                self._keep(task, solution)
            return
        lumped, family = self._is_lumped(solution), (task.momentum, task.chain)
        # A level met again has a label that is a poor name for it.
        if not any(_close(solution, other) for other in self.found[task.momentum]):
            self.scale = min(self.scale, solution.energy.real / estimate)
        self._keep(task, solution)
        if lumped and 0 in task.solved_chain.twists and family not in self.mixed:
            # This label has led to a level of a merged chain. So one that was taken for that level leads elsewhere.
            self.mixed.add(family)
            for label in sorted(self.offered[family]):
                self._push(*family, label, merge=False)

    def _solve(self, chain: NestedChain, label: Label, known: list[Solution]) -> Solution:
        """Another route may exchange labels, so what it gives counts only if it is new."""
        reason = Stalled("it repeats another solution")
        for attempt, (route, (form, shifts)) in enumerate(itertools.product(_ROUTES, _forms(chain, label))):
            small = _lowered(form, shifts)
            if not small.separable and 16 * small.n_roots**2 > self.memory:
                if attempt:
                    continue
                raise ValueError(
                    f"the Jacobian of {small.n_roots} Bethe roots takes {16e-9 * small.n_roots**2:.3g} GB, "
                    f"more than max_memory = {1e-9 * self.memory:.3g} GB"
                )
            try:
                solution = padded(solve(small, small.numbers(shifts), route), form)
            except Stalled as stall:
                reason = stall
                continue
            same = (other for other in known if attempt or abs(solution.mark - other.mark) < 1e-11)
            if not (solution.energy and any(_close(solution, other) for other in same)):
                return solution
        raise reason

    def _keep(self, task: _Task, solution: Solution) -> None:
        momentum, known = task.momentum, self.found[task.momentum]
        source = task.solved_chain.cuts, _lowered(task.solved_chain, task.solved_label).counts
        for i, other in enumerate(known):
            # Singular roots stand for the regular ones of a smaller chain, which has labels of its own.
            # Within one chain, though, two labels are two states.
            same = _close(solution, other) and (self._is_lumped(solution) or self._is_lumped(other))
            if same and source not in self.sources[momentum, i]:
                known[i] = other if self._is_lumped(solution) else solution
                self.sources[momentum, i].add(source)
                return
        self.sources[momentum, len(known)] = {source}
        known.append(solution)
        for _ in range(2 if self.everywhere and not self.sectors.is_own_conjugate(momentum) else 1):
            bisect.insort(self.rates, solution.energy.real)

    def _is_lumped(self, solution: Solution) -> bool:
        """A lone root at z = 1 is the one regular way for two kinds to merge."""
        if solution.roots is None:
            return True
        return self.sectors.tau < 1 and any((abs(z - 1) < 1e-14).any() for z in solution.roots.values())

    def _result(self) -> list[Level]:
        levels, sectors = [], self.sectors
        for momentum, solutions in self.found.items():
            for solution in solutions:
                levels.append(sectors.level(solution, momentum))
                image = solution._replace(energy=solution.energy.conjugate())
                if sectors.is_own_conjugate(momentum):
                    paired = not any(_close(image, other) for other in solutions)
                else:
                    paired = self.everywhere
                if paired:
                    levels.append(sectors.conjugate(levels[-1]))
        searched = tuple(sorted(self.found))
        levels = in_order(levels)[: self.k]
        levels = [replace(level, certain=level.value == 0, sectors=searched) for level in levels]
        for estimate, momentum, reason in self.failures:
            if not self._beyond(estimate, 1.1):
                raise ConvergenceError(
                    f"a slow level at momentum {momentum} has no Bethe roots that could be followed: {reason}. "
                    "Use method='exact' or method='dmrg'",
                    best=levels[0] if levels and self.k == 1 else levels or None,
                )
        return levels


def _close(one: Solution, other: Solution) -> bool:
    return abs(one.energy - other.energy) <= 2 * (one.error + other.error)


def _forms(chain: NestedChain, label: Label) -> Iterator[tuple[NestedChain, Label]]:
    """The chain and its mirror image, the first choice first."""
    image = chain.mirror()
    forms = [(chain, label), (image, mirror_label(label))]
    if len(label) == 1:
        # Here the two are the same set of labels. At half filling only the direct roots can be told for what they are.
        forms.sort(key=lambda form: (form[0].n_roots, form[0].mirrored))
        forms = forms[: 1 if image.n_roots == chain.n_roots else 2]
    return (form for form in forms if form[0].fits(form[1]))


def _lowered(chain: NestedChain, label: Label) -> NestedChain:
    """At equal rates, an untwisted level needs at most one root of its own for each quantum."""
    quanta = sum(excitation.quanta for excitation in label)
    for level, twist in enumerate(chain.twists):
        if chain.tau == 1 and not twist and 0 < quanta <= min(chain.counts[level : level + 2]):
            small = chain.lower(level, quanta)
            chain = small if small.fits(label) else chain
    return chain
