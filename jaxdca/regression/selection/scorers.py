"""scikit-learn's scorers, which are shown each fit of a path as a fitted estimator."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import average_precision_score, check_scoring, get_scorer, roc_auc_score

from ...arguments.alignment import in_row_order
from ...arguments.containers import column_names, take_rows
from ...arguments.notices import warn
from ...problem.losses.classes import Multinomial
from ...tracing.types import ArrayInput
from ..results.baseline import Baseline
from ..results.path import mean_response
from ..table.inputs import Inputs
from ..table.matrix import on_host, read_new_rows
from ..table.preparation.raw import as_array_of_cells
from ..table.response import read_offset
from .held_out import HeldOut
from .survival import SurvivalModel


class _Shown(BaseEstimator):
    """One fit of a path, with the attributes and methods of the estimator for its family."""

    def hold(self, held: HeldOut, i: int, X: ArrayInput) -> None:
        self._held = held
        self._place = i
        self._X = X
        coef = held.coef[i].T
        intercept = held.intercept[i]
        several = hasattr(self, "classes_") or len(coef) > 1
        self.coef_, self.intercept_ = (coef, intercept) if several else (coef[0], intercept[0])
        self.n_features_in_ = coef.shape[1]
        self.alpha = held.lams[i]
        self.coef_names_ = held.inputs.data.names

    def fit(self, X: ArrayInput, y: ArrayInput) -> None:
        raise TypeError("the estimator that a scorer is shown is fitted already, and cannot be fitted again")

    def _predictors(self, X: ArrayInput, offset: ArrayInput | None) -> np.ndarray:
        """Unless an offset is given, it is that of the held-out rows."""
        held = self._held
        loss = self._held.response.loss
        if X is self._X and offset is None:
            return held.predictors[:, self._place]
        rows = read_new_rows(X, self.n_features_in_, None, held.inputs.data.encoding)
        u = (rows @ held.coef[self._place] + held.intercept[self._place]).reshape(-1, *loss.outputs)
        if offset is not None:
            return u + read_offset(in_row_order(X=X, offset=offset)[1], u.shape, None)
        if loss.offset is not None and len(u) != len(held.rows):
            raise ValueError("with an offset, a scorer can predict only for the rows that it is given")
        return u if loss.offset is None else u + loss.offset[held.rows]


class _Regressor(RegressorMixin, _Shown):
    def predict(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        return mean_response(type(self._held.response.loss), self._predictors(X, offset))


class _Cox(SurvivalModel, _Shown):
    def hold(self, held: HeldOut, i: int, X: ArrayInput) -> None:
        if held is not getattr(self, "_held", None):
            self._baselines: Baseline | None = None
        super().hold(held, i, X)

    @property
    def _baseline(self) -> Baseline:  # type: ignore[override]
        """That of the training rows. It is computed for all the fold's lambdas when a scorer first asks."""
        if self._baselines is None:
            self._baselines = Baseline.of(
                self._held.inputs.with_data(weights=self._held.training), self._held.coef[..., 0]
            )
        return replace(self._baselines, logs=self._baselines.logs[[self._place]])

    def _strata(self, X: ArrayInput, strata: ArrayInput | None) -> ArrayInput | None:
        """A scorer is not told the strata of the held-out rows, so they are filled in."""
        response = self._held.response
        if strata is None and X is self._X and response.strata_labels is not None:
            return response.strata_labels[response.strata[self._held.rows]]
        return strata


class _Classifier(ClassifierMixin, _Shown):
    classes_: np.ndarray
    _order: np.ndarray  # These are the places of `classes_` among the classes of the fit.

    @classmethod
    def of(cls, labels: np.ndarray, shown: np.ndarray) -> Self:
        model = cls()
        order = np.argsort(labels)
        model._order = order[shown[order]]
        model.classes_ = labels[model._order]
        return model

    def decision_function(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        scores = self._scores(X, offset)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def _scores(self, X: ArrayInput, offset: ArrayInput | None) -> np.ndarray:
        u = self._predictors(X, offset)
        return (np.stack([np.zeros_like(u), u], axis=1) if u.ndim == 1 else u)[:, self._order]

    def predict_proba(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        loss = self._held.response.loss
        if not loss.gives_probabilities:
            raise ValueError(f"this score needs probabilities, which the {loss.family} loss does not give")
        return Multinomial.inverse_link(self._scores(X, offset))

    def predict(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        return self.classes_[self._scores(X, offset).argmax(axis=1)]


def measure_with(scoring: Any, X: ArrayInput, inputs: Inputs) -> Callable[[HeldOut], np.ndarray]:
    """A callable sees the rows of `X` as given, and the labels. A named scorer sees the classes as 0, 1, ..."""
    named = isinstance(scoring, str)
    response = inputs.data.response
    scorer = get_scorer(scoring) if named else check_scoring(None, scoring)
    metric = getattr(scorer, "_score_func", scorer)
    y = response.y if response.loss.couples_rows else response.b
    labels = None
    if response.classes is not None:
        labels = np.arange(len(response.classes)) if named else response.classes
        y = labels[y.argmax(axis=1) if y.ndim == 2 else y.astype(int)]
    parameters = inspect.signature(metric).parameters
    weighs = any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters.values())
    if not weighs and np.ptp(inputs.data.weights[inputs.data.weights > 0]):
        warn("scoring takes no sample_weight, so the rows of a fold count equally in its score; give it that keyword")

    def measure(held: HeldOut) -> np.ndarray:
        rows = held.rows if named else take_rows(X, held.rows, _unnamed(X, inputs))
        model: _Shown = _Cox() if response.loss.couples_rows else _Regressor()
        fold_scorer = scorer
        if labels is not None:
            present = np.isin(labels, y[held.rows])
            # A ranking compares the classes that the fold has. A score of probabilities must be told of the others.
            ranks = metric in (roc_auc_score, average_precision_score)
            if ranks and present.sum() < 2:
                return np.full(len(held.lams), np.nan)
            model = _Classifier.of(labels, present if ranks else np.ones_like(present))
            if not (ranks or present.all()) and "labels" in parameters:
                fold_scorer = _told_of(scorer, model.classes_)
        weights = {"sample_weight": held.weights} if weighs and np.ptp(held.weights) else {}
        scores = []
        for i in range(len(held.lams)):
            model.hold(held, i, rows)
            scores.append(fold_scorer(model, rows, y[held.rows], **weights))
            if np.ndim(scores[-1]) or isinstance(scores[-1], dict | None):
                raise ValueError(f"scoring must return one number, but returned {scores[-1]!r}")
        return np.array(scores, float)

    return measure


def _unnamed(X: ArrayInput, inputs: Inputs) -> Any:
    """Return the table that a scorer is shown rows of, unless X is a frame."""
    encoding = inputs.data.encoding
    is_raw = encoding is not None and encoding.takes_raw_rows and column_names(X) is None
    return as_array_of_cells(X) if is_raw else on_host(inputs.data.X)


def _told_of(scorer: Any, classes: np.ndarray) -> Any:
    """Return a scorer of scikit-learn that knows all the classes, unless it only compares predicted labels."""
    if getattr(scorer, "_response_method", "predict") == "predict":
        return scorer
    told = copy.copy(scorer)
    told._kwargs = {"labels": classes} | scorer._kwargs
    return told
