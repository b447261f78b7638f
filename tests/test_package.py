"""The package as a whole: its import, its manual and its wheel."""

import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import tnasep

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_nothing_internal_is_exported():
    assert {name for name in vars(tnasep) if not name.startswith("_")} == set(tnasep.__all__)


def test_import_is_silent_light_and_changes_nothing():
    script = """
import os, sys, warnings, numpy
state = lambda: (dict(os.environ), list(warnings.filters), numpy.geterr(), numpy.get_printoptions())
before = state()
import tnasep
assert state() == before
assert not {"numba", "quimb", "matplotlib", "xarray", "h5py"} & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / link).exists(), link
    script = tmp_path / "example.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), encoding="utf-8")
    result = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_wheel_holds_every_module_and_works_elsewhere(tmp_path):
    source, unpacked = tmp_path / "source", tmp_path / "unpacked"
    shutil.copytree(ROOT / "tnasep", source / "tnasep", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        modules = {path.relative_to(ROOT).as_posix() for path in (ROOT / "tnasep").rglob("*.py")}
        assert modules | {"tnasep/py.typed"} <= set(wheel.namelist())
        wheel.extractall(unpacked)
    script = "import tnasep; print(tnasep.__file__, tnasep.generator(tnasep.Ring(6, (2,), (2,))).L)"
    result = subprocess.run([sys.executable, "-c", script], cwd=unpacked, capture_output=True, text=True, check=True)
    assert result.stdout.split() == [str(unpacked / "tnasep" / "__init__.py"), "6"]
