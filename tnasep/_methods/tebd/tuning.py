"""The first time step and cutoff, and what a job costs. Times are in hops: units of 1 / (the largest rate)."""

from __future__ import annotations

import math

from ..._model import traits
from ..._model.extra_moves import span
from ..._model.geometry import Closed, Model, kind_sizes
from ..._runtime.settings import Settings

LAST_CUTOFF = 1e-28
"""The square of some fifty roundings: a smaller cutoff would keep noise."""

LEAST_TRUNCATION = 1e-12
"""An error of a chance below which neither finer bonds nor a longer wait are sought for their own sake."""

LONGEST_STEP = 1.0
"""Hops. Up to here a step's error falls as its square. At five the gates saturate, and coarse steps agree."""

LONGEST_DECAY = 2100.0
"""Hops, for which a wave is followed."""

_STEP_FACTOR = 1.3
"""An extrapolated run with the step `_STEP_FACTOR` tol^(1/4) has about a third of the error tol."""

_LOSS_PER_HOP = 0.4
"""In units of tol: the root of the weight that the truncations of one hop may cut."""

BRIEF_MEMORY = 8.0
"""Hops. What is cut within this time shows in the copy with the coarser cutoff."""

_REMEMBERED_SHARE = 0.1
"""Of a run: how long a cut may tell, since rates of one size can make slow modes too, as in a trap."""


def length_of(model: Model) -> int:
    """The sites of the matrix product, in the encoding that TEBD prefers."""
    return model.n_tokens if isinstance(model, Closed) and traits.only_swaps(model) else model.n_sites


def n_labels(model: Model) -> float:
    """Roughly, on all bonds of a vector with a part in every configuration."""
    totals = sorted(law.total for law in traits.laws(model))
    return length_of(model) * math.prod(total / 2 + 1 for total in totals[:-1])


def widest_move(model: Model) -> int:
    """In lattice sites."""
    return max((span(move.before, kind_sizes(model)) for move in traits.possible_moves(model)), default=1)


def rounding(length: int) -> float:
    """What rounding leaves in a chance, after sweeps over so many sites."""
    return 1e-14 * (8 + length)


def allowed_chance(model: Model, settings: Settings) -> float:
    """The error of a chance with which every observable meets the tolerance. A current is a rate times a chance."""
    return min(settings.tol, settings.allowed_errors()["current"] / traits.rate_scale(model))


def memory(model: Model, hops: float) -> float:
    """For how many of the last hops of a run the cuts may add up, instead of relaxing away."""
    if traits.uniform_rates(model):
        return 0.0
    longest = min(max(traits.rate_scale(model) / traits.slowest_rate(model), _REMEMBERED_SHARE * hops), hops)
    return longest if longest > BRIEF_MEMORY else 0.0


def longest_relaxation(length: int) -> float:
    """The hops for which TEBD waits without `max_time`: hundreds of diffusion times, or minutes on a few sites."""
    return 2000.0 + 20.0 * length**2


def first_step(allowed: float) -> float:
    """In hops. The coarsest copy takes four at once."""
    return min(_STEP_FACTOR * allowed**0.25, LONGEST_STEP / 4)


def first_guess(model: Model, allowed: float, settings: Settings, remembered: float = 0.0) -> tuple[float, float]:
    """(dt, cutoff) for a first pass that may err by `allowed`, and whose cuts add up for `remembered` hops."""
    scale = traits.rate_scale(model)
    dt = settings.dt or first_step(allowed) / scale
    loss = (
        _LOSS_PER_HOP
        * min(allowed, 1e-2)
        * min(dt * scale, LONGEST_STEP)
        / math.hypot(1, 2 * remembered / BRIEF_MEMORY)
    )
    return dt, max(loss**2, LAST_CUTOFF) if settings.cutoff is None else settings.cutoff
