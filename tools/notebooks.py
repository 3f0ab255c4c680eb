"""Running a notebook, and storing it with its outputs."""

import base64
import os
from pathlib import Path

import nbclient
import nbformat

from . import ROOT, small_png

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
INSTALL = (ROOT / "notebooks" / "install.py").read_text().rstrip()  # the first code cell of each
FOLDED = {"cellView": "form", "jupyter": {"source_hidden": True}}  # for Colab, and for Jupyter


def code_cells(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def pictures(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [out.data for cell in code_cells(notebook) for out in cell.outputs if "image/png" in out.get("data", {})]


def run(path: Path) -> nbformat.NotebookNode:
    """With new outputs, but for progress bars. A warning is an error."""
    notebook = nbformat.read(path, 4)
    code_cells(notebook)[0].source = INSTALL
    code_cells(notebook)[0].metadata = FOLDED
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    client = nbclient.NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    client.execute(env={**env, "PYTHONPATH": str(ROOT)})
    for cell in code_cells(notebook):
        if warnings := [out.text for out in cell.outputs if out.get("name") == "stderr" and "Warning" in out.text]:
            raise RuntimeError(f"{path.name} warns: {warnings[0]}")
        cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
    return notebook


def refresh(path: Path) -> None:
    notebook = run(path)
    notebook.metadata.language_info = {"name": "python"}
    for data in pictures(notebook):
        data["image/png"] = base64.b64encode(small_png(base64.b64decode(data["image/png"]))).decode()
    nbformat.write(notebook, path)
