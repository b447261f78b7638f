"""`scgf`, `cumulants` and `rate_function`, against brute force and known solutions."""

import math

import brute_force
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from cases import OTHERS, UNIFORM_RINGS

import tnasep
from tnasep import ConvergenceError, OpenChain, Ring, Segment

LOPSIDED, ZERO_SIZE, THREE_CLASSES = UNIFORM_RINGS[1], UNIFORM_RINGS[2], UNIFORM_RINGS[4]
SITE_RATES, OPEN_RODS, OPEN_PAIR = OTHERS[0], OTHERS[5], OTHERS[6]


def brute_scgf(model, tilt):
    return -np.linalg.eigvals(brute_force.generator(model, tilt)[0]).real.min()


def perturbative(model, direction, order):
    """Cumulants of direction . X by Rayleigh-Schrödinger theory, which takes no difference of eigenvalues."""
    basis = brute_force.configurations(model)
    index, terms = {c: i for i, c in enumerate(basis)}, np.zeros((order + 1, len(basis), len(basis)))
    for i, c in enumerate(basis):
        for new, rate, jumps in brute_force.transitions(model, c):
            step = sum(direction[kind - 1] * (to - start) for kind, start, to in jumps)
            terms[:, index[new], i] += [rate * step**n / math.factorial(n) for n in range(order + 1)]
            terms[0, i, i] -= rate
    vectors, series = [brute_force.stationary(model)], [0.0]
    factors = scipy.linalg.lu_factor(np.outer(vectors[0], np.ones(len(basis))) - terms[0])
    for n in range(1, order + 1):
        source = sum(terms[k] @ vectors[n - k] for k in range(1, n + 1))
        series.append(source.sum())
        vectors.append(
            scipy.linalg.lu_solve(factors, source - sum(series[k] * vectors[n - k] for k in range(1, n + 1)))
        )
    return np.array([math.factorial(n) * series[n] for n in range(1, order + 1)])


def derrida_lebowitz(n_sites, count, b):
    """(tilt, scgf) of the totally asymmetric ring of unit size, at the parameter b."""
    tilt = value = mpmath.mpf(0)
    for k in range(1, 120):
        term = mpmath.mpf(b) ** k / mpmath.factorial(k * count)
        tilt -= term * mpmath.factorial(k * n_sites - 1) / mpmath.factorial(k * (n_sites - count))
        value -= count * term * mpmath.factorial(k * n_sites - 2) / mpmath.factorial(k * (n_sites - count) - 1)
    return float(tilt), float(value)


@pytest.mark.parametrize("method", ["exact", "dmrg"])
@pytest.mark.parametrize("model", [LOPSIDED, ZERO_SIZE, THREE_CLASSES, SITE_RATES, OPEN_RODS, OPEN_PAIR], ids=repr)
def test_scgf_matches_the_tilted_matrix(model, method):
    tilt = (0.15, -0.25, 0.1)[: model.n_classes]
    level = tnasep.scgf(model, tilt, method=method)
    assert level.method == method
    assert abs(level.value - brute_scgf(model, tilt)) <= level.error + 1e-13
    assert level.error <= 1e-6 * abs(level.value) + 1e-12


@pytest.mark.parametrize("method", ["exact", "dmrg"])
def test_scgf_has_the_reference_value(method):
    level = tnasep.scgf(Ring(12, (2, 2), (2, 3), 0.75, 0.25), (0.1, -0.2), method=method, tol=1e-10)
    assert level.value == pytest.approx(0.3904338519, abs=1e-10)


@pytest.mark.parametrize("method", ["exact", "dmrg"])
def test_gallavotti_cohen_symmetry(method):
    ring, tilt, mu = Ring(13, (2, 3), (3, 1), 0.8, 0.3), np.array([0.1, -0.2]), (1 + 3 - 1) / 13
    mirrored = -tilt - math.log(0.8 / 0.3) * np.array([1 + 3 * mu, 1 - 2 * mu])
    one, other = (tnasep.scgf(ring, own, method=method, tol=1e-8) for own in (tilt, mirrored))
    assert abs(one.value - other.value) <= one.error + other.error + 1e-13
    assert abs(tnasep.scgf(ring, -tilt - math.log(0.8 / 0.3), method="exact").value - one.value) > 0.01


@pytest.mark.parametrize("share", [0.6, -0.6])
def test_dmrg_matches_derrida_and_lebowitz(share):
    tilt, value = derrida_lebowitz(40, 20, share * 2.0**-40)  # the series converges below 2^-40
    level = tnasep.scgf(Ring(40, (20,), (1,)), tilt, method="dmrg", tol=1e-6)
    assert abs(level.value - value) <= level.error <= 1e-6 * abs(value) + 1e-12


def check_cumulants(model, result, order):
    axes = np.eye(model.n_classes)
    known = np.array([perturbative(model, axis, order) for axis in axes]).T
    assert (abs(result.values - known) <= result.errors + 1e-12 * abs(known).max()).all()
    for a, b in zip(*np.triu_indices(model.n_classes), strict=True):
        covariance = (perturbative(model, axes[a] + axes[b], 2)[1] - known[1, a] - known[1, b]) / 2
        assert abs(result.covariance[b, a] - covariance) <= result.covariance_error[b, a] + 1e-12
    assert result.errors[1].max() < 1e-4 * known[1].max()


@pytest.mark.parametrize(
    "model",
    [
        *(LOPSIDED, ZERO_SIZE, THREE_CLASSES, SITE_RATES, OPEN_RODS, OPEN_PAIR),
        Ring(8, (3,), (1,), 0.5, 0.5),  # the odd cumulants vanish
        Ring(9, (0, 2), (3, 2), 0.9, 0.2),
        OpenChain(6, (1,), entry=0.03, exit=0.03),  # slow switches between empty and full
        # One term of the series nearly vanishes here, which fools an estimate from two orders alone.
        OpenChain(4, (3, 2), [[1.9879], [0.40269]], [[0.59637], [0.12081]], (1.5452, 0.13127), (0.013271, 0.85006)),
    ],
    ids=repr,
)
def test_cumulants_match_perturbation_theory(model):
    result = tnasep.cumulants(model, 4, method="exact")
    check_cumulants(model, result, 4)
    stationary = brute_force.bond_currents(model, brute_force.stationary(model)).mean(axis=1)
    assert (abs(result.current - stationary) <= result.current_error + 1e-13).all()


@pytest.mark.parametrize(("model", "order"), [(LOPSIDED, 2), (OPEN_RODS, 4)], ids=repr)
def test_cumulants_by_dmrg(model, order):
    result = tnasep.cumulants(model, order, method="dmrg")
    assert result.method == "dmrg"
    check_cumulants(model, result, order)


@pytest.mark.parametrize(("n", "m", "method"), [(11, 4, "exact"), (18, 7, "dmrg")])
def test_the_known_diffusion_constant_of_the_ring(n, m, method):
    """Derrida, Evans and Mukamel give the variance of one molecule's displacement, X / m."""
    f = math.factorial
    tagged = f(2 * n - 3) / (f(2 * m - 1) * f(2 * n - 2 * m - 1)) * (f(m - 1) * f(n - m) / f(n - 1)) ** 2
    result = tnasep.cumulants(Ring(n, (m,), (1,)), method=method, tol=1e-5)
    assert abs(result.diffusion[0] - tagged * (m / n) ** 2) <= result.diffusion_error[0] <= 1e-5 * result.diffusion[0]
    assert "diffusion constant" in result._repr_html_()


def test_cumulants_that_miss_the_tolerance_raise():
    with pytest.raises(ConvergenceError, match="misses tol") as caught:
        tnasep.cumulants(OPEN_RODS, 4, tol=1e-14)
    check_cumulants(OPEN_RODS, caught.value.best, 4)


def test_a_kink_at_zero_tilt_is_not_taken_for_a_variance():
    # A molecule of class 2 never moves, so the chain carries a current only if it starts without one.
    frozen = OpenChain(3, (1, 1), [[1.0], [0.0]], entry=(0.5, 0.0), exit=(1.0, 0.0), overtake_right=0)
    with pytest.raises(ConvergenceError, match="several stationary states"):
        tnasep.cumulants(frozen)


def test_order_one_has_no_variance():
    result = tnasep.cumulants(OPEN_RODS, 1)
    assert result.values.shape == (1, 1)
    assert result.covariance is None
    with pytest.raises(ValueError, match="order 2"):
        _ = result.diffusion


@pytest.mark.parametrize(
    ("model", "kind", "currents", "method"),
    [
        (LOPSIDED, 2, [-0.2, 0.0, 0.05, 0.4], "exact"),
        (OPEN_PAIR, 1, [-0.02, 0.0, 0.2], "exact"),
        (OPEN_RODS, 1, [0.03, 0.2], "dmrg"),
    ],
    ids=repr,
)
def test_rate_function_matches_a_brute_force_maximum(model, kind, currents, method):
    result = tnasep.rate_function(model, currents, kind, method=method)
    axis, bonds = np.eye(model.n_classes)[kind - 1], model.n_sites + isinstance(model, OpenChain)
    for current, value, error, tilt in zip(currents, result.values, result.errors, result.tilts, strict=True):
        found = scipy.optimize.minimize_scalar(
            lambda s, j=current: brute_scgf(model, s * axis) - s * bonds * j, bounds=(-3, 3), options={"xatol": 1e-8}
        )
        assert abs(value + found.fun) <= error + 1e-12 <= 2e-6 * max(value, 1)
        assert tilt == pytest.approx(found.x, abs=0.01)


def test_rate_function_of_one_molecule_is_that_of_a_poisson_process():
    result = tnasep.rate_function(Ring(5, (1,), (2,), 0.7), np.array([-0.1, 0.0, 0.2, 0.7, 3.0]) / 5)
    known = [0.7, *(v * math.log(v / 0.7) - v + 0.7 for v in (0.2, 0.7, 3.0))]
    assert result.values[0] == math.inf
    assert (abs(result.values[1:] - known) <= result.errors[1:]).all()
    assert result.errors.max() < 3e-6
    assert "inf" in result._repr_html_()


def test_stopping_a_ring_costs_the_rate_of_leaving_a_jam():
    result = tnasep.rate_function(Ring(11, (3,), (2,), 0.8), 0.0)
    assert abs(result.values[0] - 0.8) <= result.errors[0] <= 1e-6


def test_rate_function_that_misses_the_tolerance_raises():
    with pytest.raises(ConvergenceError, match="misses tol") as caught:
        tnasep.rate_function(OPEN_RODS, [0.2], tol=1e-17, atol=0)
    assert caught.value.best.values[0] == pytest.approx(tnasep.rate_function(OPEN_RODS, 0.2).values[0], abs=2e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tnasep.scgf(LOPSIDED, 0.1), "one number for each"),
        (lambda: tnasep.cumulants(LOPSIDED, 5), "at most 4"),
        (lambda: tnasep.cumulants(LOPSIDED, 0), "at least 1"),
        (lambda: tnasep.cumulants(LOPSIDED, method="tebd"), "does not apply"),
        (lambda: tnasep.cumulants(LOPSIDED, checkpoint="x.h5"), "no checkpoint"),
        (lambda: tnasep.cumulants(Segment(5, (1,), (2,))), "closed ends"),
        (lambda: tnasep.rate_function(LOPSIDED, 0.1, 3), "classes are 1..2"),
        (lambda: tnasep.rate_function(LOPSIDED, []), "non-empty"),
        (lambda: tnasep.rate_function(LOPSIDED, math.nan), "finite"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
