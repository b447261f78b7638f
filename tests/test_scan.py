import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import brute_force
import numpy as np
import pytest
import xarray

import tnasep
from tnasep import Move, Ring, scan
from tnasep._runtime.failures import OutOfMemory
from tnasep._runtime.settings import Settings
from tnasep._scan import measurement, workers

RING = Ring(12, (2, 2), (2, 3), 0.75, 0.25)


def holes(model):
    return model.n_holes


def test_gaps_stand_at_their_coordinates():
    data = scan(RING, sizes=[(2, 3), (3, 1)], left=[0.0, 0.25, 0.9], method="exact", workers=1)
    assert dict(data.gap_real.sizes) == {"sizes": 2, "left": 3} and not data.failed.any()
    point = data.sel(sizes="(2, 3)", left=0.25)
    assert point.gap_real + 1j * point.gap_imag == pytest.approx(0.3153351257 + 0.5173889756j, abs=1e-9)
    assert point.gap_momentum == 4 and point.gap_method == "exact" and point.gap_error < 1e-9
    value, _ = brute_force.spectrum(Ring(12, (2, 2), (3, 1), 0.75, 0.9))[1]
    assert data.gap_real.sel(sizes="(3, 1)", left=0.9) == pytest.approx(value.real)


def test_currents_over_sizes_and_densities():
    data = scan(
        Ring(10, (1,), (3,)), "current", n_sites=[20, 40], density=[0.1, 0.26], method="matrix_product", workers=1
    )
    n = data.model_counts.sel({"class": 1})
    assert n.values.tolist() == [[2, 5], [4, 10]]
    free = data.n_sites - 3 * n
    np.testing.assert_allclose(data.current.sel({"class": 1}), n * free / (n + free - 1) / data.n_sites)
    assert scan(RING, holes, n_sites=[12, 24], workers=1).value.values.tolist() == [2, 4]
    assert scan(RING, holes, density=[(1 / 12, 0.25), 1 / 6], workers=1).value.values.tolist() == [1, 7]


def test_functions_build_and_measure_and_options_can_be_axes():
    def measure(model, momentum):
        return {"mode": tnasep.gap(model, momentum, method="exact"), "ones": np.ones(model.n_sites), "n": 1j}

    data = scan(lambda n, left: Ring(n, (1,), (1,), 1, left), measure, n=[4, 6], left=0.5, momentum=[1, 2], workers=1)
    np.testing.assert_allclose(data.mode_real.T, 1.5 * (1 - np.cos(2 * np.pi * data.momentum / data.n)))
    assert data.ones.sum("ones_0").values.tolist() == [[4, 4], [6, 6]]
    assert (data.measured_n == 1j).all()


def test_a_failing_point_is_recorded_and_the_others_are_kept():
    with pytest.warns(UserWarning, match="2 of 3 points failed"), ThreadPoolExecutor(2) as pool:
        data = scan(RING, counts=[(9, 9), (2, 2), (0, 0)], method="exact", executor=pool)
    assert data.failed.values.tolist() == [True, False, True]
    assert "do not fit" in data.failure.values[0] and "no gap" in data.failure.values[2]
    np.testing.assert_allclose(data.gap_real, [np.nan, 0.3153351257, np.nan])


def test_local_processes_need_no_guard_and_survive_a_crash(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, tnasep\n"
        "print('start', flush=True)\n"
        "me = os.getpid()\n"
        "def measure(ring):\n"
        "    assert os.getpid() != me\n"
        "    return os._exit(1) if ring.n_sites == 5 else ring.n_holes\n"
        "data = tnasep.scan(tnasep.Ring(4, (0,), (1,)), measure, n_sites=range(4, 9), workers=2)\n"
        "print(data.value.values.tolist(), int(data.failed.sum()))\n"
    )
    result = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert result.stdout == "start\n[4.0, nan, 6.0, 7.0, 8.0] 1\n", result.stderr


def test_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        with pytest.warns(UserWarning, match="1 of 2"):
            data = scan(RING, counts=[(2, 2), (0, 0)], method="exact", executor=client)
        where = scan(RING, lambda _: os.getpid(), left=[0, 1], executor=client.get_executor())
    np.testing.assert_allclose(data.gap_real, [0.3153351257, np.nan])
    assert (where.value != os.getpid()).all() and not where.failed.any()


def test_an_interrupted_scan_goes_on_from_its_checkpoint(tmp_path):
    path, seen, stop_at = tmp_path / "scan.h5", [], [24]

    def measure(ring):
        if ring.n_sites in stop_at:
            raise KeyboardInterrupt
        seen.append(ring.n_sites)
        return ring.n_holes

    options = {"n_sites": [12, 18, 24, 30], "workers": 1, "checkpoint": path}
    with pytest.raises(KeyboardInterrupt):
        scan(RING, measure, **options)
    stop_at.clear()
    assert scan(RING, measure, **options).value.values.tolist() == [2, 3, 4, 5]
    assert seen == [12, 18, 24, 30]

    before = path.read_bytes()
    for model, function in ((Ring(12, (2, 2), (2, 3)), measure), (RING, holes), (RING, "gap")):
        with pytest.raises(ValueError, match="another computation"):
            scan(model, function, **options)
    assert path.read_bytes() == before


def test_a_checkpoint_tells_two_lambdas_apart(tmp_path):
    options = {"left": [0.0], "workers": 1, "checkpoint": tmp_path / "scan.h5"}
    scan(RING, lambda ring: ring.n_holes + 1, **options)
    assert scan(RING, lambda ring: ring.n_holes + 1, **options).value == 3
    with pytest.raises(ValueError, match="measure"):
        scan(RING, lambda ring: ring.n_holes + 2, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, ValueError, "at least one axis"),
        ({"left": []}, ValueError, "left is empty"),
        ({"rigth": [1, 2]}, TypeError, "rigth"),
        ({"left": [0], "method": "dmgr"}, ValueError, "unknown method"),
        ({"left": [0], "tol": -1}, ValueError, "tol"),
        ({"left": [0], "measure": "gaps"}, ValueError, "unknown measure"),
        ({"left": [0], "workers": 0}, ValueError, "workers"),
        ({"left": [0], "executor": 4}, TypeError, "executor"),
        ({"left": [-1, -2]}, ValueError, "negative"),
        ({"density": [0.1], "counts": [(1, 1)]}, ValueError, "not both"),
    ],
)
def test_bad_input_fails_at_once(options, error, message):
    with pytest.raises(error, match=message):
        scan(RING, **options)


def test_a_grid_past_the_limit_is_refused_before_it_is_built():
    for axes in ({"left": range(10**12)}, {"left": range(2000), "right": range(2000)}):
        with pytest.raises(ValueError, match="at most 1,000,000 points"):
            scan(RING, **axes)


def test_complex_values_go_through_netcdf(tmp_path):
    data = scan(RING, lambda ring: {"z": 1j * ring.n_holes, "name": "a"}, sizes=[(2, 3), (1, 1)], workers=1)
    data.to_netcdf(tmp_path / "scan.nc")
    assert xarray.load_dataset(tmp_path / "scan.nc").identical(data)
    assert data.z.values.tolist() == [2j, 8j]


def test_moves_are_kept_replaced_and_scanned():
    def langmuir(rate):
        return [Move((0,), (1,), rate), Move((1,), (0,), 2 * rate)]

    plain, options = Ring(5, (2,), (1,)), {"momentum": 0, "method": "exact", "workers": 1}
    along = scan(plain, moves=[langmuir(0.01), langmuir(0.02)], **options)
    np.testing.assert_allclose(along.gap_real, [0.03, 0.06])
    for data in (
        scan(plain, moves=langmuir(0.01), n_sites=[4, 6], **options),
        scan(Ring(5, (2,), (1,), moves=langmuir(0.01)), n_sites=[4, 6], **options),
    ):
        np.testing.assert_allclose(data.gap_real, [0.03, 0.03])


def test_the_error_of_a_current_is_in_its_own_unit():
    data = scan(Ring(30, (4, 3), (2, 3)), "current", right=[1e-8, 1.0], method="matrix_product", workers=1)
    assert data.current_error[0] / data.current_error[1] == pytest.approx(1e-8)


@pytest.mark.parametrize("where", ["here", "threads", "processes"])
def test_a_warning_of_every_point_comes_once(where, tmp_path):
    with pytest.warns(UserWarning) as warned, ThreadPoolExecutor(2) as pool:
        options = {"here": {"workers": 1}, "threads": {"executor": pool}, "processes": {"workers": 2}}[where]
        scan(RING, left=[0, 0.1, 0.2, 0.3], method="exact", max_bond=8, checkpoint=tmp_path / "scan.h5", **options)
    assert [(str(each.message), each.filename) for each in warned] == [
        ("method='exact' ignores max_bond in gap", __file__)
    ]


def test_a_point_that_misses_keeps_its_best_result():
    with pytest.warns(UserWarning, match="1 of 2"):
        data = scan(RING, momentum=4, method="exact", atol=0, tol=[1e-6, 1e-16], workers=1)
    np.testing.assert_allclose(data.gap_real, [0.3153351257, np.nan])
    np.testing.assert_allclose(data.best_gap_real, [np.nan, 0.3153351257])


@pytest.mark.parametrize(
    ("budget", "needed", "granted", "processes"),
    [(4e9, 0, 0.75e9, [4]), (1.2e9, 0, 0.35e9, [2]), (3e8, 0, 3e8, []), (4e9, 2e9, 3.75e9, [4, 1])],
)
def test_processes_share_the_memory_and_a_point_that_needs_more_runs_alone(
    budget, needed, granted, processes, monkeypatch
):
    def measure(_, max_memory):
        if max_memory < needed:
            raise OutOfMemory("too little")
        return max_memory

    started = []
    monkeypatch.setattr(Settings, "workers", 4)
    monkeypatch.setattr(
        workers, "on_local_processes", lambda calls, n, _: started.append(n) or workers.in_this_process(calls)
    )
    data = scan(RING, measure, left=np.linspace(0, 1, 8), max_memory=budget)
    assert (data.value == granted).all() and not data.failed.any() and started == processes


def test_a_signal_ends_the_scan_and_is_no_failure_of_a_point(monkeypatch):
    def stop(*_):
        raise TimeoutError

    monkeypatch.setattr(measurement, "gap", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    usual = signal.signal(signal.SIGTERM, stop)
    try:
        with pytest.raises(TimeoutError):
            scan(RING, left=[0, 1], workers=1)
    finally:
        signal.signal(signal.SIGTERM, usual)
