"""Tables, exact stationary states and exact evolution."""

import brute_force
import numpy as np
import pytest
from test_exact_levels import MODELS

import tnasep
from tnasep import OpenChain, Ring, State
from tnasep._distributions.table import Table
from tnasep._model.configurations import Batch


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_table_observables(model):
    basis, rng = brute_force.configurations(model), np.random.default_rng(0)
    rows = rng.integers(len(basis), size=60)  # with repeats
    values = rng.normal(size=60) + 1j * rng.normal(size=60)
    weights = np.zeros(len(basis), complex)
    np.add.at(weights, rows, values)
    table = Table(model, Batch.of([basis[row] for row in rows]), values)
    state = State(Table.restored(model, table.stored()), 0.0, "test")
    assert brute_force.distance(state, weights) < 1e-12
    assert np.allclose(state.coverage(), brute_force.coverage(model, weights))
    assert np.allclose(table.weights(Batch.of(basis)), weights)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_evolution_and_its_limit(model):
    start, times = brute_force.configurations(model)[-1], [0, 0.4, 0.4, 7.0, 1e9]
    run = tnasep.evolve(model, start, times, method="exact")
    assert run.error.max() < 1e-8
    for time, state in zip(times[:-1], run.states, strict=False):
        assert brute_force.distance(state, brute_force.evolved(model, start, time)) <= state.error
    limit = brute_force.evolved(model, start, 2000.0)
    state = tnasep.stationary_state(model, initial=start, method="exact")
    assert state.error < 1e-10
    assert brute_force.distance(state, limit) < 1e-10 and brute_force.distance(run.final, limit) < 1e-10
    assert state.probability(start) == pytest.approx(limit[-1], abs=1e-10)


def test_quench_from_a_stationary_state():
    before, after = Ring(9, (2, 1), (3, 1), 0.3, 1.1), Ring(9, (2, 1), (3, 1), np.linspace(0.2, 1, 9), 0.1)
    state = tnasep.evolve(after, tnasep.stationary_state(before, method="exact"), 1.5, method="exact").final
    assert brute_force.distance(state, brute_force.evolved(after, brute_force.stationary(before), 1.5)) <= state.error


def test_several_stationary_states_need_a_start():
    ring = Ring(8, (2, 2), (1, 2), 0.7, 0.2, overtake_right=0, overtake_left=0)
    with pytest.raises(ValueError, match="2 stationary states"):
        tnasep.stationary_state(ring, method="exact")


def test_a_start_that_can_end_in_several_traps():
    chain = OpenChain(5, (1, 2), 0.8, 0.0, entry=(0.3, 0.6), exit=0.0, overtake_right=0)
    state = tnasep.stationary_state(chain, initial=[], method="exact")
    assert brute_force.distance(state, brute_force.evolved(chain, (), 500.0)) <= state.error + 1e-13 < 1e-9


def test_large_states_hold_their_error_bound():
    state = tnasep.stationary_state(OpenChain(13, (1,)), method="exact")
    assert abs(state.bond_currents() - 15 / 54).max() <= state.error < 1e-10
    state = tnasep.stationary_state(OpenChain(40, (10,), entry=0.05), method="exact")
    assert state.current()[0] == pytest.approx(0.032762468757, abs=1e-12)
    # The two-class current formula, with 4 holes among 12 tokens.
    state, g = tnasep.stationary_state(Ring(24, (4, 4), (2, 3), 0.75, 0.25), method="exact"), 0.5 / 132
    expected = np.array([g * 16 * 16 + 3 * g * 16 * 8, g * 16 * 8 - 2 * g * 16 * 8]) / 24
    assert abs(state.current() - expected).max() <= state.error < 1e-9


def test_samples_follow_the_probabilities():
    ring = Ring(6, (2, 2), (2, 0), 0.9, 0.2)
    draws = tnasep.stationary_state(ring, method="exact").sample(40_000, seed=0)
    index = {configuration: i for i, configuration in enumerate(brute_force.configurations(ring))}
    counts, expected = np.bincount([index[draw] for draw in draws], minlength=len(index)), brute_force.stationary(ring)
    chi_squared = ((counts - 40_000 * expected) ** 2 / (40_000 * expected)).sum()
    assert chi_squared < len(index) + 4 * np.sqrt(2 * len(index))
