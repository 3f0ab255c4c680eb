"""The data of the benchmarks and tests. Real data sets come from the folder named by `JAXDCA_DATA`."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

# The optimal values of the paper's logistic problems: l1-l2 at lambda 1e-3, no intercept, no scaling.
PAPER_OPTIMA = {"w8a": 0.22036659096901, "CINA.test": 0.20094009209958}
OUTPUTS = 10


class MissingData(Exception):
    pass


def locate(name: str) -> Path:
    """`JAXDCA_DATA` may name the folder that holds `data/` and `reference/`, or `data/` itself."""
    if not (root := os.environ.get("JAXDCA_DATA")):
        raise MissingData(f"{name} is needed: set JAXDCA_DATA to the folder that holds it")
    for folder in Path(root), Path(root) / "data", Path(root).resolve().parent:
        if (folder / name).exists():
            return folder / name
    raise MissingData(f"{name} is not under JAXDCA_DATA")


def load(name: str) -> tuple[Any, np.ndarray]:
    path = locate(name)
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return arrays["X"].astype(float), arrays["y"].astype(float).ravel()
    if path.suffix == ".mat":
        arrays = scipy.io.loadmat(path)
        X = arrays["X"].astype(float)
        return (scipy.sparse.csr_matrix(X) if np.mean(X != 0) < 0.1 else X), arrays["Y"].astype(float).ravel()
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(path))
    return (X.toarray() if name in ("CINA.test", "cpusmall") else X), y


def correlated(n: int, p: int, loss: str = "squared", seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian columns whose neighbours correlate 0.6, with 50 true coefficients, or a fifth of fewer than 200 columns.

    Amounts have a third as much noise as signal. The log odds have the deviation 2, and the log of a mean count 0.7.
    The log hazard has 1.5, with about a third of the rows censored and no ties. Several outputs share their columns.
    """
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((n, p)), np.zeros(p)
    for j in range(1, p):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    k = 50 if p >= 200 else p // 5
    coef[rng.choice(p, k, replace=False)] = rng.uniform(0.5, 1.5, k) * rng.choice([-1, 1], k)
    signal = X @ coef
    if loss == "logistic":
        return X, (2 * signal / signal.std() + rng.logistic(size=n) > 0).astype(float)
    if loss == "poisson":
        return X, rng.poisson(np.exp(0.7 * signal / signal.std())).astype(float)
    if loss == "cox":
        time, censoring = rng.exponential(np.exp(-1.5 * signal / signal.std())), rng.exponential(3, n)
        return X, np.column_stack([np.minimum(time, censoring), time <= censoring])
    if loss == "outputs":
        signal = X @ (coef[:, None] * rng.standard_normal((p, OUTPUTS)))
        return X, signal + signal.std() / 3 * rng.standard_normal(signal.shape)
    return X, signal + signal.std() / 3 * rng.standard_normal(n)


def text(n: int = 20_000, p: int = 47_000, seed: int = 0) -> tuple[Any, np.ndarray]:
    """Documents of 75 words whose chances go as `1 / (rank + 20)`. 800 of the 5000 commonest words decide the class."""
    rng, chances, coef = np.random.default_rng(seed), 1 / (np.arange(p) + 20), np.zeros(p)
    words = rng.choice(p, 75 * n, p=chances / chances.sum())
    X = scipy.sparse.csr_matrix((rng.uniform(0.2, 1.2, 75 * n), (np.repeat(np.arange(n), 75), words)), (n, p))
    coef[rng.choice(5000, 800, replace=False)] = 3 * rng.standard_normal(800)
    u = X @ coef
    return X, (u - np.median(u) + rng.logistic(size=n) > 0).astype(float)


def standardised(X: Any) -> Any:
    """Without its constant columns, and with unit variances. A dense matrix is centred too."""
    if not scipy.sparse.issparse(X):
        X = X[:, X.std(axis=0) > 0]
        return np.ascontiguousarray((X - X.mean(axis=0)) / X.std(axis=0))
    deviation = np.sqrt(np.ravel(X.power(2).mean(axis=0)) - np.ravel(X.mean(axis=0)) ** 2)
    keep = np.flatnonzero(deviation > 0)
    return scipy.sparse.csr_matrix(X[:, keep] @ scipy.sparse.diags(1 / deviation[keep]))


# name: (source, loss, smallest lambda over largest)
WORKLOADS: dict[str, tuple[Any, str, float]] = {
    "wide": ((1000, 5000), "squared", 0.01),
    "tall": ((20000, 500), "squared", 0.001),
    "riboflavin": ("riboflavin.npz", "squared", 0.01),
    "CINA": ("CINA.test", "logistic", 0.01),
    "BASEHOCK": ("BASEHOCK.mat", "logistic", 0.05),
    "w8a": ("w8a", "logistic", 0.01),
}
# The race has these as well.
MORE_WORKLOADS: dict[str, tuple[Any, str, float]] = {
    "text": (text, "logistic", 0.02),
    "Prostate-GE": ("Prostate-GE.mat", "logistic", 0.01),
    "small": ((1000, 60), "logistic", 0.01),
    "counts": ((3000, 800), "poisson", 0.01),
    "COIL20": ("COIL20.mat", "multinomial", 0.01),
}
# And these, each with one penalty.
FAMILY_WORKLOADS: dict[str, tuple[Any, str, float]] = {
    "cox-wide": ((400, 2000), "cox", 0.05),
    "cox-tall": ((5000, 200), "cox", 0.01),
    "outputs-wide": ((300, 2000), "outputs", 0.01),
    "outputs-tall": ((5000, 300), "outputs", 0.01),
}
GROUP_SIZE = 4  # neighbouring columns


@dataclass(frozen=True)
class Workload:
    """A path of 100 lambdas with an intercept, on standardised columns. Labels are 0, 1, and so on."""

    X: Any
    y: np.ndarray
    loss: str
    lams: np.ndarray

    @property
    def targets(self) -> np.ndarray:
        """With several classes, a column for each."""
        return np.eye(int(self.y.max()) + 1)[self.y.astype(int)] if self.loss == "multinomial" else self.y


def cox_terms(u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slope and loss, for a column of moderate predictors for each fit, and times without ties."""
    order = np.argsort(-y[:, 0])
    u, event, back = u[order], y[order, 1:], np.argsort(order)
    at_risk = np.cumsum(np.exp(u), axis=0)
    hazard = np.cumsum((event / at_risk)[::-1], axis=0)[::-1]
    return (np.exp(u) * hazard - event)[back], (event * (np.log(at_risk) - u))[back]


def workload(name: str, grouped: bool = False) -> Workload:
    source, loss, ratio = (WORKLOADS | MORE_WORKLOADS | FAMILY_WORKLOADS)[name]
    X, y = load(source) if isinstance(source, str) else source() if callable(source) else correlated(*source, loss)
    if loss in ("logistic", "multinomial"):
        y = np.unique(y, return_inverse=True)[1].astype(float)
    X = standardised(X)
    X, b = X[:, : X.shape[1] // GROUP_SIZE * GROUP_SIZE] if grouped else X, Workload(X, y, loss, np.ones(1)).targets
    pull = X.T @ (cox_terms(np.zeros((len(y), 1)), y)[0] if loss == "cox" else b - b.mean(axis=0)) / len(y)
    pull = np.linalg.norm(pull, axis=1) if loss == "outputs" else pull
    pull = np.sqrt(np.mean(pull.reshape(-1, GROUP_SIZE) ** 2, axis=1)) if grouped else abs(pull)
    return Workload(X, y, loss, pull.max() * np.geomspace(1, ratio, 100))
