"""The Markov norm of right vectors and the two-sided variance, on rings that brute force can check."""

import math

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import Ring
from tnasep._methods.dmrg import tuning
from tnasep._methods.dmrg.levels.markov_norm import MarkovNorm
from tnasep._methods.dmrg.levels.pencil import Pencil
from tnasep._storage.checkpoint import FileCheckpoint

LOPSIDED = Ring(13, (2, 2), (3, 2), 0.9, 0.2)


@pytest.fixture
def in_norm(monkeypatch):
    """Small rings take the norm too."""
    similar, used = MarkovNorm.similar, []
    monkeypatch.setattr(tuning, "MARKOV_FROM_TOKENS", 4)
    monkeypatch.setattr(tuning, "MARKOV_FROM_DIVERGENCE", 0.0)
    monkeypatch.setattr(MarkovNorm, "similar", lambda norm, terms: used.append(norm) or similar(norm, terms))
    yield
    assert used and not np.allclose(used[0].weights, 1)


def _dense(state, basis):
    return np.array([state.probability(configuration) for configuration in basis])


def _assert_is_the_level(level, ring):
    exact = tnasep.gap(ring, 1, method="exact")
    assert abs(level.value - exact.value) <= level.error + exact.error


@pytest.mark.parametrize(
    "ring",
    [LOPSIDED, Ring(12, (3, 2), (1, 2), [[1.0], [0.6]], 0.1), Ring(11, (2, 1, 2), (1, 3, 2)), Ring(9, (2, 3), (2, 0))],
    ids=repr,
)
def test_the_level_and_its_vectors_leave_the_norm(ring, in_norm):
    level = tnasep.gap(ring, 1, method="dmrg", tol=1e-9)
    _assert_is_the_level(level, ring)
    matrix, basis = brute_force.generator(ring)
    right, left = _dense(level.right_vector, basis), _dense(level.left_vector, basis)
    assert np.linalg.norm(matrix @ right - level.value * right) < 1e-4
    assert np.linalg.norm(left @ matrix - level.value * left) < 1e-4 * np.linalg.norm(left)
    assert (np.linalg.norm(right), left @ right) == pytest.approx((1, 1), abs=1e-4)


@pytest.mark.parametrize("earlier_from", [4, math.inf], ids=["in the norm", "in the plain norm"])
def test_a_checkpoint_goes_on(earlier_from, in_norm, tmp_path, monkeypatch):
    write, writes, path = FileCheckpoint.write, [], tmp_path / "gap.h5"

    def stopping(self, progress):
        write(self, progress)
        writes.append(progress)
        if len(writes) == 7:
            raise KeyboardInterrupt

    monkeypatch.setattr(FileCheckpoint, "due", lambda self: True)
    monkeypatch.setattr(FileCheckpoint, "write", stopping)
    with monkeypatch.context() as earlier, pytest.raises(KeyboardInterrupt):
        earlier.setattr(tuning, "MARKOV_FROM_TOKENS", earlier_from)
        tnasep.gap(LOPSIDED, 1, method="dmrg", tol=1e-11, checkpoint=path)
    level = tnasep.gap(LOPSIDED, 1, method="dmrg", tol=1e-11, checkpoint=path)
    _assert_is_the_level(level, LOPSIDED)
    assert level.history[2]["error"] < 1e-3  # the stored vectors still give the stored value


def test_a_warm_start_enters_the_norm(in_norm):
    nearby = Ring(13, (2, 2), (3, 2), 0.9, 0.21)
    level = tnasep.gap(nearby, 1, method="dmrg", initial=tnasep.gap(LOPSIDED, 1, method="dmrg"))
    _assert_is_the_level(level, nearby)


def test_the_variance_is_that_of_the_vectors(monkeypatch):
    ring = Ring(11, (4,), (1,), np.linspace(0.4, 1, 11))
    variances, measured = Pencil.variances, []
    monkeypatch.setattr(Pencil, "variances", lambda pencil: measured.append(variances(pencil)) or measured[-1])
    with pytest.raises(tnasep.ConvergenceError) as caught:
        tnasep.gap(ring, method="dmrg", max_bond=16, tol=1e-9)
    level, (matrix, basis) = caught.value.best, brute_force.generator(ring)
    right, left = _dense(level.right_vector, basis), _dense(level.left_vector, basis)
    variance = left @ matrix @ (matrix @ right) - level.value**2
    assert np.abs(np.abs(np.concatenate(measured) / variance) - 1).min() < 1e-5


def test_nearly_flat_weights_keep_the_digits_of_the_products(in_norm):
    """The channels of H times G are then nearly dependent."""
    ring = Ring(14, (3, 2), (1, 2), 1.0, 0.9)
    _assert_is_the_level(tnasep.gap(ring, 1, method="dmrg", tol=1e-10), ring)
