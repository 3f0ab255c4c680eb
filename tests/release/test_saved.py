"""Files of every version of the format of `save` open, and give what they gave when they were written."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxdca
from jaxdca.regression.results.saving import VERSION

pytestmark = pytest.mark.colab


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_saved_model_gives_what_it_gave(version):
    folder = Path(__file__).parent / f"format-{version}"
    record = json.loads((folder / "expected.json").read_text())
    assert set(record["files"]) == {file.stem for file in folder.glob("*.jaxdca")} != set()
    for name, expected in record["files"].items():
        model, rows, how = jaxdca.load(folder / f"{name}.jaxdca"), pd.DataFrame(record["rows"]), expected["how"]
        assert model.summary() == expected["summary"]
        np.testing.assert_allclose(model.predict(rows, **how), expected["predict"], 1e-12)
        if "classes" in expected:
            assert model.predict_class(rows, **how).tolist() == expected["classes"]
        if "survival" in expected:
            np.testing.assert_allclose(model.survival(rows, [2, 6], strata=0, **how), expected["survival"], 1e-12)
