"""The exact method with rates over many decades, against brute force in 80 digits, and its budgets."""

import brute_force
import mpmath
import numpy as np
import pytest
import random_moves

import tnasep
from tnasep import ConvergenceError, Move, OpenChain, Ring, Segment
from tnasep._methods.exact import budget, steady
from tnasep._model import traits
from tnasep._runtime.budget import Deadline

_SHAPES = [
    (Ring, 5, (2,), (1,)),
    (Ring, 4, (1, 1), (1, 1)),
    (Ring, 5, (1, 1), (2, 1)),
    (Segment, 4, (1, 1), (1, 1)),
    (Segment, 6, (2,), (2,)),
    (OpenChain, 3, (1,)),
    (OpenChain, 5, (2,)),
    (OpenChain, 2, (1, 1)),
]


def stiff_model(seed):
    """Of at most 15 configurations. A third of its rates are up to 16 decades below the rest, and some are 0."""
    rng = np.random.default_rng(seed)
    geometry, n_sites, *shape = _SHAPES[seed % len(_SHAPES)]
    sizes, unit = shape[-1], 10 ** rng.uniform(-8, 8)

    def rates(*dimensions, zeros=0.1):
        decades = rng.uniform(0, 16, dimensions) * (rng.random(dimensions) < 0.35) + rng.random(dimensions)
        return unit * 10**-decades * (rng.random(dimensions) >= zeros)

    table = (len(sizes), n_sites if rng.random() < 0.6 else 1)
    given = {"right": rates(*table, zeros=0), "left": rates(*table, zeros=0.3), "overtake_right": rates(*table)}
    if geometry is OpenChain:
        given |= {"entry": rates(len(sizes)), "exit": rates(len(sizes)), "reverse_exit": rates(len(sizes), zeros=0.5)}
        given["moves"] = [Move((1,), (0,) * sizes[0], rates(n_sites, zeros=0.5))][: seed % 3]
    return geometry(n_sites, *shape, **given)


def precise_generator(model):
    basis = brute_force.configurations(model)
    matrix = mpmath.zeros(len(basis))
    for i, configuration in enumerate(basis):
        for new, rate, _ in brute_force.transitions(model, configuration):
            matrix[i, i] += float(rate)
            matrix[basis.index(new), i] -= float(rate)
    return matrix, basis


def assert_within_errors(state, column):
    model, weights = state.model, np.array([float(weight) for weight in column])
    assert abs(state.density() - brute_force.density(model, weights)).max() <= state.errors["density"]
    assert abs(state.bond_currents() - brute_force.bond_currents(model, weights)).max() <= state.errors["current"]
    assert (
        abs(state.correlation(1, 1) - brute_force.correlation(model, weights, 1, 1)).max()
        <= state.errors["correlation"]
    )


def check_gap(model):
    with mpmath.workdps(80):
        values = mpmath.eig(precise_generator(model)[0], right=False)
    true = min(float(value.real) for value in values if abs(value) > 1e-60 * traits.rate_scale(model))
    try:
        level = tnasep.gap(model, method="exact")
    except ConvergenceError as failure:
        level = failure.best
        assert level.error < 1e-4 * traits.rate_scale(model)
    assert abs(level.value.real - true) <= level.error
    return level, true


def check_states(model):
    times = 10.0 ** np.array([0, 3, 6, 9, 12, 15, 18]) / traits.rate_scale(model)
    with mpmath.workdps(80):
        matrix, basis = precise_generator(model)
        propagator, columns = mpmath.expm(-matrix * times[0]), []
        for _ in times:
            columns.append(propagator[:, 1])
            propagator **= 1000
        end = mpmath.lu_solve(mpmath.eye(len(basis)) + matrix * 1e45 * times[0], mpmath.eye(len(basis))[:, 1])
    for state, column in zip(tnasep.evolve(model, basis[1], times, method="exact").states, columns, strict=True):
        assert_within_errors(state, column)
        assert state.errors["density"] < 1e-8
    state = tnasep.stationary_state(model, initial=basis[1], method="exact")
    assert_within_errors(state, end)
    assert state.errors["density"] < 1e-12


@pytest.mark.parametrize("seed", range(16))
def test_errors_survive_stiff_rates(seed):
    check_gap(stiff_model(seed))
    check_states(stiff_model(seed))


def test_a_gap_far_below_the_other_rates():
    for rate in (1e-6, 1e-11):
        level, true = check_gap(Segment(4, (1, 1), (1, 1), 1, 1, overtake_right=rate, overtake_left=rate))
        assert level.error < 1e-3 * true


def test_iteration_hands_stiff_rates_to_elimination(monkeypatch):
    ring = Ring(60, (1,), (1,), [1e-19] + [1] * 58 + [1e-17], [1e-19, 1e-17] + [1] * 58)
    expected = tnasep.stationary_state(ring, method="exact").density()
    monkeypatch.setattr(steady, "_ELIMINATED", 10)
    state = tnasep.stationary_state(ring, method="exact")
    assert abs(state.density() - expected).max() <= state.errors["density"] < 1e-9 < expected[0, 0] - 0.5


@pytest.mark.parametrize("unit", [1e-8, 1e8, 1e200])
def test_the_unit_of_time_does_not_matter(unit):
    def results(unit):
        ring = Ring(12, (2, 2), (1, 2), 1.0 * unit, 0.2 * unit)
        run = tnasep.evolve(ring, tnasep.block(ring), [2 / unit], method="exact").final
        state, level = tnasep.stationary_state(ring, method="exact"), tnasep.gap(ring, method="exact")
        assert state.errors["density"] < 1e-10 and run.errors["current"] < 1e-10 * unit
        return [*run.density()[0], *run.current() / unit, *state.current() / unit, level.value / unit]

    assert np.allclose(results(unit), results(1.0), rtol=1e-9, atol=0)


def _expire_after(monkeypatch, looks):
    left = iter(range(looks, -(10**9), -1))
    monkeypatch.setattr(Deadline, "left", lambda self: 1e-3 * next(left))


def test_out_of_time_leaves_an_honest_best(monkeypatch):
    chain = OpenChain(12, (1,), entry=0.3, exit=0.4)
    state, level = tnasep.stationary_state(chain, method="exact"), tnasep.gap(chain, method="exact")
    _expire_after(monkeypatch, 40)
    with pytest.raises(ConvergenceError, match="max_time") as failure:
        tnasep.stationary_state(chain, method="exact", max_time=5)
    assert abs(failure.value.best.density() - state.density()).max() <= min(failure.value.best.error, 0.1)
    _expire_after(monkeypatch, 80)
    with pytest.raises(ConvergenceError, match="max_time") as failure:
        tnasep.gap(chain, method="exact", max_time=5)
    assert failure.value.best.error == np.inf and failure.value.best.value == pytest.approx(level.value, rel=0.2)
    _expire_after(monkeypatch, 40)
    with pytest.raises(ConvergenceError, match="max_time") as failure:
        tnasep.evolve(chain, [], np.arange(100.0), method="exact", max_time=5)
    assert 0 < len(failure.value.best.times) < 100


def test_an_endless_run_is_refused(monkeypatch):
    monkeypatch.setattr(budget, "MOST_DENSE", 10)
    segment = Segment(5, (1, 1), (1, 1), 1, 1, overtake_right=1e-12, overtake_left=1e-12)
    with pytest.raises(ConvergenceError, match="relaxes so slowly") as failure:
        tnasep.evolve(segment, tnasep.block(segment), [1, 1e13], method="exact")
    assert failure.value.best.times.tolist() == [1]


@pytest.mark.parametrize(
    "model",
    [
        Ring(10**9, (5 * 10**8,), (1,)),
        Ring(20, (1,) * 16, (1,) * 16),
        OpenChain(10**9, (3, 10)),
        random_moves.motors(10**9, 10**8),
        Ring(10**9, (0,), (1,), moves=random_moves.langmuir(1, 0.1, 0.2)),
    ],
    ids=repr,
)
def test_huge_models_are_refused_before_anything_is_allocated(model):
    for call in (tnasep.gap, tnasep.stationary_state):
        with pytest.raises(ValueError, match="too big for the exact method"):
            call(model, method="exact")


def test_other_hopeless_jobs_name_their_cause():
    with pytest.raises(ValueError, match="momentum="):
        tnasep.gap(Ring(10**7, (1,), (1,), 0.9, 0.2, moves=[Move((1, 0, 0), (0, 0, 1), 1)]), method="exact")
    with pytest.raises(ConvergenceError, match="rounding"):
        tnasep.stationary_state(OpenChain(19, (1,)), method="exact", tol=1e-18)
    with pytest.raises(ValueError, match="differ by more than"):
        tnasep.gap(Ring(5, (2,), (1,), 1e100, 1e-200), method="exact")


def test_one_sector_of_a_huge_ring():
    level = tnasep.gap(Ring(10**9, (1,), (7,), 0.9, 0.2), 10**9 // 4, method="exact")
    assert level.value == pytest.approx(1.1 + 0.7j, abs=1e-14)
