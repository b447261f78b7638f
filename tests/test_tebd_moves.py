"""TEBD with moves of the user's own."""

import brute_force
import numpy as np
import pytest
from random_moves import KNOWN, SPLIT, langmuir, random_model

import tnasep
from tnasep import Move, OpenChain, Ring, Segment
from tnasep._encodings.words import encoding_for
from tnasep._methods.tebd.gates import gate_terms, gates_of

RANDOM = [random_model(seed, unique=False, most=150) for seed in range(100, 118)]


def applied(terms, word):
    """The words that a sum of terms makes of one word, with their weights."""
    found = {}
    for weight, factors in terms:
        if all(word[site] == old for site, _, old in factors):
            changes = {site: new for site, new, _ in factors}
            new = tuple(changes.get(site, letter) for site, letter in enumerate(word))
            found[new] = found.get(new, 0.0) + weight
    return found


@pytest.mark.parametrize("model", RANDOM + KNOWN, ids=repr)
@pytest.mark.parametrize("time", [0.3, 40.0])
def test_every_gate_is_stochastic(model, time):
    encoding = encoding_for(model, "lattice")
    words = {tuple(encoding.word(configuration)) for configuration in brute_force.configurations(model)}
    moved = False
    for gate in gates_of(encoding):
        terms = [
            (weight, [((site + gate.start) % model.n_sites, new, old) for site, new, old in factors])
            for weight, factors in gate_terms(gate, time, None, gate.origin)
        ]
        for word in words:
            column = applied(terms, word)
            assert words >= column.keys() and min(column.values()) > -1e-15
            assert sum(column.values()) == pytest.approx(1, abs=1e-13)
            moved |= len(column) > 1
    assert moved


@pytest.mark.parametrize("model", RANDOM + KNOWN + SPLIT, ids=repr)
def test_runs(model):
    basis = brute_force.configurations(model)
    start = basis[len(basis) // 3]
    run = tnasep.evolve(model, start, [0.2, 1.1], method="tebd")
    for time, state in zip(run.times, run.states, strict=True):
        assert brute_force.distance(state, brute_force.evolved(model, start, time)) <= state.error < 3e-4


@pytest.mark.parametrize("seed", [*(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1)), 2])
def test_stationary_states_and_gaps(seed):
    model = random_model(seed, most=40)
    state = tnasep.stationary_state(model, method="tebd", tol=1e-3)
    # An absorbing state is exact and has no error, while the brute force rounds.
    assert brute_force.distance(state, brute_force.stationary(model)) - 1e-13 <= state.error <= 1e-3
    level, levels = tnasep.gap(model, method="tebd", tol=1e-2), brute_force.spectrum(model)
    slowest = next(value for value, _ in levels if abs(value) > 1e-9)
    assert abs(level.value - slowest) <= level.error <= 1e-2 * slowest.real + 1e-11


def test_a_split_model_needs_a_start_and_keeps_its_class():
    ring, start = SPLIT[0], ((0, 1),)
    with pytest.raises(ValueError, match="initial="):
        tnasep.stationary_state(ring, method="tebd")
    state = tnasep.stationary_state(ring, method="tebd", initial=start, tol=1e-3)
    assert brute_force.distance(state, brute_force.evolved(ring, start, 300.0)) <= state.error <= 1e-3
    np.testing.assert_allclose(state.probability([]), 0, atol=1e-6)


PAIRS = [Move((0, 0), (1, 1), 1), Move((1, 1), (0, 0), 1)]
ANTIFERROMAGNET = [Move((a, b, a), (a, b, 1 - a), 1) for a in (0, 1) for b in (0, 1)]


def test_the_gap_of_a_weakly_broken_parity():
    level = tnasep.gap(OpenChain(12, (1,), left=1, entry=0.05, exit=0.05, moves=PAIRS), method="tebd", tol=1e-2)
    assert abs(level.value - 0.1) <= level.error and not level.certain


def test_the_gap_lies_in_a_sector_that_no_long_wave_has():
    ring = Ring(8, (0,), (1,), right=0, moves=ANTIFERROMAGNET + langmuir(1, 0.25, 0.25))
    level = tnasep.gap(ring, method="tebd", tol=1e-2)
    assert abs(level.value - 0.5) <= level.error and level.momentum == 2 and not level.certain


def test_a_slower_sector_does_not_leak_into_the_one_asked_for():
    level, exact = (tnasep.gap(SPLIT[1], 0, method=method, tol=1e-2) for method in ("tebd", "exact"))
    assert abs(level.value - exact.value) <= level.error


def test_a_start_picks_the_levels_that_it_can_reach():
    segment = Segment(6, (2,), (1,), 1, 1, moves=[Move((1, 1), (0, 0), 2)])
    level = tnasep.gap(segment, method="tebd", tol=1e-2, initial=[(1, 1), (4, 1)])
    assert abs(level.value - (2 - 2 * np.cos(np.pi / 6))) <= level.error
    east = Segment(6, (1,), (1,), right=0, moves=[Move((1, 0), (1, 1), 0.5), Move((1, 1), (1, 0), 0.5)])
    level, exact = (tnasep.gap(east, method=method, tol=1e-2, initial=[(3, 1)]) for method in ("tebd", "exact"))
    assert abs(level.value - exact.value) <= level.error < exact.value.real - tnasep.gap(east).value.real
    with pytest.raises(ValueError, match="no gap"):
        tnasep.gap(east, method="tebd", initial=[(5, 1)])


def test_a_metastable_phase_ends_the_search_for_the_gap():
    branching = [Move((1, 0), (1, 1), 20), Move((0, 1), (1, 1), 20), Move((1,), (0,), 1)]
    with pytest.raises(tnasep.ConvergenceError, match="too slow"):
        tnasep.gap(Segment(7, (1,), (1,), right=0, moves=branching), method="tebd")
