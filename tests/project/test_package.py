import ast
import subprocess
import sys
from pathlib import Path

import jaxdca

PACKAGE = Path(jaxdca.__file__).parent
LAYERS = ["problem", "solver", "regression", "cli"]


def python(code):
    return subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True, check=True)


def test_imports_point_one_way():
    found = {
        (file.parent.name, node.module.split(".")[0])
        for file in PACKAGE.glob("*/*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module
    }
    assert ("solver", "problem") in found
    assert all(LAYERS.index(used) < LAYERS.index(user) for user, used in found if used in LAYERS)


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    done = python(
        "import sys, jax; before = dict(jax.config.values); import jaxdca; "
        "print([name for name in ('sklearn', 'matplotlib', 'pandas', 'optax') if name in sys.modules], "
        "all(jax.config.values[name] == value for name, value in before.items()))"
    )
    assert (done.stdout, done.stderr) == ("[] True\n", "")


def test_the_faulty_jax_release_draws_a_warning():
    assert "0.10.2 computes wrong results" in python("import jax; jax.__version__ = '0.10.2'; import jaxdca").stderr
