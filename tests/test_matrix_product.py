import collections
import itertools
import math

import brute_force
import numpy as np
import pytest
import scipy.stats

import tnasep
from tnasep import Ring
from tnasep._methods.matrix_product import METHOD
from tnasep._methods.matrix_product.matrices import Matrices
from tnasep._methods.matrix_product.three_ranks import ThreeRanks
from tnasep._methods.method import Job
from tnasep._model.configurations import from_tokens
from tnasep._model.moves import moves


def solve(ring, **options):
    return tnasep.stationary_state(ring, method="matrix_product", **options)


SMALL = [
    Ring(12, (2, 2), (2, 3), 0.75, 0.25),
    Ring(13, (3, 1), (3, 1), 0.3, 1.1),
    Ring(11, (2, 3), (2, 1), 1, 0),
    Ring(11, (2, 3), (2, 1), 0, 2),
    Ring(11, (3, 1), (1, 4), 0.51, 0.49),
    Ring(11, (3, 1), (1, 4), 1, 1 - 1e-13),
    Ring(10, (2, 2), (1, 2), 1, 1e-9),
    Ring(10, (2, 2), (1, 2), 0.7, 0.7),
    Ring(7, (2, 3), (2, 0), 0.75, 0.25),
    Ring(5, (3, 1), (0, 2), 0.2, 0.9),
    Ring(3, (2, 2), (0, 0), 1, 0.1),
    Ring(1, (1, 2), (0, 0), 1, 0.1),
    Ring(13, (3,), (3,), 1, 0.2),
    Ring(4, (3,), (0,), 1, 0.2),
    Ring(5, (1,), (2,)),
    Ring(4, (0, 0), (2, 1)),
    Ring(9, (0, 2, 2), (5, 1, 2), 0.9, 0.4),
    Ring(12, (3, 2), (2, 3), 0.9, 0.4),
    Ring(12, (2, 2, 2), (1, 3, 2), 0.9, 0.4),
    Ring(11, (2, 1, 2), (1, 3, 2), 1, 0),
    Ring(7, (2, 2, 1), (1, 0, 3), 0, 1),
    Ring(10, (2, 1, 2), (1, 2, 2), 0.3, 0.8),
    Ring(7, (1, 2, 1), (2, 1, 1), 1, 0.999),
    Ring(7, (1, 2, 1), (2, 1, 1), 1, 1),
    Ring(7, (1, 1, 1, 1), (1, 2, 1, 1), 1, 0.3),
]


@pytest.mark.parametrize("ring", SMALL, ids=repr)
def test_small_rings_match_brute_force(ring):
    state, exact = solve(ring), brute_force.stationary(ring)
    assert state.error < 1e-12
    assert brute_force.distance(state, exact) <= state.error + 1e-14  # the brute force rounds too
    configurations = brute_force.configurations(ring)
    for i in range(0, len(exact), len(exact) // 40 + 1):
        assert state.probability(configurations[i]) == pytest.approx(exact[i], rel=1e-11)


@pytest.mark.parametrize("ring", [SMALL[i] for i in (0, 1, 2, 5, 7, 8, 12, 15, 17, 19, 21)], ids=repr)
def test_the_open_chain_has_the_same_weights(ring):
    opened = tnasep.State(solve(ring)._distribution.as_mps(), 0, "")
    assert brute_force.distance(opened, brute_force.stationary(ring)) < 1e-11


@pytest.mark.parametrize("ring", [SMALL[i] for i in (1, 3, 4, 7, 8, 9, 13, 15, 20, 21, 24)], ids=repr)
def test_samples_follow_the_weights(ring):
    n, state = 25_000, solve(ring)
    drawn = collections.Counter(state.sample(n, seed=1))
    seen = np.array([drawn[c] for c in brute_force.configurations(ring)])
    assert seen.sum() == n
    expected = n * brute_force.stationary(ring)
    assert ((seen - expected) ** 2 / expected).sum() < scipy.stats.chi2.isf(1e-4, len(seen))
    assert state.sample(3, seed=2) == state.sample(3, seed=2)


@pytest.mark.parametrize(
    ("n_sites", "counts", "sizes", "right", "left"),
    [
        (600, (100, 100), (2, 3), 1, 0),
        (600, (100, 100), (2, 3), 0.75, 0.25),
        (600, (100, 100), (2, 3), 0.49, 0.51),
        (600, (150, 1), (3, 1), 1, 0.9),
        (600, (150, 2), (3, 1), 1, 1 - 1e-7),
        (300, (70, 250), (2, 0), 0.2, 5),
    ],
)
def test_currents_of_large_rings(n_sites, counts, sizes, right, left):
    ring = Ring(n_sites, counts, sizes, right, left)
    (n1, n2), holes, length = counts, ring.n_holes, ring.n_tokens
    g = (right - left) / (length * (length - 1))
    k12, k20, k10 = g * n1 * n2 * (n1 + n2), g * n2 * holes * (n2 + holes), g * n1 * holes * (length + n2)
    state = solve(ring)
    assert state.error < 1e-10
    assert (
        np.abs(state.current() - np.array([k10 + sizes[1] * k12, k20 - sizes[0] * k12]) / n_sites).max() < state.error
    )


def test_a_large_ring_agrees_with_its_own_samples_and_sum_rules():
    ring = Ring(300, (50, 50), (2, 3), 0.75, 0.25)
    state, n = solve(ring), 2000
    samples = np.array(state.sample(n, seed=0))
    numbers = np.zeros((2, n, 300))
    numbers[samples[..., 1] - 1, np.arange(n)[:, None], samples[..., 0]] = 1
    waves = np.fft.rfft(numbers)
    for a, b in ((1, 1), (1, 2), (2, 1), (2, 2)):
        exact = state.correlation(a, b)
        assert np.abs(exact.sum(axis=1) - 50 * 50 / 300).max() < 20 * state.error
        each = np.fft.irfft(waves[a - 1].conj() * waves[b - 1]) / 300
        assert (np.abs(each.mean(axis=0) - exact[0]) < 5 * each.std(axis=0) / n**0.5 + 1e-12).all()
    assert not state.correlation(2, 1)[0, [0, 1, 2, 299]].any()


@pytest.mark.parametrize("left", [0.3, 0.98])
def test_with_unit_sizes_the_first_class_is_uniform(left):
    state = solve(Ring(150, (60, 7), (1, 1), 1, left))
    assert np.abs(state.correlation(1, 1)[0, 1:] - 60 * 59 / (150 * 149)).max() < state.error
    both = sum(state.correlation(a, b) for a in (1, 2) for b in (1, 2))
    assert np.abs(both[0, 1:] - 67 * 66 / (150 * 149)).max() < state.error


@pytest.mark.parametrize("t", [0, 0.5, 0.97])
def test_the_sums_over_cores_match_sums_of_the_whole_matrices(t):
    counts, sizes = (7, 3, 6), (3, 1, 2)
    quick, plain = ThreeRanks(counts, t), Matrices(counts, t, 1e9)
    list(quick.steps(1e9))
    for ranks in itertools.combinations_with_replacement(range(3), 2):
        np.testing.assert_allclose(
            quick.separations(ranks, sizes, 36, 1e9), plain.separations(ranks, sizes, 36), 0, 1e-12
        )


@pytest.mark.parametrize("left", [0, 0.25, 0.98])
def test_weights_of_a_large_ring_balance_the_master_equation(left):
    ring = Ring(600, (100, 100), (2, 3), 1, left)
    state = solve(ring)
    # Few boundaries between blocks make few moves, and a weight far below the typical one.
    here = from_tokens(ring, 590, [2] * 30 + [1] * 100 + [0] * 40 + [2] * 70 + [0] * 60)
    reverse = Ring(600, (100, 100), (2, 3), 1, 1)
    inflow = sum(
        rate * state.probability(source)
        for source, _, _ in brute_force.transitions(reverse, here)
        for target, rate, _ in brute_force.transitions(ring, source)
        if target == here
    )
    outflow = state.probability(here) * sum(rate for _, rate, _ in brute_force.transitions(ring, here))
    assert outflow > 0 and inflow / outflow == pytest.approx(1, abs=1e-10)


def test_a_weight_near_equal_rates_matches_the_infinite_trace():
    ring, kinds = Ring(23, (4, 1), (2, 3), 0.51, 0.49), [1, 1, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0]
    t, total = 0.49 / 0.51, 0.0
    for start in range(1000):
        paths = {start: 1.0}
        for kind in reversed(kinds):
            following = collections.defaultdict(float)
            for k, weight in paths.items():
                following[k] += weight * (t**k if kind == 2 else 1)
                if kind != 2:
                    following[k - 1 if kind else k + 1] += weight * (1 - t**k if kind else 1)
            paths = {k: weight for k, weight in following.items() if k >= 0}
        total += paths[start]
    expected = total * (1 - t) / (math.comb(17, 4) * math.comb(17, 5)) * 17 / 23
    assert solve(ring).probability(from_tokens(ring, 3, kinds)) == pytest.approx(expected, rel=1e-12)


def test_three_classes_have_currents_at_any_size_and_say_what_they_lack():
    ring = Ring(200, (20, 30, 25), (2, 1, 3), 1, 0.2)
    state = solve(ring, max_memory=1e7)
    samples = np.array(state.sample(500, seed=0))
    touching = (np.roll(samples[..., 0], -1, 1) - samples[..., 0]) % 200 == np.array([0, 2, 1, 3])[samples[..., 1]]
    pairs = (touching & (samples[..., 1] == 1) & (np.roll(samples[..., 1], -1, 1) == 3)).sum(axis=1)
    (move,) = [i for i, move in enumerate(moves(ring)) if move.before == (1, 3)]
    exact = state._distribution.move_chances()[move].sum()
    assert abs(pairs.mean() - exact) < 5 * pairs.std() / 500**0.5
    with pytest.raises(ValueError, match="max_memory"):
        state.correlation(1, 3)


def test_a_full_ring_takes_its_state_from_the_start():
    ring, start = Ring(16, (1, 2, 1), (2, 4, 6), 0.9, 0.2), [(1, 1), (3, 2), (7, 2), (11, 3)]
    with pytest.raises(ValueError, match="initial"):
        solve(ring)
    state, exact = solve(ring, initial=start), brute_force.evolved(ring, start, 2000)
    assert brute_force.distance(state, exact) < 1e-11
    assert [state.probability(c) for c in brute_force.configurations(ring)] == pytest.approx(exact, abs=1e-11)
    assert brute_force.distance(tnasep.State(state._distribution.as_mps(), 0, ""), exact) < 1e-11
    assert all(x % 2 for sample in state.sample(50, seed=0) for x, _ in sample)


def test_other_models_are_refused():
    for model in (
        tnasep.Segment(8, (1, 1), (2, 3)),
        tnasep.OpenChain(8, (2,)),
        Ring(8, (1, 1), (2, 3), right=[[1], [2]], left=0.3),
        Ring(8, (2,), (2,), right=np.arange(1, 9)),
        Ring(8, (1, 1), (2, 3), overtake_right=0),
    ):
        assert METHOD.obstacle(Job("stationary_state", model))
        with pytest.raises(ValueError, match="monte_carlo"):
            solve(model)
    with pytest.raises(ValueError, match="too long"):
        solve(Ring(600_000, (100_000, 100_000), (2, 3)))
    assert solve(Ring(100_000, (20_000,), (3,))).current() == pytest.approx([2e4 * 4e4 / 59_999 / 1e5], rel=1e-10)
