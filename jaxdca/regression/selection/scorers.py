"""scikit-learn's scorers, which are shown each fit of a path as a fitted estimator."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import check_scoring, get_scorer

from ...problem.losses.classes import Multinomial
from ...tracing.containers import take_rows
from ...tracing.notices import warn
from ...tracing.types import Given
from ..table.inputs import Inputs
from ..table.matrix import read_new_rows
from .scores import HeldOut


class _Shown(BaseEstimator):
    """One fit of a path, with the attributes of `DCRegressor` or `DCClassifier`."""

    def hold(self, held: HeldOut, i: int, X: Given) -> None:
        self._held, self._place, self._X = held, i, X
        coef, intercept = held.coef[i].T, held.intercept[i]
        several = hasattr(self, "classes_") or len(coef) > 1
        self.coef_, self.intercept_ = (coef, intercept) if several else (coef[0], intercept[0])
        self.n_features_in_, self.alpha = coef.shape[1], held.lams[i]

    def fit(self, X: Given, y: Given) -> None:
        raise TypeError("the estimator that a scorer is shown is fitted already, and cannot be fitted again")

    def _predictors(self, X: Given) -> np.ndarray:
        held, loss = self._held, self._held.response.loss
        if X is self._X:
            return held.predictors[:, self._place]
        rows = read_new_rows(X, self.n_features_in_, None, held.inputs.encoding)
        u = (rows @ held.coef[self._place] + held.intercept[self._place]).reshape(-1, *loss.outputs)
        if loss.offset is not None and len(u) != len(held.rows):
            raise ValueError("with an offset, a scorer can predict only for the rows that it is given")
        return u if loss.offset is None else u + loss.offset[held.rows]


class _Regressor(RegressorMixin, _Shown):
    def predict(self, X: Given) -> np.ndarray:
        return self._held.response.loss.inverse_link(self._predictors(X))


class _Classifier(ClassifierMixin, _Shown):
    classes_: np.ndarray
    _order: np.ndarray  # of `classes_` among the classes of the fit

    def decision_function(self, X: Given) -> np.ndarray:
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def _scores(self, X: Given) -> np.ndarray:
        u = self._predictors(X)
        return (np.stack([np.zeros_like(u), u], axis=1) if u.ndim == 1 else u)[:, self._order]

    def predict_proba(self, X: Given) -> np.ndarray:
        return Multinomial.inverse_link(self._scores(X))

    def predict(self, X: Given) -> np.ndarray:
        return self.classes_[self._scores(X).argmax(axis=1)]


def measure_with(scoring: Any, X: Given, inputs: Inputs) -> Callable[[HeldOut], np.ndarray]:
    """A callable sees the rows of `X` as given, and the labels. A named scorer sees the classes as 0, 1, ..."""
    named, response = isinstance(scoring, str), inputs.response
    scorer = get_scorer(scoring) if named else check_scoring(None, scoring)
    model, y = _Regressor(), response.y if response.loss.couples_rows else response.b
    if response.classes is not None:
        labels: np.ndarray = np.arange(len(response.classes)) if named else response.classes
        model, y = _Classifier(), labels[y.argmax(axis=1) if y.ndim == 2 else y.astype(int)]
        model._order, model.classes_ = np.argsort(labels), np.sort(labels)
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    weighs = any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)
    if not weighs and np.ptp(inputs.weights[inputs.weights > 0]):
        warn("scoring takes no sample_weight, so the rows of a fold count equally in its score; give it that keyword")

    def measure(held: HeldOut) -> np.ndarray:
        rows = held.rows if named else take_rows(X, held.rows, inputs.X)
        weights, scores = {"sample_weight": held.weights} if weighs and np.ptp(held.weights) else {}, []
        for i in range(len(held.lams)):
            model.hold(held, i, rows)
            scores.append(scorer(model, rows, y[held.rows], **weights))
            if np.ndim(scores[-1]) or isinstance(scores[-1], dict | None):
                raise ValueError(f"scoring must return one number, but returned {scores[-1]!r}")
        return np.array(scores, float)

    return measure
