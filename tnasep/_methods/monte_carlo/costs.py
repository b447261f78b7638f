"""What simulations cost, in seconds of one typical core. Nothing here loads compiled code or grows with the lattice.

Work is planned with these numbers and never by the clock, so that a seed fixes the result. They are fitted to
the runs of `benchmarks/reach.py` and `benchmarks/genes.py`.
"""

from __future__ import annotations

import math

from ..._model import traits
from ..._model.geometry import Model, n_positions
from . import scales

STEP_SECONDS = 9e-9
"""One step of multispin coding. It is worth at most one event for averages, since the replicas share its noise."""

EVENT_SECONDS = 7e-8
QUEUE_SECONDS = 4e-9
"""One event, in general and in a queue."""

PIECE_SECONDS = 0.1
"""The most work between two looks at the deadline."""

REPLICAS = 512
LEVEL_GROUPS = 8
"""The replicas of one multispin group, and the groups of a search for levels."""

BATCHES = 32
"""The least number of independent averages whose spread gives an error."""

EAGER_ENTRIES = 256
"""Up to this many (class, position) pairs, correlations are counted at once. Their number is its square."""

RAREST_WAITS = 2.0
"""A survey lasts at least so many waits for the rarest move that is needed, which it then sees a thousand times."""

_DISTANCE_GROWTH = 6
"""The noise of a correlation changes slowly with the distance, so few distances need to be watched."""

_DAY = 86400.0
_HOPELESS_DAYS = 2

_SQUARED_BOUND = 30.0
"""The square of the number of standard errors that a joint 99% bound on thousands of averages needs."""

_LEVEL_SAMPLES = 1000.0
"""Snapshots times tol squared for a level. Sound on large rings needs half, and small chains twice as many."""

FIRST_RELEASES = 6
"""From the far-off starts themselves, which need only show where a trap may lie."""

_RELEASES, _FEWEST_RELEASES, _MOST_RELEASES = 0.015, 6, 150
"""Releases of the survivors times tol squared, with which the escapes from a trap give its level to about tol. The
bounds keep the errors sound, and the cost below that of the level itself."""

_MOTIF_LOOKS = 3
"""A look with the patterns and characters of general moves costs so many plain ones."""

_STRIDES_PER_RELAXATION = 3
_SURVEY_RELAXATIONS = 14
_BURN_IN_RELAXATIONS = 10


def n_entries(model: Model) -> int:
    """An *entry* is a class at a position."""
    return model.n_classes * n_positions(model)


def counts_pairs(model: Model) -> bool:
    """Whether all correlations are counted along with the densities. Otherwise the runs are replayed for them."""
    return n_entries(model) <= EAGER_ENTRIES


def watched_offsets(model: Model) -> list[int]:
    """The diagonals of the matrix of correlations whose noise stands for that of all, where not all are counted.

    They hold all touching pairs of molecules, and pairs of one class at distances that grow geometrically.
    """
    step, entries = model.n_classes, n_entries(model)
    offsets = {step * size + other for size in model.sizes for other in range(1 - step, step)}
    distance = max(*model.sizes, 1)
    while (distance := _DISTANCE_GROWTH * distance) < n_positions(model):
        offsets.add(step * distance)
    return sorted(offset for offset in offsets if 0 <= offset < entries) or [0]


def row_seconds(molecules: float, width: int, pairs: bool) -> float:
    """To tally one configuration that is held as a row of molecules."""
    return 2e-9 * (20 + width + 5 * molecules + pairs * molecules**2 / 3)


def count_seconds(rewritings: int, entries: int, pairs: bool) -> float:
    """To tally one multispin group."""
    return 4e-9 * (rewritings + entries * (1 + pairs * entries / 2))


def look_seconds(model: Model) -> float:
    """To unpack one multispin group, and correlate its observables with earlier ones."""
    return REPLICAS * (1e-6 + 3e-9 * n_entries(model))


def level_look_seconds(model: Model) -> float:
    """The same in a search for levels, where an engine of swaps unpacks nothing, and general moves add motifs."""
    if not steps_by_swaps(model):
        return look_seconds(model) * (1 if traits.only_swaps(model) else _MOTIF_LOOKS)
    return REPLICAS * (1e-6 + 2e-9 * scales.n_tokens(model))


def too_long(seconds: float, goal: str) -> str | None:
    """Why this much work is refused, or None if it is not."""
    days = seconds / _DAY
    return None if days < _HOPELESS_DAYS else f"Monte Carlo would need about {days:.3g} days on one core {goal}"


def patience(model: Model) -> float:
    """The work after which replicas that still remember their starts are given up."""
    expected = _BURN_IN_RELAXATIONS * scales.relaxation_time(model, False) * _ensemble_seconds(model, LEVEL_GROUPS)
    return min(max(40.0, 20 * expected), _HOPELESS_DAYS * _DAY)


def waiting_seconds(model: Model, wait: float, for_state: bool) -> float:
    """The work of a survey that must outlast this wait for a rare move."""
    each = _ensemble_seconds(model, 2) if for_state else LEVEL_GROUPS * _level_group_seconds(model)
    return RAREST_WAITS * wait * each


def seconds_by_events(model: Model) -> float:
    """Per unit of time, for one group of independent replicas."""
    each = QUEUE_SECONDS if scales.is_queue(model) else EVENT_SECONDS if traits.only_swaps(model) else math.inf
    return REPLICAS * scales.activity(model) * each


def seconds_by_bits(model: Model) -> float:
    """Per unit of time, for one multispin group. Its places are tokens where they can be."""
    if traits.pair_rates(model) is None:
        return math.inf if 0 in model.sizes else 2 * scales.total_rate(model) * STEP_SECONDS
    return 2 * scales.total_rate(model) * scales.n_tokens(model) / model.n_sites * STEP_SECONDS


def steps_by_swaps(model: Model) -> bool:
    """Whether the levels can be found by the engine of swaps."""
    return any((traits.pair_rates(model) or {}).values())


def swap_seconds(model: Model) -> float:
    """One step of that engine, which tries every pair of kinds."""
    return 1e-9 * (2 + model.n_classes * (model.n_classes + 1) / 2)


def seconds_for_levels(model: Model) -> float:
    """`seconds_by_bits`, by the engine of swaps where that serves."""
    if not steps_by_swaps(model):
        return seconds_by_bits(model)
    return 2 * traits.rate_scale(model) * scales.n_tokens(model) * swap_seconds(model)


def group_seconds(model: Model) -> float:
    return min(seconds_by_events(model), seconds_by_bits(model))


def _level_group_seconds(model: Model) -> float:
    return min(seconds_by_events(model), seconds_for_levels(model))


def _event_seconds(model: Model) -> float:
    """Per independent event, by the best engine for averages."""
    if scales.is_queue(model):
        return QUEUE_SECONDS
    shared = STEP_SECONDS * (1 + 2 * scales.total_rate(model) / (REPLICAS * scales.activity(model)))
    return EVENT_SECONDS if 0 in model.sizes else min(shared, EVENT_SECONDS) if traits.only_swaps(model) else shared


def _ensemble_seconds(model: Model, groups: int) -> float:
    """Per unit of time, to bring an ensemble to its stationary state."""
    return min(groups * seconds_by_bits(model), seconds_by_events(model))


def _burn_in_seconds(model: Model) -> float:
    return 0.3 + _BURN_IN_RELAXATIONS * scales.relaxation_time(model) * _ensemble_seconds(model, BATCHES // 2)


def snapshot_seconds(model: Model) -> float:
    """One stride of one group in a search for levels, with its look."""
    stepping = scales.relaxation_time(model, False) / _STRIDES_PER_RELAXATION * _level_group_seconds(model)
    return stepping + 1.3 * level_look_seconds(model)


def released_blocks(tol: float) -> int:
    """How often replicas with general moves are released anew, to look for a hidden level."""
    return min(max(math.ceil(_RELEASES / tol / tol), _FEWEST_RELEASES), _MOST_RELEASES)


def level_seconds(model: Model, tol: float, n_sectors: int) -> float:
    survey = _SURVEY_RELAXATIONS * scales.relaxation_time(model) * LEVEL_GROUPS * _level_group_seconds(model)
    snapshots = max(_LEVEL_SAMPLES / (REPLICAS * tol) / tol, 80 * LEVEL_GROUPS)
    looks = 300 + 600 * n_sectors
    if not traits.only_swaps(model):  # motifs are surveyed, learnt, and followed after releases
        looks, snapshots = (
            looks * _MOTIF_LOOKS,
            snapshots + (50 + 11 * (FIRST_RELEASES + released_blocks(tol))) * LEVEL_GROUPS,
        )
    return survey + looks * look_seconds(model) + snapshots * snapshot_seconds(model)


def _samples(model: Model, tol: float) -> float:
    """Independent snapshots for this joint error of densities and correlations."""
    return _SQUARED_BOUND * scales.site_variance(model) / tol / tol


def stationary_seconds(model: Model, tol: float) -> float:
    # A wandering shock makes whole profiles fluctuate for as long as the relaxation lasts.
    memory = 4 / scales.typical_rate(model) + scales.has_free_shock(model) * scales.relaxation_time(model) / 2
    samples = _samples(model, tol) / (model.n_sites if traits.has_momentum(model) else 1)
    return _burn_in_seconds(model) + samples * memory * scales.activity(model) * _event_seconds(model)


def queue_seconds(model: Model, tol: float, current_tol: float) -> float:
    """For a stationary state by whole paths. The variances are those that one passing molecule leaves."""
    current, crowding, roughness = scales.traffic(model)
    density_variance = 0.005 + 5 * crowding * (roughness + 0.2) / model.sizes[0] ** 2
    current_variance = (0.05 + crowding) * current / current_tol * current / current_tol
    molecules = max(14 * density_variance / tol / tol, 8 * current_variance)
    return 2 + _burn_in_seconds(model) + 2 * molecules * model.n_sites * QUEUE_SECONDS


def evolve_seconds(model: Model, tol: float, samples: int | None, duration: float, n_times: int) -> float:
    molecules = scales.n_molecules(model)
    looks = n_times * row_seconds(molecules, traits.most_molecules(model), counts_pairs(model))
    moving = duration * scales.activity(model) * _event_seconds(model)
    return 0.2 + (samples or _samples(model, tol)) * (moving + looks)


def origin_spacing(model: Model, least: float, n_times: int) -> float:
    """The time between the origins of two-time products, at which moving costs about as much as looking."""
    return max(least, 1 / scales.typical_rate(model), (n_times + 1) * look_seconds(model) / (8 * group_seconds(model)))


def two_time_seconds(model: Model, tol: float, duration: float, n_times: int) -> float:
    products = _samples(model, tol) * scales.site_variance(model) / (model.n_sites if traits.has_momentum(model) else 1)
    origins = max(products / REPLICAS, BATCHES)
    moving = (
        2
        * group_seconds(model)
        * max(1.5 * origins * origin_spacing(model, duration / 32, n_times), BATCHES * duration)
    )
    return _burn_in_seconds(model) + moving + origins * (n_times + 1) * look_seconds(model)


def least_bytes(model: Model, call: str, n_times: int) -> float:
    """The memory without the configurations that a state keeps, whose number gives way."""
    entries = n_entries(model)
    tables = 8 * entries * (3 + model.n_classes + (entries if counts_pairs(model) else len(watched_offsets(model))))
    if call == "evolve":
        return 1e5 + tables * (6 * n_times + 8) + 320 * n_times * traits.most_molecules(model)
    surveyed = REPLICAS * (LEVEL_GROUPS if call in ("gap", "spectrum") else 2)
    motifs = 0 if traits.only_swaps(model) else REPLICAS * (250 * model.n_sites + 60_000)
    return 1e5 + tables * (BATCHES + 8) + entries * (12 * surveyed + 80 * REPLICAS) + motifs
