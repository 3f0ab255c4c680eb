import ast
import graphlib
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest

import jaxdca
from jaxdca.regression.table import names
from jaxdca.regression.table.response import LOSSES
from jaxdca.regression.table.terms import PENALTIES

PACKAGE = Path(jaxdca.__file__).parent
# A folder may import from those before it in each of these lists.
ORDERS = [
    ["tracing", "arguments", "problem", "solver", "regression", "cli"],
    ["problem.operators", "problem.losses"],
    ["solver.loop", "solver.newton", "solver.derivatives"],
    [f"regression.{name}" for name in "programs table search device host results selection many".split()],  # noqa: SIM905
]
FOLDERS = [file.parent for file in PACKAGE.glob("*/**/__init__.py")]


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True, check=True)


def imports():
    """Pairs of modules, without the package's own name: one, and another that it imports."""
    for file in PACKAGE.glob("*/**/*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = [*parts[: -node.level], *filter(None, [node.module])]
                for name in node.names:
                    is_file = (PACKAGE / "/".join([*source, name.name]).replace(".", "/")).with_suffix(".py").exists()
                    yield ".".join(parts), ".".join([*source, name.name] if is_file else source)


@pytest.mark.parametrize("order", ORDERS, ids=lambda order: order[0])
def test_imports_point_one_way(order):
    def rank(module):
        return next((i for i, folder in enumerate(order) if f"{module}.".startswith(f"{folder}.")), None)

    ranked = [(user, used) for user, used in imports() if None not in (rank(user), rank(used))]
    assert any(rank(used) < rank(user) for user, used in ranked)
    assert [(user, used) for user, used in ranked if rank(used) > rank(user)] == []


def test_no_file_imports_another_in_a_circle():
    graph = {}
    for user, used in imports():
        graph.setdefault(user, set()).add(used)
    order = list(graphlib.TopologicalSorter(graph).static_order())  # It raises an error that names any circle.
    assert order.index("solver.spdcae") < order.index("solver.solve")


def test_every_folder_says_what_it_holds_and_is_on_the_contributors_page():
    page = (PACKAGE.parent / "CONTRIBUTING.md").read_text()
    assert {folder.name for folder in FOLDERS if folder.parent == PACKAGE} == set(ORDERS[0])
    for folder in FOLDERS:
        assert f"{folder.name}/" in page
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    done = python(
        "import sys, jax; before = dict(jax.config.values); from jaxdca import *; "
        "print([name for name in ('sklearn', 'matplotlib', 'pandas', 'optax') if name in sys.modules], "
        "all(jax.config.values[name] == value for name, value in before.items()))"
    )
    assert (done.stdout, done.stderr) == ("[] True\n", "")


def test_the_faulty_jax_release_draws_a_warning():
    assert "0.10.2 computes wrong results" in python("import jax; jax.__version__ = '0.10.2'; import jaxdca").stderr


@pytest.mark.parametrize("flags", ["--version", "--help", "cv --help"])
def test_the_commands_help_does_not_import_jax(flags):
    command = [sys.executable, "-X", "importtime", "-m", "jaxdca", *flags.split()]
    done = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "jaxdca" in done.stdout and "jaxdca.cli.main" in loaded and not loaded & {"jax", "numpy"}


def test_the_names_on_offer_are_those_that_exist():
    assert get_args(names.LossName) == tuple(LOSSES) and get_args(names.PenaltyName) == tuple(PENALTIES)
    loaded = {name for name in vars(jaxdca._public) if not name.startswith("_")} - {"warn_of_faulty_jax"}
    loaded -= set(jaxdca._stored.INSIDE_RESULTS)
    assert jaxdca.__all__ == sorted(loaded) and set(jaxdca.__all__) <= set(dir(jaxdca))


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    "first", ["import jaxdca.losses", "from jaxdca import Path", "from jaxdca.problem.losses import Huber"]
)
def test_whatever_is_imported_first_classes_are_stored_under_their_public_names(first):
    done = python(
        f"{first}; from jaxdca.regression.results.path import Path; "
        "from jaxdca.problem.operators.operator import Dense; print(Path.__module__, Dense.__module__)"
    )
    assert done.stdout == "jaxdca jaxdca.operators\n"


def test_each_line_makes_one_assignment():
    def is_packed(node):
        is_pair = isinstance(node, ast.Assign) and all(
            isinstance(side, ast.Tuple) for side in (node.targets[0], node.value)
        )
        return is_pair or isinstance(node, ast.NamedExpr)

    assert all(any(map(is_packed, ast.walk(ast.parse(code)))) for code in ("a, b = 1, 2", "f(a := 1)"))
    nodes = [(file, node) for file in PACKAGE.rglob("*.py") for node in ast.walk(ast.parse(file.read_text()))]
    assert [f"{file.name}:{node.lineno}" for file, node in nodes if is_packed(node)] == []
