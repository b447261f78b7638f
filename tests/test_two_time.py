"""The stationary two-time correlation, against brute force."""

import brute_force
import numpy as np
import pytest
from cases import OTHERS, UNIFORM_RINGS

import tnasep
from tnasep import ConvergenceError, Ring

TIMES = [0.0, 0.4, 1.5]
RING = UNIFORM_RINGS[0]
CASES = [
    (RING, 1, 2, 9),
    (UNIFORM_RINGS[2], 2, 2, 0),  # size 0, of which a site can hold several
    (UNIFORM_RINGS[2], 2, 1, 4),
    (OTHERS[0], 2, 1, 8),
    (OTHERS[2], 1, 1, 3),
    (OTHERS[4], 1, 2, 5),  # size 0 at the far end of a segment
    (OTHERS[6], 2, 1, 2),
]


def brute(model, a, b, origin, weights=None):
    weights = brute_force.stationary(model) if weights is None else weights
    numbers = np.array([c.count((origin, b)) for c in brute_force.configurations(model)])
    start = weights * (numbers - numbers @ weights)
    return np.array([brute_force.density(model, brute_force.evolved(model, start, t))[a - 1] for t in TIMES])


def check(result, known, tol):
    assert (abs(result.values - known).max(axis=1) <= result.error + 1e-14).all()
    assert result.error.max() <= tol < abs(known[-1]).max()


@pytest.mark.parametrize(("method", "tol"), [("exact", 1e-9), ("tebd", 1e-4)])
@pytest.mark.parametrize(("model", "a", "b", "origin"), CASES, ids=repr)
def test_against_brute_force(model, a, b, origin, method, tol):
    result = tnasep.two_time_correlation(model, TIMES, a, b, origin, method=method, tol=tol)
    assert result.method == method
    check(result, brute(model, a, b, origin), tol)


def test_monte_carlo():
    result = tnasep.two_time_correlation(RING, TIMES, 1, 2, 9, method="monte_carlo", tol=2e-3)
    check(result, brute(RING, 1, 2, 9), 2e-3)


@pytest.mark.parametrize(("model", "solver"), [(RING, "matrix_product"), (OTHERS[6], "dmrg")], ids=repr)
def test_the_error_of_a_given_state_is_counted(model, solver):
    state = tnasep.stationary_state(model, method=solver, tol=1e-4)
    result = tnasep.two_time_correlation(model, TIMES, 2, 1, 3, method="exact", tol=1e-3, state=state)
    check(result, brute(model, 2, 1, 3), 1e-3)
    assert result.error.min() >= state.error


def test_structure_factor_of_one_molecule_decays_with_its_level():
    ring = Ring(7, (1,), (3,), 0.9, 0.2)
    result = tnasep.two_time_correlation(ring, TIMES, origin=5)
    k = result.wave_numbers
    levels = 0.9 * (1 - np.exp(-1j * k)) + 0.2 * (1 - np.exp(1j * k))
    assert levels[2] == pytest.approx(tnasep.gap(ring, momentum=2).value)
    assert result.structure_factor() == pytest.approx(np.exp(-np.outer(TIMES, levels)) * (k > 0) / 7, abs=1e-12)
    data = result.to_xarray()
    assert data.structure_factor.sel(time=0.4, momentum=2) == result.structure_factor()[1, 2]
    assert data.correlation.dims == ("time", "site")
    assert "n_1(5, 0)" in result._repr_html_()


def test_structure_factor_counts_the_last_position_of_a_segment():
    result = tnasep.two_time_correlation(OTHERS[4], TIMES, 2, 2, 1)
    phases = np.exp(-1j * np.outer(np.arange(6) - 1, result.wave_numbers))
    assert result.structure_factor() == pytest.approx(result.values @ phases, abs=1e-14)


def test_a_position_that_is_never_held_has_no_correlation():
    assert not tnasep.two_time_correlation(OTHERS[2], TIMES, 1, 2, 9).values.any()


def test_one_of_several_stationary_states():
    full = Ring(8, (2, 1), (2, 4), 0.8, 0.3)
    with pytest.raises(ValueError, match="pass state="):
        tnasep.two_time_correlation(full, TIMES)
    state = tnasep.stationary_state(full, initial=tnasep.block(full))
    weights = brute_force.evolved(full, tnasep.block(full), 300.0)
    check(tnasep.two_time_correlation(full, TIMES, state=state), brute(full, 1, 1, 0, weights), 1e-4)


def test_too_small_a_bond_raises():
    with pytest.raises(ConvergenceError, match="max_bond"):
        tnasep.two_time_correlation(OTHERS[5], TIMES, max_bond=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"a": 3}, "classes are 1..2"),
        ({"origin": 10}, "origin"),
        ({"method": "dmrg"}, "does not apply"),
        ({"state": tnasep.uniform(RING, [tnasep.block(RING)])}, "not stationary"),
        ({"state": tnasep.uniform(UNIFORM_RINGS[1], [tnasep.block(UNIFORM_RINGS[1])])}, "belongs to"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(ValueError, match=message):
        tnasep.two_time_correlation(RING, TIMES, **keywords)
