"""The choice of momentum sectors, against diagonalisation of them all."""

import numpy as np
import pytest

import tnasep
from tnasep import Move, Ring
from tnasep._methods.sector_policy import SectorQueue

BY_CLASS = [[1.0], [0.5]]


def slowest_rates(ring):
    blocks = (tnasep.sparse_generator(ring, m)[0].toarray() for m in range(ring.n_sites // 2 + 1))
    return np.array([np.sort(np.linalg.eigvals(block).real)[int(m == 0)] for m, block in enumerate(blocks)])


def test_the_sector_of_the_gap_is_offered_for_unequal_rates():
    rng, away, dropped = np.random.default_rng(3), 0, 0
    for _ in range(200):
        sizes, counts = rng.choice([0, 1, 2, 3, 6], 2), rng.integers(1, 3, 2)
        rates = 10 ** -rng.uniform(0, 1.5, (4, 2, 1)) * np.reshape([1, rng.choice([0, 0.4])] * 2, (4, 1, 1))
        overtaking = {"overtake_right": rates[2], "overtake_left": rates[3]} if rng.random() < 0.5 else {}
        ring = Ring(rng.integers(3, 6) + sizes @ counts, counts, sizes, rates[0], rates[1], **overtaking)
        found, offered = slowest_rates(ring), SectorQueue(ring, None).remaining()
        assert found[offered].min() == pytest.approx(found.min(), rel=1e-9), ring
        away, dropped = away + (found.argmin() != 1), dropped + len(found) - len(offered)
    assert away > 30 and dropped > 100


def test_rare_overtaking_can_put_the_gap_at_momentum_zero():
    ring = Ring(8, (2, 2), (1, 1), 1.0, 0.3, overtake_right=1e-4, overtake_left=1e-4)
    assert slowest_rates(ring).argmin() == 0 and 0 in SectorQueue(ring, None).remaining()


@pytest.mark.parametrize(("right", "certain"), [(1.0, True), (BY_CLASS, False)])
def test_a_long_ring_needs_one_sector_and_says_whether_the_rest_is_ruled_out(right, certain):
    queue = SectorQueue(Ring(300, (100, 100), (1, 1), right), None)
    assert (queue.take(), queue.take()) == ([1], [])
    assert (queue.searched, queue.certain) == ((1,), certain)


def test_without_a_ranking_the_search_follows_the_slowest_level():
    ring = Ring(40, (10,), (1,), moves=[Move((1, 0, 0), (0, 0, 1), 0.5)])
    queue = SectorQueue(ring, None)
    while queue.take():
        pass
    assert queue.searched == (0, 1, 20) and not queue.certain
    assert queue.take(tnasep.Level(0.1, 39, 0.0, "exact", ring), 0.1) == [2]


def test_many_classes_and_very_long_rings_are_ranked_or_refused():
    assert SectorQueue(Ring(20, (1,) * 16, (1,) * 16), None).remaining()[0] == 1
    assert SectorQueue(Ring(10**6, (1,), (1,)), None).remaining()[0] == 1
    with pytest.raises(ValueError, match="pass momentum="):
        SectorQueue(Ring(10**9, (5 * 10**8,), (1,)), None)


@pytest.mark.parametrize("method", ["bethe", "dmrg"])
@pytest.mark.parametrize("ring", [Ring(56, (27,), (2,), 1.0, 0.3), Ring(28, (1, 12), (2, 2), 1.0, 0.3)], ids=repr)
def test_two_holes_among_dimers_have_their_gap_at_the_edge_of_the_zone(ring, method):
    level, exact = (tnasep.gap(ring, method=each, tol=1e-4) for each in (method, "exact"))
    assert level.momentum == ring.n_sites // 2 and abs(level.value - exact.value) <= level.error + exact.error


def test_so_do_four_holes_among_very_many():
    assert tnasep.gap(Ring(604, (300,), (2,))).momentum == 302
