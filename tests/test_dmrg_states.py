"""Stationary states by DMRG."""

from fractions import Fraction
from math import comb

import brute_force
import cases
import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, OpenChain, Ring, Segment


@pytest.mark.parametrize("encoding", ["auto", "lattice"])
@pytest.mark.parametrize("model", [*cases.ALL, Segment(9, (2, 1), (1, 3)), Ring(5, (0,), (2,))], ids=repr)
def test_small_models(model, encoding):
    encoding = "reduced" if encoding == "lattice" and 0 in model.sizes else encoding
    state, exact = tnasep.stationary_state(model, method="dmrg", encoding=encoding), brute_force.stationary(model)
    assert brute_force.distance(state, exact) <= state.error <= 1e-6
    np.testing.assert_allclose([state.probability(c) for c in brute_force.configurations(model)], exact, atol=1e-6)


def test_currents_of_a_ring_of_24_tokens():
    n1, n2, holes, factor = 7, 9, 8, 0.5 / (24 * 23)
    k12, k20, k10 = factor * n1 * n2 * (n1 + n2), factor * n2 * holes * (n2 + holes), factor * n1 * holes * (24 + n2)
    state = tnasep.stationary_state(Ring(49, (n1, n2), (2, 3), 0.75, 0.25), method="dmrg")
    assert np.abs(state.current() - np.array([k10 + 3 * k12, k20 - 2 * k12]) / 49).max() <= state.error <= 1e-6


def _open_current(n, entry, leave):
    """Z(N - 1) / Z(N) of Derrida, Evans, Hakim and Pasquier."""

    def partition(n):
        return sum(
            Fraction(p * comb(2 * n - p, n), 2 * n - p) * sum(entry**-i * leave ** (i - p) for i in range(p + 1))
            for p in range(1, n + 1)
        )

    return float(partition(n - 1) / partition(n))


@pytest.mark.parametrize(
    ("entry", "leave"), [("1/5", "7/10"), ("4/5", "3/10"), pytest.param("3/4", "1", marks=pytest.mark.slow)]
)
def test_the_three_phases_of_the_open_chain(entry, leave):
    entry, leave = Fraction(entry), Fraction(leave)
    state = tnasep.stationary_state(OpenChain(200, (1,), entry=entry, exit=leave), method="dmrg")
    assert np.abs(state.bond_currents() - _open_current(200, entry, leave)).max() <= state.error <= 1e-6


def test_long_rods_on_an_open_chain():
    state = tnasep.stationary_state(OpenChain(40, (10,), entry=0.05, exit=1), method="dmrg", tol=1e-8)
    assert abs(state.current()[0] - 0.032762468757) <= state.error + 1e-12


def _apart(state, exact):
    classes = range(1, state.model.n_classes + 1)
    errors = [np.abs(state.correlation(a, b) - exact.correlation(a, b)).max() for a in classes for b in classes]
    return max(*errors, np.abs(state.bond_currents() - exact.bond_currents()).max())


def _transcript(codons, size, **more):
    return OpenChain(codons, (size,), 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, codons), **more)


def test_a_jammed_transcript():
    chain = _transcript(30, 4, entry=1.0, exit=0.3)
    state, exact = tnasep.stationary_state(chain, method="dmrg"), tnasep.stationary_state(chain, method="exact")
    assert _apart(state, exact) <= state.error <= 1e-6


@pytest.mark.slow
def test_a_long_jammed_transcript_agrees_with_monte_carlo():
    chain = _transcript(120, 10, entry=1.0)
    state = tnasep.stationary_state(chain, method="dmrg", tol=3e-3)
    sampled = tnasep.stationary_state(chain, method="monte_carlo", tol=5e-3)
    assert np.abs(state.density() - sampled.density()).max() <= state.error + sampled.error
    assert np.ptp(state.bond_currents()) <= state.error


def test_a_shock_is_spread_evenly_over_the_chain():
    rate, state = Fraction(3, 10), tnasep.stationary_state(OpenChain(60, (1,), entry=0.3, exit=0.3), method="dmrg")
    assert np.abs(state.bond_currents() - _open_current(60, rate, rate)).max() <= state.error
    assert np.abs(state.density() + state.density()[:, ::-1] - 1).max() <= 2 * state.error


@pytest.mark.parametrize("limit", [{"max_bond": 16}, {"max_bond": 40}, {"cutoff": 1e-5}], ids=str)
def test_a_limit_on_an_open_chain_raises_with_an_honest_best(limit):
    chain = _transcript(26, 4, entry=1.0, exit=0.3)
    with pytest.raises(ConvergenceError, match=next(iter(limit))) as caught:
        tnasep.stationary_state(chain, method="dmrg", tol=1e-7, **limit)
    best = caught.value.best
    assert _apart(best, tnasep.stationary_state(chain, method="exact")) <= best.error < 0.5
    assert max(step["bond"] for step in best.history) <= limit.get("max_bond", 1000)


def test_a_bond_too_small_for_one_rod_is_named():
    with pytest.raises(ConvergenceError, match="max_bond=3"):
        tnasep.stationary_state(_transcript(26, 4), method="dmrg", max_bond=3)


def test_a_rare_class_that_blocks_the_exit_is_not_missed():
    chain = OpenChain(6, (1, 2), 0.9, 0.1, entry=(0.6, 1e-7), exit=(0.7, 1e-6), overtake_right=0, overtake_left=0)
    exact = tnasep.stationary_state(chain, method="exact")
    assert exact.density()[1, -1] > 1e-2
    with pytest.raises(ConvergenceError, match="very slow modes") as caught:
        tnasep.stationary_state(chain, method="dmrg", tol=1e-4)
    assert caught.value.best.error == np.inf


@pytest.mark.parametrize("start", ["state", "configuration"])
def test_any_start_on_an_open_chain_leads_to_the_same_state(start):
    chain, other = _transcript(14, 3, entry=0.7, left=0.2, reverse_exit=0.1), _transcript(14, 3, entry=0.1)
    initial = tnasep.stationary_state(other, method="dmrg") if start == "state" else [(2, 1), (7, 1)]
    state = tnasep.stationary_state(chain, method="dmrg", initial=initial)
    assert _apart(state, tnasep.stationary_state(chain, method="exact")) <= state.error <= 1e-6


@pytest.mark.parametrize("ends", [{"entry": 0.0}, {"entry": (0.4, 0.0)}], ids=str)
def test_a_class_that_never_enters(ends):
    chain = OpenChain(8, (2, 3), 0.9, 0.2, **ends)
    state = tnasep.stationary_state(chain, method="dmrg")
    assert _apart(state, tnasep.stationary_state(chain, method="exact")) <= state.error <= 1e-6


def test_a_very_slow_mode_is_not_mistaken_for_convergence():
    rates = np.ones(8)
    rates[[1, 5]] = 1e-7, 3e-7
    ring = Ring(8, (3,), (1,), rates, 0.8 * np.roll(rates, 1))
    with pytest.raises(ConvergenceError, match="very slow modes") as caught:
        tnasep.stationary_state(ring, method="dmrg")
    assert caught.value.best.error == np.inf


def test_initial_picks_one_of_several_stationary_states():
    ring = Ring(10, (1, 2), (2, 4), 0.8, 0.3)
    with pytest.raises(ValueError, match="2 stationary states"):
        tnasep.stationary_state(ring, method="dmrg")
    start = tnasep.block(ring, 3)
    state = tnasep.stationary_state(ring, method="dmrg", initial=start)
    assert brute_force.distance(state, brute_force.evolved(ring, start, 300)) <= state.error + 1e-12


def test_no_passing_on_a_ring_has_several_stationary_states():
    ring = Ring(8, (2, 2), (1, 2), 0.9, 0.2, overtake_right=0, overtake_left=0)
    with pytest.raises(ValueError, match="2 stationary states"):
        tnasep.stationary_state(ring, method="dmrg")


def test_the_exact_matrix_product_serves_as_a_start():
    ring = Ring(24, (4, 3), (2, 3), 0.8, 0.1)
    exact = tnasep.stationary_state(ring, method="matrix_product")
    state = tnasep.stationary_state(ring, method="dmrg", initial=exact)
    assert np.abs(state.correlation(1, 2) - exact.correlation(1, 2)).max() <= state.error


def test_too_small_a_bond_raises_with_an_honest_best():
    ring = Ring(14, (3, 3), (1, 2), 0.9, 0.1)
    with pytest.raises(ConvergenceError, match="max_bond") as caught:
        tnasep.stationary_state(ring, method="dmrg", max_bond=30)
    exact = tnasep.stationary_state(ring, method="exact")
    assert np.abs(caught.value.best.correlation(1, 2) - exact.correlation(1, 2)).max() <= caught.value.best.error


def test_slow_relaxation_against_the_drift():
    chain = OpenChain(7, (1, 1), 0.64, 0.956, entry=(0.034, 0.102), exit=(0.806, 0.134))
    state, exact = (tnasep.stationary_state(chain, method=method, tol=1e-7) for method in ("dmrg", "exact"))
    assert np.abs(state.density() - exact.density()).max() <= state.error
