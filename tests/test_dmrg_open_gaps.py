"""Levels of open chains by DMRG."""

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, OpenChain
from tnasep._methods.dmrg import open_cost, open_levels

DE_GIER_ESSLER = {(50, 0.3, 0.3): 1.8050111597e-3, (70, 0.3, 0.4): 4.628305121e-3, (10, 0.3, 0.4): 4.0008063423e-2}


@pytest.mark.parametrize(("n_sites", "entry", "leave"), DE_GIER_ESSLER)
def test_a_wandering_shock_has_the_gap_of_the_bethe_equations(n_sites, entry, leave):
    level = tnasep.gap(OpenChain(n_sites, (1,), entry=entry, exit=leave), method="dmrg", tol=1e-4)
    assert abs(level.value - DE_GIER_ESSLER[n_sites, entry, leave]) <= level.error <= 1e-4 * level.value.real


def test_the_plain_call_reaches_a_long_chain():
    level = tnasep.gap(OpenChain(50, (1,), entry=0.3, exit=0.3), tol=1e-3)
    assert abs(level.value - DE_GIER_ESSLER[50, 0.3, 0.3]) <= level.error


@pytest.mark.parametrize(
    "chain",
    [
        OpenChain(13, (1,), entry=0.9, exit=0.8),
        OpenChain(13, (1,), entry=0.7, exit=0.2),
        OpenChain(22, (3,), 10 ** np.random.default_rng(1).uniform(-0.5, 0.5, 22), 0.1, 0.3, 0.25),
        OpenChain(12, (1,), 0.3, 1.0, 0.05, 0.1, reverse_entry=0.4, reverse_exit=0.5),
        OpenChain(9, (1, 2), [[1.0], [0.6]], 0.1, (0.3, 0.2), (0.4, 0.7)),
    ],
    ids=["maximal current", "high density", "rough rods", "leftwards", "two classes"],
)
def test_every_phase_agrees_with_diagonalisation(chain):
    level, exact = (tnasep.gap(chain, method=method, tol=1e-5) for method in ("dmrg", "exact"))
    assert abs(level.value - exact.value) <= level.error + exact.error


@pytest.mark.slow
def test_too_small_a_bond_raises_with_an_honest_best():
    with pytest.raises(ConvergenceError, match="max_bond") as caught:
        tnasep.gap(OpenChain(50, (1,), entry=0.3, exit=0.3), method="dmrg", tol=1e-9, max_bond=14)
    assert abs(caught.value.best.value - DE_GIER_ESSLER[50, 0.3, 0.3]) <= caught.value.best.error < 1e-4


def test_each_vector_is_within_its_own_error():
    level = tnasep.gap(OpenChain(13, (2,), np.linspace(0.5, 1.2, 13), 0.1, 0.3, 0.4), method="dmrg", tol=1e-8)
    exact, basis = tnasep.gap(level.model, method="exact"), tnasep.sparse_generator(level.model)[1]
    for vectors in ((level.right_vector, exact.right_vector), (level.left_vector, exact.left_vector)):
        found, true = (np.array([vector.probability(c) for c in basis]) for vector in vectors)
        miss = min(np.linalg.norm(found - sign * true) for sign in (1, -1)) / np.linalg.norm(true)
        assert miss <= vectors[0].error < 0.05


def test_levels_too_slow_for_the_sweeps_to_part_do_not_look_converged(monkeypatch):
    """Depending on rounding, a rare start does end on the exact vectors, and rightly meets the tolerance."""
    monkeypatch.setattr(open_cost, "_FEW_CONFIGURATIONS", 0)
    chain = OpenChain(3, (1,), 0.721307032452623, 1.0, 6.76845231123872e-09, 6.76845231123872e-09)
    truth, raised = brute_force.spectrum(chain)[1][0], 0
    for seed in range(10):
        try:
            level = tnasep.gap(chain, method="dmrg", seed=seed)
        except ConvergenceError as error:
            level, raised = error.best, raised + 1
        assert abs(level.value - truth) <= level.error < 1e-6
    assert raised > 5


@pytest.mark.parametrize(
    ("chain", "oscillating_size"),
    [
        (OpenChain(20, (6,), 1.0, 0.3, 0.474, 0.928), 3),
        (OpenChain(20, (6,), 1.0, 0.3, 0.474, 0.928), 7),
        (OpenChain(27, (10,), 1.0, 0.3, 0.3, 0.6), 3),
    ],
    ids=["real gap", "unforeseen pair", "complex gap"],
)
def test_a_pair_of_complex_levels_does_not_crowd_out_the_gap(chain, oscillating_size, monkeypatch):
    monkeypatch.setattr(open_levels, "_OSCILLATING_SIZE", oscillating_size)
    level, exact = (tnasep.gap(chain, method=method, tol=1e-3) for method in ("dmrg", "exact"))
    assert abs(level.value - exact.value) <= level.error + exact.error
