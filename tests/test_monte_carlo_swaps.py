"""The engine of swaps against exact time evolution."""

import numpy as np
import pytest

import tnasep
from tnasep import Ring, Segment
from tnasep._methods.monte_carlo.engines import bits
from tnasep._methods.monte_carlo.engines.swaps import Swaps
from tnasep._model.configurations import Batch
from tnasep._runtime.budget import Deadline

GROUPS = 400
MODELS = [
    Ring(11, (2, 1), (2, 3), [[1.0], [0.6]], 0.2),
    Ring(6, (2, 2), (2, 0), 0.75, 0.25),
    Ring(10, (1, 2, 1), (3, 1, 2), 0.3, 0.9, overtake_right=0.05),
    Segment(10, (2, 1), (1, 3), 0.8, 0.3),
]


def _groups(model, duration):
    engine = Swaps(model, Deadline(), 0.5, 0.0)
    starts = Batch.of([tuple(tnasep.block(model))] * bits.REPLICAS)
    groups = engine.groups(starts, np.random.default_rng(5).spawn(GROUPS))
    for group in groups:
        group.advance(duration)
    return groups


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_densities_follow_the_master_equation(model):
    means = np.array([group.occupations().mean(axis=0) for group in _groups(model, 6.0)])
    exact = tnasep.evolve(model, tnasep.block(model), [6.0], method="exact").density()[-1]
    sampled, noise = means.mean(axis=0), means.std(axis=0) / np.sqrt(GROUPS)
    assert noise.max() < 1e-2
    assert (np.abs(sampled - exact) <= 4.5 * noise + 1e-4).all()


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_sums_over_tokens_are_those_over_sites(model):
    group = _groups(model, 40.0)[0]
    occupations = group.occupations().reshape(bits.REPLICAS, -1)
    weights = np.random.default_rng(0).standard_normal((19, occupations.shape[1])).astype(np.float32)
    np.testing.assert_allclose(group.sums(weights), weights @ occupations.T, atol=1e-5)
