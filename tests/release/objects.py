"""One of everything that users store, made from generated data, and a use of each."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import scipy.sparse
import sklearn.base

import jaxdca
from jaxdca import constraints, losses, metrics, penalties, solvers
from jaxdca.optax import spdcae
from jaxdca.sklearn import DCClassifier, DCClassifierCV, DCCox, DCCoxCV, DCRegressor, DCRegressorCV

_rng = np.random.RandomState(0)  # its stream is frozen, unlike that of NumPy's newer generators
X = _rng.standard_normal((40, 4)).round(2)
FRAME = pd.DataFrame(X, columns=list("abcd"))
Y = X[:, 0] - X[:, 1] + _rng.standard_normal(40)
COUNTS, WEIGHTS = np.round(abs(Y)), 1.0 + np.arange(40) % 3
TWO = np.where(Y + 2 * _rng.standard_normal(40) > 0, "yes", "no")
THREE = np.digitize(Y + 2 * _rng.standard_normal(40), [-1, 1])
GROUPS, LAMS = ["u", "v", "u", "w"], [3.0, 0.1, 0.05, 0.001]
MIXED = FRAME.assign(site=np.array(["north", "süd", "west"])[np.arange(40) % 3], ward=pd.Categorical(np.arange(40) % 2))
AMOUNTS, SHARES, OUTPUTS = abs(Y) + 0.1, np.minimum(COUNTS, 4) / 4, pd.DataFrame({"u": Y, "v": Y * X[:, 2]})
TIMES = np.column_stack([np.ceil(5 * _rng.exponential(np.exp(-Y / 3))), _rng.random_sample(40) < 0.7])
LATE, STRATA = np.column_stack([np.floor(TIMES[:, 0] / 3), TIMES]), np.where(np.arange(40) < 25, "A", "B")

# The table that each estimator is fitted on, if it is not (FRAME, Y).
FITTED_ON = {
    "DCClassifier": (FRAME, THREE),
    "DCClassifierCV": (FRAME, TWO),
    "DCClassifier weighted": (MIXED, TWO),
    "DCRegressor outputs": (MIXED, OUTPUTS),
    "DCRegressorCV tweedie": (FRAME, COUNTS),
    "DCCox": (MIXED, TIMES),
    "DCCoxCV": (FRAME, LATE),
}


# Stored objects name these functions, so they must stay here.
def log_cosh(u, y):
    return jnp.logaddexp(u - y, y - u)


def size(x):
    return abs(x).sum()


def shrink(v, step):
    return jnp.sign(v) * jnp.maximum(abs(v) - step, 0)


def blur(x):
    return x + jnp.roll(x, 1) / 3


def _step(state, w):
    return spdcae(penalties.L1(0.1)).update(None, state, w, value_fn=losses.Squared(X, Y))


def _training():
    w = jnp.zeros(4)
    updates, state = _step(spdcae(penalties.L1(0.1)).init(w), w)
    return state, optax.apply_updates(w, updates)


def _paths():
    """Every family, and every option that leaves something in a result."""
    short = {"n_lams": 5, "tol": 1e-9}
    lasso = {"penalty": "l1", **short}
    return {
        "Path huber": jaxdca.fit_path(FRAME, Y, loss="huber", huber_delta=0.7, **lasso),
        "Path poisson": jaxdca.fit_path(FRAME, COUNTS, loss="poisson", offset=X[:, 2] / 5, **lasso),
        "Path binomial": jaxdca.fit_path(FRAME, SHARES, loss="binomial", sample_weight=np.full(40, 4), **lasso),
        "Path gamma": jaxdca.fit_path(FRAME, AMOUNTS, loss="gamma", sample_weight=WEIGHTS / 7, **lasso),
        "Path tweedie": jaxdca.fit_path(FRAME, COUNTS, loss="tweedie", tweedie_power=1.3, **lasso),
        "Path negative-binomial": jaxdca.fit_path(FRAME, COUNTS, loss="negative-binomial", dispersion=0.5, **lasso),
        "Path cox": jaxdca.fit_path(MIXED, TIMES, loss="cox", relax=True, lam_ratio=0.3, **lasso),
        "Path cox strata": jaxdca.fit_path(FRAME, LATE, loss="cox", strata=STRATA, ties="breslow", **lasso),
        "Path custom": jaxdca.fit_path(FRAME, Y, loss=log_cosh, **lasso),
        "Path outputs": jaxdca.fit_path(FRAME, OUTPUTS, grouped=True, **lasso),
        "Path levels": jaxdca.fit_path(MIXED, Y, penalty=penalties.GroupLasso(), **short),
        "Path relaxed": jaxdca.fit_path(FRAME, Y, relax=True, max_nonzero=3, **lasso),
        "Path ridge": jaxdca.fit_path(FRAME, Y, l1_ratio=0.5, scale_y=True, **lasso),
        "Path sparse float32": jaxdca.fit_path(scipy.sparse.csr_array(X, dtype=np.float32), Y, n_lams=5),
        "CrossValidation choice": jaxdca.cross_validate(MIXED, Y, penalty="auto", relax=True, **short),
        "CrossValidation classes": jaxdca.cross_validate(FRAME, TWO, loss="logistic", scoring="auc", **lasso),
        "CrossValidation multinomial": jaxdca.cross_validate(FRAME, THREE, loss="multinomial", grouped=True, **lasso),
        "CrossValidation cox": jaxdca.cross_validate(FRAME, TIMES, loss="cox", relax=True, strata=STRATA, **lasso),
        "CrossValidation groups": jaxdca.cross_validate(FRAME, Y, penalty=penalties.GroupMCP(groups=GROUPS), **short),
        "StabilitySelection": jaxdca.stability_selection(FRAME, Y, n_subsamples=6, per_sample=2),
    }


def _estimators():
    lasso = {"penalty": "l1", "tol": 1e-9}
    unfitted = {
        "DCClassifier weighted": DCClassifier(0.05, class_weight="balanced", l1_ratio=0.8, **lasso),
        "DCRegressor outputs": DCRegressor(0.2, grouped=True, l1_ratio=0.8, **lasso),
        "DCRegressorCV tweedie": DCRegressorCV(5, loss="tweedie", relax=True, **lasso),
        "DCCox": DCCox(0.05, l1_ratio=0.8, **lasso),
        "DCCoxCV": DCCoxCV(5, scoring="concordance", **lasso),
    }
    return {name: estimator.fit(*FITTED_ON[name]) for name, estimator in unfitted.items()}


def make():
    """`Rowwise` and `Linear` hold a traced program, which pickle refuses, so no stored file has one."""
    lasso, squared = {"penalty": "l1", "tol": 1e-9}, losses.Squared(X, Y)
    return {
        "Path": jaxdca.fit_path(FRAME, Y, n_lams=5),
        "Path logistic": jaxdca.fit_path(X, TWO, loss="logistic", n_lams=5, sample_weight=WEIGHTS, **lasso),
        "Path multinomial": jaxdca.fit_path(FRAME, THREE, loss="multinomial", n_lams=5, **lasso),
        "CrossValidation": jaxdca.cross_validate(FRAME, Y, n_lams=8, **lasso),
        "DCRegressor": DCRegressor(0.1, penalty=penalties.MCP(gamma=5), tol=1e-9).fit(FRAME, Y),
        "DCClassifier": DCClassifier(0.02, **lasso).fit(FRAME, THREE),
        "DCRegressorCV": DCRegressorCV(8, rule="1se", **lasso).fit(FRAME, Y),
        "DCClassifierCV": DCClassifierCV(8, **lasso).fit(FRAME, TWO),
        "Solution": jaxdca.solve(squared, penalties.MCP(0.1), history=True, max_iter=40),
        "Solution path": jaxdca.solve_path(squared, penalties.L1(), LAMS),
        "Status": jaxdca.Status.STALLED,
        "Squared": losses.Squared(X, Y, sample_weight=WEIGHTS, offset=X[:, 2]),
        "Squared sparse": losses.Squared(scipy.sparse.csr_array(X * (X > 0)), Y),
        "Squared function": losses.Squared(blur, Y),
        "Logistic": losses.Logistic(X, TWO == "yes"),
        "Poisson": losses.Poisson(X, COUNTS),
        "Huber": losses.Huber(X, Y, 0.7),
        "Multinomial": losses.Multinomial(X, THREE),
        "KullbackLeibler": losses.KullbackLeibler(abs(X), COUNTS, 0.5),
        "L1": penalties.L1(0.2, factor=[1, 0, 2, np.inf], l1_ratio=0.5),
        "L1MinusL2": penalties.L1MinusL2(0.2),
        "MCP": penalties.MCP(0.2, 4),
        "SCAD": penalties.SCAD(0.2, 5),
        "CappedL1": penalties.CappedL1(0.2, 0.5),
        "LogSum": penalties.LogSum(0.2, 2),
        "TopK": penalties.TopK(0.2, 2),
        "GroupLasso": penalties.GroupLasso(0.2, GROUPS, [1, 2, 3]),
        "GroupMCP": penalties.GroupMCP(0.2, GROUPS, gamma=6),
        "GroupSCAD": penalties.GroupSCAD(0.2, GROUPS),
        "TotalVariation": penalties.TotalVariation(0.2),
        "TotalVariationMCP": penalties.TotalVariationMCP(0.2, 6),
        "Custom": penalties.Custom(size, shrink, lam=0.2, separable=True),
        "Box": constraints.Box(-0.3, [0.5, 1, 1, 1]),
        "NonNegative": constraints.NonNegative(),
        "Simplex": constraints.Simplex(),
        "solvers": [
            solvers.paper("SPDCAe1", "logistic"),
            *(solvers.SPDCAe(metric) for metric in (metrics.Curvature(), metrics.SplitGradient())),
            *(getattr(solvers, name)() for name in ("ADCA", "FISTA", "PDCA", "PDCAe", "SFBEM", "SFISTA")),
        ],
        "optax state": _training(),
        **_paths(),
        **_estimators(),
        "Squared outputs": losses.Squared(X, OUTPUTS.to_numpy()),
        "Binomial": losses.Binomial(X, SHARES, sample_weight=WEIGHTS),
        "Gamma": losses.Gamma(X, AMOUNTS),
        "Tweedie": losses.Tweedie(X, COUNTS, 1.3),
        "NegativeBinomial": losses.NegativeBinomial(X, COUNTS, 0.5),
        "Cox": losses.Cox(FRAME, LATE, strata=STRATA),
        "Spectral": penalties.Spectral(penalties.MCP(0.2, 6)),
        "TotalVariation isotropic": penalties.TotalVariation(0.2, isotropic=True),
        "rivals": [solvers.GIST(), solvers.BoostedDCA(), solvers.InertialDCA()],
    }


def file_name(name):
    return name.lower().replace(" ", "-") + ".jaxdca"


def _drawn(result):
    from matplotlib.figure import Figure

    return len(result.plot(Figure().add_subplot()).lines)


def _solved(loss, penalty, **options):
    solution = jaxdca.solve(loss, penalty, **options)
    assert solution.converged
    return {"x": solution.x, "objective": solution.objective}


def _fields(result, names):
    return {name: getattr(result, name) for name in names.split()}


def _predictions(result, path):
    """Of a path or a cross-validation, for the first three rows."""
    rows, how = MIXED[:3] if path._encoding else FRAME[:3], {"offset": X[:3, 2] if path._had_offset else None}
    found = {"predict": result.predict(rows, **how)}
    if path.classes is not None:
        found["classes"] = result.predict_class(rows)
    if path.loss == "cox":
        found["survival"] = result.survival(rows, [2, 6], strata=None if path._baseline.labels is None else "B")
    return found


def _use_path(path):
    found = {
        **_fields(path, "lams coef intercept objective residual n_iter status n_nonzero converged loss"),
        **_predictions(path, path),
        "criteria": [path.aic(), path.bic(), path.ebic()],
        "columns": list(path.to_frame()),
        "summary": path.summary(),
        "lines": _drawn(path),
    }
    found |= {} if path.relaxed is None else {"refits": path.relaxed.coef}
    return found | ({"mfdr": path.mfdr()} if "mfdr" in found["summary"] else {})


def _use_validation(cv):
    return {
        **_fields(cv, "scoring scores mean stderr index_best index_1se lam_best lam_1se blend"),
        **{f"chosen {key}": value for key, value in _predictions(cv, cv.path).items()},
        "predict": _predictions(cv.path, cv.path)["predict"],
        "coef_at": cv.coef_at("1se")[0],
        "columns": list(cv.to_frame()),
        "comparison": cv.comparison()["penalty"].tolist(),
        "summary": cv.summary(),
        "lines": _drawn(cv),
    }


def _use_estimator(name, model):
    table, y = FITTED_ON.get(name, (FRAME, Y))
    found = {
        **_fields(model, "coef_ intercept_ n_iter_ n_features_in_ feature_names_in_"),
        **(_fields(model, "alpha_ alphas_") | {"summary": model.cv_.summary()} if "CV" in name else {}),
        **(_fields(model, "classes_") | {"proba": model.predict_proba(table[:3])} if "Class" in name else {}),
        **({"survival": model.survival(table[:3], [2, 6])} if "Cox" in name else {}),
        "predict": model.predict(table[:3]),
        "score": model.score(table, y),
        "clone": sklearn.base.clone(model).fit(table, y).coef_,
    }
    return found | {"refit": model.fit(table, y).coef_}


def use(name, value):
    """What a user would get out of `value`: numbers and text, by name."""
    if isinstance(value, jaxdca.Path):
        return _use_path(value)
    if isinstance(value, jaxdca.CrossValidation):
        return _use_validation(value)
    if isinstance(value, jaxdca.StabilitySelection):
        found = _fields(value, "frequency threshold per_sample bound feature_names selected")
        return found | {"columns": list(value.to_frame()), "summary": value.summary(), "lines": _drawn(value)}
    if isinstance(value, sklearn.base.BaseEstimator):
        return _use_estimator(name, value)
    if isinstance(value, jaxdca.Solution):
        found = _fields(value, "x objective residual n_iter n_trials status at_kink converged message")
        return found if value.history is None else found | {"lines": _drawn(value.history)}
    if isinstance(value, losses.RowLoss):
        within = constraints.NonNegative() if name == "KullbackLeibler" else None
        return _solved(value, penalties.L1(0.02), constraint=within)
    if name in ("Spectral", "TotalVariation isotropic"):
        return _solved(losses.Squared(X, OUTPUTS.to_numpy()), value) | {"value": value(X[:4, :2])}
    if name in penalties.__all__:
        return _solved(losses.Squared(X, Y), value) | {"value": value([1.0, -2.0, 0.1, 0.0])}
    if name in constraints.__all__:
        return _solved(losses.Squared(X, Y), None, constraint=value)
    if name in ("solvers", "rivals"):
        return _solved(losses.Squared(X, Y), penalties.L1(0.1), solver=value[0]) | {
            "kinds": [type(s).__name__ for s in value]
        }
    if name == "optax state":
        return {"objective": value[0].objective, "updates": _step(*value)[0]}
    return {"label": value.label}
