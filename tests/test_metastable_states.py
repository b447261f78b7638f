"""Stationary states of models with absorbing states, phases, traps and several closed classes, by DMRG and TEBD."""

import itertools

import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, Move, OpenChain, Ring, Segment
from tnasep._methods.dmrg.stationary.search import StationarySearch
from tnasep._storage.checkpoint import FileCheckpoint

METHODS = ["dmrg", "tebd"]
PAIRS = [Move((0, 0), (1, 1), 0.4), Move((1, 1), (0, 0), 1)]
EAST = [Move((1, 0), (1, 1), 0.3), Move((1, 1), (1, 0), 0.7)]


def contact(rate, kind=1, creation=0.0):
    moves = [Move((kind,), (0,), 1), Move((kind, 0), (kind, kind), rate / 2), Move((0, kind), (kind, kind), rate / 2)]
    return moves + [Move((0,), (kind,), creation)] * bool(creation)


def apart(state, other):
    classes = range(1, state.model.n_classes + 1)
    return max(np.abs(state.correlation(a, b) - other.correlation(a, b)).max() for a in classes for b in classes)


def check(model, method, tol, **more):
    state = tnasep.stationary_state(model, method=method, tol=tol, **more)
    exact = tnasep.stationary_state(model, method="exact", **more)
    assert apart(state, exact) <= state.error + exact.error
    assert state.error <= tol
    return state


def motors(geometry, n_sites, count, rate):
    cycle = [Move((1,), (2,), rate), Move((2,), (1,), rate), Move((2, 0), (0, 1), 1)]
    return geometry(n_sites, (count, 0), (1, 1), right=0, left=0.3 * (geometry is Segment), moves=cycle)


def test_fast_internal_moves_do_not_gather_the_molecules():
    state = check(motors(Ring, 8, 3, 100), "dmrg", 1e-2)
    assert abs(state.current().sum() - 0.133436) <= state.error + 1e-6
    check(motors(Segment, 9, 3, 1000), "dmrg", 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "model",
    [
        Ring(100, (30,), (1,), moves=[Move((1,), (0,), 0.2), Move((1, 0), (1, 1), 1)]),
        Segment(100, (50,), (1,), right=0, moves=contact(8)),
        OpenChain(100, (1,), entry=0, exit=0.3, moves=contact(8)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_supercritical_contact_process_dies_out(model, method):
    state = tnasep.stationary_state(model, method=method, tol=1e-2, max_time=20)
    assert not state.density().any() and state.probability([]) == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_frozen_start_of_period_seven_stays(method):
    windows = (w for w in itertools.product((0, 1), repeat=4) if "".join(map(str, w)) not in "1101000" * 2)
    ring = Ring(56, (24,), (1,), right=0, moves=[Move(w, (1 - w[0], *w[1:]), 1) for w in windows])
    start = [(x, 1) for x in range(56) if x % 7 in (0, 1, 3)]
    state = tnasep.stationary_state(ring, method=method, initial=start, tol=1e-2)
    assert state.probability(start) == 1 and state.density().sum() == 24


def test_the_active_phase_gives_way_to_the_empty_one():
    state = check(Segment(12, (4,), (1,), right=0, moves=contact(10, creation=1e-9)), "dmrg", 1e-2)
    assert state.density().max() < 0.05


def test_two_rival_phases_get_their_shares():
    moves = contact(9, 1, 1e-3) + contact(10, 2, 1e-3)
    assert check(Ring(7, (1, 1), (1, 1), right=0, moves=moves), "dmrg", 1e-3).density().min() > 0.1


def test_the_two_phases_of_the_bridge_get_their_shares():
    ends = {"entry": [1, 0], "exit": [0.1, 0], "reverse_entry": [0, 0.11], "reverse_exit": [0, 1]}
    check(OpenChain(8, (1, 1), [[1], [0]], [[0], [1]], overtake_right=1, overtake_left=0, **ends), "dmrg", 1e-4)


def test_a_lifetime_beyond_reach_is_not_taken_for_ever():
    """The empty segment lasts for over 1e38, and the active one for far less."""
    segment = Segment(18, (9,), (1,), right=0, moves=contact(60, creation=1e-40))
    with pytest.raises(ConvergenceError, match="starts") as caught:
        tnasep.stationary_state(segment, method="dmrg", tol=1e-2)
    assert caught.value.best.density().max() <= caught.value.best.error


@pytest.mark.parametrize(("method", "n_sites", "tol"), [("dmrg", 10, 1e-6), ("tebd", 5, 1e-3)])
@pytest.mark.parametrize("start", [[(1, 1)], [(1, 1), (3, 1)]], ids=["odd", "even"])
def test_a_start_picks_its_parity(method, n_sites, tol, start):
    state = check(Segment(n_sites, (1,), (1,), 1, 0.3, moves=PAIRS), method, tol, initial=start)
    assert abs(state.probability([*start, (4, 1)])) < 1e-9


def test_dmrg_ends_in_the_one_class_that_a_start_can_reach():
    ring = Ring(40, (3,), (1,), 1, 0.4, moves=[Move((1, 1), (0, 0), 2)])
    state = tnasep.stationary_state(ring, method="dmrg", initial=[(0, 1), (7, 1), (20, 1)], tol=1e-4)
    assert np.abs(state.density() - 1 / 40).max() <= state.error
    east = tnasep.stationary_state(Segment(24, (1,), (1,), right=0, moves=EAST), method="dmrg", initial=[(3, 1)])
    assert np.abs(east.density() - np.r_[0, 0, 0, 1, [0.3] * 20]).max() <= east.error
    single_file = Ring(9, (2, 2), (1, 2), 0.9, 0.2, overtake_right=0, overtake_left=0)
    check(single_file, "dmrg", 1e-6, initial=[(0, 1), (1, 2), (3, 1), (4, 2)])


def test_a_mixture_within_one_class_serves_as_a_start():
    segment = Segment(8, (1,), (1,), 1, 0.3, moves=PAIRS)
    state = check(segment, "dmrg", 1e-6, initial=tnasep.uniform(segment, [[(0, 1)], [(1, 1), (2, 1), (5, 1)]]))
    check(Segment(8, (1,), (1,), 1, 0.6, moves=PAIRS), "dmrg", 1e-6, initial=state)


def test_dmrg_refuses_a_start_with_several_ends_and_tebd_finds_their_shares():
    voters = Segment(4, (1,), (1,), right=0, moves=[Move((1, 0), (1, 1), 1), Move((1, 0), (0, 0), 0.6)])
    start = [(0, 1), (1, 1)]
    for initial in (start, tnasep.uniform(voters), tnasep.uniform(voters, [[], start])):
        with pytest.raises(ValueError, match="several closed classes"):
            tnasep.stationary_state(voters, method="dmrg", initial=initial)
    state = tnasep.stationary_state(voters, method="tebd", initial=start, tol=1e-3)
    full = (1 - 0.6**2) / (1 - 0.6**4)  # the gambler's ruin
    assert np.abs(state.density() - full).max() <= state.error <= 1e-3


def test_tebd_does_not_rest_between_two_absorbing_states():
    """Two molecules flip for some 1e14, before they vanish or freeze."""
    moves = [Move((1,), (2,), 1), Move((2,), (1,), 1), Move((1, 1), (0, 0), 1e-14), Move((2, 2), (3, 3), 1e-14)]
    segment = Segment(2, (2, 0, 0), (1, 1, 1), right=0, moves=moves)
    with pytest.raises(ConvergenceError, match="metastable"):
        tnasep.stationary_state(segment, method="tebd", initial=[(0, 1), (1, 1)], tol=1e-2)


def test_a_rare_phase_that_all_runs_have_left_is_found_again():
    """The empty ring has the chance 0.4%, though the way into it is too faint for the bases that the runs meet in."""
    moves = [Move((1, 1, 0), (1, 1, 1), 7.45), Move((0, 1, 1), (1, 1, 1), 7.45), Move((1,), (0,), 0.42)]
    check(Ring(12, (6,), (1,), 0.57, 0.4, moves=[*moves, Move((0,), (1,), 0.0021)]), "dmrg", 2e-3)


def test_a_limit_on_the_bonds_leaves_an_honest_best():
    segment = Segment(10, (4,), (1,), right=0, moves=contact(8, creation=1e-5))
    with pytest.raises(ConvergenceError, match="max_bond=5") as caught:
        tnasep.stationary_state(segment, method="dmrg", max_bond=5)
    best = caught.value.best
    assert apart(best, tnasep.stationary_state(segment, method="exact")) <= best.error
    assert max(step["bond"] for step in best.history) <= 5


def test_the_runs_of_all_basins_go_on_from_a_checkpoint(tmp_path, monkeypatch):
    segment, path = Segment(10, (4,), (1,), right=0, moves=contact(10, creation=1e-7)), tmp_path / "state.h5"
    sweep, count = StationarySearch._sweep, itertools.count()

    def interrupted(search):
        if next(count) == 2:
            raise KeyboardInterrupt
        sweep(search)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StationarySearch, "_sweep", interrupted)
        patch.setattr(FileCheckpoint, "due", lambda self: True)
        tnasep.stationary_state(segment, method="dmrg", tol=1e-3, checkpoint=path)
    state = tnasep.stationary_state(segment, method="dmrg", tol=1e-3, checkpoint=path)
    assert state.history[0]["cutoff"] < check(segment, "dmrg", 1e-3).history[0]["cutoff"]
    assert apart(state, tnasep.stationary_state(segment, method="exact")) <= state.error


@pytest.mark.parametrize("method", METHODS)
def test_a_closed_class_without_the_full_and_the_empty_lattice(method):
    """Pairs keep the difference between the even and the odd sites."""
    check(Segment(6, (1,), (1,), right=0, moves=PAIRS), method, 1e-2, initial=[(1, 1)])


def test_a_long_chain_whose_mean_field_has_the_wrong_phase():
    """The mean field is active from the rate 1 on, and the process from 3.3 on. Sparse seeds act independently."""
    long, short = (Ring(n, (1,), (1,), right=0, moves=contact(1.4, creation=1e-4)) for n in (36, 14))
    state = tnasep.stationary_state(long, method="dmrg", tol=1e-4)
    assert np.abs(state.density() - tnasep.stationary_state(short, method="exact").density().mean()).max() <= 1e-4


def test_two_parities_that_look_alike_get_their_shares():
    pairs = [Move((0, 0), (1, 1), 0.018), Move((1, 1), (0, 0), 0.83)]
    check(Ring(13, (2,), (1,), moves=[*pairs, Move((0,), (1,), 9e-6), Move((1,), (0,), 1e-5)]), "dmrg", 1e-4)
