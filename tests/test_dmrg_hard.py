"""DMRG on slow modes, odd units of time and budgets."""

from unittest import mock

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, OpenChain, Ring, Segment
from tnasep._methods.dmrg import tuning
from tnasep._methods.dmrg.levels import gauge
from tnasep._methods.dmrg.levels.block import Block
from tnasep._methods.dmrg.levels.search import LevelSearch
from tnasep._methods.dmrg.levels.side import Side
from tnasep._methods.dmrg.levels.solve import Solve
from tnasep._runtime.failures import OutOfTime


def test_a_slow_gap_is_not_taken_for_a_stationary_zero():
    segment = Segment(6, (1, 1), (1, 1), 1e-6, 3e-6, overtake_right=0, overtake_left=0)
    level = tnasep.gap(segment, method="dmrg")
    true = next(value for value, _ in brute_force.spectrum(segment) if abs(value) > 1e-9)
    assert abs(level.value - true) <= level.error < 1e-5 * true.real


def test_a_fast_molecule_behind_a_slow_one_has_its_current():
    ring = Ring(6, (1, 1), (1, 1), [[1], [1e-7]], 0, overtake_right=0)
    state = tnasep.stationary_state(ring, method="dmrg")
    assert np.abs(state.current() - 1e-7 / 6).max() <= state.errors["current"] + 1e-13


def test_the_right_vector_of_the_generating_function_is_positive():
    vector = tnasep.scgf(Ring(12, (2, 2), (2, 3), 0.75, 0.25), (0.1, 0), method="dmrg").right_vector
    assert np.abs(vector.density().imag).max() < 1e-12 and vector.density().real.min() > 0


def _models(unit):
    return [
        Ring(11, (2, 1), (2, 3), [[unit], [0.6 * unit]], 0.2 * unit),
        OpenChain(11, (2,), unit * np.linspace(0.5, 1, 11), 0.1 * unit, 0.3 * unit, 0.4 * unit),
    ]


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("which", [0, 1], ids=["ring", "chain"])
def test_the_unit_of_time_changes_neither_the_work_nor_the_result(which, unit):
    plain, scaled = _models(1.0)[which], _models(unit)[which]
    one, other = (tnasep.gap(model, method="dmrg") for model in (plain, scaled))
    assert abs(other.value / unit - one.value) <= one.error + other.error / unit < 3e-6 * one.value.real
    assert abs(len(one.history) - len(other.history)) <= 1
    one, other = (tnasep.stationary_state(model, method="dmrg") for model in (plain, scaled))
    assert np.abs(one.density() - other.density()).max() <= one.errors["density"] + other.errors["density"] < 2e-6
    assert np.abs(one.current() - other.current() / unit).max() <= 2e-6
    assert abs(len(one.history) - len(other.history)) <= 1


def test_a_dilute_gene_with_very_fast_codons():
    chain = OpenChain(34, (10,), 10 ** np.random.default_rng(3).uniform(0, 3, 34), entry=1.0, exit=5.0)
    state, exact = (tnasep.stationary_state(chain, method=method, tol=1e-5) for method in ("dmrg", "exact"))
    assert np.abs(state.density() - exact.density()).max() <= state.errors["density"] + exact.error
    assert np.abs(state.current() - exact.current()).max() <= state.errors["current"] + exact.error


@pytest.mark.parametrize(
    "call",
    [
        lambda **more: tnasep.gap(Ring(120, (20, 20), (2, 3)), 1, **more),
        lambda **more: tnasep.gap(OpenChain(400, (1,), entry=0.3, exit=0.3), **more),
        lambda **more: tnasep.stationary_state(OpenChain(2000, (10,)), **more),
        lambda **more: tnasep.scgf(Ring(120, (20, 20), (2, 3)), (0.1, -0.2), **more),
    ],
    ids=["ring", "open gap", "stationary", "scgf"],
)
def test_max_time_ends_a_large_job(call):
    with pytest.raises(ConvergenceError, match="max_time"):
        call(method="dmrg", max_time=0.5)


def test_the_memory_of_the_set_up_counts():
    with pytest.raises(ConvergenceError, match="max_memory"):
        tnasep.spectrum(Ring(42, (7, 7), (2, 3)), 24, 1, method="dmrg", max_memory=1e8)


@pytest.mark.parametrize(
    "make",
    [
        lambda rate: Ring(15, (2, 3), (3, 2), [[1.0], [rate]], 0.1),
        lambda rate: OpenChain(12, (1,), entry=rate, exit=0.6),
    ],
    ids=["ring", "chain"],
)
def test_a_warm_start_leads_to_the_new_model_s_gap(make):
    level = tnasep.gap(make(0.55), method="dmrg", initial=tnasep.gap(make(0.5), method="dmrg"))
    exact = tnasep.gap(make(0.55), method="exact")
    assert abs(level.value - exact.value) <= level.error + exact.error and level.momentum == exact.momentum


def test_a_warm_start_from_a_faster_level_does_not_hide_the_gap():
    ring = Ring(24, (4, 4), (2, 3))
    slow, fast = tnasep.spectrum(ring, 2, 1, method="dmrg")
    level = tnasep.gap(ring, 1, method="dmrg", initial=fast)
    assert abs(level.value - slow.value) <= level.error + slow.error


@pytest.mark.parametrize(
    ("model", "momentum", "tol", "path"),
    [
        (Ring(14, (6,), (1,), [0.5] + [1] * 13), None, 1e-5, (gauge, "_root_weights")),
        (Ring(48, (8, 8), (2, 3)), 1, 3e-3, (Block, "branched")),
        (Ring(18, (3, 3), (2, 3), [[1.0], [0.7]]), 1, 1e-10, (Side, "_in_double")),
    ],
    ids=["fitted gauge", "branches", "single precision"],
)
def test_the_paths_of_large_runs_on_a_small_ring(model, momentum, tol, path, monkeypatch):
    for name in (
        "LARGE_RUN_BYTES",
        "LARGE_SURVEY_BYTES",
        "FITTED_GAUGE_FROM",
        "SINGLE_FROM_BYTES",
        "THREADS_FROM_BYTES",
    ):
        monkeypatch.setattr(tuning, name, 1)
    with mock.patch.object(*path, autospec=True, side_effect=getattr(*path)) as taken:
        level = tnasep.gap(model, momentum, method="dmrg", tol=tol)
    true = tnasep.gap(model, momentum, method="bethe" if momentum else "exact")
    assert taken.called and abs(level.value - true.value) <= level.error + true.error


@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_stalls_hands_over_its_best_sweep(seed):
    ring = Ring(36, (15,), (1,), 1, 0.2)
    with pytest.raises(ConvergenceError, match="max_bond") as caught:
        tnasep.gap(ring, 1, method="dmrg", tol=1e-9, max_bond=24, seed=seed)
    best = caught.value.best
    assert abs(best.value - tnasep.gap(ring, 1, method="bethe").value) <= best.error
    assert best.error == pytest.approx(min(entry["error"] for entry in best.history))


@pytest.mark.slow
def test_a_race_that_is_cut_short_covers_the_mode_that_may_yet_win():
    """After each sweep, whichever of the two sound modes is ahead. Their errors soon tie them."""
    ring, step, bests = Ring(47, (19, 11), (1, 1), [[1], [0.8586]], overtake_right=1.347), LevelSearch.step, []

    def watched(search):
        step(search)
        bests.extend(search.levels(False))
        if len(bests) == 6:
            raise OutOfTime("max_time ran out")

    with mock.patch.object(LevelSearch, "step", watched), pytest.raises(ConvergenceError):
        tnasep.gap(ring, 1, method="dmrg", tol=1e-2)
    true = tnasep.gap(ring, 1, method="bethe").value
    assert any(np.isfinite(best.error) for best in bests)
    assert all(min(abs(best.value - true), abs(best.value - true.conjugate())) <= best.error for best in bests)


@pytest.mark.parametrize("tol", [1e-2, 2e-3])
def test_a_level_that_creeps_towards_a_slower_one_does_not_look_converged(tol):
    """The gap is 3.988, on configurations so rare that the sweeps first find 8.942."""
    chain = OpenChain(4, (1,), 809.68, 87346.83, 971.42, 423.41)
    with pytest.raises(ConvergenceError) as caught:
        tnasep.gap(chain, method="dmrg", tol=tol)
    level = caught.value.best
    miss = min(abs(level.value - value) for value, _ in brute_force.spectrum(chain))
    assert not level.certain and miss <= level.error < 10


def test_half_of_a_complex_pair_is_no_guard():
    """The fifth level is complex, and a real one lies just beyond it."""
    right = [0.973, 0.9867, 0.9411, 0.9042, 0.8968, 0.9136, 1.0848, 1.0863, 1.0001, 0.9856, 1.0902]
    chain = OpenChain(11, (6,), right, entry=0.3457, exit=0.4393)
    found, exact = (tnasep.spectrum(chain, 5, method=method, tol=1e-2)[-1] for method in ("dmrg", "exact"))
    assert abs(found.value - exact.value) <= found.error + exact.error


@pytest.mark.parametrize(
    ("ring", "momentum"),
    [(Ring(100, (48,), (2,), 1.4119593476549173, 0.19995663303441003), 50), (Ring(62, (4,), (2,), 0.7, 0.28), 2)],
    ids=["few holes", "few molecules"],
)
def test_a_sector_of_two_quanta_is_not_ruled_out_before_they_emerge(ring, momentum, monkeypatch):
    """A single wave of twice the wave number decays twice as fast. In the first ring the pair is 7% above the gap."""
    advance, floors = Solve.advance, []

    def watched(solve, *arguments):
        advance(solve, *arguments)
        floors.extend(solve.floors[:1])

    monkeypatch.setattr(Solve, "advance", watched)
    level, truth = (tnasep.gap(ring, momentum, method=method, tol=1e-3) for method in ("dmrg", "bethe"))
    assert abs(level.value - truth.value) <= level.error
    assert max(floors) < tuning.DISMISSAL_RATIO * truth.value.real  # or the sector would be dropped for an equal rival


def test_a_sector_that_is_ruled_out_gets_no_more_sweeps(monkeypatch):
    advance, momenta = Solve.advance, []

    def watched(solve, *arguments):
        momenta.append(solve.problem.momentum)
        advance(solve, *arguments)

    monkeypatch.setattr(Solve, "advance", watched)
    ring = Ring(9, (2, 3), (1, 1), [[0.23], [1.41]])
    level = tnasep.gap(ring, method="dmrg", tol=1e-8)
    assert abs(level.value - tnasep.gap(ring, method="exact").value) <= level.error
    assert len(set(momenta)) > 2 and momenta[-1] in (level.momentum, 9 - level.momentum)
