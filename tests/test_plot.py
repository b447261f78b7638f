"""The plots draw the numbers of their results, on labelled axes."""

import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tnasep
from tnasep import plot

RING = tnasep.Ring(10, (2, 1), (2, 3), 0.75, 0.25)


@pytest.fixture(autouse=True)
def rendered():
    """Every figure must render and name its axes, and no plot may change matplotlib's settings."""
    plt.close(plt.figure())
    before = dict(matplotlib.rcParams)
    yield
    for number in plt.get_fignums():
        figure = plt.figure(number)
        figure.canvas.draw()
        assert figure.axes[0].get_xlabel()
        assert figure.axes[0].get_ylabel() or not len(figure.axes[0].get_yticks())
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


def test_matplotlib_is_not_imported_with_the_package():
    code = "import sys, tnasep; tnasep.plot.spectrum; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_rod_across_the_seam_shows_at_both_ends():
    rods = plot.configuration(RING, [(2, 1), (5, 1), (9, 2)]).patches
    covered = [x for x in range(10) for rod in rods if rod.get_x() < x < rod.get_x() + rod.get_width()]
    assert covered == [0, 1, 2, 3, 5, 6, 9]


def test_molecules_of_size_zero_are_stacked():
    ax = plot.configuration(tnasep.Segment(5, (1, 2), (2, 0)), [(0, 1), (5, 2), (5, 2)])
    places = {tuple(line.get_xydata()[0]) for line in ax.lines if line.get_marker() == "v"}
    assert [x for x, _ in places] == [4.5, 4.5]


def test_spectrum_is_coloured_by_signed_momentum():
    levels = tnasep.spectrum(RING, 9)
    (points,) = plot.spectrum(levels).collections
    assert points.get_offsets().tolist() == [[level.value.real, level.value.imag] for level in levels]
    assert (points.get_array() % 10).tolist() == [level.momentum for level in levels]
    assert -5 < points.get_array().min() < 0


def test_spectrum_without_momenta_has_no_colour_bar():
    _, ax = plt.subplots()
    assert plot.spectrum(tnasep.gap(tnasep.Segment(6, (2,), (2,), 0.8, 0.3)), ax=ax, label="gap") is ax
    assert ax.figure.axes == [ax]


def test_profiles_and_maps():
    run = tnasep.evolve(RING, tnasep.block(RING), [0.0, 0.5, 2.0])
    lines = plot.profile(run.final, "coverage", ls=":").lines
    assert np.array([line.get_ydata() for line in lines]) == pytest.approx(run.final.coverage())
    assert lines[0].get_color() != lines[1].get_color()
    lines = plot.profile(run, "bond_currents", of_class=2).lines
    assert np.array([line.get_ydata() for line in lines]) == pytest.approx(run.bond_currents()[:, 1])
    assert plot.space_time(run).collections[0].get_array().data == pytest.approx(run.density().sum(axis=1))
    low, high = plot.space_time(run, "bond_currents", 2).collections[0].get_clim()
    assert low == -high < 0
    correlation = tnasep.two_time_correlation(RING, run.times)
    assert plot.space_time(correlation).collections[0].get_array().data == pytest.approx(correlation.values)


def test_convergence():
    level, known = (tnasep.gap(RING, 1, method=method) for method in ("dmrg", "exact"))
    estimated, true = plot.convergence(level, known.value).lines
    assert estimated.get_ydata()[-1] == level.error
    assert true.get_ydata()[0] == abs(level.history[0]["value"] - known.value)
    state = tnasep.stationary_state(RING, method="dmrg")
    assert plot.convergence(state).lines[0].get_ydata()[-1] == state.error


def test_scaling_and_roots():
    rings = [tnasep.Ring(3 * n, (n,), (2,)) for n in (8, 12, 16, 24, 32)]
    fit = tnasep.gap_scaling(rings, momentum=1, method="bethe")
    ax = plot.scaling(fit)
    assert ax.lines[0].get_ydata().tolist() == [level.value.real for level in fit.levels]
    assert np.polyfit(*np.log(ax.lines[-1].get_xydata().T), 1) == pytest.approx([-fit.z, np.log(fit.amplitude)])
    level = tnasep.gap(rings[0], 1, method="bethe")
    assert plot.roots(level).lines[-1].get_xydata() @ [1, 1j] == pytest.approx(level.roots[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.configuration(RING, [(0, 1), (1, 1), (5, 2)]), "overlap"),
        (lambda: plot.spectrum([]), "empty"),
        (lambda: plot.spectrum([1 + 2j]), "must be a Level"),
        (lambda: plot.profile(RING), "must be a State"),
        (lambda: plot.profile(tnasep.stationary_state(RING), "speed"), "unknown quantity"),
        (lambda: plot.profile(tnasep.stationary_state(RING), of_class=0), "classes are 1..2"),
        (lambda: plot.profile(tnasep.gap(RING).right_vector), "eigenvector"),
        (lambda: plot.space_time(tnasep.evolve(RING, tnasep.block(RING), 1.0)), "two times"),
        (lambda: plot.convergence(tnasep.gap(RING, method="exact")), "no history"),
        (lambda: plot.roots(tnasep.gap(RING, method="exact")), "no Bethe roots"),
        (lambda: plot.spectrum(tnasep.gap(RING), ax=[1, 2]), "one matplotlib Axes"),
    ],
)
def test_bad_input_draws_nothing(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert not plt.get_fignums()
