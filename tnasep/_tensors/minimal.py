"""The least bonds with which a sparse matrix product operator can be written.

This is the minimisation of a weighted automaton: in a sweep from either end, the states of each bond are replaced by
a basis of what they go on to do. Sparse elimination finds it, since an SVD would take a tiny rate for noise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

Arc = tuple[Any, Any, Any, Any]
"""(state on the left, state on the right, the pair of letters, value). The states at either end are one."""

_Vector = dict[tuple[int, Hashable], float]

_CANCELLED = 1e-13
"""A sum this much smaller than its terms is rounding."""

_MOST_GROWTH = 1e3
"""A row is kept rather than written as a sum of terms so much larger, which would lose its digits."""


def minimal(sites: list[list[Arc]]) -> list[list[Arc]]:
    """The same operator. The states of each bond are numbered from 0. A zero operator has no arcs."""
    return _reduced_and_mirrored(_reduced_and_mirrored(sites))


def _reduced_and_mirrored(sites: list[list[Arc]]) -> list[list[Arc]]:
    written: dict[Hashable, dict[int, float]] = {arc[1]: {0: 1.0} for arc in sites[-1]}  # each state, in the basis
    result: list[list[Arc]] = []
    beyond = None  # `written` one site earlier
    for site in reversed(range(len(sites))):
        if site and written == beyond and sites[site] == sites[site + 1]:  # the bulk of a uniform operator
            result.append(result[-1])
            continue
        beyond = written
        futures: dict[Hashable, _Vector] = defaultdict(dict)
        for left, right, letters, value in sites[site]:
            for index, factor in written.get(right, {}).items():
                _add(futures[left if site else 0], (index, letters), value * factor)
        basis, written = _eliminated(futures) if site else (list(futures.values()), {})
        result.append([(index, i, letters, x) for i, row in enumerate(basis) for (index, letters), x in row.items()])
    return result


def _eliminated(rows: dict[Hashable, _Vector]) -> tuple[list[_Vector], dict[Hashable, dict[int, float]]]:
    """A basis among the rows themselves, which keeps them sparse and exact, and each row's coefficients."""
    basis: list[_Vector] = []
    echelon: dict[tuple[int, Hashable], tuple[int, _Vector, dict[int, float]]] = {}  # by pivot: rank, row, its sum
    written: dict[Hashable, dict[int, float]] = {}
    for name, row in sorted(rows.items(), key=lambda item: len(item[1])):
        rest, coefficients = dict(row), dict[int, float]()
        while met := echelon.keys() & rest.keys():
            pivot = min(met, key=lambda key: echelon[key][0])
            _, reduced, parts = echelon[pivot]
            factor = rest[pivot] / reduced[pivot]
            for key, value in reduced.items():
                _add(rest, key, -factor * value)
            for index, value in parts.items():
                _add(coefficients, index, factor * value)
        if rest:
            parts = {len(basis): 1.0} | {index: -value for index, value in coefficients.items()}
            echelon[max(rest, key=lambda key: abs(rest[key]))] = len(echelon), rest, parts
        if rest or not _is_sum(row, coefficients, basis):
            coefficients = {len(basis): 1.0}
            basis.append(row)
        written[name] = coefficients
    return basis, written


def _is_sum(row: _Vector, coefficients: dict[int, float], basis: list[_Vector]) -> bool:
    """Whether the coefficients give the row to rounding. Among nearly dependent rows, elimination can be far off."""
    misses, terms = dict(row), defaultdict[tuple[int, Hashable], float](float)
    for index, factor in coefficients.items():
        for key, value in basis[index].items():
            misses[key] = misses.get(key, 0.0) - factor * value
            terms[key] += abs(factor * value)
    modest = max(terms.values(), default=0.0) <= _MOST_GROWTH * max(map(abs, row.values()), default=0.0)
    return modest and all(abs(miss) <= _CANCELLED * terms[key] for key, miss in misses.items())


def _add(vector: dict[Any, float], key: Hashable, value: float) -> None:
    total = vector.pop(key, 0.0) + value
    if abs(total) > _CANCELLED * abs(value):
        vector[key] = total
