"""What users stored with any release opens, whole, and gives what it gave then."""

import io
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.exceptions import InconsistentVersionWarning

from jaxdca import _stored
from jaxdca.optax import spdcae
from tests.release import interface, objects

pytestmark = pytest.mark.colab

USES = {file.parent: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*/uses.json"))}
LOADERS = {"pickle": lambda file: pickle.loads(file.read_bytes()), "joblib": joblib.load}


def load(folder, form):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)  # scikit-learn's, about its own version
        return LOADERS[form](folder / f"objects.{form}")


@pytest.mark.parametrize("form", LOADERS)
@pytest.mark.parametrize(
    ("folder", "name"),
    [pytest.param(folder, name, id=f"{folder.name}-{name}") for folder in USES for name in USES[folder]],
)
def test_a_stored_object_gives_what_it_gave(folder, name, form):
    found = objects.use(name, load(folder, form)[name])
    for key, expected in USES[folder][name].items():
        if np.asarray(expected).dtype.kind == "f":  # a new solve in float32 agrees to its tolerance
            np.testing.assert_allclose(
                found[key], expected, rtol=1e-6, atol=2e-4 if "x" in found else 1e-6, err_msg=key
            )
        else:
            assert np.asarray(found[key]).tolist() == expected, key


def modules_named_by(value):
    found = set()

    class Listener(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(module)
            return super().find_class(module, name)

    Listener(io.BytesIO(pickle.dumps(value))).load()
    return {module for module in found if module.startswith("jaxdca")}


def test_new_files_name_only_public_modules():
    stored = load(max(USES), "pickle")
    stored["optax state"] = spdcae().init(np.zeros(3))
    classes = [value for _, value in interface.public_objects() if isinstance(value, type)]
    assert {"jaxdca", "jaxdca.operators"} <= modules_named_by([stored, classes]) <= set(interface.MODULES)


def test_a_fresh_process_finds_every_old_name():
    """Nothing is imported first, as when a file is opened by a program that never mentions jaxdca."""
    names = [
        (f"jaxdca.{old}", name.partition("=")[0])
        for old, (_, row) in _stored.OLD_MODULES.items()
        for name in row.split()
    ]
    code = (
        f"import pickle; print(sum(isinstance(pickle.loads(f'c{{m}}\\n{{n}}\\n.'.encode()), type) for m, n in {names}))"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout == f"{len(names)}\n", done.stderr
