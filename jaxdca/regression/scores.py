"""Scores of held-out rows, for all lambdas at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.special

from .families import CLASSIFIERS, Response, mean_response

# From the held-out targets, predictors (rows, lambdas, ...) and weights, to one score per lambda.
Measure = Callable[[Response, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Score:
    name: str
    measure: Measure
    greater_is_better: bool = False


def _mean_of(per_row: Callable[[Response, np.ndarray, np.ndarray], np.ndarray]) -> Measure:
    def measure(response: Response, rows: np.ndarray, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return w @ per_row(response, response.loss.b[rows, None], u) / w.sum()

    return measure


def _deviance(response: Response, b: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Twice the loss above that of a perfect fit."""
    if response.name == "squared":
        return (u - b) ** 2
    loss = np.asarray(jax.jit(type(response.loss).row)(response.loss, u, np.broadcast_to(b, u.shape)))
    return 2 * (loss + (scipy.special.xlogy(b, b) - b if response.name == "poisson" else 0))


def _error(power: int) -> Measure:
    def per_row(response: Response, b: np.ndarray, u: np.ndarray) -> np.ndarray:
        error = abs(mean_response(response.name, u) - b) ** power
        return error.sum(axis=-1) if response.name == "multinomial" else error

    return _mean_of(per_row)


def _wrong(response: Response, b: np.ndarray, u: np.ndarray) -> np.ndarray:
    return u.argmax(axis=-1) != b.argmax(axis=-1) if response.name == "multinomial" else (u > 0) != (b > 0)


def _from_sklearn(name: Any) -> Measure:
    """Any scikit-learn scorer, shown an estimator that returns the predictions of one lambda."""
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.metrics import get_scorer

    class Regressor(RegressorMixin, BaseEstimator):
        loss = ""

        def predict(self, u: np.ndarray) -> np.ndarray:
            return mean_response(self.loss, u)

    class Classifier(ClassifierMixin, BaseEstimator):
        loss, classes_ = "", np.zeros(0)

        def decision_function(self, u: np.ndarray) -> np.ndarray:
            return u[:, 1] - u[:, 0] if u.shape[1:] == (2,) else u

        def predict_proba(self, u: np.ndarray) -> np.ndarray:
            p = mean_response(self.loss, u)
            return np.stack([1 - p, p], axis=1) if p.ndim == 1 else p

        def predict(self, u: np.ndarray) -> np.ndarray:
            return self.predict_proba(u).argmax(axis=1)

    scorer = get_scorer(name)

    def measure(response: Response, rows: np.ndarray, u: np.ndarray, w: np.ndarray) -> np.ndarray:
        model, y = Regressor() if response.classes is None else Classifier(), response.loss.b[rows]
        model.loss = response.name
        if response.classes is not None:
            model.classes_ = np.arange(len(response.classes))
            y = y.argmax(axis=1) if y.ndim == 2 else y.astype(int)
        weights = {} if w.min() == w.max() else {"sample_weight": w}
        return np.array([scorer(model, u[:, i], y, **weights) for i in range(u.shape[1])])

    return measure


def read_score(scoring: str | None, response: Response) -> Score:
    own = {
        "deviance": _mean_of(_deviance),
        "mse": _error(2),
        "mae": _error(1),
        "misclassification": _mean_of(_wrong),
    }
    name = scoring or "deviance"
    if name in ("misclassification", "auc", "roc_auc", "accuracy") and response.name not in CLASSIFIERS:
        raise ValueError(f"the score {name!r} is for classes, not for the {response.name} loss")
    if name in list(own):
        return Score(name, own[name])
    from sklearn.metrics import get_scorer_names

    known = {"auc": "roc_auc" if response.name == "logistic" else "roc_auc_ovr"}.get(str(name), name)
    if known not in get_scorer_names():
        raise ValueError(
            f"unknown scoring {name!r}; choose from {', '.join(own)}, auc, or a scikit-learn scorer's name"
        )
    return Score(name, _from_sklearn(known), greater_is_better=True)
