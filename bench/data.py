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
        return scipy.sparse.csr_matrix(arrays["X"], dtype=float), arrays["Y"].astype(float).ravel()
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(str(path))
    return (X.toarray() if name in ("CINA.test", "cpusmall") else X), y


def correlated(n: int, p: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian columns whose neighbours correlate 0.6, 50 true coefficients, and a third as much noise."""
    rng = np.random.default_rng(seed)
    X, coef = rng.standard_normal((n, p)), np.zeros(p)
    for j in range(1, p):
        X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
    coef[rng.choice(p, 50, replace=False)] = rng.uniform(0.5, 1.5, 50) * rng.choice([-1, 1], 50)
    signal = X @ coef
    return X, signal + signal.std() / 3 * rng.standard_normal(n)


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


@dataclass(frozen=True)
class Workload:
    """A path of 100 lambdas with an intercept, on standardised columns. Labels are 0 and 1."""

    X: Any
    y: np.ndarray
    loss: str
    lams: np.ndarray


def workload(name: str) -> Workload:
    source, loss, ratio = WORKLOADS[name]
    X, y = load(source) if isinstance(source, str) else correlated(*source)
    X, y = standardised(X), (y == y.max()).astype(float) if loss == "logistic" else y
    return Workload(X, y, loss, np.max(abs(X.T @ (y - y.mean()))) / len(y) * np.geomspace(1, ratio, 100))
