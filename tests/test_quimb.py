"""States and operators on their way to quimb and back, and users' own observables."""

import functools
import itertools

import brute_force
import cases
import numpy as np
import pytest
import quimb.tensor as qtn
import random_moves

import tnasep
from tnasep import OpenChain, Ring, Segment
from tnasep._api.starts import from_mps, product_state

RING = Ring(7, (1, 1), (2, 3), 0.75, 0.25)
CHAIN = OpenChain(5, (2, 1), 0.9, 0.2, (0.3, 0.5), (0.7, 0.4))
SEGMENT = Segment(6, (1, 2), (3, 1), 0.8, 0.3)


def _places(model):
    powers = (model.n_classes + 1) ** np.arange(model.n_sites)[::-1]
    return [sum(kind * powers[x] for x, kind in c) for c in brute_force.configurations(model)]


def _spread(model, weights):
    """The weights of the allowed configurations, among all (M + 1)^N."""
    vector = np.zeros((model.n_classes + 1) ** model.n_sites, np.asarray(weights).dtype)
    vector[_places(model)] = weights
    return vector


def _mps(model, vector):
    return qtn.MatrixProductState.from_dense(vector, model.n_classes + 1, cutoff=0.0)


def _applied(model, matrix, where, vector):
    n, d = len(where), model.n_classes + 1
    product = np.tensordot(matrix.reshape((d,) * 2 * n), vector.reshape((d,) * model.n_sites), (range(n, 2 * n), where))
    return np.moveaxis(product, range(n), where).ravel()


def _entries(state):
    return _spread(state.model, [state.probability(c) for c in brute_force.configurations(state.model)])


@pytest.mark.parametrize("seed", range(9))
def test_both_generators_act_as_the_moves_do(seed):
    model = next(
        model
        for draw in itertools.count(seed, 9)
        if ((model := random_moves.random_model(draw, unique=False)).n_classes + 1) ** model.n_sites < 800
    )
    tilt, places = np.random.default_rng(seed).normal(0, 0.5, model.n_classes), _places(model)
    for projected, own in itertools.product((True, False), (None, tilt)):
        dense = np.array(tnasep.generator(model, projected, own).to_dense())
        expected = np.zeros((len(dense), len(places)))
        expected[places] = brute_force.generator(model, own)[0]
        np.testing.assert_allclose(dense[:, places], expected, atol=1e-12)
        assert own is not None or np.abs(dense.sum(axis=0)[places]).max() < 1e-12


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_generator_keeps_tiny_rates_and_has_the_least_bonds(unit):
    ring = Ring(6, (1, 1), (2, 1), unit * np.array([1, 1e-9, 1, 0.3, 1, 1e-5]), 1e-12 * unit)
    dense, places = np.array(tnasep.generator(ring).to_dense()), _places(ring)
    expected = brute_force.generator(ring)[0]
    assert np.abs(dense[np.ix_(places, places)] - expected).max() < 1e-14 * unit
    for model in (Ring(6, (1, 1), (2, 3), 0.75 * unit, 0.25 * unit), Segment(6, (1, 1), (2, 1), unit, 0.3 * unit)):
        for mpo in (tnasep.generator(model), tnasep.generator(model, projected=False), tnasep.projector(model)):
            halves = np.array(mpo.to_dense()).reshape(27, 27, 27, 27).transpose(0, 2, 1, 3).reshape(729, 729)
            assert mpo.bond_size(2, 3) == np.linalg.matrix_rank(halves)


def test_quimb_alone_confirms_dmrg_at_30_sites():
    ring = Ring(30, (2, 1), (2, 3), 0.75, 0.25)
    generator = tnasep.generator(ring, projected=False)
    assert generator.max_bond() < 40 and tnasep.generator(ring).max_bond() < 80

    def residual(mps):
        product = generator.apply(mps, contract=False)
        return abs(_site_by_site(product.H.mangle_inner_("*") | product)) ** 0.5 / mps.norm()

    assert residual(tnasep.stationary_state(ring, method="dmrg", tol=1e-9).mps) < 1e-6
    assert residual(tnasep.uniform(ring).mps) > 0.01
    level = tnasep.gap(ring, 1, method="dmrg", tol=1e-11)
    left, right = level.left_vector.mps, level.right_vector.mps
    assert left @ right == pytest.approx(1, abs=1e-6)
    assert _site_by_site(left | generator.apply(right, contract=False)) == pytest.approx(level.value, rel=1e-5)


def _site_by_site(network):
    result = qtn.Tensor(1.0)
    for site in range(30):
        result = qtn.tensor_contract(
            result, *network.select_tensors(f"I{site}"), optimize="optimal", preserve_tensor=True
        )
    return result.item()


def test_the_mps_is_the_user_s_own():
    state = tnasep.stationary_state(RING)
    state.mps.normalize()
    for tensor in state.mps:
        tensor.data[...] = 0
    assert np.sum(state.mps.to_dense()) == pytest.approx(1)


def test_a_long_step_survives_the_round_trip():
    segment, profile = Segment(120, (60,), (1,)), np.repeat([0.8, 0.2], 60)
    state = product_state(segment, profile)
    assert np.abs(state.density() - profile).max() < 5e-3
    assert np.abs(from_mps(segment, state.mps).density() - state.density()).max() < 1e-10


@pytest.mark.parametrize("model", [RING, CHAIN, SEGMENT, *random_moves.KNOWN[2:5]], ids=repr)
def test_any_distribution_comes_in_and_goes_out(model):
    weights = np.random.default_rng(0).dirichlet(np.ones(len(brute_force.configurations(model))))
    state = from_mps(model, _mps(model, _spread(model, weights)))
    assert brute_force.distance(state, weights) < 1e-12 and state.error < 1e-11
    turned = state.mps
    turned[0].modify(data=turned[0].data * 1j)
    turned[2].modify(data=turned[2].data * -100j)
    turned.exponent = -2.0
    assert brute_force.distance(from_mps(model, turned), weights) < 1e-12


@pytest.mark.parametrize("method", ["exact", "tebd", "monte_carlo"])
def test_states_from_outside_are_starts(method):
    ring = Ring(6, (3,), (1,), 0.8, 0.3)
    step = product_state(ring, [0.9, 0.8, 0.7, 0.1, 0.2, 0.3])
    expected = brute_force.evolved(ring, _entries(step)[_places(ring)], 0.7)
    for start in (step, from_mps(ring, step.mps)):
        state = tnasep.evolve(ring, start, 0.7, method=method, tol=2e-2).final
        assert brute_force.distance(state, expected) <= state.error + 1e-14


@pytest.mark.parametrize("method", ["exact", "dmrg", "tebd", "matrix_product"])
def test_a_stationary_state_takes_them_too(method):
    ring = Ring(5, (1, 1), (1, 2), 0.8, 0.3)
    state = tnasep.stationary_state(ring, method=method, initial=product_state(ring, np.full((2, 5), 0.2)), tol=1e-3)
    assert brute_force.distance(state, brute_force.stationary(ring)) <= state.error + 1e-14


def test_what_is_no_distribution_is_refused():
    good = _spread(RING, brute_force.stationary(RING))
    moved = np.eye(len(good))[_places(RING)[0]] * good
    overlapping, other_counts = (moved.sum() * np.eye(len(good))[i] for i in (3**6 + 2 * 3**5, 3**6))
    negative = good + 0.2 * (np.eye(len(good))[_places(RING)[3]] - np.eye(len(good))[_places(RING)[4]])
    bad = {
        "sum to 2": 2 * good,
        "sum to -1": -good,
        "negative": negative,
        "complex": good + 1j * (negative - good),
        "forbidden": good - moved + overlapping,
        "counts": good - moved + other_counts,
    }
    for cause, vector in bad.items():
        with pytest.raises(ValueError, match=cause):
            from_mps(RING, _mps(RING, vector))
    shapes = {"6 sites": (6, 2, 3), "2 states": (7, 2, 2)}
    for cause, (length, bond, states) in shapes.items():
        with pytest.raises(ValueError, match=cause):
            from_mps(RING, qtn.MPS_rand_state(length, bond, states))
    with pytest.raises(ValueError, match="open ends"):
        from_mps(RING, qtn.MPS_rand_state(7, 2, 3, cyclic=True))
    with pytest.raises(TypeError, match="MatrixProductState"):
        from_mps(RING, good)
    with pytest.raises(ValueError, match="negative"):
        from_mps(OpenChain(60, (1,)), qtn.MPS_product_state([[0.5, 0.5]] * 40 + [[1.1, -0.1]] + [[0.5, 0.5]] * 19))


def test_a_product_state_has_its_profile_or_is_conditioned():
    profile = np.random.default_rng(0).uniform(0, 0.3, (2, 5))
    np.testing.assert_allclose(product_state(CHAIN, profile).density(), profile, atol=1e-14)
    ring, profile = Ring(6, (2, 1), (1, 1)), np.array([[0.6, 0.5, 0.4, 0.3, 0.2, 0.0], [0.1, 0.1, 0.2, 0.2, 0.0, 0.4]])
    chances = np.vstack([1 - profile.sum(axis=0), profile])
    weights = np.array(
        [np.prod([chances[dict(c).get(x, 0), x] for x in range(6)]) for c in brute_force.configurations(ring)]
    )
    assert brute_force.distance(product_state(ring, profile), weights / weights.sum()) < 1e-13
    across = tnasep.block(RING, 4)
    assert product_state(RING, tnasep.uniform(RING, [across]).density()).probability(across) == pytest.approx(1)
    attaching = Ring(6, (1,), (1,), moves=random_moves.langmuir(1, 0.1, 0.2))
    np.testing.assert_allclose(product_state(attaching, 0.7).density(), 0.7)


@pytest.mark.parametrize(
    ("model", "profile", "cause"),
    [
        (RING, np.full(7, 0.1), "shape"),
        (Ring(4, (2,), (1,)), [1, 1, 0.5, -0.5], "negative"),
        (Ring(4, (2,), (1,)), [0.9] * 4, "sums to"),
        (Ring(4, (2,), (1,)), [np.nan] * 4, "finite"),
        (Ring(6, (2,), (2,)), [0.7, 0.7, 0, 0.6, 0, 0], "overlap"),
        (Segment(4, (1,), (2,)), [0.25] * 4, "closed end"),
        (Ring(4, (2,), (0,)), 0.5, "size 0"),
    ],
)
def test_a_bad_profile_is_refused(model, profile, cause):
    with pytest.raises(ValueError, match=cause):
        product_state(model, profile)


@functools.cache
def _state(method, model):
    if method == "tebd":
        return tnasep.evolve(model, tnasep.block(model, 5), 1.0, method="tebd").final
    return tnasep.stationary_state(model, method=method, **({"samples": 2000} if method == "monte_carlo" else {}))


@pytest.mark.parametrize(
    ("method", "model"),
    [*((name, RING) for name in ("exact", "dmrg", "tebd", "matrix_product", "monte_carlo")), ("dmrg", CHAIN)],
    ids=repr,
)
def test_expectations_in_every_form_of_state(method, model):
    state, rng = _state(method, model), np.random.default_rng(0)
    vector, slack = _entries(state), 1e-11 + 10 * state.error * (method in ("dmrg", "monte_carlo"))
    for where in ([2], [4, 0], [1, 4, 2]):
        matrix = rng.normal(size=(3 ** len(where),) * 2)
        assert state.expectation(matrix, where) == pytest.approx(
            _applied(model, matrix, where, vector).sum(), abs=slack
        )
    assert state.expectation(np.diag([0, 0, 1]), 3) == pytest.approx(
        state.density()[1, 3], abs=1e-13 + state.error * (method == "dmrg")
    )
    mpo = qtn.MPO_rand(model.n_sites, 3, 3, dtype=complex, seed=0)
    assert state.expectation(mpo) == pytest.approx(np.sum(mpo.to_dense() @ vector), abs=slack)
    short = qtn.MPO_rand(2, 3, 3, seed=0)
    expected = _applied(model, np.array(short.to_dense()), [1, 4], vector).sum()
    assert state.expectation(short, [1, 4]) == pytest.approx(expected, abs=slack)


@pytest.mark.parametrize(("method", "model"), [("exact", RING), ("dmrg", RING), ("dmrg", CHAIN)], ids=repr)
def test_expectations_in_a_level(method, model):
    level, matrix = tnasep.gap(model, method=method, tol=1e-11), np.random.default_rng(0).normal(size=(27, 27))
    left, right = _entries(level.left_vector), _entries(level.right_vector)
    assert level.expectation(matrix, (4, 0, 2)) == pytest.approx(left @ _applied(model, matrix, [4, 0, 2], right))
    assert level.expectation(np.eye(3), 1) == pytest.approx(1)
    assert level.expectation(tnasep.generator(model, projected=False)) == pytest.approx(level.value, rel=1e-6)
    assert repr(level.right_vector).startswith("Eigenvector(")


def test_bad_operators_are_refused():
    state = _state("exact", RING)
    calls = {
        "needs where": (np.eye(3),),
        "shape": (np.eye(3), [0, 1]),
        "different sites": (np.eye(9), [1, 1]),
        r"within 0\.\.6": (np.eye(3), 7),
        "6 sites": (qtn.MPO_identity(6, phys_dim=3),),
        "2 states": (qtn.MPO_identity(7),),
    }
    for cause, arguments in calls.items():
        with pytest.raises(ValueError, match=cause):
            state.expectation(*arguments)
    with pytest.raises(ValueError, match="no eigenvectors"):
        tnasep.gap(RING, method="bethe").expectation(np.eye(3), 0)


@pytest.mark.parametrize("model", [RING, CHAIN], ids=repr)
def test_the_bond_spectrum(model):
    vector = _spread(model, brute_force.stationary(model))
    for bond in (0, 2, model.n_sites - 2):
        expected = np.linalg.svd(vector.reshape(3 ** (bond + 1), -1), compute_uv=False) / np.linalg.norm(vector)
        found = _state("exact", model).bond_spectrum(bond)
        np.testing.assert_allclose(np.pad(found, (0, 99))[: len(expected)], expected, atol=1e-12)


@pytest.mark.parametrize("model", [RING, CHAIN, cases.UNIFORM_RINGS[2]], ids=repr)
def test_the_profile_seen_from_a_molecule(model):
    weights, profile = brute_force.stationary(model), _state("exact", model).profile_from(2)
    expected = np.zeros_like(profile)
    for weight, molecules in zip(weights, brute_force.configurations(model), strict=True):
        for (x, a), (y, b) in itertools.permutations(molecules, 2):
            expected[b - 1, y - x] += weight * (a == 2)
    np.testing.assert_allclose(profile, expected / brute_force.density(model, weights)[1].sum(), atol=1e-12)


def test_what_would_not_fit_is_refused():
    with pytest.raises(ValueError, match="GB of memory"):
        _state("exact", RING).sample(10**12)
    long = OpenChain(10**6, (1,))
    with pytest.raises(ValueError, match="GB of memory"):
        tnasep.uniform(long, [[(0, 1)]]).correlation(1, 1)
    with pytest.raises(ValueError, match="GB of memory"):
        tnasep.generator(Ring(10**9, (1,), (1,)))
