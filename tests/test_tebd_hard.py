"""TEBD with slow modes, coarse steps, odd units of time, hopeless jobs and spent budgets."""

import itertools
import tracemalloc

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, OpenChain, Ring, Segment
from tnasep._runtime.budget import Deadline


def test_the_end_of_a_fast_relaxation_is_not_taken_for_the_stationary_state():
    with pytest.raises(ConvergenceError, match="max_time"):  # the density of site 0 is 0.2864, and long near 0.212
        tnasep.stationary_state(OpenChain(3, (1,), 1, 0.2, 1e-3, 1e-3), method="tebd", tol=1e-2, max_time=2)
    chain = OpenChain(3, (1,), 1, 0.2, 2e-2, 2e-2)
    state = tnasep.stationary_state(chain, method="tebd", tol=1e-2)
    assert brute_force.distance(state, brute_force.stationary(chain)) <= state.error <= 1e-2


def test_a_mode_too_slow_to_wait_for_is_named():
    segment = Segment(3, (1, 1), (1, 1), 1, 0.5, overtake_right=3e-8, overtake_left=1e-8)
    with pytest.raises(ConvergenceError, match="very slow mode") as caught:
        tnasep.stationary_state(segment, method="tebd", tol=1e-2)
    assert caught.value.best.error == np.inf


def test_a_slow_move_is_not_dropped_from_the_gap():
    segment = Segment(5, (1, 1), (1, 1), 1, 1, overtake_right=1e-6, overtake_left=1e-6)
    with pytest.raises(ConvergenceError, match="too slow") as caught:
        tnasep.gap(segment, method="tebd")
    level = caught.value.best
    assert abs(level.value - 8.0e-7) < 1e-4 and not level.certain and level.error == np.inf


@pytest.mark.parametrize(("dt", "time"), [(50, 400), (5, 400), (1e10, 400), (6, 12)])
def test_saturated_gates_do_not_pass_for_converged(dt, time):
    ring = Ring(8, (4,), (1,))
    with pytest.raises(ConvergenceError, match="dt=") as caught:
        tnasep.evolve(ring, tnasep.block(ring), [time], dt=dt, tol=1e-4)
    assert caught.value.best is None


@pytest.mark.parametrize("dt", [0.7, 3.0, 9.0])
def test_the_error_of_a_coarse_step_covers_the_truth(dt):
    ring = Ring(9, (2, 1), (1, 3), 1.0, 0.1)
    state = tnasep.evolve(ring, tnasep.block(ring), [18.0], dt=dt).final
    assert 1e-4 < brute_force.distance(state, brute_force.evolved(ring, tnasep.block(ring), 18.0)) <= state.error < 2


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_unit_of_time_does_not_matter(unit):
    def results(unit):
        ring = Ring(8, (2, 1), (1, 2), 0.75 * unit, 0.25 * unit)
        run = tnasep.evolve(ring, tnasep.block(ring), [2 / unit], method="tebd")
        chain = OpenChain(4, (2,), unit, 0.2 * unit, 0.4 * unit, 0.7 * unit)
        return run.final, tnasep.stationary_state(chain, method="tebd"), tnasep.gap(ring, 1, method="tebd")

    (*plain, level), (*scaled, scaled_level) = results(1.0), results(unit)
    for one, other in zip(plain, scaled, strict=True):
        np.testing.assert_allclose(other.density(), one.density(), atol=1e-9)
        np.testing.assert_allclose(other.current() / unit, one.current(), atol=1e-9)
        assert other.errors["current"] / unit == pytest.approx(one.errors["current"], rel=0.05)
        assert len(other.history) == len(one.history)
    assert scaled_level.value / unit == pytest.approx(level.value, abs=level.error / 10)


@pytest.mark.parametrize(
    ("times", "keywords", "cause"),
    [
        ([1e9], {}, "steps"),
        ([1.0], {"dt": 1e-9}, "steps"),
        ([1.0], {"tol": 1e-17}, "rounding"),
        (np.linspace(0, 1, 10**6), {}, "1,000,000 times"),
    ],
)
def test_an_endless_run_is_refused(times, keywords, cause):
    ring = Ring(8, (2, 1), (1, 2), 0.75, 0.25)
    with pytest.raises(ValueError, match=cause):
        tnasep.evolve(ring, tnasep.block(ring), times, method="tebd", **keywords)


def test_the_memory_of_a_short_run_grows_as_the_lattice():
    def peak(n_sites):
        segment = Segment(n_sites, (n_sites // 2,), (1,))
        tracemalloc.start()
        try:
            run = tnasep.evolve(segment, tnasep.block(segment), [0.1], method="tebd")
            assert abs(run.density()[0, 0, n_sites // 2 :].sum() - 0.09546) < 1e-3
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, short, long = map(peak, (20, 100, 1000))  # the first loads the kernels
    assert long < min(12 * short, 1.5e7)


@pytest.mark.parametrize("looks", [30, 1500, 6000])
def test_out_of_time_leaves_an_honest_best(looks, monkeypatch):
    def with_so_many_looks(call, *arguments):
        counter = itertools.count()
        monkeypatch.setattr(Deadline, "elapsed", lambda self: 1000.0 * (next(counter) > looks))
        with pytest.raises(ConvergenceError, match="max_time") as caught:
            call(*arguments, method="tebd", tol=1e-7, max_time=100)
        return caught.value.best

    segment = Segment(9, (2, 1), (1, 3), 0.8, 0.3)
    start = tnasep.block(segment)
    run = with_so_many_looks(tnasep.evolve, segment, start, [0, 0.1, 1, 50])
    for time, state in zip(run.times, run.states, strict=True) if run else ():
        assert brute_force.distance(state, brute_force.evolved(segment, start, time)) <= state.error <= 1e-7
    assert looks < 6000 or len(run.times) > 1
    state = with_so_many_looks(tnasep.stationary_state, segment)
    assert state is None or brute_force.distance(state, brute_force.stationary(segment)) <= state.error
    level = with_so_many_looks(tnasep.gap, segment)
    assert level is None or abs(level.value - brute_force.spectrum(segment)[1][0]) <= level.error
