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

import jaxdca
from jaxdca import _stored
from jaxdca.optax import spdcae
from tests.release import commands, interface, objects

pytestmark = pytest.mark.colab

USES = {file.parent: json.loads(file.read_text()) for file in sorted(Path(__file__).parent.glob("*/uses.json"))}
LOADERS = {"pickle": lambda file: pickle.loads(file.read_bytes()), "joblib": joblib.load}


def load(folder, form):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InconsistentVersionWarning)  # scikit-learn's, about its own version
        return LOADERS[form](folder / f"objects.{form}")


def assert_gives(found, recorded):
    for key, expected in recorded.items():
        if np.asarray(expected).dtype.kind == "f":  # a new solve in float32 agrees to its tolerance
            atol = 2e-4 if "x" in found else 1e-6
            np.testing.assert_allclose(found[key], expected, rtol=1e-6, atol=atol, err_msg=key)
        else:
            assert np.asarray(found[key]).tolist() == expected, key


@pytest.mark.first_is_quick
@pytest.mark.parametrize("name", {name: None for uses in USES.values() for name in uses})
def test_a_stored_object_gives_what_it_gave(name):
    """From every release that had it, and in every form of file."""
    for folder in (folder for folder in USES if name in USES[folder]):
        copies = [load(folder, form)[name] for form in LOADERS]
        if (folder / "saved").exists() and hasattr(copies[0], "save"):
            copies.append(jaxdca.load(folder / "saved" / objects.file_name(name)))
        for copy in copies:
            assert_gives(objects.use(name, copy), USES[folder][name])


@pytest.mark.parametrize("name", commands.FITS)
@pytest.mark.parametrize("record", sorted(Path(__file__).parent.glob("*/commands.json")), ids=lambda r: r.parent.name)
def test_the_command_writes_what_it_wrote_and_predicts_with_what_it_saved(record, name):
    recorded = json.loads(record.read_text())[name]
    for key, found in ("fit", commands.fit(name)), ("predict", commands.predict(name, record.parent / "saved")):
        assert list(found) == list(recorded[key])
        if name == "cox":  # this error was too large, and has been corrected
            recorded[key].pop("cv_stderr", None)
        assert_gives(found.to_dict("list"), recorded[key])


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


@pytest.mark.slow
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
