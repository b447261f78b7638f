"""Starts that lie far apart, which show best whether and when they are forgotten."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._distributions.distribution import Distribution
from ..._model import traits
from ..._model.configurations import Batch, Configuration
from ..._model.far_starts import far_starts
from ..._model.geometry import Closed, Model, Ring, kind_counts, kind_sizes
from ..._runtime.settings import Settings
from . import scales
from .costs import BATCHES, REPLICAS
from .crowd import stream
from .domains import Domain
from .engines.multispin import Multispin

_PLAIN_FAMILIES = 4
"""A closed model of plain swaps is sorted one way, sorted the other way, or shuffled in the last two families. An open
chain is empty, full of one class, filled to any density, or dilute."""

_STOPPED, _HELD_BACK, _LONGEST_DRIVE = 1e-12, 0.01, 300
"""A drive runs the moves that it favours at rate 1, and the others at the first rate if it seeks an extreme count, or
else at the second. It lasts for a time of up to the third, which lets a phase grow through hundreds of sites."""

_RANDOM_DRIVES = 11


class Starts(NamedTuple):
    """Row i belongs to family i % `families`."""

    rows: Batch
    families: int
    rarest_wait: float  # for a move that the model needs, which runs that seem to agree may not have seen


def far_apart(domain: Domain, settings: Settings, initial: Distribution | None = None) -> Starts:
    """`REPLICAS` starts. With general moves, an `initial` that surely leads into the domain has a family too."""
    model, rng = domain.model, stream(settings, 0)
    wait = scales.rarest_wait(model, domain.start is not None)
    if domain.start is not None:
        listed = [
            domain.start,
            *([] if traits.only_swaps(model) else _driven(model, domain.start, settings, rng)),
        ]
    elif domain.part is None and traits.only_swaps(model):
        return Starts(_sorted_and_shuffled(model, REPLICAS, rng), _PLAIN_FAMILIES, wait)
    else:
        listed = far_starts(model, domain.part, settings.seed)
        if domain.part is None and initial is not None:
            listed[:0] = initial.sample(1, rng).listed()
        listed = list(dict.fromkeys(listed))
    families = min(1 << (len(listed) - 1).bit_length(), BATCHES)
    rows = Batch.of([listed[row % families % len(listed)] for row in range(REPLICAS)])
    return Starts(shifted(model, rows, rng) if domain.invariant else rows, families, wait)


def _driven(model: Model, start: Configuration, settings: Settings, rng: np.random.Generator) -> list[Configuration]:
    """Far-off configurations that `start` can reach. The same moves at other rates lead there, and conserve the same.

    Drives favour the moves that make or that remove each kind, and then random sets of moves.
    """
    listed, kinds = traits.possible_moves(model), traits.present_kinds(model)
    gains = [np.array([move.after.count(kind) - move.before.count(kind) for move in listed]) for kind in kinds]
    drives = [np.where(sign * gain < 0, _STOPPED, 1.0) for gain in gains if gain.any() for sign in (1, -1)]
    drives += list(rng.choice([_HELD_BACK, 1.0], (_RANDOM_DRIVES, len(listed))))

    def end(drive: tuple[float, ...]) -> Configuration:
        rates = dict(zip(listed, drive, strict=True))
        (group,) = Multispin(model, settings.deadline, 0.5, other_rates=rates).groups(Batch.of([start]), [rng])
        group.advance(min(2 * model.n_sites, _LONGEST_DRIVE))
        return group.rows(1).listed()[0]

    return list(map(end, dict.fromkeys(map(tuple, drives))))


def _sorted_and_shuffled(model: Model, n: int, rng: np.random.Generator) -> Batch:
    family = np.arange(n) % _PLAIN_FAMILIES
    kinds = _closed_words(model, family, rng) if isinstance(model, Closed) else _open_words(model, family, rng)
    sizes = np.array(kind_sizes(model))[kinds]
    positions = np.cumsum(sizes, axis=1) - sizes
    if isinstance(model, Ring):
        # Without holes, other shifts would lead to other stationary states.
        spacing = traits.n_stationary_states(model) or 1
        turns, positions = np.divmod(positions + spacing * rng.integers(model.n_sites, size=(n, 1)), model.n_sites)
    else:
        turns, kinds = 0 * positions, kinds * (isinstance(model, Closed) | (positions < model.n_sites))
    # Molecules that went round the ring stand first, also on the site where the word began. Holes go last.
    order = np.lexsort((-turns, positions, kinds == 0))[:, : traits.most_molecules(model)]
    positions, kinds = (np.take_along_axis(part, order, axis=1) for part in (positions, kinds))
    return Batch((positions * (kinds > 0)).astype(np.int32), kinds.astype(np.int8))


def _closed_words(model: Closed, family: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    ranked = np.roll(np.repeat(np.arange(model.n_classes + 1), kind_counts(model)), -model.n_holes)
    words = rng.permuted(np.tile(ranked, (len(family), 1)), axis=1)
    words[family == 0], words[family == 1] = ranked, ranked[::-1]
    return words


def _open_words(model: Model, family: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    words = rng.integers(1, model.n_classes + 1, (len(family), model.n_sites))
    words[family == 1] = np.arange(np.count_nonzero(family == 1))[:, None] % model.n_classes + 1
    chance = rng.random(len(family))
    filling = np.choose(family, [0, 1, chance, chance / max(model.sizes)])
    return words * (rng.random(words.shape) < filling[:, None])


def shifted(ring: Model, rows: Batch, rng: np.random.Generator) -> Batch:
    """Each row moved round the ring by a random distance."""
    present = rows.classes > 0
    positions = rows.positions + rng.integers(ring.n_sites, size=(len(present), 1), dtype=np.int32)
    n, wrapped = present.sum(axis=1, keepdims=True), (present & (positions >= ring.n_sites)).sum(axis=1, keepdims=True)
    order = ((np.arange(present.shape[1]) - wrapped) % np.maximum(n, 1)).astype(np.int32)
    positions, classes = (np.take_along_axis(part, order, axis=1) * present for part in (positions, rows.classes))
    return Batch(positions % ring.n_sites, classes)
