"""Every notebook runs, and is stored with clean outputs."""

import re
import runpy
from pathlib import Path

import nbformat
import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.parametrize(
    "path",
    [*NOTEBOOKS[:4], *(pytest.param(path, marks=pytest.mark.slow) for path in NOTEBOOKS[4:])],
    ids=lambda p: p.stem,
)
def test_notebook_runs_and_draws_its_stored_figures(path, tmp_path):
    fresh = runpy.run_path(FOLDER / "refresh.py")["executed"](path, tmp_path)
    assert figures(fresh) == figures(nbformat.read(path, as_version=4)) > 0


def test_stored_outputs_are_clean():
    assert NOTEBOOKS
    for path in NOTEBOOKS:
        assert path.stat().st_size < 400_000
        for output in outputs(nbformat.read(path, as_version=4)):
            assert output.output_type != "error"
            assert output.get("name") != "stderr"
            text = output.get("text") or output.data.get("text/plain", "")
            assert not re.search(r"(?<![\w)])/\w+/|\r| at 0x", text), f"{path.name} shows a path, a bar or an address"
