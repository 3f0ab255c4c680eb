"""The README, the manual and the notebooks show what their code gives."""

import re

import nbformat
import pytest

from tools import ROOT, notebooks, pages


@pytest.mark.first_is_quick
@pytest.mark.x32
@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints_and_draws(page):
    text, pictures = pages.run(page)
    assert pages.differences(page.read_text(), text) == [], "python -m tools.refresh rewrites the outputs"
    assert all(file.exists() for file in pictures)


@pytest.mark.parametrize(
    ("shown", "noticed"),
    [("3 at 0.24", False), ("3  at  0.26", False), ("4 at 0.25", True), ("3 at 0.27", True), ("3 of 0.25", True)]
    + [("3 at -0.25", True), ("3 at 0.25\nmore", True), ("", True)],
)
def test_only_rounding_is_forgiven(shown, noticed):
    assert bool(pages.differences(shown, "3 at 0.25")) == noticed


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "bench/README.md", "jaxdca/solver/newton/README.md"])
def test_the_links_that_mkdocs_does_not_check(name):
    page = ROOT / name
    links = re.findall(r"]\(([^)#]+)#?([^)]*)\)", page.read_text())
    assert links and all((page.parent / file).exists() for file, _ in links)
    for file, anchor in (link for link in links if link[1]):
        assert anchor.replace("-", " ") in re.findall(r"(?m)^#+ (.*)", (page.parent / file).read_text().lower())


@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_small_with_its_outputs_and_nothing_of_the_machine(path):
    nbformat.validate(notebook := nbformat.read(path, 4))
    cells = notebooks.code_cells(notebook)
    assert cells[0].source == notebooks.INSTALL and notebooks.pictures(notebook) and path.stat().st_size < 150_000
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    for data in notebooks.pictures(notebook):
        del data["image/png"]
    assert not re.search(r"/[\w.-]+/[\w.-]+/| at 0x", str([notebook.metadata, *(cell.outputs for cell in cells)]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", notebooks.NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_proves_its_points(path, monkeypatch):
    """Its cells assert them."""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # as `blas_threads` does in this process
    assert len(notebooks.pictures(notebooks.run(path))) == len(notebooks.pictures(nbformat.read(path, 4)))
