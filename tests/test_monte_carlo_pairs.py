"""One set of samples lies behind all observables of a Monte Carlo result, also where correlations are deferred."""

import pickle

import numpy as np
import pytest
from random_moves import katz_lebowitz_spohn, langmuir

import tnasep
from tnasep import ConvergenceError, OpenChain, Ring, Segment
from tnasep._methods.monte_carlo import costs
from tnasep._methods.monte_carlo.averages.samples import Samples
from tnasep._results.state import distribution_of

SMALL = {
    "size 0": Ring(6, (2, 2), (2, 0), 0.9, 0.3),
    "segment": Segment(11, (2, 2), (1, 2), 0.8, 0.5),
    "interaction": katz_lebowitz_spohn(10, 5),
    "crowded": OpenChain(9, (1,), entry=0.8, exit=0.2, moves=langmuir(1, 0.1, 0.05)),
}


def _variance(state, sites):
    return state.correlation(1, 1)[sites, sites].sum() - state.density()[0, sites].sum() ** 2


def _pairs(state):
    classes = range(1, state.model.n_classes + 1)
    return np.array([state.correlation(a, b) for a in classes for b in classes])


def _assert_one_set(state, count):
    """Each snapshot has `count` molecules, and at most one on a site."""
    pairs, density = state.correlation(1, 1), state.density()[0]
    np.testing.assert_allclose(pairs.diagonal(), density, atol=1e-12)
    np.testing.assert_allclose(pairs.sum(axis=1), count * density, atol=1e-9)


@pytest.mark.parametrize("limits", [{"samples": 4000}, {"tol": 0.04}], ids=str)
def test_the_variance_of_the_number_that_has_passed(limits):
    segment = Segment(270, (135,), (1,))
    run = tnasep.evolve(segment, tnasep.block(segment), [2, 30], method="monte_carlo", **limits)
    for state in pickle.loads(pickle.dumps(run)).states[::-1]:
        _assert_one_set(state, 135)
    assert _variance(run.final, slice(135, None)) == pytest.approx(1.394, abs=0.1)


@pytest.mark.parametrize("limits", [{"samples": 5000}, {"tol": 0.03}], ids=str)
@pytest.mark.parametrize("right", [1.0, [1.0, 0.7] * 130], ids=["uniform", "by site"])
def test_a_stationary_state_is_replayed_after_loading(right, limits, tmp_path):
    ring = Ring(260, (24,), (10,), right)
    state = tnasep.stationary_state(ring, method="monte_carlo", **limits)
    state.save(tmp_path / "state.h5")
    loaded = tnasep.load(tmp_path / "state.h5")
    _assert_one_set(loaded, 24)
    assert (loaded.correlation(1, 1) == state.correlation(1, 1)).all()


def test_the_best_state_of_a_call_that_gives_up_is_replayed():
    with pytest.raises(ConvergenceError, match="days") as caught:
        tnasep.stationary_state(Segment(260, (2,), (125,), 1, 1), method="monte_carlo", tol=1e-8, max_memory=1e8)
    _assert_one_set(caught.value.best, 2)


@pytest.mark.parametrize("call", ["evolve", "stationary"])
@pytest.mark.parametrize("model", SMALL.values(), ids=SMALL)
def test_the_error_of_deferred_correlations_holds(model, call, monkeypatch):
    def solve(**options):
        if call == "evolve":
            return tnasep.evolve(model, tnasep.uniform(model).sample(1, seed=1)[0], 2.0, **options).final
        return tnasep.stationary_state(model, **options)

    monkeypatch.setattr(costs, "EAGER_ENTRIES", 0)
    true = _pairs(solve(method="exact"))
    states = [solve(method="monte_carlo", samples=3000, seed=seed, threads=1) for seed in range(8)]
    ratios = [abs(_pairs(state) - true).max() / state.errors["correlation"] for state in states]
    assert max(ratios) < 1 and np.median(ratios) > 0.25


def test_a_run_of_a_long_queue_gives_each_time_and_not_the_mean_up_to_it():
    true = tnasep.evolve(OpenChain(14, (1,)), [], 3.0, method="exact").final
    state = tnasep.evolve(OpenChain(300, (1,)), [], 3.0, method="monte_carlo", samples=3000).final
    assert abs(state.density()[:, :14] - true.density()).max() <= state.errors["density"]
    assert abs(state.correlation(1, 1)[:14, :14] - true.correlation(1, 1)).max() <= state.errors["correlation"]


def test_the_correlations_of_a_queue_fit_its_densities():
    """With entry + exit = 1 the sites are independent."""
    state = tnasep.stationary_state(OpenChain(60, (1,), entry=0.8, exit=0.2), method="monte_carlo", tol=0.02)
    pairs = state.correlation(1, 1)
    np.testing.assert_allclose(pairs.diagonal(), state.density()[0], atol=1e-12)
    assert abs(pairs - 0.64 - 0.16 * np.eye(60)).max() <= state.errors["correlation"] <= 0.02
    assert _variance(state, slice(None)) == pytest.approx(60 * 0.16, rel=0.06)


def test_a_state_that_was_saved_with_only_the_error_of_its_correlations():
    ring = Ring(260, (24,), (10,), [1.0, 0.7] * 130)
    state = tnasep.stationary_state(ring, method="monte_carlo", tol=0.03)
    stored = {name: value for name, value in distribution_of(state).stored().items() if name != "replay"}
    pairs = Samples.restored(ring, {**stored, "pairs_error": 0.03, "seed": 0}).correlation(1, 1)
    np.testing.assert_allclose(pairs.diagonal(), state.density()[0], atol=1e-12)
    assert abs(pairs - state.correlation(1, 1)).max() < 0.03 and abs(pairs.sum() - 24**2) < 0.1
