"""Starts that lie far apart, which show best whether and when they are forgotten."""

from __future__ import annotations

import numpy as np

from ..._model import traits
from ..._model.configurations import Batch
from ..._model.geometry import Closed, Model, Ring, kind_counts, kind_sizes

FAMILIES = 4
"""Row i belongs to family i % FAMILIES. A closed model is sorted one way, sorted the other way, or shuffled in the
last two. An open chain is empty, full of one class, filled to any density, or dilute."""


def far_apart(model: Model, n: int, rng: np.random.Generator) -> Batch:
    family = np.arange(n) % FAMILIES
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
