"""The calls' own checks, and the choice of method."""

import numpy as np
import pytest

import tnasep
from tnasep import OpenChain, Ring

RING = Ring(10, (2, 1), (2, 3), 0.75, 0.25)
START = tnasep.block(RING)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: tnasep.gap(RING, method="magic"), ValueError, "unknown method 'magic'"),
        (lambda: tnasep.gap(RING, method="matrix_product"), ValueError, "does not apply"),
        (lambda: tnasep.gap(RING, encoding="folded"), ValueError, "unknown encoding"),
        (lambda: tnasep.gap(RING, tol=0), ValueError, "tol"),
        (lambda: tnasep.gap(RING, tol=float("nan")), ValueError, "tol"),
        (lambda: tnasep.gap(RING, max_bond=0), ValueError, "max_bond"),
        (lambda: tnasep.gap(RING, chi=10), TypeError, "'chi'"),
        (lambda: tnasep.gap(RING, momentum=0.5), ValueError, "momentum"),
        (lambda: tnasep.gap("ring"), TypeError, "model"),
        (lambda: tnasep.gap(OpenChain(5, (1,)), momentum=1), ValueError, "translation symmetry"),
        (lambda: tnasep.spectrum(RING, 0), ValueError, "k must"),
        (lambda: tnasep.evolve(RING, START, [1, 0.5]), ValueError, "sorted"),
        (lambda: tnasep.evolve(RING, START, [-1]), ValueError, "negative"),
        (lambda: tnasep.evolve(RING, START, []), ValueError, "non-empty"),
        (lambda: tnasep.evolve(RING, [(0, 1), (1, 1), (5, 2)], [1]), ValueError, "overlap"),
        (lambda: tnasep.evolve(RING, [(0, 1), (2, 1), (8, 2)], [1]), ValueError, "overlap"),
        (lambda: tnasep.evolve(RING, [(0, 1), (5, 2)], [1]), ValueError, "counts"),
        (lambda: tnasep.evolve(RING, [(0, 1), (2, 1), (10, 2)], [1]), ValueError, "position 10"),
        (lambda: tnasep.evolve(RING, [0, 2, 5], [1]), TypeError, "pairs"),
        (lambda: tnasep.evolve(RING, tnasep.uniform(Ring(11, (2, 1), (2, 3))), [1]), ValueError, "n_sites"),
        (lambda: tnasep.evolve(RING, tnasep.gap(RING).right_vector, [1]), ValueError, "eigenvector"),
        (lambda: tnasep.evolve(RING, START, [1], observe=3), TypeError, "observe"),
        (lambda: tnasep.uniform(RING).correlation(0, 1), ValueError, "classes are 1..2"),
        (lambda: tnasep.block(OpenChain(5, (1,))), ValueError, "order"),
    ],
)
def test_bad_input(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def test_auto_takes_the_cheapest_method():
    large, uneven = Ring(96, (16, 16), (2, 3)), OpenChain(40, (1,), np.linspace(1, 2, 40), entry=0.2)
    assert tnasep.gap(RING).method == "exact"
    assert tnasep.gap(RING, max_bond=200).method == "dmrg"
    assert tnasep.gap(large).method == "bethe"
    assert tnasep.stationary_state(large).method == "matrix_product"
    assert tnasep.stationary_state(uneven).method == "dmrg"
    assert tnasep.evolve(large, tnasep.block(large), 0.5).method == "tebd"


def test_a_forbidden_configuration_has_probability_zero():
    state = tnasep.uniform(RING)
    assert state.probability([(0, 1), (1, 1), (5, 2)]) == state.probability([(0, 1)]) == 0
    assert state.probability(START[::-1]) == pytest.approx(1 / 100)


def test_progress_goes_to_standard_error(capsys):
    tnasep.gap(RING, method="dmrg", progress=True)
    printed = capsys.readouterr()
    assert not printed.out
    assert "DMRG" in printed.err
