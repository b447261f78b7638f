"""The exact stationary state of a uniform open chain."""

from fractions import Fraction
from math import comb

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import OpenChain


def known_densities(n, entry, leave):
    """Those of Derrida, Evans, Hakim and Pasquier for right = 1 and left = 0, in rational numbers."""

    def returns(length, weight):
        return sum(Fraction(p * comb(2 * length - p, length), 2 * length - p) * weight(p) for p in range(1, length + 1))

    ends = [sum(entry**-i * leave ** (i - p) for i in range(p + 1)) for p in range(n + 1)]
    z = [1, *(returns(length, ends.__getitem__) for length in range(1, n + 1))]
    bulk = np.cumsum([Fraction(comb(2 * p, p), p + 1) * z[n - 1 - p] for p in range(n - 1)])
    sums = [bulk[n - i - 1] + z[i - 1] * returns(n - i, lambda p: leave ** (-p - 1)) for i in range(1, n)]
    return np.array([float(each / z[n]) for each in (*sums, z[n - 1] / leave)])


@pytest.mark.parametrize(
    ("entry", "leave"),
    [("1/20", "1/20"), ("9/20", "9/20"), ("1/20", "51/1000"), ("1/5", "7/10"), ("3", "1/2"), ("3/4", "2")],
)
def test_long_chains_in_every_phase_by_the_plain_call(entry, leave):
    entry, leave = Fraction(entry), Fraction(leave)
    state = tnasep.stationary_state(OpenChain(120, (1,), entry=entry, exit=leave))
    assert state.method == "matrix_product"
    assert np.abs(state.density()[0] - known_densities(120, entry, leave)).max() <= state.error <= 1e-6


@pytest.mark.parametrize("seed", range(24))
def test_both_rates_over_many_decades(seed):
    rng = np.random.default_rng(seed)
    unit, left = 10.0 ** rng.choice([-8, 0, 8]), rng.choice([0, rng.random(), 1 - 10 ** -rng.uniform(1, 3)])
    chain = OpenChain(rng.integers(2, 9), (1,), unit, unit * left, *(unit * 10 ** rng.uniform(-3, 2, 2)))
    state, weights = tnasep.stationary_state(chain, method="matrix_product"), brute_force.stationary(chain)
    slack = 1e-11  # of the brute force
    assert np.abs(state.correlation(1, 1) - brute_force.correlation(chain, weights, 1, 1)).max() <= 1e-6
    assert np.abs(state.density() - brute_force.density(chain, weights)).max() <= state.errors["density"] + slack
    currents = brute_force.bond_currents(chain, weights)
    assert np.abs(state.bond_currents() - currents).max() <= state.errors["current"] + slack * unit


def test_the_error_covers_the_cancellation_at_nearly_equal_rates():
    chain = OpenChain(5, (1,), 1.0, 1 - 2e-9, 5.3, 0.33)
    state = tnasep.stationary_state(chain, method="matrix_product", tol=1e-3)
    assert 1e-11 < brute_force.distance(state, brute_force.stationary(chain)) <= state.error


def test_a_weak_drift_on_a_long_chain_agrees_with_dmrg():
    chain = OpenChain(50, (1,), 1.0, 0.8, 0.3, 0.06)
    state, other = (tnasep.stationary_state(chain, method=method, tol=1e-4) for method in ("matrix_product", "dmrg"))
    assert np.abs(state.correlation(1, 1) - other.correlation(1, 1)).max() <= state.error + other.error


def test_a_gene_of_equal_rates_is_saved_and_sampled(tmp_path):
    profile = tnasep.gene_profile(np.append(np.ones(199), 0.05), 1, 0.05)
    assert profile.method == "matrix_product" and abs(profile.mean_density - 0.5) <= profile.errors["mean_density"]
    profile.state.save(tmp_path / "state.h5")
    filled = np.array([len(each) for each in tnasep.load(tmp_path / "state.h5").sample(400, seed=0)])
    assert filled.std() == pytest.approx(0.9 * 200 / 12**0.5, rel=0.1)  # the shock is anywhere


@pytest.mark.parametrize(
    "rates", [{"left": 1.0}, {"reverse_entry": 0.1}, {"reverse_exit": 0.1}, {"exit": 0}, {"right": [1, 2, 1, 1]}]
)
def test_other_chains_are_refused(rates):
    with pytest.raises(ValueError, match="open chain needs"):
        tnasep.stationary_state(OpenChain(4, (1,), **rates), method="matrix_product")
