"""The distribution with a given profile and no correlation but that of exclusion."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._encodings.words import Lattice
from .._model import checks, traits
from .._model.geometry import Model, Segment
from .._tensors import blocks, probabilities
from .._tensors.automaton import Automaton
from .._tensors.mps import UNLIMITED, Mps
from . import observables, room
from .conversions import BYTES_PER_SITE, ROUNDING_WEIGHT
from .distribution import check_room
from .mps_form import MpsForm

_SLACK = 1e-9
"""For the rounding of a profile that was computed."""


def product_chain(model: Model, density: Any) -> MpsForm:
    lattice = Lattice(model)
    weights = _letter_weights(lattice, _checked_profile(model, density))
    space, near, tensors = lattice.space, blocks.end_bond(0), []
    what, remedy = "a product state with fixed counts", "an OpenChain needs far less"
    bonds = list(room.checked_labels(what, space, _likely_labels(space, weights), remedy))
    for site, (own, labels) in enumerate(zip(weights, bonds, strict=True)):
        layout = blocks.layout_of(space.rule(site, True), near, near := np.array([labels, np.ones_like(labels)]))
        data = np.zeros((1, layout.starts[-1]))
        data[0, layout.edges[:, blocks.OFFSET]] = own[layout.edges[:, blocks.LETTER]]
        tensors.append(blocks.Tensor(layout, data))
    return MpsForm(lattice, probabilities.truncate(Mps(space, tensors), ROUNDING_WEIGHT, UNLIMITED)[0])


def _likely_labels(space: Automaton, weights: np.ndarray) -> Iterator[np.ndarray]:
    """The labels after each site, without those whose counts are too far from their means to matter."""
    labels: np.ndarray = np.zeros(1, np.int64)
    chances: np.ndarray = np.ones(1)
    for site, own in enumerate(weights):
        following = space.following(site, labels[:, None], np.arange(space.n_letters)[None, :])
        labels, which = np.unique(following[following >= 0], return_inverse=True)
        chances = np.bincount(which, np.outer(chances, own)[following >= 0])
        if not chances.any():
            raise ValueError(
                "no allowed configuration with the model's counts has its molecules where density is above 0"
            )
        likely = chances > ROUNDING_WEIGHT * chances.max()
        labels, chances = labels[likely], chances[likely] / chances.max()
        yield labels


def _letter_weights(lattice: Lattice, density: np.ndarray) -> np.ndarray:
    """(site, letter): the chance that each token starts at a site, if none from the left covers it."""
    holes = 1 - observables.coverage(lattice.model, density).sum(axis=0)
    starts = np.vstack([np.where(holes > _SLACK / 1000, holes, 0.0), density]).T
    starts /= np.maximum(starts.sum(axis=1, keepdims=True), 1e-300)
    return np.where(lattice.heads, starts[:, lattice.kinds], 1.0)


def _checked_profile(model: Model, density: Any) -> np.ndarray:
    profile, shape = checks.reals("density", density), (model.n_classes, model.n_sites)
    check_room(f"a state of {model.n_sites} sites", BYTES_PER_SITE * model.n_sites, "take a shorter lattice")
    if model.n_classes == 1 and profile.shape in ((), shape[1:]):
        profile = np.broadcast_to(profile, shape)
    if profile.shape != shape:
        raise ValueError(f"density must have the shape (classes, sites) = {shape}, not {profile.shape}")
    if profile.min() < -_SLACK:
        kind, site = divmod(int(profile.argmin()), model.n_sites)
        raise ValueError(f"density must not be negative, but is {profile.min():g} for class {kind + 1} at site {site}")
    profile = np.maximum(profile, 0)
    covered = observables.coverage(model, profile).sum(axis=0)
    if covered.max() > 1 + _SLACK:
        raise ValueError(
            f"with this density molecules overlap: they cover site {covered.argmax()} with the chance "
            f"{covered.max():.6g}, which is above 1. A molecule counts only at its leftmost site"
        )
    for kind, size in enumerate(model.sizes if isinstance(model, Segment) else (), 1):
        if profile[kind - 1, max(model.n_sites - size + 1, 0) :].sum() > _SLACK:
            raise ValueError(
                f"density must be 0 for class {kind} from site {max(model.n_sites - size + 1, 0)} on, where its "
                "molecules would hang over the closed end"
            )
    _check_totals(model, profile.sum(axis=1))
    return profile


def _check_totals(model: Model, counts: np.ndarray) -> None:
    """Conditioning on counts that are far from the profile's own would give another profile."""
    by_kind = [model.n_sites - counts @ model.sizes, *counts]
    for law in traits.laws(model):
        one_molecule = max(
            abs(weight - law.weights[0] * size) for weight, size in zip(law.weights[1:], model.sizes, strict=True)
        )
        of_holes_alone = not any(law.weights[1:])
        if abs(law.of(by_kind) - law.total) > one_molecule / 2 + 1e-6 and not (
            of_holes_alone and traits.conserves_counts(model)
        ):
            sums = ", ".join(f"{count:.6g}" for count in counts)
            raise ValueError(
                f"density sums to ({sums}) molecules by class, but the model conserves a total that differs: its "
                f"counts are {getattr(model, 'counts', ())}"
            )
