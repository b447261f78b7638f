"""Generating functions by DMRG, where the sweeps could settle on the wrong vector."""

import brute_force
import cases
import numpy as np
import pytest

import tnasep
from tnasep import ConvergenceError, OpenChain, Ring
from tnasep._encodings import generators
from tnasep._encodings.words import encoding_for_levels
from tnasep._methods.dmrg.levels.sector_problem import SectorProblem
from tnasep._tensors.extremes import least_diagonal

TWO_TRAPS = [1.21, 1.12, 0.31, 1.38, 0.72, 1.5, 0.88, 0.64, 1.18, 0.88, 1.24, 0.96, 1.27, 0.35, 1.3, 0.49]


def _assert_is_exact(model, tilt):
    level, exact = (tnasep.scgf(model, tilt, method=method) for method in ("dmrg", "exact"))
    assert abs(level.value - exact.value) <= level.error + exact.error


@pytest.mark.parametrize(
    ("ring", "tilt"),
    [
        (Ring(7, (3,), (2,), 0.8, 0.25), 0.04),
        (Ring(2, (1, 2), (1, 0), 0.5, 1.0), (-0.25, -0.95)),
        (Ring(2, (1, 1), (0, 0), 0.55, 1.95), (0.38, 0.14)),
        (Ring(4, (2,), (1,), 0.8, 0.25), 0.3),
        (Ring(6, (1,), (1,), 0.8, 0.25), -0.3),
    ],
    ids=repr,
)
def test_a_ring_so_short_that_a_sine_vanishes_on_it(ring, tilt):
    _assert_is_exact(ring, tilt)


@pytest.mark.parametrize(
    "model",
    [
        Ring(16, (10,), (1,), TWO_TRAPS),
        Ring(16, (4,), (2,), TWO_TRAPS, 0.05),
        Ring(16, (15,), (1,), TWO_TRAPS),
        OpenChain(11, (1,), TWO_TRAPS[:11], entry=0.9, exit=0.8),
    ],
    ids=repr,
)
@pytest.mark.parametrize("tilt", [-1.4, -1.115])
def test_the_deepest_of_several_jams(model, tilt):
    _assert_is_exact(model, tilt)


def test_a_long_jam_stands_behind_the_slowest_site():
    """It takes a lap of the ring to move a molecule for good, so the value is that site's rate of escape."""
    level = tnasep.scgf(Ring(64, (30,), (1,), np.append(TWO_TRAPS, np.full(48, 0.4))), -2, method="dmrg")
    assert abs(level.value + 0.31) <= level.error + 1e-12


def test_a_shallower_phase_is_not_passed_off(monkeypatch):
    """No lowest level lies above the least rate of escape, which is set to 0 here."""
    monkeypatch.setattr(SectorProblem, "stillest", (0.0, None))
    with pytest.raises(ConvergenceError, match="phase") as caught:
        tnasep.scgf(Ring(10, (4,), (1,)), -0.5, method="dmrg")
    assert caught.value.best.error == np.inf


@pytest.mark.parametrize("model", cases.ALL, ids=repr)
def test_the_least_rate_of_escape(model):
    encoding = encoding_for_levels(model, "auto")
    least, _ = least_diagonal(generators.generator(encoding, float), encoding.space)
    assert least == pytest.approx(np.diag(brute_force.generator(model)[0]).min())
