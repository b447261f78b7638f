"""`gap_scaling` on gaps that stay open, and on rings that conserve no density."""

from pathlib import Path

import numpy as np
import pytest

import tnasep
from tnasep import Move, OpenChain, Ring, Segment, gap_scaling
from tnasep._analysis import family

pytestmark = pytest.mark.filterwarnings("ignore:the sizes are too small or too few to tell z")

LENGTHS = (16, 20, 24, 32, 40, 48, 64)


def contact(rate):
    return [Move((1,), (0,), 1), Move((1, 0), (1, 1), rate / 2), Move((0, 1), (1, 1), rate / 2)]


@pytest.fixture
def fit_to(monkeypatch):
    """The fit to a family whose gaps are a given function of the length."""

    def fitted(rate_at, lengths=LENGTHS):
        def gap(model, *_, **__):
            return tnasep.Level(rate_at(model.n_sites), None, 1e-7 * rate_at(model.n_sites), "exact", model)

        monkeypatch.setattr(family, "gap", gap)
        return gap_scaling([OpenChain(n, (1,)) for n in lengths], tol=1e-6)

    return fitted


def test_a_limit_too_small_to_see_lies_within_the_bound():
    entry, leave = 0.3, 0.302
    with pytest.warns(UserWarning, match="whether the gap closes"):
        fit = gap_scaling([OpenChain(n, (1,), entry=entry, exit=leave) for n in LENGTHS], tol=1e-5)
    limit = entry + leave - 2 / (1 + np.sqrt((1 / entry - 1) * (1 / leave - 1)))  # de Gier and Essler
    assert 0 < limit <= fit.limit + fit.limit_error < fit.levels[-1].value.real / 4
    assert "if the gap closes" in repr(fit) and "limit: at most" in repr(fit)


def test_a_shock_between_symmetric_ends_gets_no_doubt():
    fit = gap_scaling([OpenChain(n, (1,), entry=0.2, exit=0.2) for n in (8, 10, 12, 16, 20, 24)], tol=1e-7)
    assert abs(fit.z - 2) <= fit.z_error and fit.doubts == ()


@pytest.mark.filterwarnings("ignore:the densities differ")
@pytest.mark.parametrize("left", [0.98, 0.9, 0.5])
def test_a_drift_opens_the_gap_of_a_segment(left):
    with pytest.warns(UserWarning, match="stays open"):
        fit = gap_scaling([Segment(n, (1,), (1,), 1, left) for n in (8, 12, 16, 24, 32, 48)])
    assert abs(fit.limit - (1 - np.sqrt(left)) ** 2) <= fit.limit_error < fit.levels[-1].value.real / 5
    assert (fit.z, fit.amplitude) == (0, fit.limit) and "stays open, limit: 0.0" in repr(fit)


def test_a_gap_that_closes_gets_a_tight_bound_and_no_doubt():
    fit = gap_scaling([Ring(n, (n // 2,), (1,), 1, 1) for n in (8, 12, 16, 24, 32, 48)], method="bethe")
    assert abs(fit.z - 2) <= fit.z_error < 2e-3 and fit.doubts == ()
    assert fit.limit == 0 < fit.limit_error < fit.levels[-1].value.real / 20


@pytest.mark.filterwarnings("ignore:the gap stays open", "ignore:the sizes are too small")
@pytest.mark.parametrize(("z", "share"), [(2.0, 1e-4), (1.5, 3e-3), (1.0, 0.03), (2.0, 0.3), (0.7, 3), (1.5, 1e3)])
def test_a_power_with_a_constant(fit_to, z, share):
    limit = share * 3 * LENGTHS[-1] ** -z
    fit = fit_to(lambda n: limit + 3 * n**-z * (1 + 2 / n - 3 / n**2))
    assert abs(fit.limit - limit) <= fit.limit_error
    assert abs(fit.z - z) <= fit.z_error or fit.doubts
    assert share < 0.1 or fit.limit > fit.limit_error


@pytest.mark.parametrize("rate_at", [lambda n: 0.1 - 0.2 / n, lambda n: 0.1 + np.exp(-n / 8)])
def test_a_limit_may_be_reached_from_below_or_exponentially(fit_to, rate_at):
    with pytest.warns(UserWarning, match="stays open"):
        fit = fit_to(rate_at)
    assert abs(fit.limit - 0.1) <= fit.limit_error < 1e-3


def test_levels_that_fall_exponentially_or_grow_are_given_no_limit(fit_to):
    falling, growing = fit_to(lambda n: np.exp(-n / 8)), fit_to(np.sqrt)
    assert falling.limit == 0 and falling.doubts
    assert abs(growing.z + 0.5) <= growing.z_error and growing.limit_error == np.inf


def test_a_limit_that_is_likely_but_not_certain_is_a_doubt():
    with pytest.warns(UserWarning, match="whether the gap closes"):
        fit = gap_scaling([OpenChain(n, (1,), entry=0.3, exit=0.33) for n in (8, 10, 12, 16, 20, 24)], tol=1e-7)
    assert fit.limit == 0 and fit.limit_error > 3.87e-4  # the limit of de Gier and Essler


def test_attachment_and_detachment_leave_the_sum_of_their_rates(tmp_path):
    flips = [Move((0,), (1,), 0.02), Move((1,), (0,), 0.05)]
    with pytest.warns(UserWarning, match="stays open"):
        fit = gap_scaling([Ring(n, (1,), (1,), moves=flips) for n in range(5, 10)])
    assert abs(fit.limit - 0.07) <= fit.limit_error < 1e-6
    fit.save(tmp_path / "fit.h5")
    assert repr(tnasep.load(tmp_path / "fit.h5")) == repr(fit)


def test_an_old_file_claims_no_bound(tmp_path):
    fit = tnasep.load(Path(__file__).parent / "data" / "v1_scaling.h5")
    fit.save(tmp_path / "fit.h5")
    assert tnasep.load(tmp_path / "fit.h5").limit_error == np.inf and "limit" not in repr(fit)


def test_the_contact_process_is_followed_by_its_gap():
    rings = [Ring(n, (1,), (1,), right=0, moves=contact(3.29785)) for n in range(6, 12)]
    fit = gap_scaling(rings)
    assert fit.levels[-1].value == pytest.approx(tnasep.gap(rings[-1]).value)
    assert abs(fit.z - 1.5807) <= fit.z_error < 0.02 and fit.doubts == ()
    with pytest.warns(UserWarning, match="stays open"):
        fit = gap_scaling([Ring(n, (1,), (1,), right=0, moves=contact(1)) for n in range(6, 12)])
    assert abs(fit.limit - 0.409016) <= fit.limit_error < 1e-3  # the gap of 17 sites, where it has levelled off


def test_a_class_without_molecules_is_no_conserved_density():
    rings = [Ring(n, (1, 0), (1, 1), right=0, moves=contact(3.29785)) for n in (5, 6, 7)]
    assert [level.momentum for level in gap_scaling(rings).levels] == [0, 0, 0]


def test_a_density_wave_beside_extra_moves():
    def rings(rate):
        moves = [Move((1,), (2,), rate), Move((2,), (1,), rate)]
        return [Ring(n, (n // 2, 0), (1, 1), moves=moves) for n in (4, 6, 8)]

    assert [level.momentum for level in gap_scaling(rings(1)).levels] == [1, 1, 1]
    with pytest.warns(UserWarning, match="gap is at momentum 0"):
        gap_scaling(rings(1e-3))
