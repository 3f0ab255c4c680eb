"""What users stored with any release opens, whole, and gives what it gave then."""

import json
import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.exceptions import InconsistentVersionWarning

from tests.release import objects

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
