"""Every level of one sector of a small ring."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from ..._model.geometry import kind_sizes
from ..._results.level import Level
from ..._runtime.failures import ConvergenceError
from .chain import NestedChain, Numbers, is_worth_trying
from .follower import Follower
from .sectors import Sectors
from .solution import ROUTES, Route, Solution, padded
from .tracking import Stalled


def all_levels(sectors: Sectors, momentum: int, follower: Follower) -> list[Level]:
    """There is one label for each state, so solutions that all differ are the whole spectrum."""
    chain = sectors.chain(momentum)
    quanta = sectors.quanta(chain, momentum)
    if not chain.twists:
        return [] if quanta or _twisted(sectors, momentum) else [sectors.level(Solution(0j, 0.0, {}), momentum)]
    reason = None
    forms = (chain.mirror(), chain) if chain.length > 8 and chain.prefers_mirror() else (chain, chain.mirror())
    for route, form in itertools.product(ROUTES, forms):
        if form.mirrored and form.n_roots == chain.n_roots and len(chain.twists) == 1:
            continue
        if not is_worth_trying(form, forms[0]):
            continue
        solutions: dict[int, Solution] = {}
        try:
            _solve_all(form, sectors.quanta(form, momentum), route, follower, solutions)
            regular = _with_regular_roots(form, sectors.quanta(form, momentum), list(solutions.values()), follower)
        except Stalled as stall:
            reason = stall
        except ConvergenceError as failure:
            failure.best = [sectors.level(solution, momentum) for solution in solutions.values()]
            raise
        else:
            return [sectors.level(solution, momentum) for solution in regular]
    raise ConvergenceError(f"the Bethe equations at momentum {momentum} did not give every level: {reason}")


def _twisted(sectors: Sectors, momentum: int) -> bool:
    """Whether a shift by one token, which leaves a ring of one kind unchanged, has a phase."""
    return bool(momentum * kind_sizes(sectors.ring)[sectors.kinds[0]] % sectors.ring.n_sites)


def _all_numbers(chain: NestedChain, quanta: int) -> Iterator[Numbers]:
    sea = sum(n * (n - 1) // 2 for n in chain.filled[:-1])
    *inner, (n_roots, length) = itertools.pairwise(chain.filled)
    choices = [itertools.combinations(range(slots), n) for n, slots in inner]
    # The momentum fixes the last place of the last level. `combinations` would list all places even to choose none.
    choices.append(itertools.combinations(range(length if n_roots > 1 else 0), n_roots - 1))
    for *below, outer in itertools.product(*choices):
        last = (sea + quanta - sum(map(sum, below)) - sum(outer)) % length
        if not outer or last > outer[-1]:
            yield (*below, (*outer, last))


def _solve_all(
    chain: NestedChain, quanta: int, route: Route, follower: Follower, solutions: dict[int, Solution]
) -> None:
    """Fills `solutions`, by the number of the label, so that they outlast a failure."""
    labels = list(_all_numbers(chain, quanta))
    todo, reason = set(range(len(labels))), "two paths led to one solution"
    for care in (1, 4, 16):
        for i in sorted(todo):
            follower.waiting = len(labels) - len(solutions)
            try:
                solutions[i] = follower.solve(chain, labels[i], route._replace(care=care))
                follower.bar.update(int(care == 1))
            except Stalled as stall:
                solutions.pop(i, None)
                reason = str(stall)
        solved = list(solutions)
        marks = np.array([(solutions[i].mark.real, solutions[i].mark.imag) for i in solved]).reshape(-1, 2)
        twins = {solved[i] for pair in KDTree(marks).query_pairs(1e-11) for i in pair}
        todo = twins | set(range(len(labels))).difference(solved)
        if not todo:
            return
    raise Stalled(reason)


def _with_regular_roots(
    chain: NestedChain, quanta: int, solutions: list[Solution], follower: Follower
) -> list[Solution]:
    """Most singular solutions are regular ones of a chain with fewer roots."""
    result, smaller = list(solutions), _regular_in_smaller_chains(chain, quanta, follower)
    while any(solution.roots is None for solution in result) and (twin := next(smaller, None)):
        for i, solution in enumerate(result):
            if solution.roots is None and abs(solution.energy - twin.energy) <= solution.error + twin.error < 1e-8:
                result[i] = twin._replace(error=2 * (solution.error + twin.error))
    return result


def _regular_in_smaller_chains(chain: NestedChain, quanta: int, follower: Follower) -> Iterator[Solution]:
    untwisted = [c for c in range(len(chain.twists)) if chain.can_merge(c)]
    for size in range(min(len(untwisted), len(chain.twists) - 1), -1, -1):
        for dropped in itertools.combinations(untwisted[::-1], size):
            lumped = chain
            for level in dropped:
                lumped = lumped.merge(level)
            if len(lumped.twists) == 1 and lumped.mirrored and lumped.counts[0] == lumped.counts[1]:
                lumped, total = lumped.mirror(), -quanta
            else:
                total = quanta
            for small in _multiplets(lumped, 0):
                for numbers in _all_numbers(small, total) if small != chain else ():
                    with contextlib.suppress(Stalled):
                        yield padded(follower.solve(small, numbers, Route(), singular=False), lumped)


def _multiplets(chain: NestedChain, level: int) -> Iterator[NestedChain]:
    """At equal rates, the chains whose levels recur in this one by symmetry."""
    if chain.tau < 1 or level == len(chain.twists):
        yield chain
        return
    yield from _multiplets(chain, level + 1)
    if not chain.twists[level]:
        for count in range(1, min(chain.counts[level] - 1, chain.counts[level + 1]) + 1):
            yield from _multiplets(chain.lower(level, count), level + 1)
