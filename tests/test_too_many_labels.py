"""A matrix product that would not fit is refused before its tensors are made."""

import tracemalloc

import numpy as np
import pytest

import tnasep
from tnasep import Move, OpenChain, Ring, Segment, product_state, uniform
from tnasep._runtime.failures import TooLarge
from tnasep._runtime.settings import Settings

LIMIT = 3e8
CONVERSION = [Move((1,), (2,), 1), Move((2,), (1,), 1)]


@pytest.fixture(autouse=True)
def _little_memory(monkeypatch):
    monkeypatch.setattr(Settings, "memory_limit", LIMIT)


def random_mixture(n_sites, n_configurations):
    rows = np.random.default_rng(0).random((n_configurations, n_sites)) < 0.5
    return uniform(OpenChain(n_sites, (1,)), [[(int(x), 1) for x in np.flatnonzero(row)] for row in rows])


def refused_cheaply(make, cause):
    tracemalloc.start()
    try:
        with pytest.raises(TooLarge, match=cause):
            make()
        return tracemalloc.get_traced_memory()[1] < LIMIT / 10
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "model",
    [
        Ring(3000, (1000, 1000), (1, 1)),
        Ring(20_000, (4000,), (3,)),
        Segment(9000, (1000, 1000, 1000), (2, 2, 3), moves=CONVERSION),
    ],
)
def test_states_with_too_many_counts(model):
    assert refused_cheaply(lambda: uniform(model), "conserved counts")
    density = np.zeros((model.n_classes, model.n_sites))
    density[:, :-2] = np.array(model.counts)[:, None] / (model.n_sites - 2)
    assert refused_cheaply(lambda: product_state(model, density), "conserved counts")


def test_a_uniform_state_of_too_many_sites():
    assert refused_cheaply(lambda: uniform(OpenChain(10**6, (1,))), "1000000 sites")


def test_a_state_that_fits_only_as_tokens():
    assert uniform(Ring(8, (1, 1), (2, 3))).mps.L == 8  # this also loads quimb, whose memory should not count
    state = uniform(Ring(400, (4, 4), (30, 40)))
    np.testing.assert_allclose(state.density(), 0.01)
    assert refused_cheaply(lambda: state.mps, "site by site")
    assert refused_cheaply(lambda: state.expectation(np.eye(3), [0]), "site by site")


def test_a_ring_whose_seam_would_multiply_the_bonds():
    ring = Ring(36, (6, 6), (1, 2), right=np.linspace(1, 2, 36))
    mixture = uniform(ring, uniform(ring).sample(100, seed=0))
    placed = tnasep.evolve(ring, mixture, [0], method="tebd", encoding="reduced").final
    with pytest.raises(TooLarge, match="site by site"):
        placed.bond_spectrum()


def test_a_mixture_of_too_many_configurations():
    state = random_mixture(60, 1000)
    assert refused_cheaply(lambda: state.mps, "1000 configurations")
    assert random_mixture(60, 50).mps.max_bond() == 50
