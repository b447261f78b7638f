"""Levels of models with several communicating classes, and of what one configuration can reach."""

import brute_force
import numpy as np
import pytest
from random_moves import random_model
from scipy.sparse.csgraph import breadth_first_order, connected_components
from tricky_moves import annihilation, coagulation, contact, east

import tnasep
from tnasep import OpenChain, Ring, Segment


def _reducible(seed):
    """The first random model from this seed on that has several classes, and one of its configurations."""
    for attempt in range(100 * seed, 100 * seed + 100):
        model = random_model(attempt, unique=False, least=20, most=200)
        matrix, basis = brute_force.generator(model)
        if connected_components(matrix != 0, connection="strong")[0] > 1:
            return model, basis[np.random.default_rng(seed).integers(len(basis))]
    raise AssertionError


def _true_levels(model, start, tilt=None):
    """Class by class, since a level that two classes share is defective."""
    matrix, basis = brute_force.generator(model, tilt)
    reached = breadth_first_order(matrix.T != 0, basis.index(start))[0] if start is not None else np.arange(len(basis))
    matrix = matrix[np.ix_(reached, reached)]
    labels = connected_components(matrix != 0, connection="strong")[1]
    blocks = (matrix[np.ix_(labels == label, labels == label)] for label in set(labels))
    return np.array(sorted(np.concatenate([np.linalg.eigvals(block) for block in blocks]), key=np.real))


@pytest.mark.parametrize("method", ["exact", "dmrg"])
@pytest.mark.parametrize("seed", range(12))
def test_what_a_start_can_reach(seed, method):
    model, start = _reducible(seed)
    true, tilt = _true_levels(model, start), np.array([0.4, -0.3])[: model.n_classes]
    levels = tnasep.spectrum(model, 3, initial=start, method=method, tol=1e-5)
    assert len(levels) == min(3, len(true))
    assert all(
        abs(level.value.real - value.real) <= level.error + 1e-10 for level, value in zip(levels, true, strict=False)
    )
    tilted = tnasep.scgf(model, tilt, initial=start, method=method, tol=1e-5, atol=1e-9)
    assert abs(tilted.value + _true_levels(model, start, tilt)[0].real) <= tilted.error + 1e-12
    if len(decaying := true[abs(true) > 1e-9]):
        level = tnasep.gap(model, initial=start, method=method, tol=1e-5)
        assert abs(level.value.real - decaying[0].real) <= level.error + 1e-12
    else:
        with pytest.raises(ValueError, match="no gap in what initial can reach"):
            tnasep.gap(model, initial=start, method=method)


@pytest.mark.parametrize("seed", range(12, 24))
def test_the_gap_of_all_parts(seed):
    model, _ = _reducible(seed)
    level, true = tnasep.gap(model, method="dmrg", tol=1e-5), _true_levels(model, None)
    assert abs(level.value.real - true[abs(true) > 1e-9][0].real) <= level.error + 1e-12


@pytest.mark.parametrize("model", [annihilation(40), coagulation(40)], ids=["annihilation", "coagulation"])
def test_the_last_pair_meets_at_the_rate_of_diffusion(model):
    level = tnasep.gap(model, method="dmrg")
    assert abs(level.value - (2 - 2 * np.cos(np.pi / 40))) <= level.error < 1e-8


def test_the_east_model_behind_its_first_molecule():
    level, true = (tnasep.gap(east(14), initial=[(0, 1)], method=method) for method in ("dmrg", "exact"))
    assert abs(level.value - true.value) <= level.error + true.error
    shorter = tnasep.gap(east(14), initial=[(8, 1)], method="dmrg")
    assert abs(shorter.value - tnasep.gap(east(6), initial=[(0, 1)]).value) <= shorter.error + 1e-12
    with pytest.raises(ValueError, match="initial="):
        tnasep.gap(east(40), method="dmrg")


@pytest.mark.parametrize(
    "model",
    [
        OpenChain(8, (1,), right=0, entry=0, exit=0, moves=contact(3.29785)),
        Segment(10, (1,), (1,), right=0.7, left=0.1, moves=contact(2.0)),
        Ring(9, (1,), (1,), right=0, moves=contact(3.29785)),
    ],
    ids=["open", "segment", "ring"],
)
def test_the_contact_process_and_its_vectors(model):
    level, (matrix, basis) = tnasep.gap(model, method="dmrg", seed=1), brute_force.generator(model)
    assert abs(level.value - _true_levels(model, None)[1]) <= level.error
    right, left = (np.array([side.probability(c) for c in basis]) for side in (level.right_vector, level.left_vector))
    assert np.linalg.norm(matrix @ right - level.value * right) < 1e-4 and abs(left @ right - 1) < 1e-9
    assert np.linalg.norm(left @ matrix - level.value * left) < 1e-2 * np.linalg.norm(left)


def test_the_critical_contact_process_beyond_the_exact_method():
    """Its gap times N to the power 1.5807 has a limit, which it nears as 1 / N."""
    sizes = np.array([8, 10, 12, 14, 32])
    gaps = [tnasep.gap(Segment(int(n), (1,), (1,), right=0, moves=contact(3.29785)), tol=1e-4) for n in sizes]
    amplitudes = np.array([level.value.real for level in gaps]) * sizes**1.5807
    assert gaps[-1].method == "dmrg"
    assert abs(np.polyval(np.polyfit(1 / sizes[:-1], amplitudes[:-1], 2), 1 / 32) / amplitudes[-1] - 1) < 5e-3


@pytest.mark.parametrize("momentum", [0, 1, 4])
@pytest.mark.parametrize("model", [Ring(9, (1,), (1,), 0.4, moves=contact(2.5)), annihilation(9, Ring)], ids=repr)
def test_one_sector_of_a_ring_with_an_absorbing_state(model, momentum):
    level, true = (tnasep.gap(model, momentum, method=method, tol=1e-5) for method in ("dmrg", "exact"))
    assert level.momentum == momentum and abs(level.value - true.value) <= level.error + true.error


def test_a_start_that_reaches_everything_leaves_every_method_open():
    ring = Ring(40, (10,), (2,), 0.8, 0.1)
    assert tnasep.gap(ring, initial=tnasep.block(ring), method="bethe").value == tnasep.gap(ring, method="bethe").value


def test_a_checkpoint_knows_its_start(tmp_path):
    tnasep.gap(east(12), initial=[(0, 1)], method="dmrg", tol=1e-9, checkpoint=tmp_path / "gap.h5")
    with pytest.raises(ValueError, match="another computation"):
        tnasep.gap(east(12), initial=[(3, 1)], method="dmrg", tol=1e-9, checkpoint=tmp_path / "gap.h5")
