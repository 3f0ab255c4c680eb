"""Tables under the losses with kinks, against scikit-learn, linear programming and the lasso."""

import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.preprocessing import scale

import jaxdca
from jaxdca import cross_validate, fit_path, penalties
from jaxdca.cli.main import main
from jaxdca.sklearn import DCClassifier, DCRegressor
from tests.textbook import regression

X, y = regression(n=60, p=9, loss="quantile")
X = scale(X)
LABELS = np.where(y > 1.5, "high", "low")
GRID = {"penalty": "l1", "n_lams": 5, "lam_ratio": 0.05}


def assert_is_scikit_learns(path, X, y, quantile, weights=None):
    assert path.converged.all() and path.n_nonzero[0] == 0 < path.n_nonzero[1]
    for lam, objective in zip(path.lams, path.objective, strict=True):
        peer = QuantileRegressor(quantile=quantile, alpha=lam).fit(X, y, weights)
        loss = mean_pinball_loss(y, peer.predict(X), alpha=quantile, sample_weight=weights)
        assert objective == pytest.approx(loss + lam * abs(peer.coef_).sum(), rel=2e-6)


@pytest.mark.colab
def test_quantiles_at_every_level_of_the_library(tmp_path):
    cv = cross_validate(X, y, loss="quantile", quantile=0.8, cv=np.arange(60) % 2, **GRID)
    assert_is_scikit_learns(cv.path, X, y, 0.8)
    fold = fit_path(X[1::2], y[1::2], loss="quantile", quantile=0.8, penalty="l1", lams=cv.path.lams[-1:])
    assert cv.scoring == "pinball"
    assert cv.scores[0, -1] == pytest.approx(mean_pinball_loss(y[::2], fold.predict(X[::2])[:, 0], alpha=0.8), rel=1e-4)
    model = DCRegressor(cv.path.lams[-1], penalty="l1", loss="quantile", quantile=0.8).fit(X, y)
    np.testing.assert_allclose(model.coef_, cv.path.coef[-1], atol=1e-4)
    cv.save(tmp_path / "model")
    np.testing.assert_array_equal(jaxdca.load(tmp_path / "model").predict(X), cv.predict(X))
    # That is the criterion of the asymmetric Laplace likelihood.
    means = np.array([mean_pinball_loss(y, each, alpha=0.8) for each in cv.path.predict(X).T])
    np.testing.assert_allclose(np.diff(cv.path.aic()), np.diff(120 * np.log(means) + 2 * cv.path.n_nonzero), atol=1e-6)


@pytest.mark.slow
def test_working_sets_on_a_wide_sparse_table_with_weights_and_ties():
    wide, targets = regression(n=90, p=700, loss="quantile")
    wide[abs(wide) < 1] = 0
    targets, weights = np.round(targets), np.arange(90) % 3
    options = {"loss": "quantile", "quantile": 0.3, "standardize": False, "sample_weight": weights, **GRID}
    path = fit_path(scipy.sparse.csr_array(wide), targets, **options)
    assert_is_scikit_learns(path, wide, targets, 0.3, weights)
    below = fit_path(wide, targets, **options | {"lams": [0.97 * path.lams[0]]})
    assert below.n_nonzero[0] > 0


@pytest.mark.slow
def test_the_hinge_is_a_linear_program(tmp_path, capsys):
    cv = cross_validate(X, LABELS, loss="hinge", **GRID | {"lam_ratio": None})
    path = cv.path
    assert cv.scoring == "hinge" and path.converged.all() and path.n_nonzero[0] == 0 < path.n_nonzero[1]
    signed = np.where(LABELS == "low", 1, -1)[:, None] * np.column_stack([X, np.ones(60)])
    for lam, objective in zip(path.lams, path.objective, strict=True):
        cost = np.concatenate([np.tile([*[lam] * 9, 0], 2), np.full(60, 1 / 60)])
        expected = scipy.optimize.linprog(cost, np.hstack([-signed, signed, -np.eye(60)]), -np.ones(60))
        assert objective == pytest.approx(expected.fun, rel=2e-6)
    model = DCClassifier(path.lams[2], penalty="l1", loss="hinge").fit(X, LABELS)
    assert not hasattr(model, "predict_proba") and hasattr(DCClassifier(), "predict_proba")
    np.testing.assert_array_equal(model.predict(X), path.predict_class(X)[:, 2])
    with pytest.raises(ValueError, match="needs probabilities"):
        cross_validate(X, LABELS, loss="hinge", scoring="neg_log_loss", **GRID)

    file, saved = str(tmp_path / "table.csv"), str(tmp_path / "model")
    np.savetxt(file, np.column_stack([X, LABELS]), "%s", ",", header=",".join("abcdefghiy"), comments="")
    assert not main(
        ["cv", file, "--target", "y", "--loss", "hinge", "--penalty", "l1", "--n-lams", "5", "--save", saved]
    )
    capsys.readouterr()
    assert not main(["predict", saved, file])
    assert capsys.readouterr().out.splitlines()[0] == "margin,prediction"


@pytest.mark.slow
def test_the_square_root_lasso_is_the_lasso_at_the_size_of_its_noise():
    path = fit_path(X, 1e3 * y, loss="square-root", **GRID)
    assert path.converged.all() and path.lams[0] == pytest.approx(np.max(abs(np.corrcoef(y, X.T)[0, 1:])))
    noise = np.sqrt(np.mean((path.predict(X).T - 1e3 * y) ** 2, axis=1))
    np.testing.assert_allclose(path.coef, fit_path(X, 1e3 * y, penalty="l1", lams=path.lams * noise).coef, atol=0.02)


@pytest.mark.slow
def test_a_nonconvex_path_ends_at_its_refit():
    options = {"loss": "quantile", "relax": True, "penalty_factor": [0, *[1] * 7, np.inf]}
    path = fit_path(X, 100 * y, n_lams=6, **options)
    assert path.converged.all() and path.relaxed.converged.all() and path.coef[0, 0] and not path.coef[:, -1].any()
    used = path.coef[-2] != 0
    expected = QuantileRegressor(alpha=0).fit(X[:, used], 100 * y).coef_
    np.testing.assert_allclose(path.relaxed.coef[-2, used], expected, atol=1e-2)
    np.testing.assert_allclose(path.coef[-2, used], expected, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "multinomial", "cox"])
def test_groups_within_bounds_that_are_never_reached(loss):
    X, y = regression(n=60, p=9, loss=loss)
    options = {"loss": loss, **GRID, "penalty": penalties.GroupLasso(groups=np.arange(9) // 3)}
    expected, path = fit_path(X, y, **options), fit_path(X, y, bounds=(-50, 50), **options)
    assert path.converged.all() and np.array_equal(path.coef != 0, expected.coef != 0)
    np.testing.assert_allclose(path.objective, expected.objective, rtol=1e-5)


@pytest.mark.slow
def test_rows_of_several_outputs_within_bounds():
    X, Y = regression(n=60, p=9, loss="outputs")
    options = {"grouped": True, "penalty": "l1", "lams": [0.3, 0.1], "standardize": False}
    path = fit_path(X, Y, bounds=(-0.2, np.inf), **options)
    shifted = fit_path(X, Y, bounds=(-1e-12, np.inf), **options)
    assert path.converged.all() and path.coef.min() == -0.2 and not path.coef[0].any(axis=1).all()
    np.testing.assert_allclose(shifted.coef, fit_path(X, Y, bounds=(0, None), **options).coef, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["host", "device"])
def test_the_sparse_group_lasso_is_a_sum(route):
    groups = np.arange(9) % 3
    path = fit_path(X, y, route=route, **GRID | {"penalty": penalties.SparseGroupLasso(1.0, groups, 0.6)})
    assert path.converged.all() and path.n_nonzero[0] == 0 and np.any(path.n_nonzero % 3)
    summed = fit_path(X, y, penalty=penalties.L1(0.6) + penalties.GroupLasso(0.4, groups), lams=path.lams)
    np.testing.assert_allclose(path.coef, summed.coef, atol=1e-4)


@pytest.mark.slow
def test_a_stored_program_finds_lapack(tmp_path):
    code = (
        "import jaxdca; print(jaxdca.fit_path([[0], [1], [2], [4]], [0, 1, 3, 4], loss='quantile').coef[-1].round(3))"
    )
    environment = os.environ | {"JAXDCA_CACHE": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    printed = [subprocess.check_output([sys.executable, "-c", code], env=environment) for _ in range(2)]
    assert printed == [b"[1.]\n"] * 2 and any(file.is_file() for file in tmp_path.rglob("*"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_path(X, y, loss="quantile", quantile=1), "quantile must be above 0 and below 1"),
        (lambda: fit_path(X, np.arange(60) % 3, loss="hinge"), "needs two classes"),
        (lambda: fit_path(X, y, loss="quantile", search="thorough"), "needs a smooth loss"),
        (lambda: cross_validate(X, y, scoring="pinball"), "is for the quantile loss"),
        (lambda: jaxdca.losses.Hinge(X, np.full(60, 0.5)), "-1 and 1, or 0 and 1"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_relatives_of_fit_path_and_awkward_tables():
    options = {"loss": "quantile", **GRID}
    path = fit_path(X, y, **options)
    np.testing.assert_allclose(jaxdca.fit_many(X, np.column_stack([-y, y]), **options)[1].coef, path.coef, atol=1e-5)
    np.testing.assert_allclose(fit_path(X.astype(np.float32), y, **options).objective, path.objective, rtol=1e-4)
    moved = fit_path(X + 1e4, 1e3 * y + 1e9 + X[:, 0], offset=X[:, 0], **options)
    np.testing.assert_allclose(moved.objective, 1e3 * path.objective, rtol=1e-5)
    constant = fit_path(X, np.full(60, 3.0), **options)
    assert constant.converged.all() and not constant.coef.any() and np.allclose(constant.intercept, 3)
    assert 0 in jaxdca.stability_selection(X, y + 2 * X[:, 0], per_sample=2, n_subsamples=10, loss="quantile").selected
