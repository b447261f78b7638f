"""What an exact calculation would cost, worked out before anything is allocated."""

from __future__ import annotations

import math

from ..._model import traits
from ..._model.geometry import Closed, Model, Ring, kind_counts, kind_sizes
from ..._runtime.settings import Settings

DENSE = 160
"""Up to this size a dense eigensolver is quicker than a sparse one."""

_INSTEAD = {
    "levels": 'Use method="dmrg", or method="bethe" for a uniform ring',
    "scgf": 'Use method="dmrg"',
    "stationary": 'Use method="dmrg" or "monte_carlo", or "matrix_product" for a uniform ring',
    "evolve": 'Use method="tebd" or "monte_carlo"',
    "matrix": "Use generator(), which gives a matrix product operator",
}


def anchor_class(model: Model) -> int:
    if not isinstance(model, Ring):
        return 0
    return min(((count, kind) for kind, count in enumerate(model.counts, 1) if count), default=(0, 0))[1]


def most_molecules(model: Model) -> int:
    return sum(model.counts) if isinstance(model, Closed) else (model.n_sites - 1) // min(model.sizes) + 1


def log_configurations(model: Model) -> float:
    """The natural logarithm of the number of configurations, at once for any model."""
    if isinstance(model, Closed):
        words = math.lgamma(model.n_tokens + 1) - sum(math.lgamma(count + 1) for count in kind_counts(model))
        return words + (math.log(model.n_sites / model.n_tokens) if isinstance(model, Ring) else 0)
    if model.n_sites <= 100 * min(model.sizes):
        return math.log(traits.n_configurations(model))
    # The number grows as z^N, where the sum of z^-size over the kinds is 1.
    low, high = 0.0, math.log(model.n_classes + 1)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if sum(math.exp(-middle * size) for size in kind_sizes(model)) > 1 else (low, middle)
    return low * model.n_sites


def n_nodes(model: Model, by_orbit: bool) -> float:
    """About how many rows the matrix has."""
    return max(math.exp(min(log_configurations(model), 200)) / (model.n_sites if by_orbit else 1), 1.0)


def _degree(model: Model) -> float:
    """About how many moves a configuration has."""
    if not isinstance(model, Closed):
        return min(len(traits.possible_moves(model)), 2 * most_molecules(model)) + most_molecules(model) / 2
    counts = kind_counts(model)
    pairs = sum(counts[move.before[0]] * counts[move.before[1]] for move in traits.possible_moves(model))
    return pairs / max(model.n_tokens - 1, 1)


def is_dense(size: float, k: int | None) -> bool:
    """Whether the k slowest levels of a block are taken from its whole spectrum."""
    return k is None or size <= max(DENSE, 10 * k)


def require(model: Model, task: str, by_orbit: bool, settings: Settings, k: int | None = 1, blocks: int = 1) -> None:
    """Refuse a task that would not fit. `blocks` counts the sectors of a spectrum, or the times of a run."""
    nodes, width = n_nodes(model, by_orbit), most_molecules(model)
    numbers = n_nodes(model, isinstance(model, Ring))
    if isinstance(model, Ring) and anchor_class(model):
        numbers *= model.counts[anchor_class(model) - 1]
    edges = nodes * _degree(model)
    needed = 16 * numbers + 110 * edges + nodes * (5 * width + 100)
    if task in ("levels", "scgf"):
        dense = is_dense(nodes, k)
        kept = nodes * blocks if k is None else min(2 * k, nodes * blocks)
        needed += 16 * nodes * (2 * kept + (8 * nodes if dense else 8 * (k or 0) + 40)) + 2000 * kept
    else:
        needed += nodes * {"stationary": 700, "evolve": 8 * blocks + 50, "matrix": 100 * width}[task]
    if needed <= settings.memory_limit and max(numbers, nodes, edges) < 2e9:
        return
    digits = (log_configurations(model) - (math.log(model.n_sites) if by_orbit else 0)) / math.log(10)
    size = f"{nodes:,.0f}" if digits < 12 else f"{10 ** (digits % 1):.1f}e{int(digits)}"
    memory = f"about {needed / 1e9:.3g} GB" if digits < 12 else "far more memory than any machine has"
    fewer = "Ask for fewer levels with k=. " if task == "levels" and is_dense(nodes, k) and digits < 7 else ""
    raise ValueError(
        f"too big for the exact method: {model} has {size} states{' in each momentum sector' if by_orbit else ''} "
        f"and would need {memory}; max_memory allows {settings.memory_limit / 1e9:.3g} GB. {fewer}{_INSTEAD[task]}"
    )


def sector_seconds(model: Model, by_orbit: bool) -> float:
    """Roughly the time for the slowest level of one sector, on one core."""
    nodes = n_nodes(model, by_orbit)
    if nodes <= DENSE:
        return 2e-3 + 2e-6 * nodes**2
    return 0.05 + 6e-9 * nodes * (_degree(model) + 2) * _sweeps(model)


def _sweeps(model: Model) -> float:
    """Products with H that an iterative solver needs. Long, dilute systems relax slowly."""
    length = model.n_tokens if isinstance(model, Closed) else model.n_sites
    return 2000 + 40 * length


def cheap(model: Model, task: str, momentum: int | None = None) -> bool:
    """Whether the task would finish in a few seconds."""
    if log_configurations(model) > 25:
        return False
    by_orbit = task != "evolve" and traits.has_momentum(model)
    if n_nodes(model, by_orbit) * most_molecules(model) ** 2 > 1e9:
        return False
    seconds = sector_seconds(model, by_orbit)
    if task in ("stationary", "evolve"):
        seconds /= 10
    elif task == "levels" and by_orbit and momentum is None:
        sectors = model.n_sites // 2 + 1
        # Most sectors are dismissed by an estimate or by a rough solve.
        seconds *= min(sectors / 3 + 1, 4) if traits.uniform_rates(model) else sectors / 3 + 1
        seconds += 2e-4 * sectors
    return seconds < 4
