"""The code in the README, the manual and the notebooks runs."""

import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

from tests.catalogue import slow_among

ROOT = Path(__file__).parents[2]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text()]


@pytest.mark.x32
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    blocks, names = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL), {"__name__": __name__}
    assert blocks and max(block.count("\n") for block in blocks) < 30
    for block in blocks:
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", slow_among(NOTEBOOKS, *NOTEBOOKS[1:]), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path):
    notebook = nbformat.read(path, 4)
    env = {name: value for name, value in os.environ.items() if name not in ("MPLBACKEND", "XLA_FLAGS")}
    nbclient.NotebookClient(notebook, timeout=300).execute(env={**env, "PYTHONPATH": str(ROOT)})
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
