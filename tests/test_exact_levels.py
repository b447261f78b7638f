"""Exact levels, generators and scgf, against brute force and known values."""

import brute_force
import mpmath
import numpy as np
import pytest
import reference
from scipy.optimize import linear_sum_assignment

import tnasep
from tnasep import OpenChain, Ring, Segment
from tnasep._methods.exact import METHOD, budget
from tnasep._methods.method import Job

_rng = np.random.default_rng(1)


def _rates(*shape):
    return 0.1 + _rng.random(shape)


MODELS = [
    Ring(12, (2, 2), (2, 3), 0.75, 0.25),
    Ring(9, (2, 1), (3, 1), 0.3, 1.1),
    Ring(4, (2, 2), (2, 0), 0.75, 0.25),
    Ring(5, (1, 2), (2, 0), 1.0, 0.0),
    Ring(1, (2, 1), (0, 0), 0.6, 0.1),
    Ring(8, (1, 1, 1), (1, 3, 2), _rates(3, 1), _rates(3, 1), overtake_right=0.2, overtake_left=_rates(3, 1)),
    Ring(12, (2, 1), (4, 4), 0.7, 0.2),  # no holes: four stationary states
    Ring(8, (2, 2), (1, 2), 0.7, 0.2, overtake_right=0, overtake_left=0),  # no passing: two
    Ring(7, (0, 2), (3, 2), 0.0, 0.8),
    Ring(7, (2, 1), (2, 0), _rates(2, 7), _rates(2, 7), overtake_left=_rates(2, 7)),
    Segment(8, (2, 1), (1, 3), _rates(2, 8), _rates(2, 8)),
    Segment(4, (2, 1), (0, 2), _rates(2, 5), _rates(2, 4)),
    OpenChain(6, (2, 3), _rates(2, 6), _rates(2, 6), (0.3, 0.5), (0.7, 0.2), reverse_entry=0.1, reverse_exit=(0.4, 0)),
    OpenChain(2, (3, 1), 0.9, 0.4, (0.3, 0.5), (0.7, 0.2), reverse_exit=0.2),
]


def _weights(state, basis):
    return np.array([state.probability(configuration) for configuration in basis])


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_whole_spectrum_is_that_of_brute_force(model):
    levels, expected = tnasep.spectrum(model, method="exact"), brute_force.spectrum(model)
    assert len(levels) == len(expected)
    costs = np.array([[abs(level.value - value) + (level.momentum != m) for value, m in expected] for level in levels])
    rows, columns = linear_sum_assignment(costs)
    assert all(costs[i, j] <= levels[i].error + 1e-11 for i, j in zip(rows, columns, strict=True))
    zeros = [level for level in levels if level.value == 0]
    assert len(zeros) == brute_force.n_stationary_states(model) and not any(level.error for level in zeros)
    assert tnasep.gap(model, method="exact").value == pytest.approx(levels[len(zeros)].value, abs=1e-12)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_vectors_solve_the_eigenproblem(model):
    matrix, basis = brute_force.generator(model)
    levels = tnasep.spectrum(model, k=5, method="exact")
    for level in levels:
        right, left = _weights(level.right_vector, basis), _weights(level.left_vector, basis)
        assert np.allclose(matrix @ right, level.value * right, rtol=0, atol=1e-10)
        assert np.allclose(left @ matrix, level.value * left, rtol=0, atol=1e-10)
        assert np.linalg.norm(right) == pytest.approx(1) and left @ right == pytest.approx(1)
        if level.momentum is not None:
            moved = _weights(level.right_vector, [brute_force.shifted(model, c) for c in basis])
            assert np.allclose(moved, np.exp(2j * np.pi * level.momentum / model.n_sites) * right)
    assert brute_force.distance(levels[-1].right_vector, right) < 1e-12
    assert brute_force.distance(levels[-1].left_vector, left) < 1e-10


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_tilted_generator_and_scgf(model):
    tilt = np.array([0.3, -0.4, 0.2])[: model.n_classes]
    expected, basis = brute_force.generator(model, tilt)
    matrix, ours = tnasep.sparse_generator(model, tilt=tilt)
    order = [ours.index(configuration) for configuration in basis]
    assert len(ours) == len(basis) and np.allclose(matrix.toarray()[np.ix_(order, order)], expected, rtol=0, atol=1e-13)
    level = tnasep.scgf(model, tilt, method="exact")
    assert abs(level.value + np.linalg.eigvals(expected).real.min()) <= level.error + 1e-13
    assert tnasep.scgf(model, 0 * tilt, method="exact").value == 0


@pytest.mark.parametrize("momentum", [0, 1, 2, 4])
def test_momentum_block_follows_its_stated_convention(momentum):
    ring = Ring(8, (2, 2), (2, 0), 0.75, 0.25)
    matrix, basis = brute_force.generator(ring)
    block, representatives = tnasep.sparse_generator(ring, momentum)
    waves = np.zeros((len(basis), len(representatives)), complex)
    for i, configuration in enumerate(representatives):
        for t in range(8):
            waves[basis.index(brute_force.shifted(ring, configuration, t)), i] = np.exp(2j * np.pi * momentum * t / 8)
    waves /= np.linalg.norm(waves, axis=0)
    assert np.allclose(matrix @ waves, waves @ block.toarray(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("row", reference.SMALL_RINGS, ids=lambda row: str(row.ring))
def test_known_gaps(row):
    level = tnasep.gap(row.ring, method="exact")
    assert abs(level.value - row.gap) < 1e-10 and level.momentum == row.momentum
    assert min(row.momentum, row.ring.n_sites - row.momentum) in level.sectors
    assert abs(tnasep.gap(row.ring, 1, method="exact").value - row.first) < 1e-10


def test_both_sound_modes():
    ring, expected = reference.TWO_SOUND_MODES
    levels = tnasep.spectrum(ring, k=2, momentum=1, method="exact")
    assert np.allclose([level.value for level in levels], expected, rtol=0, atol=1e-10)


def test_other_known_values():
    assert tnasep.gap(OpenChain(10, (1,)), method="exact").value == pytest.approx(0.1117159975, abs=1e-10)
    ring = Ring(12, (2, 2), (2, 3), 0.75, 0.25)
    assert tnasep.scgf(ring, (0.1, -0.2), method="exact").value == pytest.approx(0.3904338519, abs=1e-10)


def test_gallavotti_cohen_symmetry():
    ring, tilt, mu = Ring(16, (3, 2), (3, 1), 0.8, 0.3), np.array([0.2, -0.1]), 3 / 16
    mirrored = -tilt - np.log(0.8 / 0.3) * np.array([1 + 2 * mu, 1 - 3 * mu])
    one, other = (tnasep.scgf(ring, value, method="exact") for value in (tilt, mirrored))
    assert abs(one.value - other.value) <= one.error + other.error < 1e-8


@pytest.mark.parametrize(
    ("model", "momentum"),
    [
        (Ring(9, (2, 3), (1, 1), 0.5, 0.5), 1),  # many degenerate levels
        (Ring(9, (2, 3), (1, 1), 1.0, 0.0), 0),
        (Ring(57, (5,), (10,)), 5),  # the slowest level has a large imaginary part
        (Ring(30, (3,), (2,)), 14),
        (Ring(7, (2, 1), (2, 1), _rates(2, 7), 0.1), None),
        (OpenChain(7, (1,), entry=0.2, exit=0.7), None),
    ],
    ids=str,
)
def test_sparse_solver_misses_nothing(model, momentum, monkeypatch):
    dense = tnasep.spectrum(model, momentum=momentum, method="exact", tol=1e3)[:6]
    monkeypatch.setattr(budget, "is_dense", lambda size, k: False)
    sparse = tnasep.spectrum(model, k=6, momentum=momentum, method="exact")
    for one, other in zip(sparse, dense, strict=True):
        assert abs(one.value - other.value) <= one.error + other.error


def test_skipping_sectors_keeps_the_slowest_levels(monkeypatch):
    ring = Ring(57, (5,), (10,), 0.75, 0.25)
    everywhere = tnasep.spectrum(ring, k=4, method="exact")
    monkeypatch.setattr(budget, "sector_seconds", lambda model, by_orbit: 100.0)
    skipping = tnasep.spectrum(ring, k=4, method="exact")
    assert len(skipping[0].sectors) < len(everywhere[0].sectors) == 29
    assert [level.momentum for level in skipping] == [level.momentum for level in everywhere]
    assert np.allclose([level.value for level in skipping], [level.value for level in everywhere])


def test_one_molecule_on_a_long_ring():
    level, phase = tnasep.gap(Ring(5000, (1,), (7,), 0.9, 0.2), 3, method="exact"), 2j * np.pi * 3 / 5000
    assert level.value == pytest.approx(0.9 * (1 - np.exp(-phase)) + 0.2 * (1 - np.exp(phase)), abs=1e-14)


def test_errors_hold_for_defective_levels():
    chain = OpenChain(8, (4,), 1.0, 0.0, 0.25, 0.0625)
    with mpmath.workdps(80):
        true = np.array(mpmath.eig(mpmath.matrix(brute_force.generator(chain)[0].tolist()), right=False), complex)
    levels = tnasep.spectrum(chain, method="exact", tol=1e3)
    assert all(abs(true - level.value).min() <= level.error + 1e-16 for level in levels)
    assert np.sort(abs(true[:, None] - true), axis=1)[:, 1].min() < 1e-12  # the case does have a repeated level


def test_low_density_gap_holds_its_error():
    # Particle-hole symmetry gives the same levels from quite another matrix.
    low, high = (tnasep.gap(OpenChain(11, (1,), entry=a, exit=b), method="exact") for a, b in ((0.05, 1), (1, 0.05)))
    assert abs(low.value - high.value) <= low.error + high.error


@pytest.mark.parametrize("model", [Ring(5, (0,), (2,)), Ring(6, (3,), (2,)), Segment(4, (1, 0), (4, 1))], ids=str)
def test_models_without_moves_have_no_gap(model):
    assert {level.value for level in tnasep.spectrum(model, method="exact")} == {0}
    with pytest.raises(ValueError, match="no gap"):
        tnasep.gap(model, method="exact")


def test_too_big_is_refused_with_the_size_and_another_method():
    with pytest.raises(ValueError, match=r"has 1\.0e27 states.*dmrg"):
        tnasep.gap(Ring(100, (50,), (1,)), method="exact")
    with pytest.raises(ValueError, match="fewer levels"):
        tnasep.spectrum(Ring(24, (12,), (1,)), method="exact")
    with pytest.raises(ValueError, match="max_memory"):
        tnasep.sparse_generator(Ring(16, (8,), (1,)), max_memory=1e5)
    with pytest.raises(ValueError, match="tebd"):
        tnasep.evolve(OpenChain(5000, (10,)), [], 1.0, method="exact")


@pytest.mark.parametrize("call", ["gap", "stationary_state", "evolve", "scgf"])
def test_cheap(call):
    def cheap(model):
        job = Job(call, model, times=np.array([1.0]))
        return METHOD.obstacle(job) is None and METHOD.seconds(job) < 4

    assert cheap(Ring(12, (2, 2), (2, 3)))
    assert not cheap(Ring(48, (8, 8), (2, 3)))
    assert not cheap(Ring(10**6, (10**5,), (2,)))
    assert not cheap(OpenChain(10**6, (10,)))
