"""Operators and matrix products, in every encoding, against brute force."""

import itertools

import brute_force
import cases
import numpy as np
import pytest

import tnasep
from tnasep import OpenChain, Ring, Segment
from tnasep._distributions.conversions import chain_of_configurations, recoded
from tnasep._distributions.mps_form import MpsForm
from tnasep._encodings.words import Lattice, Placed
from tnasep._model.configurations import Batch
from tnasep._model.geometry import model_arguments


def _index(model, configuration):
    return sum(kind * (model.n_classes + 1) ** (model.n_sites - 1 - x) for x, kind in configuration)


def _all_counts(model):
    if isinstance(model, OpenChain):
        return [model]
    ranges = [range(model.n_sites // size + 1) for size in model.sizes]
    fitting = [counts for counts in itertools.product(*ranges) if np.dot(counts, model.sizes) <= model.n_sites]
    return [type(model)(**{**model_arguments(model), "counts": counts}) for counts in fitting]


@pytest.mark.parametrize(
    "model",
    [
        Ring(7, (1, 1), (2, 3), 0.75, 0.25),
        Ring(6, (1, 0), (3, 1), 0.3, 1.1),
        Ring(8, (1, 1), (1, 7), 0.75, 0.25),
        Ring(4, (1, 0), (3, 4), 0.75, 0.25),
        OpenChain(2, (3, 1), 0.7, 0.2, (0.3, 0.4), 0.5, reverse_entry=0.1, reverse_exit=0.6),
        Ring(6, (1, 1, 1), (1, 3, 2), 0.9, 0.1),
        Ring(11, (1,), (10,), 0.9, 0.2),
        Ring(5, (1, 1), (2, 3), np.arange(1.0, 11).reshape(2, 5), 0.2, overtake_left=0.7),
        Ring(2, (1,), (1,), 0.9, 0.2),
        Segment(6, (1, 1), (3, 2), 0.8, 0.3),
        cases.OTHERS[-1],
    ],
    ids=repr,
)
def test_generator_and_projector_are_the_move_rules(model):
    expected, allowed = {}, {}
    for sector in _all_counts(model):
        matrix, basis = brute_force.generator(sector)
        index = [_index(model, configuration) for configuration in basis]
        allowed |= {(i, i): 1 for i in index}
        expected |= {(index[i], index[j]): matrix[i, j] for i, j in np.argwhere(matrix)}
    for mpo, entries in ((tnasep.generator(model), expected), (tnasep.projector(model), allowed)):
        dense = np.array(mpo.to_dense())
        for place, value in entries.items():
            dense[place] -= value
        assert np.abs(dense).max() < 1e-13


@pytest.mark.parametrize("sizes", [(2, 3), (10,)])
def test_bonds_do_not_grow_with_the_ring(sizes):
    small, large = (Ring(n, (1,) * len(sizes), sizes, 0.7, 0.2) for n in (60, 75))
    for build in (tnasep.generator, tnasep.projector):
        assert build(small).max_bond() == build(large).max_bond()


def test_size_zero_has_no_lattice():
    ring = Ring(5, (1, 2), (2, 0))
    for call in (tnasep.generator, tnasep.projector, lambda ring: tnasep.uniform(ring).mps):
        with pytest.raises(ValueError, match=r"size 0.*reduced"):
            call(ring)


def _check(chain, weights):
    model, state = chain.model, tnasep.State(chain, 0.0, "test")
    basis = brute_force.configurations(model)
    assert brute_force.distance(state, weights) < 1e-12
    np.testing.assert_allclose(chain.weights(Batch.of(basis)), weights, atol=1e-13)
    np.testing.assert_allclose(state.coverage(), brute_force.coverage(model, weights), atol=1e-12)
    index = {configuration: i for i, configuration in enumerate(basis)}
    drawn = np.bincount([index[c] for c in state.sample(4000, seed=1)], minlength=len(basis))
    assert np.abs((drawn - 4000 * weights) / np.sqrt(4000 * weights + 4)).max() < 4.5
    if 0 not in model.sizes and (model.n_classes + 1) ** model.n_sites < 1e7:
        dense = np.array(state.mps.to_dense()).ravel()
        dense[[_index(model, configuration) for configuration in basis]] -= weights
        assert np.abs(dense).max() < 1e-13


@pytest.mark.parametrize("model", cases.ALL, ids=repr)
def test_chains_give_the_observables_of_any_distribution(model):
    basis = brute_force.configurations(model)
    weights = np.random.default_rng(0).dirichlet(np.ones(len(basis)))
    encodings = [Lattice] * (0 not in model.sizes) + [Placed] * (not isinstance(model, OpenChain))
    for encoding in encodings:
        chain = chain_of_configurations(model, Batch.of(basis), weights, encoding(model))
        _check(MpsForm.restored(model, chain.stored()), weights)


@pytest.mark.parametrize("model", cases.ALL, ids=repr)
def test_uniform_mixture(model):
    n = len(brute_force.configurations(model))
    chain = tnasep.uniform(model)._distribution
    _check(chain, np.full(n, 1 / n))
    if not isinstance(model, OpenChain):
        _check(recoded(chain, Placed(model)), np.full(n, 1 / n))
