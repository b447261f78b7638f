"""DMRG with moves of the user's own."""

import brute_force
import numpy as np
import pytest
from random_moves import KNOWN, SPLIT, random_model

import tnasep

MODELS = [random_model(seed, most=150) for seed in range(200, 212)] + KNOWN
DEFECTIVE = tnasep.Segment(7, (2,), (3,), 0.326, 0.0, moves=[tnasep.Move((0, 0, 0, 0), (1, 0), 1.46)])


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_stationary_states(model):
    state = tnasep.stationary_state(model, method="dmrg")
    assert brute_force.distance(state, brute_force.stationary(model)) <= state.error + 1e-14 < 2e-6


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_gaps(model):
    level = tnasep.gap(model, method="dmrg", tol=1e-5)
    true = next(value for value, _ in brute_force.spectrum(model) if abs(value) > 1e-9)
    assert abs(level.value - true) <= level.error + 1e-12 < 2e-5 * true.real


@pytest.mark.parametrize("seed", range(3))
def test_a_defective_gap_is_simple_within_its_class(seed):
    level = tnasep.gap(DEFECTIVE, method="dmrg", tol=1e-8, seed=seed)
    assert abs(level.value - 0.326) <= level.error < 1e-8


@pytest.mark.parametrize("seed", [3, 29, 101])
def test_a_gap_split_by_rounding_is_within_its_error(seed):
    model = tnasep.Segment(8, (2,), (3,), 0.794, 0.0, moves=[tnasep.Move((0, 0, 0, 0), (1, 0), 1.619)])
    try:
        level = tnasep.gap(model, method="dmrg", tol=1e-4, seed=seed)
    except tnasep.ConvergenceError as failure:
        level = failure.best
    assert abs(level.value - 0.794) <= level.error < 1e-2


@pytest.mark.parametrize("model", MODELS[::2], ids=repr)
def test_generating_functions(model):
    tilt = np.array([0.3, -0.2])[: model.n_classes]
    level = tnasep.scgf(model, tilt, method="dmrg")
    assert abs(level.value + np.linalg.eigvals(brute_force.generator(model, tilt)[0]).real.min()) <= level.error + 1e-12


@pytest.mark.parametrize("model", SPLIT, ids=repr)
def test_a_split_model_has_a_gap_but_no_single_stationary_state(model):
    level, true = (tnasep.gap(model, method=method) for method in ("dmrg", "exact"))
    assert abs(level.value - true.value) <= level.error + true.error
    with pytest.raises(ValueError, match="stationary states"):
        tnasep.stationary_state(model, method="dmrg")
