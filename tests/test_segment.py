"""The closed segment: its gap, and the nested spectra that its quantum-group symmetry implies."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import tnasep
from tnasep import Segment


@pytest.mark.parametrize(
    "segment",
    [
        Segment(14, (2, 2), (2, 3), 0.8, 0.3),
        Segment(6, (2, 2), (2, 0), 0.3, 1.1),
        Segment(9, (1, 1, 1), (1, 3, 2), 0.5, 0.5),
        Segment(62, (2,), (2,), 0.8, 0.3),  # stationary weights span 49 orders of magnitude
        Segment(10, (5,), (1,), 1.0, 1e-6),
    ],
    ids=str,
)
def test_gap_formula(segment):
    right, left = segment.right, segment.left
    expected = right + left - 2 * np.sqrt(right * left) * np.cos(np.pi / segment.n_tokens)
    level = tnasep.gap(segment, method="exact")
    assert level.momentum is None
    assert abs(level.value - expected) <= level.error + 1e-15 < 1e-8


def test_one_way_segment_has_exact_defective_levels():
    levels = tnasep.spectrum(Segment(9, (3,), (2,), 0.7, 0.0), method="exact")
    # A level is 0.7 times the number of molecules that can hop.
    assert [level.value for level in levels] == pytest.approx([0.0] + [0.7] * 9 + [1.4] * 9 + [2.1], abs=1e-14)
    assert levels[1].right_vector is None and levels[0].right_vector.probability([(3, 1), (5, 1), (7, 1)]) == 1


def _levels(kind_counts, sizes, **rates):
    holes, *counts = kind_counts
    segment = Segment(holes + int(np.dot(counts, sizes)), counts, sizes, 0.8, 0.3, **rates)
    return np.array([level.value for level in tnasep.spectrum(segment, method="exact")])


def _mismatch(inner, outer):
    costs = abs(inner[:, None] - outer)
    return costs[linear_sum_assignment(costs)].max()


@pytest.mark.parametrize(("sizes", "other_sizes"), [((2, 3), (2, 3)), ((3, 1), (2, 0))])
def test_spectra_nest_between_sectors(sizes, other_sizes):
    """A sector holds every representation of U_q(sl 3) that a less even sector of as many tokens holds."""
    sectors = [(6, 0, 0), (5, 0, 1), (4, 2, 0), (1, 4, 1), (3, 1, 2), (2, 2, 2)]
    for inner, outer in itertools.pairwise(sectors):
        assert _mismatch(_levels(inner, sizes), _levels(outer, other_sizes)) < 1e-12
    assert _mismatch(_levels((3, 1, 2), sizes), _levels((1, 2, 3), other_sizes)) < 1e-12


def test_other_overtaking_rates_break_the_nesting():
    assert _mismatch(*(_levels(counts, (2, 3), overtake_right=0.4) for counts in ((3, 1, 2), (2, 2, 2)))) > 1e-3
