"""`gap_scaling`: the exponent z in Re E ~ N^-z, from one mode of a family of rings."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any, Literal, Unpack

import numpy as np

from .._api.levels import check_momentum
from .._api.options import warn
from .._model import checks, traits
from .._model.display import rounded
from .._model.geometry import Closed, Model, model_arguments
from .._results.level import Level
from .._results.scaling import Scaling
from .._runtime.failures import ConvergenceError
from .._runtime.settings import Options
from . import sound_modes
from .family import FamilySolver

_TELLING = 0.1  # a larger z_error can hardly tell the usual exponents apart
_MOST_LEVELS = 4  # times the number of modes, in the search for one


def gap_scaling(
    rings: Iterable[Model],
    momentum: int | Callable[[Any], int] | Literal["auto"] | None = "auto",
    branch: int | None = None,
    *,
    method: str | Callable[[Any], str] = "auto",
    tol: float | Callable[[Any], float | None] | None = None,
    **limits: Unpack[Options],
) -> Scaling:
    """Follow one level through a family of models, and fit Re E = amplitude * N^-z * (1 + corrections).

    Warns if the models are too small or too few to tell z.

    Args:
        rings: Three or more models of different lengths, with the same densities and rates. They may be
            segments or open chains too.
        momentum: The sector, or a function that gives it for a ring, as for a Bragg mode. With None each level
            is the gap over all momenta. By default it is 1 where the models have momenta, and else None.
        branch: c follows the sound mode in the density of the classes 1..c, which is the c-th fastest along the
            drift. By default it is the slowest to decay. Without a drift, c is the c-th slowest to decay.
        method: As for `gap`, or a function that gives it for a model.
        tol: As for `gap`, or a function that gives it for a model. If neither this nor `method` is given, each model
            gets the tolerance that takes about a minute, from 1e-6 to 5e-2, and counts in the fit by its error.
        **limits: As for `gap`. `max_time` is for the whole family. With `checkpoint`, finished models are not
            solved again.

    Raises:
        ConvergenceError: A model missed the tolerance. Its `best` is the fit to the smaller ones, if there are three.
    """
    family = _family(rings)
    if isinstance(momentum, str) and momentum == "auto":
        momentum = 1 if all(map(traits.has_momentum, family)) else None
    momenta = [check_momentum(ring, momentum(ring) if callable(momentum) else momentum) for ring in family]
    signed = _common_momentum(family, momenta)
    if branch is not None:
        branch = _check_branch(branch, sound_modes.names(family[-1]) if signed else [])
    solver = FamilySolver(family, momenta, method, tol, limits)
    expected, solved = [], 0
    try:
        expected = _frequencies(solver, signed, branch)
        for solved, modes in enumerate(expected):
            solver.slowest(solved, _n_levels(modes, branch))
    except ConvergenceError as error:
        best = _follow(solver, expected[:solved], branch) if solved >= 3 else None
        raise type(error)(f"on {family[solved]}: {error}", best) from error
    result = _follow(solver, expected, branch)
    for doubt in result.doubts:
        warn(doubt)
    return result


def _check_branch(branch: Any, names: list[int]) -> int:
    if not names:
        raise ValueError(
            "branch picks a sound mode, which needs one fixed momentum, and rings without extra moves whose rates "
            "are the same on every site"
        )
    if (branch := checks.whole("branch", branch, None)) not in names:
        raise ValueError(
            f"branch must be one of {', '.join(map(str, names))}, not {branch}: "
            f"branch c is the sound mode in the density of the classes 1..c"
        )
    return branch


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


def _common_momentum(family: list[Model], momenta: list[int | None]) -> int:
    """The momentum of all rings, from -N/2 to N/2, or 0 if they have no one in common."""
    last, n_sites = momenta[-1], family[-1].n_sites
    signed = 0 if last is None else last - n_sites * (2 * last > n_sites)
    return signed if all(m == signed % ring.n_sites for ring, m in zip(family, momenta, strict=True)) else 0


def _frequencies(solver: FamilySolver, momentum: int, branch: int | None) -> list[dict[int, float]]:
    """The Im E to expect of each ring's sound modes, or none if the slowest level is simply taken."""
    family = solver.family
    if momentum and all(expected := [sound_modes.frequencies(ring, momentum) for ring in family]):
        return expected
    if branch is None:
        return [{} for _ in family]
    # No formula gives the velocities, so they are read off the smallest ring, where levels are cheapest.
    k = n_modes = len(sound_modes.names(family[0]))
    while not (seen := sound_modes.observed_frequencies(solver.slowest(0, k), momentum)):
        if (k := k + n_modes) > _MOST_LEVELS * n_modes:
            raise ValueError(
                f"the slow levels of {family[0]} do not show {n_modes} sound modes of different velocities: "
                "leave branch out, or start from a larger ring"
            )
    return [{mode: value * family[0].n_sites / ring.n_sites for mode, value in seen.items()} for ring in family]


def _n_levels(modes: dict[int, float], branch: int | None) -> int:
    """How many of the slowest levels should hold the wanted one. Modes that do not travel come in their order."""
    if any(modes.values()):
        return len(modes)
    return 1 if branch is None else list(modes).index(branch) + 1


def _follow(solver: FamilySolver, expected: list[dict[int, float]], branch: int | None) -> Scaling:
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
            f"the sizes are too small or too few to tell z: {len(levels)} sizes of up to {last.n_sites} sites give "
            f"{rounded(law.z, law.z_error)}{hint if 5 * crossover > last.n_sites else ''}"
        )
    return Scaling(*law, tuple(levels), branch, tuple(doubts))


def _rate_marks(model: Model) -> tuple[Any, ...]:
    """The rates that can be compared between lengths: those that are not given site by site."""
    rates = [value for name, value in model_arguments(model).items() if name not in ("n_sites", "counts", "moves")]
    return tuple(
        np.asarray(rate).tobytes() for rate in rates if rate is not None and np.shape(rate)[-1:] <= (model.n_classes,)
    )


def _irregularities(levels: list[Level]) -> list[str]:
    """Why the levels may not lie on one smooth curve."""
    family, found = [level.model for level in levels], []
    if len({tuple(Fraction(n, ring.n_sites) for n in ring.counts) for ring in family if isinstance(ring, Closed)}) > 1:
        found.append("the densities differ between the rings, and the fit takes that for part of the scaling")
    if len(set(map(_rate_marks, family))) > 1:
        found.append("the rates differ between the rings, and the fit takes that for part of the scaling")
    turns = [(min(x.momentum, x.model.n_sites - x.momentum), x.model.n_sites) for x in levels if x.momentum is not None]
    if len({m for m, _ in turns}) > 1 and len({Fraction(*turn) for turn in turns}) > 1:
        found.append(f"the levels may not be one mode: their momenta are {[level.momentum for level in levels]}")
    return found
