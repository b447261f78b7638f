"""`Move` and `moves=`: bad input, jumps, conserved sums, closed classes, and traits of huge models."""

import pickle
import tracemalloc

import brute_force
import numpy as np
import pytest
import random_moves
from random_moves import langmuir

import tnasep
from tnasep import Move, OpenChain, Ring, Segment
from tnasep._model import traits
from tnasep._model.conservation import count_vectors
from tnasep._model.geometry import model_arguments
from tnasep._model.moves import moves


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (((1, 0), (1, 0), 1.0), ValueError, "changes nothing"),
        (((), (1,), 1.0), ValueError, "before is empty"),
        (((1,), (-1,), 1.0), ValueError, "token of after"),
        (((0.5,), (1,), 1.0), ValueError, "token of before"),
        (("10", "01", 1.0), TypeError, "sequence of tokens"),
        (((1,), (0,), -0.1), ValueError, "rate.*negative"),
        (((1,), (0,), np.nan), ValueError, "rate.*NaN"),
        (((1,), (0,), "fast"), TypeError, "rate"),
        (((1,), (0,), np.ones((2, 9))), ValueError, "1-D array by site"),
    ],
)
def test_a_bad_move_names_its_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        Move(*arguments)


@pytest.mark.parametrize("geometry", [Ring, Segment, OpenChain])
@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ([Move((0,), (2,), 1.0)], ValueError, "differ in span.*1 sites.*3"),
        ([Move((3,), (0,), 1.0)], ValueError, "names class 3"),
        ([Move((1,), (0,), [1.0, 2.0])], ValueError, "2 rates.*9 sites"),
        ([Move((1, 0), (0, 1), 1.0, jumps=[(1, 0, 2)])], ValueError, "jump"),
        ([Move((1, 0), (0, 1), 1.0, jumps=[(2, 0, 1)])], ValueError, "jump"),
        ([Move((1, 0), (1, 1), 1.0, jumps=[(1, 0, 1), (1, 0, 0)])], ValueError, "used once"),
        ([((1,), (0,), 1.0)], TypeError, "sequence of Move"),
    ],
)
def test_a_move_must_suit_its_model(geometry, given, error, message):
    with pytest.raises(error, match=message):
        geometry(9, *[(1, 1)] * (geometry is not OpenChain), (1, 3), moves=given)


def test_other_refusals():
    with pytest.raises(ValueError, match=r"size 0.*'exact'"):
        Ring(9, (1, 1), (1, 0), moves=langmuir(1, 0.1, 0.1))
    with pytest.raises(ValueError, match="nothing can move"):
        Ring(9, (1,), (1,), 0, 0, moves=langmuir(1, 0, 0))
    with pytest.raises(ValueError, match="n_sites must be at most"):
        Ring(10**12, (1,), (1,))
    with pytest.raises(ValueError, match="classes must be at most"):
        Ring(200, (1,) * 128, (1,) * 128)


def test_models_with_moves_are_values():
    ring = Ring(9, (2,), (1,), moves=[Move([0], [1], np.full(9, 0.5))])
    same = Ring(9, (2,), (1,), moves=(Move((0,), (1,), 0.5),))
    assert ring == same == pickle.loads(pickle.dumps(ring)) and hash(ring) == hash(same)
    assert ring != Ring(9, (2,), (1,)) != Ring(9, (2,), (1,), moves=[Move((0,), (1,), 0.4)])
    assert "moves=(Move((0,), (1,), 0.5),)" in repr(same)
    plain = Ring(9, (2,), (1,), moves=[])
    assert "moves" not in repr(plain) and "moves" not in model_arguments(plain) and plain == Ring(9, (2,), (1,))


@pytest.mark.parametrize(
    ("before", "after", "jumps"),
    [
        ((1, 1, 0, 1), (1, 0, 1, 1), ((1, 1, 2),)),
        ((3, 0, 1), (1, 0, 3), ((3, 0, 2), (1, 3, 0))),
        ((1,), (2,), ()),
        ((2, 0), (0, 1), ((2, 0, 1),)),
        ((1, 1), (0, 1), ()),
        ((1, 0), (2, 1), ((1, 0, 1),)),
        ((1, 1), (2, 0), ()),
        ((0, 0), (3,), ()),
        ((1, 0, 1), (0, 1, 0), None),
    ],
)
def test_plain_jumps(before, after, jumps):
    move = moves(Ring(9, (1, 1, 1), (1, 1, 2), moves=[Move(before, after, 1.0)]))[-1]
    assert (move.jumps if move.jumps_known else None) == jumps


def test_currents_need_jumps_where_they_are_not_plain():
    def ring(**declared):
        return Ring(6, (2,), (1,), moves=[*langmuir(1, 0.3, 0.1), Move((1, 0, 1), (0, 1, 0), 0.7, **declared)])

    state, known = (tnasep.stationary_state(model) for model in (ring(), ring(jumps=[(1, 0, 1)])))
    assert np.allclose(state.density(), known.density())
    assert brute_force.distance(known, brute_force.stationary(known.model)) < 1e-12
    for call in (state.current, state.bond_currents, lambda: tnasep.scgf(ring(), 0.1)):
        with pytest.raises(ValueError, match="jumps="):
            call()


def test_swaps_given_as_moves_keep_the_fast_paths():
    ring = Ring(40, (7,), (2,), 0.5, 0.0, moves=[Move((1, 0), (0, 1), 0.25), Move((0, 1), (1, 0), 0.25)])
    assert traits.only_swaps(ring) and traits.uniform_rates(ring) == (0.75, 0.25)
    assert tnasep.gap(ring, method="bethe").value == tnasep.gap(Ring(40, (7,), (2,), 0.75, 0.25), method="bethe").value


def test_solvable_cases_step_aside():
    ring = Ring(8, (3,), (1,), moves=langmuir(1, 0.1, 0.2))
    for call, method in ((tnasep.gap, "bethe"), (tnasep.stationary_state, "matrix_product")):
        with pytest.raises(ValueError, match="does not apply"):
            call(ring, method=method)
    assert tnasep.gap(ring).value == pytest.approx(0.3)


def test_what_is_conserved():
    def ring(counts, *given):
        return Ring(4, counts, (1, 1), moves=[Move(before, after, rate) for before, after, rate in given])

    assert count_vectors(ring((1, 1), ((1,), (2,), 1))) == [(0, 2), (1, 1), (2, 0)]
    assert count_vectors(ring((1, 0), ((1, 2), (0, 0), 1))) == [(1, 0), (2, 1)]
    assert count_vectors(ring((0, 2), ((0,), (1,), 1))) == [(0, 2), (1, 2), (2, 2)]
    assert count_vectors(ring((1, 1), ((0,), (1,), 0))) == [(1, 1)]
    state = tnasep.stationary_state(ring((0, 2), ((0,), (1,), 1), ((1,), (0,), 1)))
    assert state.probability([(0, 2), (1, 2), (2, 1)]) > 0 == state.probability([(0, 2), (2, 1)])


@pytest.mark.parametrize("seed", range(30))
def test_counts_and_closed_classes_are_those_of_brute_force(seed):
    model = random_moves.random_model(seed, unique=False, most=120)
    assert traits.n_configurations(model) == len(brute_force.configurations(model))
    assert (traits.one_closed_class(model) == "proved") == (brute_force.n_stationary_states(model) == 1)
    if traits.has_momentum(model):
        momenta = [momentum for _, momentum in brute_force.spectrum(model)]
        assert all(momenta.count(m) == traits.sector_size(model, m) for m in range(model.n_sites))


def test_closed_classes_of_long_models():
    assert traits.one_closed_class(Ring(200, (3,), (10,), moves=langmuir(10, 0.1, 0.1))) == "proved"
    for model in (random_moves.katz_lebowitz_spohn(100, 40), random_moves.motors(300, 10, size=10)):
        assert traits.one_closed_class(model) == "checked" and traits.n_stationary_states(model) == 1
    split = [type(model)(**model_arguments(model) | {"n_sites": 100}) for model in random_moves.SPLIT]
    split.append(Ring(100, (49,), (1,), 0, 0, moves=[Move((1, 1, 0), (1, 0, 1), 1.0)]))  # frozen below half filling
    split.append(Ring(105, (1,), (1,), 0, 0, moves=[Move((1, *[0] * 7), (*[0] * 7, 1), 1.0)]))  # seven sublattices
    for model in split:
        assert traits.one_closed_class(model) == "unknown" and traits.n_stationary_states(model) is None


def test_a_tiny_rate_is_kept():
    ring = Ring(6, (1, 1), (1, 1), 1.0, 1e-200, overtake_right=1e-100, overtake_left=0)
    assert traits.slowest_rate(ring) == 1e-200 and traits.n_stationary_states(ring) == 1
    assert traits.pair_rates(ring)[1, 2] == 1e-100


def test_huge_models_take_no_memory():
    tracemalloc.start()
    ring, chain = Ring(10**9, (5 * 10**8,), (1,), 0.9, 0.2), OpenChain(10**9, (3, 10), [[1.0], [0.5]])
    for model in (ring, chain, Segment(10**9, (10**8,) * 2, (2, 0)), Ring(10**9, (0,), (5,), moves=langmuir(5, 1, 1))):
        assert model == pickle.loads(pickle.dumps(model)) and "1000000000" in repr(model)
        assert traits.rate_scale(model) >= 0.9 and traits.n_configurations(model) == traits.MANY
        assert traits.n_stationary_states(model) == 1
    assert traits.has_momentum(ring) and traits.sector_size(ring, 1) == traits.MANY
    assert traits.sector_size(Ring(10**9, (2,), (1,)), 1) == 5 * 10**8 - 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
