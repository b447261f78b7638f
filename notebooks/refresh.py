"""Run notebooks and store them with fresh outputs: python notebooks/refresh.py [NOTEBOOK ...]."""

import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

# Small figures keep the stored notebooks small.
_SETUP = "%matplotlib inline\nimport matplotlib\nmatplotlib.rcParams['figure.dpi'] = 80"


def executed(path, folder):
    """The notebook with its outputs. Files that it writes go to `folder`, and stderr, with its bars, is dropped."""
    notebook = nbformat.read(path, as_version=4)
    kept = dict(notebook.metadata)
    with tempfile.TemporaryDirectory() as sockets:
        # Where there are socket files, the kernel need open no port.
        local = {"transport": "ipc", "ip": os.path.join(sockets, "kernel")} if os.name == "posix" else {}
        NotebookClient(
            notebook,
            config=Config(KernelManager=local),
            timeout=600,
            record_timing=False,
            extra_arguments=[f"--IPKernelApp.exec_lines={line}" for line in _SETUP.splitlines()],
            resources={"metadata": {"path": os.fspath(folder)}},
        ).execute()
    notebook.metadata = nbformat.from_dict(kept)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            warned = [out.text for out in cell.outputs if out.get("name") == "stderr" and "Warning" in out.text]
            if warned:
                raise RuntimeError(f"{path.name} warns: {warned[0]}")
            cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
    return notebook


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(Path(__file__).parent.glob("*.ipynb")):
        began = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(executed(path, folder), path)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
