"""`gap_scaling`: the exponent z in Re E ~ N^-z, from one mode of a family of rings."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from .._api.levels import check_momentum, gap, spectrum
from .._model import checks, traits
from .._model.geometry import Closed, Model
from .._results.level import Level
from .._results.scaling import Scaling
from .._runtime.failures import ConvergenceError
from .._storage.checkpoint import FileCheckpoint
from .._storage.digest import digest
from . import sound_modes

_TELLING = 0.1  # a larger z_error can hardly tell the usual exponents apart
_MOST_LEVELS = 4  # times the number of modes, in the search for one


def gap_scaling(
    rings: Iterable[Model],
    momentum: int | Callable[[Any], int] | None = 1,
    branch: int | None = None,
    *,
    method: str = "auto",
    tol: float | None = None,
    **limits: Any,
) -> Scaling:
    """Follow one level through a family of rings, and fit Re E = amplitude * N^-z * (1 + corrections).

    Warns if the rings are too small or too few to tell z.

    Args:
        rings: Three or more rings of different lengths, with the same densities and rates.
        momentum: The sector, or a function that gives it for a ring, as for a Bragg mode. With None
            each level is the gap over all momenta, and the models need not be uniform rings.
        branch: c follows the sound mode in the density of the classes 1..c. By default it is the mode
            that is slowest on the largest ring. With equal rates no mode travels, and c is the c-th slowest.
        method, tol, **limits: As for `gap`. With `checkpoint`, finished rings are not solved again.

    Raises:
        ConvergenceError: A ring missed the tolerance. Its `best` is the fit to the smaller ones, if there are three.
    """
    family = _family(rings)
    momenta = [check_momentum(ring, momentum(ring) if callable(momentum) else momentum) for ring in family]
    expected = _sound(family, momenta)
    if branch is not None and not any(expected):
        raise ValueError("branch picks a sound mode, which needs one fixed momentum and rings with two rates")
    if branch is not None and (branch := checks.whole("branch", branch, None)) not in expected[-1]:
        raise ValueError(
            f"branch must be one of {', '.join(map(str, expected[-1]))}, not {branch}: "
            f"branch c is the sound mode in the density of the classes 1..c"
        )
    solver = _Solver(family, momenta, {"method": method, "tol": tol, **limits})
    solved = 0
    try:
        for solved, modes in enumerate(expected):
            solver.slowest(solved, _n_levels(modes, branch))
    except ConvergenceError as error:
        best = _follow(solver, expected[:solved], branch) if solved >= 3 else None
        raise ConvergenceError(f"on {family[solved]}: {error}", best) from error
    result = _follow(solver, expected, branch)
    for doubt in result.doubts:
        warnings.warn(doubt, stacklevel=2)
    return result


def _family(rings: Any) -> list[Model]:
    family: list[Any] = list(rings) if np.iterable(rings) else [None]
    if not all(isinstance(ring, Model) for ring in family):
        raise TypeError("rings must be a sequence of models, such as [Ring(n, (n // 2,), (1,)) for n in (16, 32, 64)]")
    family.sort(key=lambda ring: ring.n_sites)
    if len(family) < 3:
        raise ValueError(f"a fit with corrections needs at least 3 rings, not {len(family)}")
    for one, other in itertools.pairwise(family):
        if one.n_sites == other.n_sites:
            raise ValueError(f"the rings must have different lengths, but two have n_sites={one.n_sites}")
        if type(one) is not type(other) or (one.sizes, traits.present_kinds(one)) != (
            other.sizes,
            traits.present_kinds(other),
        ):
            raise ValueError(f"the rings must be one family, with the same molecules, not {one} and {other}")
    return family


def _sound(family: list[Model], momenta: list[int | None]) -> list[dict[int, float]]:
    """The frequencies of each ring's sound modes, or none if the momentum is not the same on all."""
    last, n_sites = momenta[-1], family[-1].n_sites
    signed = 0 if last is None else last - n_sites * (2 * last > n_sites)
    if signed and all(m == signed % ring.n_sites for ring, m in zip(family, momenta, strict=True)):
        expected = [sound_modes.frequencies(ring, signed) for ring in family]
        if all(expected):
            return expected
    return [{} for _ in family]


def _n_levels(modes: dict[int, float], branch: int | None) -> int:
    """How many of the slowest levels should hold the wanted one. Modes that do not travel come in their order."""
    if any(modes.values()):
        return len(modes)
    return 1 if branch is None else list(modes).index(branch) + 1


class _Solver:
    """The slowest decaying levels of each ring, found once and kept in the checkpoint without their vectors."""

    def __init__(self, family: list[Model], momenta: list[int | None], options: dict[str, Any]) -> None:
        self.family, self.momenta, self.options = family, momenta, options
        self.file, self.known = None, {}
        if (path := options.pop("checkpoint", None)) is not None:
            shaping = {name: options[name] for name in sorted(options.keys() - {"threads", "progress", "max_memory"})}
            job = {"call": "gap_scaling", "momenta": momenta, "the digest of the rings": digest(family), **shaping}
            self.file = FileCheckpoint(path, None, job)
            self.known = self.file.read() or {}

    def slowest(self, index: int, k: int) -> list[Level]:
        key, ring, momentum = f"ring{index}.{k}", self.family[index], self.momenta[index]
        if key not in self.known:
            options = {**self.options, "checkpoint": f"{self.file.path}.{key}" if self.file else None}
            levels = [gap(ring, momentum, **options)] if k == 1 else spectrum(ring, k, momentum, **options)
            # Vectors of a whole family would fill the memory, and the fit has no use for them.
            self.known[key] = [replace(level, left_vector=None, right_vector=None) for level in levels if level.value]
            if self.file:
                self.file.write(self.known)
                Path(options["checkpoint"]).unlink(missing_ok=True)
        return self.known[key]


def _follow(solver: _Solver, expected: list[dict[int, float]], branch: int | None) -> Scaling:
    levels, lost, asked = [], [], branch
    for index, modes in reversed(list(enumerate(expected))):
        found = solver.slowest(index, k := _n_levels(modes, asked))
        if not found:
            raise ValueError(f"{solver.family[index]} has no decaying level at momentum {solver.momenta[index]}")
        if not modes:
            levels.append(found[0])
            continue
        if branch is None:
            branch = min(modes, key=lambda mode: abs(found[0].value.imag - modes[mode]))
        while branch not in sound_modes.identify(found, modes) and len(found) == k < _MOST_LEVELS * len(modes):
            found = solver.slowest(index, k := 2 * k)
        if (level := sound_modes.identify(found, modes).get(branch)) is None:
            level = min(found, key=lambda level: abs(level.value.imag - modes[branch]))  # type: ignore[index]
            lost.append(level.model.n_sites)
        levels.append(level)
    doubts = [f"on the rings of {sorted(lost)} sites no slow level has the velocity of mode {branch}"] if lost else []
    return _fitted(levels[::-1], branch, doubts)


def _fitted(levels: list[Level], branch: int | None, doubts: list[str]) -> Scaling:
    from .power_law import fit

    for level in levels:
        if not level.value.real > level.error:
            raise ValueError(f"the decay rate of {level} is not resolved, so no power can be fitted: lower tol")
    family = [level.model for level in levels]
    columns = [(level.model.n_sites, level.value.real, level.error) for level in levels]
    n_sites, rates, errors = np.array(columns).T
    last = family[-1]
    spacing = last.n_sites / last.n_tokens if isinstance(last, Closed) else 1.0
    crossover = spacing * sound_modes.crossover(last, branch)
    law = fit(n_sites, rates, errors, spacing, crossover)
    doubts = doubts + _irregularities(levels)
    if len(levels) < 4 or not law.z_error <= _TELLING:
        hint = f"; with these rates the drift takes over from diffusion only near {crossover:.0f} sites"
        doubts.append(
            f"the sizes are too small or too few to tell z: {len(levels)} rings of up to {last.n_sites} sites give "
            f"{law.z:.2f} ± {law.z_error:.2f}{hint if 5 * crossover > last.n_sites else ''}"
        )
    return Scaling(*law, tuple(levels), branch, tuple(doubts))


def _irregularities(levels: list[Level]) -> list[str]:
    """Why the levels may not lie on one smooth curve."""
    family, found = [level.model for level in levels], []
    if len({tuple(Fraction(n, ring.n_sites) for n in ring.counts) for ring in family if isinstance(ring, Closed)}) > 1:
        found.append("the densities differ between the rings, and the fit takes that for part of the scaling")
    if len({traits.uniform_rates(ring) for ring in family}) > 1:
        found.append("the rates differ between the rings, and the fit takes that for part of the scaling")
    turns = [(min(x.momentum, x.model.n_sites - x.momentum), x.model.n_sites) for x in levels if x.momentum is not None]
    if len({m for m, _ in turns}) > 1 and len({Fraction(*turn) for turn in turns}) > 1:
        found.append(f"the levels may not be one mode: their momenta are {[level.momentum for level in levels]}")
    return found
