"""DMRG and TEBD go on from their checkpoints."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import tnasep
from tnasep import OpenChain, Ring
from tnasep._methods.dmrg.levels.block import Block
from tnasep._methods.dmrg.levels.problems import Problem
from tnasep._storage import checkpoint
from tnasep._storage.checkpoint import FileCheckpoint

RING = Ring(15, (2, 3), (3, 2), 0.9, 0.2)
CALLS = {
    "gap": lambda **more: tnasep.gap(RING, method="dmrg", tol=1e-9, **more),
    "open gap": lambda **more: tnasep.gap(OpenChain(24, (2,), 1.0, 0.1, 0.3, 0.25), method="dmrg", **more),
    "scgf": lambda **more: tnasep.scgf(RING, (0.2, -0.1), method="dmrg", tol=1e-9, **more),
    "stationary": lambda **more: tnasep.stationary_state(OpenChain(14, (2,), entry=0.4), method="dmrg", **more),
    "evolve": lambda **more: tnasep.evolve(RING, tnasep.block(RING), [0.5, 3], method="tebd", **more),
    "relax": lambda **more: tnasep.stationary_state(Ring(8, (1, 1), (2, 3)), method="tebd", **more),
}


def _numbers(result):
    return result.value if isinstance(result, tnasep.Level) else result.density()


@pytest.mark.parametrize("name", CALLS)
def test_an_interrupted_run_goes_on(name, tmp_path, monkeypatch):
    write, writes, stop = FileCheckpoint.write, [], [None]

    def counted(self, progress):
        write(self, progress)
        writes.append(1)
        if len(writes) == stop[0]:
            raise KeyboardInterrupt

    monkeypatch.setattr(FileCheckpoint, "due", lambda self: True)
    monkeypatch.setattr(FileCheckpoint, "write", counted)
    whole, total = CALLS[name](checkpoint=tmp_path / "whole.h5"), len(writes)
    for stop[0] in sorted({1, total // 2 + 1, total}):
        writes.clear()
        path, at = tmp_path / f"{stop[0]}.h5", stop[0]
        with pytest.raises(KeyboardInterrupt):
            CALLS[name](checkpoint=path)
        resumed = CALLS[name](checkpoint=path)
        assert np.abs(_numbers(resumed) - _numbers(whole)).max() <= np.max(whole.error + resumed.error)
        assert at == 1 or len(writes) - at < total  # less work than from the start


def test_a_checkpoint_with_gauged_states_goes_on(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / "checkpoint_v1_open_chain.h5", tmp_path)
    state = CALLS["stationary"](checkpoint=path)
    assert np.abs(state.density() - tnasep.stationary_state(state.model, method="exact").density()).max() <= state.error
    assert state.history[0]["cutoff"] < 1e-7


def test_a_killed_run_goes_on(tmp_path):
    path, ring = tmp_path / "gap.h5", Ring(64, (32,), (1,))
    script = f"""
import itertools, tnasep
from tnasep._storage.checkpoint import FileCheckpoint
sweeps = itertools.count()
FileCheckpoint.due = lambda self: next(sweeps) != 6 or print("midway", flush=True)
tnasep.gap(tnasep.{ring!r}, method="dmrg", tol=1e-11, checkpoint={str(path)!r})
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        process.kill()
    assert process.returncode == -signal.SIGKILL and path.exists()
    level, fresh = tnasep.gap(ring, method="dmrg", checkpoint=path), tnasep.gap(ring, method="dmrg")
    assert abs(level.value - 0.013039463709174) <= level.error
    assert level.history[0]["cutoff"] < fresh.history[0]["cutoff"]


def test_a_checkpoint_of_another_model_is_left_alone(tmp_path):
    path = tmp_path / "gap.h5"
    tnasep.gap(RING, 1, method="dmrg", checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="left as it is"):
        tnasep.gap(Ring(15, (2, 3), (3, 2)), 1, method="dmrg", checkpoint=path)
    assert path.read_bytes() == before


def test_ctrl_c_at_any_moment_is_a_keyboard_interrupt():
    script = """
import _thread, random, signal, threading, tnasep
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
random.seed(0)
ring = tnasep.Ring(64, (32,), (1,))
calls = [lambda: tnasep.gap(ring, method="dmrg"), lambda: tnasep.evolve(ring, tnasep.block(ring), 9, method="tebd")]
for call in calls:
    call()
for call in 15 * calls:
    threading.Timer(random.uniform(0.01, 0.06), _thread.interrupt_main).start()
    try:
        for _ in range(3):
            call()
    except KeyboardInterrupt:
        print("stopped")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("stopped") >= 28  # Python drops an interrupt that lands in a finaliser


@pytest.mark.parametrize(("call", "argument"), [(tnasep.gap, 1), (tnasep.scgf, (0.2, -0.1))], ids=["gap", "scgf"])
def test_a_level_s_checkpoint_of_the_first_release_saves_sweeps(call, argument, tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / f"checkpoint_v1_{call.__name__}.h5", tmp_path)
    ring = Ring(10, (2, 1), (2, 3), 0.75, 0.25)
    with mock.patch.object(Problem, "trials", side_effect=AssertionError("the stored vectors were not used")):
        level, resumed = _with_sweeps(lambda: call(ring, argument, method="dmrg", tol=1e-9, checkpoint=path))
    exact = call(ring, argument, method="exact")
    assert abs(level.value - exact.value) <= level.error + exact.error
    assert resumed < _with_sweeps(lambda: call(ring, argument, method="dmrg", tol=1e-9))[1]


def _with_sweeps(call):
    with mock.patch.object(Block, "advance", autospec=True, side_effect=Block.advance) as advance:
        return call(), advance.call_count


def test_a_checkpoint_of_a_later_layout_is_left_alone(tmp_path):
    path = tmp_path / "gap.h5"
    with mock.patch.object(checkpoint, "LAYOUT", checkpoint.LAYOUT + 1):
        tnasep.gap(RING, 1, method="dmrg", checkpoint=path)
    with pytest.raises(ValueError, match="later release"):
        tnasep.gap(RING, 1, method="dmrg", checkpoint=path)
