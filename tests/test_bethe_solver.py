"""`gap` and `spectrum` with method="bethe", against brute force and known values."""

import math

import brute_force
import mpmath
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import tnasep
from tnasep import ConvergenceError, Ring, bethe
from tnasep._methods.bethe import cost, follower, solution
from tnasep._methods.bethe.chain import Excitation, NestedChain
from tnasep._methods.bethe.equations import Equations
from tnasep._methods.bethe.precise import WideEquations
from tnasep._methods.bethe.tracking import Stalled

ROUNDING = 2e-13  # of dense diagonalisation


def gap(ring, momentum=None):
    level = tnasep.gap(ring, momentum, method="bethe")
    check_roots(level)
    return level


def spectrum(ring, k=None, momentum=None):
    return tnasep.spectrum(ring, k, momentum, method="bethe")


def check_roots(level):
    ring = level.model
    assert np.abs(bethe.residual(ring, level.roots, level.momentum)).max(initial=0) < 1e-6
    assert bethe.energy(ring, level.roots) == pytest.approx(level.value, abs=level.error + 1e-11)
    if ring.n_holes:  # otherwise several momenta can share their roots
        assert bethe.momentum(ring, level.roots) == level.momentum


def exact_levels(ring):
    values, momenta = zip(*brute_force.spectrum(ring), strict=True)
    return np.array(values), np.array(momenta)


@pytest.fixture
def always_search(monkeypatch):
    """Treat a small ring like a large one, where only chosen labels are solved."""
    monkeypatch.setattr(cost, "_FEW", 0)


@pytest.mark.parametrize(
    "ring",
    [
        Ring(13, (2, 2), (2, 3), 0.75, 0.25),
        Ring(12, (2, 2), (2, 3)),
        Ring(10, (2, 1), (3, 1), 0.3, 1.1),
        Ring(6, (2, 2), (2, 0), 0.75, 0.25),
        Ring(8, (1, 1, 1), (2, 0, 4), 0.9, 0.1),
        Ring(11, (1, 2), (2, 3), 0.5, 0.5),
        Ring(6, (2, 2), (1, 1), 0.5, 0.5),
        Ring(6, (1, 2), (1, 1), 0, 2),
        Ring(7, (0, 3), (2, 0), 1, 0.97),
        Ring(14, (2, 1), (4, 6), 1, 0.2),
        Ring(9, (1,), (4,), 1, 0.4),
        Ring(6, (2,), (3,)),
        Ring(4, (0, 0), (2, 3)),
    ],
    ids=repr,
)
def test_whole_spectrum_one_to_one(ring):
    levels, (values, momenta) = spectrum(ring), exact_levels(ring)
    assert len(levels) == len(values)
    distance = np.array([np.abs(values - level.value) + (momenta != level.momentum) for level in levels])
    for level, miss in zip(levels, distance[linear_sum_assignment(distance)], strict=True):
        assert miss <= level.error + ROUNDING
        assert level.error < 1e-8
        assert level.certain
        if level.roots is not None and ring.n_tokens <= 7:
            check_roots(level)
    zeros = [level for level in levels if level.value == 0 and level.error == 0]
    assert len(zeros) == (np.abs(values) < 1e-10).sum()
    assert sum(level.roots is None for level in levels) <= 0.2 * len(levels)


@pytest.mark.parametrize("searched", [False, True])
@pytest.mark.parametrize(
    ("ring", "value", "momentum", "at_one"),
    [
        (Ring(12, (2, 2), (2, 3), 0.75, 0.25), 0.3153351257 + 0.5173889756j, 4, 0.4848027302 + 0.1053771565j),
        (Ring(16, (6,), (1,)), 0.1090663717 + 0.1112911368j, 1, None),
        (Ring(9, (2, 3), (1, 1), 0.8, 0.2), 0.2429323805 + 0.2773573792j, 1, None),
        (Ring(18, (3, 3), (2, 3)), 0.2632012933 + 1.0410081788j, 6, 0.2655611134 + 0.1675557035j),
        (Ring(18, (3, 3), (2, 3), 0.75, 0.25), 0.2092549039 + 0.5066337411j, 6, 0.2384150098 + 0.0811132493j),
        (Ring(17, (3, 2), (3, 1), 0.3, 1.1), 0.2113026495 + 0.1416298781j, 16, 0.2113026495 - 0.1416298781j),
        (Ring(23, (2,), (10,)), 0.0649364699 + 0.4047069611j, 2, 0.5918329133 + 0.0763151020j),
        (Ring(57, (5,), (10,)), 0.0313079220 + 0.3513095985j, 5, 0.1760253043 - 0.1153688955j),
        (Ring(26, (2, 1), (8, 8), 0.75, 0.25), 0.0454062139 + 0.1788143780j, 3, 0.5701413745 - 0.0725047184j),
        (Ring(24, (2, 2), (4, 6), 0.75, 0.25), 0.1299998853 + 0.3640533815j, 4, 0.2781699806 + 0.0748359731j),
        (Ring(18, (2, 2), (1, 7), 0.75, 0.25), 0.0901670904, 2, 0.3949484918),
        (Ring(8, (2, 3), (2, 0), 0.75, 0.25), 0.2038959562 + 0.2224146737j, 1, None),
        (Ring(5, (2, 2), (0, 0)), 0.3259871185 + 0.3468526671j, 1, None),
        (Ring(14, (2, 1, 2), (1, 3, 2), 0.9, 0.1), 0.1624304118 + 0.2062281858j, 1, None),
    ],
    ids=repr,
)
def test_gaps_of_small_rings(ring, value, momentum, at_one, searched, request):
    if searched:
        request.getfixturevalue("always_search")
    level = gap(ring)
    assert level.value == pytest.approx(value, abs=8e-11)
    assert level.momentum == momentum
    assert min(momentum, ring.n_sites - momentum) in level.sectors
    assert gap(ring, 1).value == pytest.approx(at_one or value, abs=8e-11)


@pytest.mark.parametrize(
    ("n_sites", "count", "right", "value", "digits"),
    [
        (16, 8, 1, 0.11153064634791, 14),
        (32, 16, 1, 0.037770905787531, 15),
        (64, 32, 1, 0.013039463709174, 15),
        (100, 50, 1, 0.0066167194974445, 16),
        (128, 64, 1, 0.0045529573296506, 16),
        (256, 128, 1, 0.0015994758952747, 16),
        (1024, 512, 1, 0.00019896806535541, 17),
        (30, 10, 1, 0.039751159012 + 0.075022557753j, 12),
        (60, 20, 1, 0.013635289535 + 0.036241068570j, 12),
        (64, 32, 0.75, 0.007599022799, 12),
        (128, 64, 0.75, 0.002451819152, 12),
    ],
)
def test_gaps_of_unit_size(n_sites, count, right, value, digits):
    level = gap(Ring(n_sites, (count,), (1,), right, 1 - right))
    assert level.value == pytest.approx(value, rel=0, abs=0.71 * 10.0**-digits)
    assert (level.momentum, level.certain) == (1, False)


@pytest.mark.parametrize(
    ("n_sites", "right", "first", "second"),
    [
        (24, 1, 0.1677073001 + 0.1273362489j, 0.1811694403 - 0.2441657417j),
        (36, 1, 0.0881526540 + 0.0842582201j, 0.0927834010 - 0.1629991036j),
        (48, 1, 0.0561272080 + 0.0624702061j, 0.0583053938 - 0.1215213070j),
        (72, 1, 0.0299013339 + 0.0409423459j, 0.0306555790 - 0.0801905929j),
        (96, 1, 0.0192014808 + 0.0303768275j, 0.0195569316 - 0.0597419932j),
        (192, 1, 6.66669068e-3 + 1.48961662e-2j, 6.72442449e-3 - 2.95136499e-2j),
        (384, 1, 2.33376911e-3 + 7.36400754e-3j, 2.34308137e-3 - 1.46547734e-2j),
        (768, 1, 8.20641492e-4 + 3.65952069e-3j, 8.22145127e-4 - 7.30029792e-3j),
        (24, 0.75, 0.1415622983 + 0.0619823581j, 0.1514265336 - 0.1185470335j),
        (36, 0.75, 0.0676928597 + 0.0412551491j, 0.0708042642 - 0.0798923759j),
        (48, 0.75, 0.0402935134 + 0.0307262171j, 0.0416829443 - 0.0598872602j),
        (72, 0.75, 0.0196420711 + 0.0202568546j, 0.0200954485 - 0.0397497918j),
        (96, 0.75, 0.0119285259 + 0.0150793539j, 0.0121352534 - 0.0296998108j),
        (192, 0.75, 3.73423183e-3 + 7.43002946e-3j, 3.76601303e-3 - 1.47293423e-2j),
        (384, 0.75, 1.22963724e-3 + 3.67955144e-3j, 1.23460523e-3 - 7.32368670e-3j),
        (768, 0.75, 4.19373849e-4 + 1.82947519e-3j, 4.20161638e-4 - 3.64971952e-3j),
    ],
)
def test_both_sound_modes(n_sites, right, first, second):
    levels = spectrum(Ring(n_sites, (n_sites // 6,) * 2, (2, 3), right, 1 - right), 2, 1)
    for level, value in zip(levels, (first, second), strict=True):
        assert abs(level.value - value) < min(8e-11, 5e-9 * abs(value))
        check_roots(level)


@pytest.mark.parametrize(
    ("ring", "sound", "bragg"),
    [
        (Ring(32, (8,), (3,)), 0.1138480747 - 0.0928880479j, 0.1434765164 + 0.8515640235j),
        (Ring(400, (100,), (3,)), 2.32465506e-3 - 7.85154552e-3j, 2.44708772e-2 + 0.798963129j),
        (Ring(400, (100,), (3,), 0.75, 0.25), 1.21422755e-3 - 3.92361619e-3j, 1.32240974e-2 + 0.398759287j),
        (Ring(4000, (1000,), (3,)), 7.28488688e-5 - 7.85395750e-4j, 5.18948621e-3 + 0.788368162j),
        (Ring(570, (50,), (10,)), 4.96647271e-3 - 1.51969045e-2j, 7.42409437e-3 + 0.326110719j),
        (Ring(570, (50,), (10,), 0.75, 0.25), 2.69610912e-3 - 7.58222916e-3j, 3.94978171e-3 + 0.162888393j),
        (Ring(5700, (500,), (10,)), 1.54665246e-4 - 1.53692225e-3j, 1.64269939e-3 + 0.322470590j),
    ],
    ids=repr,
)
def test_sound_and_bragg_modes_of_rods(ring, sound, bragg):
    for momentum, value in ((1, sound), (ring.counts[0], bragg)):
        level = gap(ring, momentum)
        assert (level.value.real, level.value.imag) == pytest.approx((value.real, value.imag), rel=5e-9)


def test_sound_takes_over_from_the_bragg_mode():
    assert gap(Ring(342, (30,), (10,))).momentum == 30
    assert gap(Ring(399, (35,), (10,))).momentum == 398


def random_ring(seed):
    rng = np.random.default_rng(seed)
    n_classes = (2, 1, 2, 3)[seed % 4]
    counts = rng.integers(*{1: (3, 6), 2: (2, 4), 3: (1, 3)}[n_classes], n_classes)
    sizes = rng.integers(0, 5, n_classes)
    holes = rng.integers(*{1: (4, 8), 2: (2, 4), 3: (1, 3)}[n_classes])
    rates = [(1, 0), (0.75, 0.25), (0.3, 1.1), (0.5, 0.5), (0, 1)][seed % 5]
    return Ring(counts @ sizes + holes, counts, sizes, *rates)


@pytest.mark.parametrize("seed", range(20))
def test_search_finds_the_slowest_levels(seed, always_search):
    ring = random_ring(seed)
    values, momenta = exact_levels(ring)
    some = int(np.random.default_rng(seed).integers(ring.n_sites))
    for k, momentum in ((3, None), (2, 1), (1, some)):
        levels = spectrum(ring, k, momentum)
        wanted = values if momentum is None else values[momenta == momentum]
        np.testing.assert_allclose([level.value.real for level in levels], np.sort(wanted.real)[:k], atol=1e-9)
        for level in levels:
            assert np.abs(values[momenta == level.momentum] - level.value).min() <= level.error + ROUNDING


def test_search_keeps_a_degenerate_level_twice(always_search):
    ring = Ring(15, (1, 2), (5, 1), 0.5, 0.5)
    values, momenta = exact_levels(ring)
    found = [level.value for level in spectrum(ring, 4, 0)]
    assert found[2] == pytest.approx(found[3])
    np.testing.assert_allclose(found, values[momenta == 0][:4], atol=1e-11)


def test_search_goes_on_after_levels_of_merged_kinds(always_search):
    ring = Ring(6, (2, 2, 1), (2, 0, 0), 0.6, 0.4)
    values, momenta = exact_levels(ring)
    found = [level.value.real for level in spectrum(ring, 4, 0)]
    np.testing.assert_allclose(found, values[momenta == 0][:4].real, atol=1e-10)


def test_search_follows_the_windings_of_a_rare_class():
    """The four molecules of class 1 carry momentum 11 by three turns of their twist."""
    assert gap(Ring(27, (4, 22), (1, 1), 0.75, 0.25), 11).value == pytest.approx(0.56707 + 0.19181j, abs=1e-5)


def test_nearly_full_levels():
    ring = Ring(55, (25, 1), (2, 3), 0.75, 0.25)
    for level, exact in zip(spectrum(ring, 2, 1), tnasep.spectrum(ring, 2, 1, method="exact"), strict=True):
        assert abs(level.value - exact.value) <= level.error + exact.error
        check_roots(level)


@pytest.mark.parametrize("counts", [(2, 8, 139), (139, 8, 2), (40, 1, 40)])
def test_lopsided_rings_agree_with_their_mirror_image(counts):
    """Exchanging class 1 with the holes and reflecting the ring changes no move."""
    n_sites = counts[0] + 3 * counts[1] + counts[2]
    one = spectrum(Ring(n_sites, counts[:2], (1, 3), 0.75, 0.25), 2, 1)
    other = spectrum(Ring(n_sites, counts[:0:-1], (1, 3), 0.75, 0.25), 2, -1)
    for level, image in zip(one, other, strict=True):
        assert abs(level.value - image.value) <= level.error + image.error
        check_roots(level)


@pytest.mark.parametrize("counts", [(300,), (200, 500), (100, 200, 300)])
def test_equal_rates_and_unit_sizes(counts):
    levels = spectrum(Ring(1000, counts, (1,) * len(counts), 0.7, 0.7), len(counts), 1)
    assert len(levels) == len(counts)
    for level in levels:
        assert abs(level.value - 2.8 * math.sin(math.pi / 1000) ** 2) <= level.error < 1e-14
        check_roots(level)


@pytest.mark.parametrize("sizes", [(2, 3), (3, 1), (2, 0), (1, 4)])
def test_equal_rates_are_the_limit_of_unequal_ones(sizes):
    """The levels are even in the bias, up to a drift in the imaginary part."""
    n_sites = 7 * sizes[0] + 12 * sizes[1] + 9
    equal, close = (spectrum(Ring(n_sites, (7, 12), sizes, 1 + bias, 1 - bias), 2, 1) for bias in (0, 1e-6))
    assert [level.value.real for level in close] == pytest.approx([level.value.real for level in equal], rel=1e-6)
    for level in equal:
        assert abs(level.value.imag) <= level.error
        check_roots(level)


def test_error_against_a_solution_in_fifty_digits():
    """At left = 0 one class has z^L (1 - z)^-n equal for all roots, and their product fixes that number."""
    length, count = 600, 210
    level = gap(Ring(length, (count,), (1,)), 1)
    with mpmath.workdps(50):
        roots = [mpmath.mpc(z) for z in level.roots[0]]
        constant = roots[0] ** length / (1 - roots[0]) ** count
        for _ in range(5):
            slopes = [length / z + count / (1 - z) for z in roots]
            misses = [mpmath.log(z**length / (1 - z) ** count / constant) for z in roots]
            total = mpmath.log(mpmath.fprod(roots) / mpmath.expjpi(mpmath.mpf(2) / length))
            weights = [1 / (z * slope) for z, slope in zip(roots, slopes, strict=True)]
            shift = (mpmath.fdot(weights, misses) - total) / mpmath.fsum(weights)
            roots = [z + (shift - miss) / slope for z, miss, slope in zip(roots, misses, slopes, strict=True)]
            constant *= mpmath.exp(shift)
        assert abs(sum(1 - 1 / z for z in roots) - level.value) <= level.error < 1e-17


def test_strings_are_followed_in_higher_precision(monkeypatch):
    ring = Ring(7, (3,), (0,), 1, 0.97)  # its whole spectrum is checked above
    assert len(spectrum(ring, momentum=0)) == 12
    monkeypatch.setattr(solution, "_MOST_WIDE", 0)
    with pytest.raises(ConvergenceError, match="collide or run away"):
        spectrum(ring, momentum=0)


@pytest.mark.parametrize("counts", [(3, 2, 2, 4), (3, 2, 2, 90)])
def test_both_precisions_give_one_solution(counts):
    chain = NestedChain(counts, (-1, 3, 1), (0, 1, 2), 23, 0.4)
    numbers = chain.numbers((Excitation(up=(1,)), Excitation(down=(2,)), Excitation()))
    with np.errstate(all="ignore"):
        one, other = (solution._solve(k(chain), numbers, solution.Route(), False) for k in (Equations, WideEquations))
    assert abs(one.energy - other.energy) <= one.error


def test_equal_roots_are_refused():
    """They solve the equations, with an energy that is no level."""
    chain = NestedChain((3, 4), (1,), (0,), 10, 0.3)
    with pytest.raises(Stalled, match="collided"):
        solution.solve(chain, ((0, 1, 1),), solution.Route())


def test_a_lost_slow_level_is_not_replaced_by_the_next(monkeypatch):
    def solve(*arguments):
        found = solution.solve(*arguments)
        if abs(found.energy.real - 0.0561272080) < 1e-6:
            raise Stalled("a root ran away")
        return found

    monkeypatch.setattr(follower, "solve", solve)
    with pytest.raises(ConvergenceError, match="ran away"):
        gap(Ring(48, (8, 8), (2, 3)), 1)


@pytest.mark.parametrize(
    "model",
    [
        tnasep.Segment(8, (2,), (2,)),
        tnasep.OpenChain(5, (2,)),
        Ring(4, (1,), (2,), [1, 2, 1, 1]),
        Ring(8, (1, 1), (2, 3), [[1], [2]], 0.3),
        Ring(8, (1, 1), (2, 3), 1, 0.2, overtake_right=0.5),
    ],
    ids=repr,
)
def test_other_models_are_refused(model):
    with pytest.raises(ValueError, match="method='exact' or method='dmrg'"):
        tnasep.gap(model, method="bethe")


def test_problems_too_large_are_refused():
    ring = Ring(6000, (1000, 1000), (2, 3))
    with pytest.raises(ValueError, match="smaller k"):
        spectrum(ring)
    with pytest.raises(ValueError, match="max_memory"):
        tnasep.gap(ring, 1, method="bethe", max_memory=1e7)
    with pytest.raises(ValueError, match="no gap"):
        gap(Ring(6, (2,), (3,)))
