"""The cache of machine code, on a toy package that is edited, moved and run side by side."""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from tnasep._runtime import kernel_cache

HEADER = "from typing import NamedTuple\nfrom tnasep._runtime.compilation import kernel\n"
FILES = {
    "__init__.py": "",
    "constants.py": "FACTOR = 2\nUNUSED = 7\n",
    "records.py": HEADER + "class Pair(NamedTuple):\n    first: int\n    second: int\n",
    "inner.py": HEADER + "from . import constants\n@kernel\ndef scale(x):\n    return constants.FACTOR * x\n",
    "outer.py": HEADER + "from .inner import scale\n@kernel\ndef total(pair):\n    return scale(pair.first) + 1\n",
}


class Toy:
    def __init__(self, root: Path, monkeypatch):
        self.root, self.monkeypatch = root, monkeypatch
        (root / "toy").mkdir()
        for name, text in FILES.items():
            (root / "toy" / name).write_text(text)

    def edit(self, name, old, new):
        path = self.root / "toy" / name
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def run(self):
        """The answer of a fresh import, and whether it had to compile."""
        self.monkeypatch.syspath_prepend(self.root)
        try:
            total, pair = importlib.import_module("toy.outer").total, importlib.import_module("toy.records").Pair
            return total(pair(first=10, second=500)), bool(total.stats.cache_misses)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    toy = Toy(tmp_path, monkeypatch)
    assert toy.run() == (21, True)
    yield toy
    monkeypatch.undo()
    numba.core.config.reload_config()


@pytest.mark.parametrize(
    ("name", "old", "new", "answer"),
    [
        ("inner.py", "FACTOR * x", "FACTOR * x * x", 201),
        ("constants.py", "FACTOR = 2", "FACTOR = 3", 31),
        ("records.py", "first: int\n    second", "second: int\n    first", 21),
    ],
)
def test_an_upgrade_of_another_file_recompiles_the_caller(toy, name, old, new, answer):
    toy.edit(name, old, new)
    assert toy.run() == (answer, True)
    toy.edit(name, new, old)
    assert toy.run() == (21, False)


def test_entries_outlive_a_move_and_edits_out_of_reach(toy, tmp_path):
    toy.edit("constants.py", "UNUSED = 7", "UNUSED = 8")
    toy.edit("inner.py", "@kernel", "def helper():\n    pass\n# a remark\n@kernel")
    toy.root = tmp_path / "elsewhere"
    shutil.move(tmp_path / "toy", toy.root / "toy")
    assert toy.run() == (21, False)


def test_a_warm_process_runs_kernels_that_allocate_hash_draw_and_raise(toy, tmp_path):
    (tmp_path / "toy" / "varied.py").write_text(
        HEADER
        + "import numpy as np\n@kernel\ndef varied(word, rng):\n    if not word:\n        raise ValueError('empty')\n"
        "    return np.ones(2) @ np.ones(2), hash(word), int(rng.random())\n"
    )
    script = """
import numpy as np
from toy.varied import varied
print(varied("word", np.random.default_rng(0)) == (2, hash("word"), 0), len(varied.stats.cache_hits))
varied("", np.random.default_rng(0))
"""
    runs = [subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True) for _ in "12"]
    assert [run.stdout.split() for run in runs] == [["True", "0"], ["True", "1"]]
    assert runs[1].stderr.endswith("ValueError: empty\n") and "compiling" not in runs[1].stderr


def test_a_damaged_entry_is_replaced(toy, tmp_path):
    for entry in (tmp_path / "cache").rglob("*.kernel"):
        entry.write_bytes(entry.read_bytes()[:-100])
    assert [toy.run(), toy.run()] == [(21, True), (21, False)]


def test_folders_that_take_no_entry_are_passed_over(toy, tmp_path, monkeypatch):
    blocked = tmp_path / "toy" / "inner.py" / "cache"  # not even the superuser can write below a file
    monkeypatch.setattr(kernel_cache, "folders", lambda: [blocked])
    assert [toy.run(), toy.run()] == [(21, True), (21, True)]
    monkeypatch.setattr(kernel_cache, "folders", lambda: [blocked, tmp_path / "home"])
    assert [toy.run(), toy.run()] == [(21, True), (21, False)]


def test_cold_processes_that_save_at_the_same_moment_keep_their_types_apart(toy, tmp_path):
    script = """
import os, sys
from toy.inner import scale
replace = os.replace
def in_step(*paths):
    print(flush=True)
    input()
    replace(*paths)
os.replace = in_step
scale(eval(sys.argv[1]))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": tmp_path}
    children = [subprocess.Popen([sys.executable, "-B", "-c", script, x], **pipes) for x in ("0.25", "1j")]
    assert [child.stdout.readline().strip() for child in children] == [b"", b""]
    for child in children:
        child.communicate(b"\n")
        assert child.returncode == 0
    check = "from toy.inner import scale; print(scale(0.25), scale(1j), scale(3), len(scale.stats.cache_hits))"
    later = subprocess.run([sys.executable, "-B", "-c", check], cwd=tmp_path, capture_output=True, text=True)
    assert later.stdout.split() == ["0.5", "2j", "6", "3"]
