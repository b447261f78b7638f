"""The exact method with general moves, against brute force."""

import brute_force
import numpy as np
import pytest
import random_moves
from scipy.optimize import linear_sum_assignment
from test_move_encodings import MODELS

import tnasep
from tnasep._model import traits


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_generator_levels_and_scgf(model):
    tilt = np.array([0.3, -0.2])[: model.n_classes]
    expected, basis = brute_force.generator(model, tilt)
    matrix, ours = tnasep.sparse_generator(model, tilt=tilt)
    order = [ours.index(configuration) for configuration in basis]
    assert len(ours) == len(basis) == traits.n_configurations(model)
    assert np.allclose(matrix.toarray()[np.ix_(order, order)], expected, rtol=0, atol=1e-13)
    assert np.allclose(tnasep.sparse_generator(model)[0].sum(axis=0), 0, atol=1e-13)
    level = tnasep.scgf(model, tilt, method="exact")
    assert abs(level.value + np.linalg.eigvals(expected).real.min()) <= level.error + 1e-12

    levels, true = tnasep.spectrum(model, method="exact", tol=1e3), brute_force.spectrum(model)
    assert len(levels) == len(true)
    zeros = sum(level.value == 0 for level in levels)
    assert zeros == brute_force.n_stationary_states(model)
    if zeros == 1 and np.all(brute_force.stationary(model) > 1e-9):  # else brute force blurs the defective levels
        costs = np.array([[abs(one.value - value) + (one.momentum != m) for value, m in true] for one in levels])
        assert all(costs[i, j] <= levels[i].error + 1e-9 for i, j in zip(*linear_sum_assignment(costs), strict=True))
    assert tnasep.gap(model, method="exact", tol=1e3).value.real == pytest.approx(levels[zeros].value.real, abs=1e-10)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_runs_and_their_limits(model):
    basis, times = brute_force.configurations(model), [0.3, 2.0]
    start = basis[len(basis) // 2]
    for time, state in zip(times, tnasep.evolve(model, start, times, method="exact").states, strict=True):
        assert brute_force.distance(state, brute_force.evolved(model, start, time)) <= state.error < 1e-10
    state = tnasep.stationary_state(model, initial=start, method="exact")
    assert brute_force.distance(state, brute_force.evolved(model, start, 5000.0)) < 1e-9 and state.error < 1e-10


@pytest.mark.parametrize("model", random_moves.SPLIT, ids=repr)
def test_split_models_need_a_start(model):
    with pytest.raises(ValueError, match=f"{brute_force.n_stationary_states(model)} stationary states"):
        tnasep.stationary_state(model, method="exact")


def test_katz_lebowitz_spohn_ring_has_ising_weights():
    ring = random_moves.katz_lebowitz_spohn(16, 7, epsilon=0.5)
    state = tnasep.stationary_state(ring, method="exact")
    apart, together = [(2 * i, 1) for i in range(7)], [(i, 1) for i in range(7)]
    assert state.probability(together) / state.probability(apart) == pytest.approx(3.0**-6, rel=1e-9)
