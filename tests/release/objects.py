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
from jaxdca.sklearn import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV

_rng = np.random.RandomState(0)  # its stream is frozen, unlike that of NumPy's newer generators
X = _rng.standard_normal((40, 4)).round(2)
FRAME = pd.DataFrame(X, columns=list("abcd"))
Y = X[:, 0] - X[:, 1] + _rng.standard_normal(40)
COUNTS, WEIGHTS = np.round(abs(Y)), 1.0 + np.arange(40) % 3
TWO = np.where(Y + 2 * _rng.standard_normal(40) > 0, "yes", "no")
THREE = np.digitize(Y + 2 * _rng.standard_normal(40), [-1, 1])
GROUPS, LAMS = ["u", "v", "u", "w"], [3.0, 0.1, 0.05, 0.001]


# Stored objects name these three functions, so they must stay here.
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
    }


def _drawn(result):
    from matplotlib.figure import Figure

    return len(result.plot(Figure().add_subplot()).lines)


def _solved(loss, penalty, **options):
    solution = jaxdca.solve(loss, penalty, **options)
    assert solution.converged
    return {"x": solution.x, "objective": solution.objective}


def _fields(result, names):
    return {name: getattr(result, name) for name in names.split()}


def use(name, value):
    """What a user would get out of `value`: numbers and text, by name."""
    if isinstance(value, jaxdca.Path):
        return {
            **_fields(value, "lams coef intercept objective residual n_iter status n_nonzero converged loss"),
            "predict": value.predict(FRAME[:3]),
            "criteria": [value.aic(), value.bic(), value.ebic()],
            "columns": list(value.to_frame()),
            "summary": value.summary(),
            "lines": _drawn(value),
        }
    if isinstance(value, jaxdca.CrossValidation):
        return {
            **_fields(value, "scoring scores mean stderr index_best index_1se lam_best lam_1se"),
            "predict": value.path.predict(FRAME[:3]),
            "columns": list(value.to_frame()),
            "summary": value.summary(),
            "lines": _drawn(value),
        }
    if isinstance(value, sklearn.base.BaseEstimator):
        y = {"DCClassifier": THREE, "DCClassifierCV": TWO}.get(name, Y)
        found = {
            **_fields(value, "coef_ intercept_ n_iter_ n_features_in_ feature_names_in_"),
            **(_fields(value, "alpha_ alphas_") | {"summary": value.cv_.summary()} if name.endswith("CV") else {}),
            **(_fields(value, "classes_") | {"proba": value.predict_proba(FRAME[:3])} if "Class" in name else {}),
            "predict": value.predict(FRAME[:3]),
            "clone": sklearn.base.clone(value).fit(FRAME, y).coef_,
        }
        return found | {"refit": value.fit(FRAME, y).coef_}
    if isinstance(value, jaxdca.Solution):
        found = _fields(value, "x objective residual n_iter n_trials status at_kink converged message")
        return found if value.history is None else found | {"lines": _drawn(value.history)}
    if isinstance(value, losses.RowLoss):
        within = constraints.NonNegative() if name == "KullbackLeibler" else None
        return _solved(value, penalties.L1(0.02), constraint=within)
    if name in penalties.__all__:
        return _solved(losses.Squared(X, Y), value) | {"value": value([1.0, -2.0, 0.1, 0.0])}
    if name in constraints.__all__:
        return _solved(losses.Squared(X, Y), None, constraint=value)
    if name == "solvers":
        return _solved(losses.Squared(X, Y), penalties.L1(0.1), solver=value[0]) | {
            "kinds": [type(s).__name__ for s in value]
        }
    if name == "optax state":
        return {"objective": value[0].objective, "updates": _step(*value)[0]}
    return {"label": value.label}
