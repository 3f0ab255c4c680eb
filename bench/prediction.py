"""Support recovery and test error under noise, against the lasso, skglm and abess.

Every method offers a path of models, and the one with the least loss on as many validation rows is taken.
"""

import argparse
import functools
from collections.abc import Callable

import numpy as np

import jaxdca

from .common import RESULTS, report, table, two_processes

EFFECTS, TEST_ROWS, N_LAMS = 8, 5000, 50
LAM_RATIO = {"squared": 0.01, "logistic": 0.05}  # further down, MCP only separates the classes
# For each loss: rows, columns, and the variances of the true predictor, against noise of variance 1 or the logistic's.
SETTINGS = {"squared": (100, 300, (0.5, 2, 8, 32)), "logistic": (200, 100, (1, 4, 16))}
Models = tuple[np.ndarray, np.ndarray]  # coefficients and intercepts along a path


def instance(loss: str, seed: int, variance: float) -> tuple[list[tuple[np.ndarray, np.ndarray]], np.ndarray]:
    """Rows to train, validate and test on, in which neighbouring columns correlate 0.7; and the coefficients."""
    (n, p, _), rng = SETTINGS[loss], np.random.default_rng(seed)
    covariance, coef = 0.7 ** abs(np.arange(p) - np.arange(p)[:, None]), np.zeros(p)
    coef[rng.choice(p, EFFECTS, replace=False)] = rng.choice([-1, 1], EFFECTS)
    X = rng.standard_normal((2 * n + TEST_ROWS, p)) @ np.linalg.cholesky(covariance).T
    u = X @ (coef := coef * np.sqrt(variance / (coef @ covariance @ coef)))
    y = u + rng.standard_normal(len(u)) if loss == "squared" else (u + rng.logistic(size=len(u)) > 0).astype(float)
    X = (X - X[:n].mean(axis=0)) / X[:n].std(axis=0)
    return list(zip(np.split(X, [n, 2 * n]), np.split(y, [n, 2 * n]), strict=True)), coef


def ours(loss: str, X: np.ndarray, y: np.ndarray, **options: str) -> Models:
    path = jaxdca.fit_path(X, y, loss=loss, n_lams=N_LAMS, lam_ratio=LAM_RATIO[loss], **options)  # type: ignore[arg-type]
    return path.coef, path.intercept


def grid(loss: str, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, LAM_RATIO[loss], N_LAMS)


def skglm(loss: str, X: np.ndarray, y: np.ndarray) -> Models:
    from skglm import GeneralizedLinearEstimator
    from skglm.datafits import Logistic, Quadratic
    from skglm.penalties import MCPenalty
    from skglm.solvers import AndersonCD

    solver = AndersonCD(max_iter=20, max_epochs=500, tol=1e-6, fit_intercept=True, warm_start=True)
    model, found = GeneralizedLinearEstimator(Quadratic() if loss == "squared" else Logistic(), None, solver), []
    for lam in grid(loss, X, y):
        model.penalty = MCPenalty(lam, 3.0)
        model.fit(X, y)
        found.append(np.append(model.coef_, model.intercept_))
    return np.array(found)[:, :-1], np.array(found)[:, -1]


def abess(loss: str, X: np.ndarray, y: np.ndarray) -> Models:
    import abess

    kind = abess.LinearRegression if loss == "squared" else abess.LogisticRegression
    models = [kind(support_size=[size]).fit(X, y) for size in range(3 * EFFECTS + 1)]
    return np.array([model.coef_ for model in models]), np.array([float(model.intercept_) for model in models])


METHODS: dict[str, Callable[..., Models]] = {
    "lasso": functools.partial(ours, penalty="l1"),
    "l1-l2": functools.partial(ours, penalty="l1-l2"),
    "MCP": ours,
    "MCP, thorough": functools.partial(ours, search="thorough"),
    "MCP, skglm": skglm,
    "best subset, abess": abess,
}


def mean_loss(loss: str, models: Models, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    u = models[0] @ X.T + models[1][:, None]
    return np.mean((u - y) ** 2 / 2 if loss == "squared" else np.logaddexp(0, u) - y * u, axis=1)


def measure(loss: str, seed: int, variance: float) -> np.ndarray:
    """For each method: the test loss, the F1 score of the support, and the mean objective over that of our MCP."""
    (train, validation, test), truth = instance(loss, seed, variance)
    paths, found, objectives = {name: method(loss, *train) for name, method in METHODS.items()}, [], {}
    for name, (coef, intercept) in paths.items():
        best = [np.argmin(mean_loss(loss, (coef, intercept), *validation))]
        score = 2 * np.count_nonzero(coef[best] * truth) / (np.count_nonzero(coef[best]) + EFFECTS)
        if name.startswith("MCP"):
            t = np.minimum(abs(coef), 3 * (lams := grid(loss, *train)[:, None]))
            values = np.sum(lams * t - t**2 / 6, axis=1)
            objectives[name] = mean_loss(loss, (coef, intercept), *train) + values
        ratio = np.mean(objectives[name] / objectives["MCP"]) if name in objectives else np.nan
        found.append(
            [mean_loss(loss, (coef[best], intercept[best]), *test)[0] * (1 + (loss == "squared")), score, ratio]
        )
    return np.array(found)


def mean_measures(loss: str, trials: int) -> np.ndarray:
    """Return the mean of `measure` over the trials, for each variance of the signal."""
    with two_processes() as pool:
        pending = [pool.map(functools.partial(measure, loss, variance=v), range(trials)) for v in SETTINGS[loss][2]]
        return np.mean([list(each) for each in pending], axis=1)


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    trials = parser.parse_args().trials
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    text = ""
    for axes, (loss, (n, p, variances)) in zip(figure.subplots(2, 2), SETTINGS.items(), strict=True):
        means = mean_measures(loss, trials)
        rows = []
        error = "squared error" if loss == "squared" else "log loss"
        for (name, found), marker in zip(zip(METHODS, means.swapaxes(0, 1), strict=True), "osv^xd", strict=True):
            objective = "" if np.isnan(found[0, 2]) else f"{found[:, 2].mean():.3f}"
            rows.append([name, *(f"{test:.3f}, {score:.2f}" for test, score, _ in found), objective])
            for ax, values, label in zip(axes, found.T, (f"test {error}", "F1 score of the support"), strict=False):
                ax.semilogx(variances, values, marker=marker, fillstyle="none", label=name, base=2)
                ax.set(title=f"{loss}, {n} x {p}", xlabel="variance of the signal", ylabel=label)
        header = [f"{loss}: signal", *map(str, variances), "objective"]
        text += table(header, rows) + "\n"
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    report("prediction", text)
    figure.savefig(RESULTS / "prediction.png", dpi=100)


if __name__ == "__main__":
    main()
