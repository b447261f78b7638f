"""The S matrix, the transfer matrix and the functions of roots in `tnasep.bethe`."""

import itertools

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import Ring, bethe

SEEDS = range(12)


def draw(seed):
    """Four spectral parameters off the unit circle, sizes of two or three classes, and rates."""
    rng = np.random.default_rng(seed)
    z = np.exp(1j * rng.uniform(-3, 3, 4) + rng.uniform(-0.3, 0.3, 4))
    sizes = tuple(rng.permutation(5)[: 2 + seed % 2].tolist())
    rates = [(1.0, 0.0), (0.0, 1.3), (0.7, 0.7), *rng.uniform(0.1, 2, (3, 2))][seed // 2]
    return z, sizes, tuple(rates)


def printed_s_matrix(z1, z2, sizes, right, left):
    """Equation (28) as printed: the two rates of the diagonal elements are exchanged."""
    result = bethe.s_matrix(z1, z2, sizes, right, left)
    for a, b in itertools.combinations(range(len(sizes)), 2):
        result[a, b, a, b] *= right / left
        result[b, a, b, a] *= left / right
    return result


def yang_baxter_defect(s_matrix, z, sizes, rates):
    s12, s13, s23 = (s_matrix(z[i], z[j], sizes, *rates) for i, j in ((0, 1), (0, 2), (1, 2)))
    one = np.einsum("abij,icdk,jkef->abcdef", s12, s13, s23)
    other = np.einsum("bcjk,akif,ijde->abcdef", s23, s13, s12)
    return np.abs(one - other).max() / np.abs(one).max()


def two_molecule_defect(s_matrix, z, sizes, rates):
    """How far the scattering state is from an eigenvector of the brute-force generator, away from the ends."""
    (z1, z2), (right, left), n_sites = z[:2], rates, 16
    xi = (right + left * z1 * z2 - (right + left) * z1) / (right + left * z1 * z2 - (right + left) * z2)
    incoming = np.random.default_rng(0).normal(size=(len(sizes),) * 2)
    outgoing = -xi * np.einsum("abcd,dc->ab", s_matrix(z1, z2, sizes, *rates), incoming)
    value = sum(right + left - right / w - left * w for w in (z1, z2))
    worst = 0.0
    for pair in itertools.combinations_with_replacement(range(len(sizes)), 2):
        counts = np.bincount(pair, minlength=len(sizes))
        matrix, basis = brute_force.generator(tnasep.Segment(n_sites, counts, sizes, *rates))
        x, a, y, b = np.array([(*first, *second) for first, second in basis]).T
        wave = outgoing[a - 1, b - 1] * z1**x * z2**y + incoming[a - 1, b - 1] * z2**x * z1**y
        inside = (x > 0) & (y < n_sites - 5)
        worst = max(worst, np.abs(matrix @ wave - value * wave)[inside].max() / np.abs(wave[inside]).max())
    return worst


@pytest.mark.parametrize("seed", SEEDS)
def test_yang_baxter(seed):
    assert yang_baxter_defect(bethe.s_matrix, *draw(seed)) < 1e-13


@pytest.mark.parametrize("seed", SEEDS)
def test_unitarity(seed):
    z, sizes, rates = draw(seed)
    there, back = bethe.s_matrix(z[0], z[1], sizes, *rates), bethe.s_matrix(z[1], z[0], sizes, *rates)
    product = np.einsum("abcd,dcfe->abef", there, back).reshape(len(sizes) ** 2, -1)
    np.testing.assert_allclose(product, np.eye(len(product)), atol=1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_s_matrix_solves_the_two_molecule_problem(seed):
    assert two_molecule_defect(bethe.s_matrix, *draw(seed)) < 1e-13


@pytest.mark.parametrize("seed", [6, 8, 10])
def test_only_the_two_molecule_problem_exposes_the_misprint(seed):
    assert yang_baxter_defect(printed_s_matrix, *draw(seed)) < 1e-13
    assert two_molecule_defect(printed_s_matrix, *draw(seed)) > 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_transfer_matrices_commute(seed):
    z, sizes, rates = draw(seed)
    waves = draw(seed ^ 1)[0]
    one, other = (bethe.transfer_matrix(w, waves, sizes, *rates) for w in z[:2])
    assert np.abs(one - np.diag(np.diag(one))).max() > 1e-3
    assert np.abs(one @ other - other @ one).max() < 1e-13 * np.abs(one @ other).max()


def test_the_transfer_matrix_entry_by_entry():
    z, waves, model = 0.4 + 0.9j, [0.3 + 1j, 1.5j - 1, 0.7 - 0.2j], ((2, 0, 3), 1, 0.3)
    factors = [bethe.s_matrix(wave, z, *model) for wave in waves]
    orders = list(itertools.product(range(3), repeat=3))

    def entry(row, column):
        first, second, third = (s[a, :, b, :] for s, a, b in zip(factors, row, column, strict=True))
        return np.trace(third @ second @ first)

    expected = [[entry(row, column) for column in orders] for row in orders]
    np.testing.assert_allclose(bethe.transfer_matrix(z, waves, *model), expected, atol=1e-13)
    alone = bethe.s_matrix(1j, z, (2,))[0, 0, 0, 0]
    assert bethe.transfer_matrix(z, [1j] * 70, (2,)) == pytest.approx(alone**70)


@pytest.mark.parametrize(
    "ring",
    [Ring(13, (2, 2), (2, 3), 0.75, 0.25), Ring(5, (1, 2), (2, 0)), Ring(8, (1, 1, 1), (2, 0, 4), 1.1, 0.3)],
    ids=repr,
)
def test_transfer_eigenvalue_and_the_boundary_condition(ring):
    model, (right, left) = (ring.sizes, ring.right, ring.left), (ring.right, ring.left)
    for level in tnasep.spectrum(ring, momentum=1, method="bethe"):
        waves = level.roots[-1]
        values = np.linalg.eigvals(bethe.transfer_matrix(0.4 + 0.9j, waves, *model))
        value = bethe.transfer_eigenvalue(0.4 + 0.9j, level.roots, *model)
        assert np.abs(values - value).min() < 1e-8 * abs(value)
        z, others = waves[0], waves[1:]  # equation (40)
        both = right + left * z * others
        xi = (both - (right + left) * others) / (both - (right + left) * z)
        assert z**ring.n_sites * np.prod(-xi) * bethe.transfer_eigenvalue(z, level.roots, *model) == pytest.approx(1)


def paper_defect(level, printed):
    """The paper's (65) and (66) for one molecule of class 2. The first of (65) gives its nested root u."""
    ring, z = level.model, level.roots[-1]
    (s1, s2), plus, minus, sign = ring.sizes, ring.right, ring.left, (-1) ** (ring.counts[0] - 1)
    both = plus + minus * z[:, None] * z
    factors = (z[:, None] / z) ** (s1 - 1) * (both - z[:, None]) / (both - z)
    wanted = z ** (ring.n_sites - (s2 - s1)) / (sign * factors.prod(axis=1))
    rate, w = plus if printed else minus, wanted[0]
    if printed:
        u = (rate * z[0] - w * plus) / (rate + w * (minus * z[0] - 1))
    else:
        u = (rate * z[0] - w * (plus - z[0])) / (rate + w * minus * z[0])
    first = rate * (z - u) / (plus + minus * z * u - (u if printed else z)) / wanted
    second = sign * z.prod() ** (s2 - s1) * np.prod(rate * (z - u) / (plus + minus * z * u - z))
    return np.abs(first - 1).max(), abs(second - 1)


def test_the_last_two_equations_of_the_paper_need_their_corrections():
    for level in tnasep.spectrum(Ring(11, (2, 1), (2, 3), 0.75, 0.25), momentum=1, method="bethe"):
        assert max(paper_defect(level, printed=False)) < 1e-9
        assert min(paper_defect(level, printed=True)) > 1e-3


def test_residual_notices_wrong_roots_and_wrong_momenta():
    ring = Ring(24, (4, 4), (2, 3), 0.75, 0.25)
    inner, outer = tnasep.gap(ring, momentum=1, method="bethe").roots
    assert np.abs(bethe.residual(ring, (inner, outer), 1)).max() < 1e-12
    assert np.abs(bethe.residual(ring, (inner, outer), 2)).min() > 0.1
    assert np.abs(bethe.residual(ring, (inner * 1.001, outer), 1)).max() > 1e-3
    with pytest.raises(ValueError, match="no momentum"):
        bethe.momentum(ring, (inner, outer * 1.001))
    with pytest.raises(ValueError, match=r"roots\[0\] is empty"):
        bethe.residual(ring, ([], outer), 1)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: bethe.s_matrix(0, 1j, (1, 2)), ValueError, "z1"),
        (lambda: bethe.s_matrix(1, 1j, (1, 2)), ValueError, "pole"),
        (lambda: bethe.s_matrix("a", 1j, (1, 2)), TypeError, "z1"),
        (lambda: bethe.s_matrix(2, 1j, (1, -2)), ValueError, "sizes"),
        (lambda: bethe.s_matrix(2, 1j, (1, 2), 0, 0), ValueError, "both zero"),
        (lambda: bethe.transfer_matrix(2, np.full(20, 1j), (1, 2)), ValueError, "rows"),
        (lambda: bethe.transfer_eigenvalue(2, ([1j, 2j], [3j]), (1, 2)), ValueError, "shorter"),
        (lambda: bethe.energy(Ring(9, (1, 2), (2, 1)), ([1j], [2j])), ValueError, r"lengths \[1, 3\]"),
        (lambda: bethe.energy(Ring(9, (1,), (2,)), None), ValueError, "singular"),
        (lambda: bethe.energy(Ring(3, (1,), (1,), [1, 2, 3]), ([1j],)), ValueError, "one rate"),
        (lambda: bethe.energy(tnasep.Segment(3, (1,), (1,)), ([1j],)), TypeError, "Ring"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()
