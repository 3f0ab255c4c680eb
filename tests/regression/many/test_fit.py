"""`fit_many` and `cross_validate_many` on few targets, which are fitted one by one, and their results."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxdca
from jaxdca import Status

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.standard_normal((80, 5)), columns=list("abcde"))
Y = pd.DataFrame(X.to_numpy()[:, :3] + rng.standard_normal((80, 3)), columns=["u", "v", "w"])
LASSO = {"penalty": "l1", "n_lams": 8}
TIMES = np.stack([np.exp(Y.to_numpy()), rng.random(Y.shape) < 0.8], axis=2)
LABELS = pd.DataFrame({"u": Y.u > 0, "v": np.where(Y.v > 0, "no", "yes"), "w": (Y.w > 0) * 1})


def copies(result, folder):
    result.save(folder / "many.zip")
    return result, jaxdca.load(folder / "many.zip"), pickle.loads(pickle.dumps(result))


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("targets", "options"),
    [
        (Y, {"max_nonzero": 2, "l1_ratio": 0.9}),
        (LABELS, {"loss": "logistic", "relax": True}),
        (scipy.sparse.csr_array(np.round(abs(Y.to_numpy()))), {"loss": "poisson", "offset": X.e / 10}),
        (TIMES, {"loss": "cox"}),
    ],
    ids=["squared", "logistic", "poisson", "cox"],
)
def test_each_path_is_that_of_fit_path_also_after_storing(targets, options, tmp_path):
    dense = targets.toarray() if scipy.sparse.issparse(targets) else targets
    columns = [dense.iloc[:, i] if isinstance(dense, pd.DataFrame) else dense[:, i] for i in range(3)]
    alone = [jaxdca.fit_path(X, y, **LASSO, **options) for y in columns]
    for paths in copies(jaxdca.fit_many(X, targets, **LASSO, **options), tmp_path):
        assert paths.converged.tolist() == [True] * 3
        for found, expected in zip(paths, alone, strict=True):
            np.testing.assert_allclose(found.predict(X, 0.0), expected.predict(X, 0.0), rtol=1e-4, atol=1e-5)
            np.testing.assert_allclose([found.mfdr(), found.bic()], [expected.mfdr(), expected.bic()], atol=1e-3)
            np.testing.assert_array_equal(found.classes, expected.classes)
            if expected.relaxed is not None:
                np.testing.assert_allclose(found.relaxed.coef, expected.relaxed.coef, atol=1e-4)
            if expected.loss == "cox":
                np.testing.assert_allclose(found.survival(X, [1.0]), expected.survival(X, [1.0]), atol=1e-4)


@pytest.mark.slow
def test_each_target_has_its_own_winner(tmp_path):
    options = {"penalty": ["l1", "mcp"], "relax": True, "n_lams": 8, "cv": 3}
    with pytest.warns(UserWarning, match="target 'gap': no fit, since y must be finite"):
        result = jaxdca.cross_validate_many(X, Y.assign(gap=np.nan), **options)
    alone = [jaxdca.cross_validate(X, Y[name], **options) for name in Y]
    for many in copies(result, tmp_path):
        assert np.isnan([many.lam_best[3], many.intercept[3], *many.predict(X)[:, 3]]).all()
        assert "unfittable" in many.summary()
        for i, expected in enumerate(alone):
            found = many[Y.columns[i]]
            assert (found.penalty, found.blend, found.index_best) == (
                expected.penalty,
                expected.blend,
                expected.index_best,
            )
            np.testing.assert_allclose(found.comparison()["mean"], expected.comparison()["mean"], rtol=1e-5)
            np.testing.assert_allclose(many.coef.toarray()[i], expected.coef_at()[0], atol=1e-5)
            np.testing.assert_allclose(many.predict(X.iloc[:, ::-1])[:, i], expected.predict(X), atol=1e-5)


@pytest.mark.slow
def test_a_target_with_one_class_is_no_obstacle_even_as_the_first():
    folds = ((np.flatnonzero(X.index % 2 == k), np.flatnonzero(X.index % 2 != k)) for k in (0, 1))
    with pytest.warns(UserWarning, match="target 'u': no fit"):
        many = jaxdca.cross_validate_many(X, LABELS.assign(u=True), loss="logistic", cv=folds, **LASSO)
    assert many.status.tolist() == [Status.UNFITTABLE, 0, 0]
    assert many["v"].path.classes.tolist() == ["no", "yes"]
    with pytest.raises(ValueError, match="could not be fitted"):
        many["u"].predict(X)


def test_targets_are_found_by_place_or_name_and_rows_by_their_index(capsys):
    order = rng.permutation(80)
    named = X.set_axis([f"r{i}" for i in range(80)]), Y.set_axis([f"r{i}" for i in range(80)]).iloc[order]
    paths = jaxdca.fit_many(*named, **LASSO, progress=True)
    assert "target/s" in capsys.readouterr().err
    np.testing.assert_allclose(paths["w"].coef, jaxdca.fit_path(X, Y.w, **LASSO).coef, atol=1e-6)
    np.testing.assert_array_equal(paths["w"].coef, paths[-1].coef)
    assert paths.summary().splitlines()[0] == "ManyPaths(squared loss, 3 targets, 5 columns, 3 converged)"
    for key, error in ("z", KeyError), (3, IndexError), (slice(2), TypeError):
        with pytest.raises(error, match="target"):
            paths[key]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": Y.u}, r"shape \(rows, targets\)"),
        ({"Y": Y.to_numpy().T}, "Y has 3 rows, but X has 80"),
        ({"Y": Y * np.nan}, "no target can be fitted. With target 'u', y must be finite"),
        ({"X": X.assign(c=np.nan)}, "X must be finite"),
        ({"loss": "multinomial"}, "several outputs"),
        ({"penalty": "l0"}, "unknown penalty"),
        ({"lams": [1e-3], "max_nonzero": 1}, "no target can be fitted.*max_nonzero"),
    ],
)
def test_what_is_wrong_for_all_targets_is_an_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        jaxdca.fit_many(**{"X": X, "Y": Y, **LASSO} | arguments)


def test_a_file_whose_parts_do_not_fit_is_refused(tmp_path):
    jaxdca.fit_many(X, Y, **LASSO).save(tmp_path / "whole.zip")
    with zipfile.ZipFile(tmp_path / "whole.zip") as whole, zipfile.ZipFile(tmp_path / "edited.zip", "w") as edited:
        index = json.loads(whole.read("jaxdca.json"))
        index["result"]["stacks"][0]["coef"]["shape"][1] = 2
        for name in whole.namelist():
            edited.writestr(name, json.dumps(index) if name == "jaxdca.json" else whole.read(name))
    with pytest.raises(ValueError, match="damaged"):
        jaxdca.load(tmp_path / "edited.zip")
