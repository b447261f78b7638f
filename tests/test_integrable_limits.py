"""The Bethe ansatz and the matrix product under limits of time and memory, in other units, and with extra moves."""

import itertools
import math
import tracemalloc

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, Move, Ring, bethe
from tnasep._methods.matrix_product import cost, three_ranks
from tnasep._methods.method import Job
from tnasep._methods.registry import METHODS
from tnasep._runtime.budget import Deadline


@pytest.fixture
def looks(monkeypatch):
    """Make each look at the clock take a second."""
    count = itertools.count()
    monkeypatch.setattr(Deadline, "elapsed", lambda _: next(count))


@pytest.mark.parametrize(
    ("ring", "k", "max_time"), [(Ring(30, (5, 5), (2, 3), 1, 0.2), 3, 300), (Ring(9, (1, 2), (3, 2)), None, 700)]
)
def test_levels_cut_short_are_true_levels_but_claim_no_rank(ring, k, max_time, request):
    levels = tnasep.spectrum(ring, k and 20, method="bethe")
    request.getfixturevalue("looks")
    with pytest.raises(ConvergenceError, match="max_time") as failure:
        tnasep.spectrum(ring, k, method="bethe", max_time=max_time)
    decaying = [level for level in failure.value.best if level.value]
    assert decaying and all(level.error == math.inf and not level.certain for level in decaying)
    assert all(min(abs(level.value - true.value) for true in levels) < 1e-9 for level in decaying)


def test_roots_that_would_outlast_max_time_are_not_begun():
    with pytest.raises(ConvergenceError, match="far more than is left of max_time=5") as failure:
        tnasep.gap(Ring(24_000, (4000, 4000), (2, 3)), 1, method="bethe", max_time=5, max_memory=1e10)
    assert failure.value.best is None


@pytest.mark.parametrize("max_time", [1, 30])
def test_sums_cut_short_have_honest_errors(max_time, monkeypatch, request):
    ring = Ring(60, (10, 4), (2, 3), 1, 0.8)
    exact = tnasep.stationary_state(ring, method="matrix_product")
    monkeypatch.setattr(three_ranks, "BATCH", 1)
    request.getfixturevalue("looks")
    with pytest.raises(ConvergenceError, match="max_time") as failure:
        tnasep.stationary_state(ring, method="matrix_product", max_time=max_time)
    best = failure.value.best
    assert 1e-12 < np.abs(best.current() - exact.current()).max() <= best.errors["current"] < 10
    assert np.abs(best.density() - exact.density()).max() <= best.errors["density"] < 1e-13


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_unit_of_time_does_not_matter(unit):
    plain, scaled = (Ring(40, (5, 3), (2, 3), 0.75 * factor, 0.25 * factor) for factor in (1, unit))
    levels = [tnasep.gap(ring, method="bethe") for ring in (plain, scaled)]
    assert levels[1].value / unit == pytest.approx(levels[0].value, rel=1e-13)
    assert levels[1].error / unit < 1e-14
    one, other = (tnasep.stationary_state(ring, method="matrix_product") for ring in (plain, scaled))
    np.testing.assert_allclose(other.current() / unit, one.current(), rtol=1e-12)
    assert max(other.errors["density"], other.errors["correlation"], other.errors["current"] / unit) < 1e-12


def test_one_molecule_on_a_long_ring_and_many_classes_on_a_short_one():
    tnasep.gap(Ring(5, (1,), (1,)), method="bethe")
    tracemalloc.start()
    level = tnasep.gap(Ring(10**7, (1,), (1,)), 1, method="bethe")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    angle = 2 * math.pi / 10**7
    assert level.value.real == pytest.approx(2 * math.sin(angle / 2) ** 2, rel=1e-6) and peak < 1e7
    assert tnasep.gap(Ring(20, (1,) * 16, (1,) * 16), 1).value == pytest.approx(1 - np.exp(-2j * np.pi / 20))


@pytest.mark.parametrize("left", [0, 0.3, 1])
def test_a_billion_sites_are_refused_at_once(left):
    with pytest.raises(ValueError, match="max_memory"):
        tnasep.gap(Ring(10**9, (5 * 10**8,), (1,), 1, left), 1, method="bethe", max_memory=1e9)
    with pytest.raises(ValueError, match="cannot follow"):
        tnasep.gap(Ring(10**9, (3,), (2,), 1, left), 1, method="bethe")


def test_sums_too_wide_for_max_memory_are_refused():
    with pytest.raises(ValueError, match="max_memory"):
        tnasep.stationary_state(Ring(20_001, (10_000, 1), (1, 1)), method="matrix_product", max_memory=1e8)


@pytest.mark.parametrize("counts", [(100, 100, 100), (1000, 3, 1000), (30, 3000, 3000), (5000, 9000, 400), (1, 1, 1)])
def test_the_quick_guess_at_the_size_of_the_sums(counts):
    assert cost.largest_core(counts) == pytest.approx(three_ranks.core_sizes(counts)[0][-1], rel=0.1)


def test_extra_moves_turn_both_methods_away():
    ring = Ring(8, (2,), (2,), moves=[Move((1, 0, 0), (0, 0, 1), 0.5)])
    for method, call in (("bethe", tnasep.gap), ("matrix_product", tnasep.stationary_state)):
        with pytest.raises(ValueError, match="moves="):
            call(ring, method=method)
    with pytest.raises(ValueError, match="moves="):
        bethe.energy(ring, ([1j, 2j],))


def test_extra_moves_that_only_change_the_two_rates_are_solved():
    ring = Ring(9, (2,), (2,), 1, 0, moves=[Move((0, 1), (1, 0), 0.4)])
    assert METHODS["bethe"].obstacle(Job("gap", ring)) is None
    level = tnasep.gap(ring, method="bethe")
    assert level.value == pytest.approx(brute_force.spectrum(ring)[1][0])
    assert bethe.energy(ring, level.roots) == pytest.approx(level.value)
