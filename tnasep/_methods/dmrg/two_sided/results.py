"""A run's level as users get it: with its history, its momentum and its vectors."""

from __future__ import annotations

import cmath
import math
from dataclasses import replace

import numpy as np

from ...._distributions.mps_form import MpsForm
from ...._encodings import generators, indicators
from ...._encodings.words import Encoding
from ...._results.level import Level
from ...._results.state import State, distribution_of
from ...._tensors import assembly, mps
from ...._tensors.mps import Mps
from ...._tensors.operator import Operator
from .. import tuning
from .run import Run, Vectors, product

_SHIFT_CUTOFF = 1e-8
"""A momentum is a whole number, so a rough vector tells it."""


def momentum_of(run: Run, place: int) -> int | None:
    """The least momentum of a run's level. A class that repeats after d sites has each level at d momenta."""
    region, value = run.region, run.values[place]
    if not region.period:
        return None
    if not region.closed and run.wanted == 1:  # a Perron root
        return 0
    assert run.best is not None
    pair, shift = run.best.pair(value), generators.shift(region.encoding, complex)
    left, right, n = (
        pair.left.gauged(1 / pair.gauge),
        pair.right.gauged(pair.gauge),
        region.model.n_sites // region.period,
    )

    def mean(step: Operator) -> complex:
        moved = right
        for _ in range(region.period - 1):
            moved = moved.times(step).compressed(_SHIFT_CUTOFF)
        factor = math.exp(moved.log_scale - right.log_scale) / product(pair, pair)
        return complex(factor * mps.sandwich(left.conjugate(), step, moved)[0, 0])

    if abs(value.imag) > run.errors[place]:
        return round(-cmath.phase(mean(shift)) * n / (2 * math.pi)) % n
    cosine = (mean(shift) + mean(shift.adjoint())).real / 2  # real vectors mix m and -m, each side in its own way
    return round(math.acos(min(max(cosine, -1.0), 1.0)) * n / (2 * math.pi))


def detailed(level: Level, run: Run, place: int) -> Level:
    """The level with its history and its vectors. It may be the conjugate of the run's, with the opposite momentum."""
    assert run.best is not None
    turned = np.conj if level.value.imag * run.values[place].imag < 0 else complex
    history = tuple(
        {
            "value": complex(turned(row.values[place])),
            "error": float(each[place]),
            "bond": row.bond,
            "cutoff": row.cutoff,
        }
        for row, each in run.history[: run.best.place + 1]
    )
    level, region = replace(level, history=history), run.region
    if not (math.isfinite(level.error) and (region.holds_vectors or region.closed) and region.period < 2):
        return level
    sweep, pair = run.history[run.best.place][0], run.best.pair(level.value)
    right, left = (replace(v, log_scale=0.0) for v in (pair.right.gauged(pair.gauge), pair.left.gauged(1 / pair.gauge)))
    if level.momentum and 2 * level.momentum % region.model.n_sites and abs(level.value.imag) <= level.error:
        shift = generators.shift(region.encoding, complex)
        other = cmath.exp(2j * math.pi * level.momentum / region.model.n_sites)  # the shift's eigenvalue at -m
        right, left = (_sum(v.times(step), -other, v) for v, step in ((right, shift), (left, shift.adjoint())))
    if region.sink and region.tilt is None:  # the entries of a decaying vector sum to 0
        total = product(pair._replace(left=mps.flat(right.space, complex).gauged(pair.gauge)), pair)
        right = _sum(right, -total, indicators.indicator(region.encoding, region.sink).as_type(complex))
    lacking = level.error / max(abs(level.value), sweep.floor) + sweep.change + sweep.lost
    errors = [tuning.VECTOR_MARGIN * math.sqrt(lacking + more) for more in (0.0, pair.left_lost)]
    level = with_vectors(level, region.encoding, right, left, errors)
    return level if region.holds_vectors else replace(level, left_vector=None)


def pairs_of(level: Level) -> list[Vectors]:
    """The vectors of a level of a ring, and those of its conjugate if that lies in another sector."""
    if level.right_vector is None or level.left_vector is None:
        return []
    right, left = (distribution_of(state).as_mps().mps for state in (level.right_vector, level.left_vector))
    own = Vectors(np.ones((right.space.length, right.space.n_letters)), right, left)
    mirrored = 2 * (level.momentum or 0) % level.model.n_sites > 0 or abs(level.value.imag) > level.error
    return [own, own._replace(right=right.conjugate(), left=left.conjugate())][: 1 + mirrored]


def _sum(one: Mps, factor: complex, other: Mps) -> Mps:
    return assembly.added([(1.0, one), (factor, other)])


def with_vectors(level: Level, encoding: Encoding, right: Mps, left: Mps, errors: list[float]) -> Level:
    """The right vector gets the norm 1, and its product with the left one is 1."""
    right = replace(right, log_scale=right.log_scale - right.orthonormalised().log_scale)
    both = Vectors(np.ones((encoding.length, encoding.space.n_letters)), right, left)
    if not (overlap := product(both, both)):
        return level
    left = replace(
        left.combined(np.array([[abs(overlap) / overlap]])), log_scale=-math.log(abs(overlap)) - right.log_scale
    )
    states = [
        State(MpsForm(encoding, vector), error, "dmrg", _is_eigenvector=True)
        for vector, error in zip((right, left), errors, strict=True)
    ]
    return replace(level, right_vector=states[0], left_vector=states[1])
