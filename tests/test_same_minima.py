"""With a nonconvex penalty, every level follows a path to equally low critical points."""

import numpy as np
import pytest

from jaxdca import fit_path, losses, penalties, solve_path
from jaxdca.tracing.process import double_precision

PENALTIES = {
    "mcp": penalties.MCP(),
    "scad": penalties.SCAD(),
    "l1-l2": penalties.L1MinusL2(),
    "capped": penalties.CappedL1(theta=0.5),
    "log-sum": penalties.LogSum(eps=0.5),
}


def correlated(seed, loss):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 300))
    for j in range(1, 300):
        X[:, j] = 0.9 * X[:, j - 1] + np.sqrt(1 - 0.9**2) * X[:, j]
    signal = X[:, rng.choice(300, 10, replace=False)] @ rng.choice([-1.0, 1.0], 10)
    if loss == "squared":
        return X, signal + 0.5 * rng.standard_normal(100)
    return X, (signal / 2 + rng.logistic(size=100) > 0).astype(float)


def mean_objectives(penalty, loss, n_lams, seeds):
    """Return those of `solve_path`, the host route and the device route."""
    found = []
    for seed in seeds:
        X, y = correlated(seed, loss)
        squared = loss == "squared"
        top = np.max(abs(X.T @ (y if squared else y - 0.5))) / len(y)
        lams = top * np.geomspace(0.9, 0.02 if squared else 0.4, n_lams)
        with double_precision():
            kind = losses.Squared if squared else losses.Logistic
            traced = solve_path(kind(X, y), PENALTIES[penalty], lams, batch_size=1, tol=1e-6)
        options = {"loss": loss, "penalty": PENALTIES[penalty], "lams": lams, "fit_intercept": False}
        paths = [fit_path(X, y, standardize=False, route=route, **options) for route in ("host", "device")]
        assert all(np.all(path.converged) for path in (traced, *paths))
        found.append([np.asarray(path.objective).mean() for path in (traced, *paths)])
    return np.mean(found, axis=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdca.SeparationWarning")  # Some of the wide logistic fits are separable.
@pytest.mark.parametrize(("penalty", "loss"), [*((name, "squared") for name in PENALTIES), ("mcp", "logistic")])
def test_solve_path_and_both_routes_end_within_a_hundredth(penalty, loss):
    # On one logistic table the levels differ by up to 6% either way, so it takes more tables to resolve 1%.
    seeds = range(12 if loss == "squared" else 48)
    for n_lams in 4, 40:
        means = mean_objectives(penalty, loss, n_lams, seeds)
        assert means.max() <= 1.01 * means.min()
