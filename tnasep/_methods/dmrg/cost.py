"""What keeps DMRG from finding levels, and how long it takes. Nothing here loads compiled code."""

from __future__ import annotations

import math

from ..._model import traits
from ..._model.geometry import Closed, Model, Ring, Segment, kind_counts
from ..._runtime.failures import TooLarge
from ..method import Job
from ..sector_policy import SectorQueue
from . import tuning

_MOST_LABELS = 3e7
"""Summed over the bonds. The trial vectors take some hundred bytes for each, so this is beyond any run that ends."""
_LONGEST = 100_000
"""Letters of a word. Levels that far out lie closer than the sweeps can resolve."""


def obstacle(job: Job) -> str | None:
    model, encoding = job.model, job.settings.encoding
    if job.call != "scgf" and (job.k is None or job.k > tuning.MOST_LEVELS):
        return f"DMRG finds the slowest few levels: pass k of at most {tuning.MOST_LEVELS}"
    if job.call == "scgf" and (not job.tilt.any() or (isinstance(model, Segment) and traits.only_swaps(model))):
        return None
    if not traits.only_swaps(model) and traits.n_stationary_states(model) is None:
        return "its moves may split the model into separate sectors, and DMRG could miss one: use method='exact'"
    if 0 in model.sizes and isinstance(model, Ring) and not traits.has_momentum(model):
        return "on a ring with rates by site, levels need sizes of at least 1"
    if isinstance(model, Segment) and job.call != "scgf" and _may_be_defective(job, model):
        return "in a segment with moves that cannot be undone, the decaying levels are defective and DMRG may miss some"
    length = _length(model, encoding)
    if length > _LONGEST or length * _labels(model) > _MOST_LABELS:
        return f"its words of {length:,} letters, with their counts, are too many for a tensor network"
    return None


def _may_be_defective(job: Job, segment: Segment) -> bool:
    if not traits.only_swaps(segment) or not traits.is_one_way(segment):
        return False
    return (job.k or 0) + job.decaying > 2 or not traits.uniform_rates(segment)


def _is_reduced(model: Model, encoding: str) -> bool:
    return encoding != "lattice" and traits.pair_rates(model) is not None


def _length(model: Model, encoding: str) -> int:
    return model.n_tokens if isinstance(model, Closed) and _is_reduced(model, encoding) else model.n_sites


def _labels(model: Model) -> float:
    """Roughly the most at a bond."""
    if not (isinstance(model, Closed) and traits.conserves_counts(model)):
        return float(model.n_sites) ** max(len(traits.laws(model)) - 1, 0)
    return math.prod(float(count + 1) for count in sorted(kind_counts(model))[:-1])


def seconds(job: Job) -> float:
    model, tol = job.model, job.settings.tol
    if tol < 1e-13 and not job.settings.atol:
        return math.inf
    length, kinds = _length(model, job.settings.encoding), max(len(traits.present_kinds(model)), 2)
    reduced = _is_reduced(model, job.settings.encoding)
    if isinstance(model, Segment):
        one = 0.01 * length * (1 + length / 100) * 3 ** (kinds - 2)
    elif kinds == 2 and reduced:
        one = 4 * (length / 100) ** 2.7 * (1e-6 / tol) ** 0.25
    elif kinds == 2:
        one = 30 * (length / 56) ** 4 * (1e-3 / tol) ** 0.35
    else:
        one = 12 * (length * (kinds - 1) ** 1.3 / 89) ** 5.3 * (1e-3 / tol) ** 0.4
    return (0.1 + one) * _n_sectors(job) * (job.k or 1) ** 1.5


def _n_sectors(job: Job) -> float:
    """Sectors after the first are mostly dismissed after a rough solve."""
    if job.call == "scgf":
        return 1.0
    try:
        count = len(SectorQueue(job.model, job.momentum, job.k or 1, job.decaying).remaining())
    except TooLarge:
        return math.inf
    return 1 + 0.2 * min(count - 1, 10 * (job.k or 1)) if count else 1.0
