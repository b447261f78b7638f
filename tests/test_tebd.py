"""Runs, stationary states and gaps by TEBD."""

import brute_force
import cases
import numpy as np
import pytest
import reference

import tnasep
from tnasep import ConvergenceError, Ring

RING = cases.UNIFORM_RINGS[0]


def _matches(run, start, tol):
    for time, state in zip(run.times, run.states, strict=True):
        assert brute_force.distance(state, brute_force.evolved(run.model, start, time)) <= state.error <= tol


def _across_the_seam(model):
    return tnasep.block(model, model.n_sites - 1) if isinstance(model, Ring) else brute_force.configurations(model)[-2]


@pytest.mark.parametrize("encoding", ["auto", "lattice"])
@pytest.mark.parametrize("model", cases.ALL, ids=repr)
def test_small_models(model, encoding):
    encoding = "reduced" if encoding == "lattice" and 0 in model.sizes else encoding
    start = _across_the_seam(model)
    run = tnasep.evolve(model, start, [0, 0.3, 0.3, 1.5], method="tebd", encoding=encoding)
    _matches(run, start, 1e-4)
    assert run.method == "tebd"
    if hasattr(model, "counts"):
        np.testing.assert_allclose(run.density().sum(axis=2), [model.counts] * 4, atol=1e-12)


def test_a_tight_tolerance():
    start = _across_the_seam(RING)
    _matches(tnasep.evolve(RING, start, [2.0], method="tebd", tol=1e-8), start, 1e-8)


@pytest.mark.parametrize("encoding", ["reduced", "lattice"])
def test_a_fixed_step_is_of_second_order_and_stochastic(encoding):
    start, basis = _across_the_seam(RING), brute_force.configurations(RING)
    exact = brute_force.evolved(RING, start, 1.6)
    runs = [tnasep.evolve(RING, start, [1.6], method="tebd", dt=dt, encoding=encoding) for dt in (0.2, 0.1)]
    coarse, fine = (brute_force.distance(run.final, exact) for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.05)
    assert fine <= runs[1].error[0] <= 2 * fine
    whole = tnasep.evolve(RING, start, [4.0], method="tebd", dt=2.0, cutoff=0, encoding=encoding).final
    assert min(whole.probability(configuration) for configuration in basis) > -1e-13


def test_forbidden_configurations_keep_probability_zero():
    ring = Ring(7, (1, 1), (2, 3), 0.75, 0.25)
    dense = np.array(tnasep.evolve(ring, tnasep.block(ring, 5), [2.0], method="tebd").final.mps.to_dense()).ravel()
    allowed = [sum(kind * 3 ** (6 - x) for x, kind in c) for c in brute_force.configurations(ring)]
    assert dense[allowed].sum() == pytest.approx(1, abs=1e-12)
    assert np.abs(np.delete(dense, allowed)).max() < 1e-15


@pytest.mark.parametrize("method", ["exact", "dmrg", "matrix_product"])
@pytest.mark.parametrize("right", [0.2, np.linspace(0.3, 1.2, 10)], ids=["uniform", "by site"])
def test_a_quench_from_any_state(method, right):
    after = Ring(10, (2, 1), (2, 3), right, 0.9)
    run = tnasep.evolve(after, tnasep.stationary_state(RING, method=method), [1.0], method="tebd")
    _matches(run, brute_force.stationary(RING), 1e-4 + 1e-6)


def test_a_run_goes_on_from_its_final_state():
    start = _across_the_seam(RING)
    first = tnasep.evolve(RING, start, [0.5], method="tebd")
    for method in ("tebd", "exact"):
        state = tnasep.evolve(RING, first.final, [1.0], method=method).final
        assert brute_force.distance(state, brute_force.evolved(RING, start, 1.5)) <= state.error


def test_mixtures_the_callback_and_xarray():
    among = [tnasep.block(RING, 8), tnasep.block(RING, 2, order=(2, 1, 1))]
    run = tnasep.evolve(
        RING, tnasep.uniform(RING, among), [0, 1], method="tebd", observe=lambda s: s.probability(among[0])
    )
    start = np.array([0.5 * (configuration in among) for configuration in brute_force.configurations(RING)])
    _matches(run, start, 1e-4)
    data = run.to_xarray()
    assert data["observed"].values[0] == pytest.approx(0.5)
    np.testing.assert_array_equal(data["density"].sel({"class": 2}), run.density()[:, 1])
    assert run.correlation(1, 2).shape == (2, 10, 10)
    assert run.bond_sizes[1] > run.bond_sizes[0]


def test_truncated_run_agrees_with_a_finer_one_and_with_monte_carlo():
    ring = Ring(60, (6, 6), (2, 3), 0.75, 0.25)
    rough, fine = (tnasep.evolve(ring, tnasep.block(ring), [8.0], method="tebd", tol=tol) for tol in (1e-2, 1e-4))
    assert np.abs(rough.correlation(1, 2) - fine.correlation(1, 2)).max() <= rough.error[0]
    sampled = tnasep.evolve(ring, tnasep.block(ring), [8.0], method="monte_carlo", tol=5e-3)
    assert np.abs(sampled.density() - fine.density()).max() <= sampled.error[0] + fine.error[0]


@pytest.mark.parametrize("max_bond", [1, 4, 12])
def test_small_bonds_raise_with_the_run_so_far(max_bond):
    ring = Ring(14, (2, 2), (2, 3), 0.75, 0.25)
    with pytest.raises(ConvergenceError, match="max_bond") as caught:
        tnasep.evolve(ring, tnasep.block(ring), [0, 0.01, 0.1, 6], method="tebd", max_bond=max_bond)
    assert 1 <= len(caught.value.best.times) < 4
    _matches(caught.value.best, tnasep.block(ring), 1e-4)


def test_a_memory_limit_keeps_the_run_so_far():
    ring = Ring(30, (4, 4), (2, 3), 0.75, 0.25)
    with pytest.raises(ConvergenceError, match="max_memory") as caught:
        tnasep.evolve(ring, tnasep.block(ring), [0.1, 30], method="tebd", max_memory=2e6)
    assert caught.value.best.times.tolist() == [0.1]


@pytest.mark.parametrize("model", [RING, cases.UNIFORM_RINGS[2], cases.OTHERS[2], cases.OTHERS[-2]], ids=repr)
def test_stationary_state(model):
    state = tnasep.stationary_state(model, method="tebd", tol=1e-5)
    assert brute_force.distance(state, brute_force.stationary(model)) <= state.error <= 1e-5
    other = tnasep.stationary_state(model, method="dmrg")
    assert np.abs(state.bond_currents() - other.bond_currents()).max() <= state.error + other.error


@pytest.mark.parametrize(
    "row",
    [pytest.param(reference.SMALL_RINGS[i], marks=[pytest.mark.slow] * (i in (3, 4))) for i in (0, 3, 4, 10)],
    ids=lambda row: repr(row.ring),
)
def test_gap_from_the_decay_of_a_wave(row):
    level = tnasep.gap(row.ring, method="tebd", tol=1e-3)
    assert abs(level.value - row.gap) <= level.error <= 1e-3 * row.gap.real
    assert (level.momentum, level.method) == (row.momentum, "tebd")
    level = tnasep.gap(row.ring, 1, method="tebd", tol=1e-3)
    assert abs(level.value - row.first) <= level.error


@pytest.mark.parametrize("model", [cases.OTHERS[2], cases.OTHERS[-2]], ids=repr)
def test_gap_without_momentum(model):
    level = tnasep.gap(model, method="tebd", tol=1e-3)
    assert abs(level.value - brute_force.spectrum(model)[1][0]) <= level.error
    assert level.momentum is None


def test_probability_that_every_lane_drops_counts_as_error():
    chain = tnasep.OpenChain(3, (1, 3), 1.47, [[1.76, 0.76, 0.18], [0.75, 1.95, 0.19]], (0.79, 0.088), (0.19, 2.7))
    start = ((0, 1), (1, 1), (2, 2))
    _matches(tnasep.evolve(chain, start, [0.1], method="tebd", tol=1e-3), start, 1e-3)
