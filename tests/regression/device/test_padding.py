"""Similar tables share their programs, in this process and on disk, and the padding never shows."""

import numpy as np
import pytest
import scipy.sparse

from jaxdca import cross_validate, fit_path, penalties
from jaxdca.regression.device import measures, programs
from jaxdca.regression.device.stored import DeviceProgram
from jaxdca.regression.programs import program
from tests.textbook import assert_certified, regression

PROGRAMS = [each for module in (measures, programs) for each in vars(module).values() if type(each) is DeviceProgram]
LASSO = {"penalty": "l1", "n_lams": 5, "lam_ratio": 0.3}


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.slow
def test_a_similar_table_in_a_later_process_compiles_nothing(form, tmp_path, monkeypatch):
    def fit(n, p):
        for each in PROGRAMS:
            monkeypatch.setattr(each, "versions", {})
        X, y = regression(n=n, p=p)
        X = scipy.sparse.csr_array(X * (np.quantile(X, 0.7) < X)) if form == "sparse" else X
        assert_certified(fit_path(X, y, route="device", **LASSO), X, y, **LASSO)

    monkeypatch.setenv("JAXDCA_CACHE", str(tmp_path / "cache"))
    fit(155, 505)
    monkeypatch.delattr(program._Version, "compiled")
    fit(157, 501)


@pytest.mark.slow
def test_added_columns_are_not_held_to_the_bounds_of_the_last():
    X, y = regression(n=37, p=19)
    options = LASSO | {"bounds": (np.r_[np.full(18, -1.0), 0.2], 2.0), "tol": 1e-9}
    device, host = (fit_path(X, y, route=route, **options) for route in ("device", "host"))
    np.testing.assert_allclose(device.coef, host.coef, atol=1e-7)
    np.testing.assert_allclose(device.objective, host.objective)


@pytest.mark.filterwarnings("ignore:the grid ends too soon")
@pytest.mark.slow
def test_candidates_share_a_table_even_if_only_one_allows_padding():
    X, y = regression(n=37, p=19)
    options = LASSO | {"penalty": ["l1", penalties.GroupLasso(groups=np.arange(19) // 4)], "cv": 2, "tol": 1e-9}
    device, host = (cross_validate(X, y, route=route, **options) for route in ("device", "host"))
    for ours, theirs in zip(device.candidates, host.candidates, strict=True):
        np.testing.assert_allclose(ours.scores, theirs.scores, rtol=1e-6)
