import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import brute_force
import numpy as np
import pytest

import tnasep
from tnasep import Ring, scan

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
