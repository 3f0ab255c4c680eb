"""Estimators for class labels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from ...arguments.alignment import in_row_order
from ...arguments.checks import read_numbers, require
from ...problem.losses.classes import Logistic, Multinomial
from ...tracing.types import ArrayInput, Floats
from ..results.path import Path
from ..table.names import RouteName, SearchName, WeightType
from ..table.options import Bounds, LossOption, Options, PenaltyChoice, PenaltyOption, PerColumn
from ..table.preparation.settings import Preparation
from ..table.response import family_of, takes_labels
from ..table.weights import read_weights
from .base import ChosenAlpha, Estimator, OneAlpha

ClassWeight: TypeAlias = Mapping[Any, float] | Literal["balanced"] | None


class _Classifier(ClassifierMixin, Estimator):
    # Estimators stored by 0.1.0 lack these.
    loss: LossOption | None = None
    grouped: bool = False
    class_weight: ClassWeight = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self.loss != "hinge"
        return tags

    def _options(self, y: Any, options: Options) -> Options:
        if not (self.loss is None or takes_labels(self.loss)):
            raise ValueError(
                f"the {self.loss} loss is not for classes: choose logistic, multinomial or hinge, or use DCRegressor"
            )
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        options = replace(options, loss=self.loss or (Multinomial if len(self.classes_) > 2 else Logistic))
        if self.class_weight is None:
            return options
        weights = read_weights(options.sample_weight, len(codes))
        return replace(options, sample_weight=weights * self._class_weights(np.bincount(codes, weights))[codes])

    def _class_weights(self, totals: Floats) -> Floats:
        """Return the weight of each class, given the weight that each class has without them."""
        given = self.class_weight
        labels = self.classes_.tolist()
        if isinstance(given, str) and given == "balanced":
            return totals.mean() / np.where(totals > 0, totals, 1)
        if not isinstance(given, Mapping):
            raise ValueError(f"class_weight must be None, 'balanced' or a dict from classes to weights, not {given!r}")
        # A fold may lack a class, so a further label is a mistake only if some class goes without a weight.
        unknown = [label for label in given if label not in labels]
        if unknown and any(c not in given for c in labels):
            raise ValueError(f"class_weight has the label {unknown[0]!r}, but the classes are {labels}")
        weights = read_numbers([given.get(label, 1.0) for label in labels], "class_weight")
        require(weights, "class_weight", lambda w: w >= 0, "non-negative")
        return weights

    def _adopt(self, path: Path) -> None:
        super()._adopt(path)
        self.coef_ = np.atleast_2d(self.coef_)
        self.intercept_ = np.atleast_1d(self.intercept_)

    def decision_function(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        """Return the log-odds of `classes_[1]`; with more than two classes, one score per class."""
        scores = self._predictors(X, offset)
        return scores[:, 1] - scores[:, 0] if scores.shape[1:] == (2,) else scores

    def _gives_probabilities(self) -> bool:
        return not takes_labels(self.loss) or family_of(self.loss).gives_probabilities

    def __getattribute__(self, name: str) -> Any:
        """scikit-learn asks `hasattr` whether there are probabilities. The class keeps its plain method."""
        if name == "predict_proba" and not self._gives_probabilities():
            raise AttributeError("the hinge loss gives no probabilities; use decision_function")
        return super().__getattribute__(name)

    def predict_proba(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        """Return the probability of each of `classes_`."""
        scores = self._predictors(X, offset)
        return Multinomial.inverse_link(np.column_stack([0 * scores, scores]) if scores.ndim == 1 else scores)

    def predict(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        """Return the most probable class."""
        if not self._gives_probabilities():
            return self.classes_[np.where(self._predictors(X, offset) > 0, 1, 0)]
        # A subclass may know no offset.
        chances = self.predict_proba(X) if offset is None else self.predict_proba(X, offset)
        return self.classes_[chances.argmax(axis=1)]

    def score(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, offset: ArrayInput | None = None
    ) -> float:
        """Return the accuracy."""
        X, y, sample_weight, offset = in_row_order(X=X, y=y, sample_weight=sample_weight, offset=offset)
        predicted = self.predict(X) if offset is None else self.predict(X, offset)
        return accuracy_score(y, predicted, sample_weight=sample_weight)


class DCClassifier(_Classifier, OneAlpha):
    """Sparse logistic regression, or multinomial for more than two classes. See `DCRegressor`.

    Args:
        loss: `"multinomial"` gives even two classes their own coefficients. `"hinge"` is a support vector
            machine for two classes, which has no `predict_proba`.
        class_weight: Multiplies the sample weights: a dict by class, or `"balanced"` for equal totals.

    Attributes:
        classes_: The sorted labels.
        coef_: `(1, n_features)` under the logistic loss, else `(n_classes, n_features)`.
        intercept_: `(1,)` or `(n_classes,)`.
    """

    def __init__(
        self, alpha: float = 0.01, *, penalty: PenaltyOption = "mcp", l1_ratio: float = 1.0, fit_intercept: bool = True,
        standardize: bool = True, penalty_factor: PerColumn | None = None, bounds: Bounds | None = None,
        tol: float | None = None, max_iter: int = 10_000, search: SearchName = "path", route: RouteName = "auto",
        loss: LossOption | None = None, grouped: bool = False, class_weight: ClassWeight = None,
        prepare: bool | Preparation = False,
    ) -> None:  # fmt: skip
        self._keep(
            alpha=alpha, penalty=penalty, l1_ratio=l1_ratio, fit_intercept=fit_intercept, standardize=standardize,
            penalty_factor=penalty_factor, bounds=bounds, tol=tol, max_iter=max_iter, search=search, route=route,
            loss=loss, grouped=grouped, class_weight=class_weight,
            prepare=prepare,
        )  # fmt: skip


class DCClassifierCV(_Classifier, ChosenAlpha):
    """`DCClassifier` with `alpha` chosen by `cross_validate`, in whose scores `class_weight` counts too."""

    def __init__(
        self, alphas: Any = 100, *, eps: float | None = None, cv: Any = 5, scoring: Any = None,
        rule: Literal["best", "1se"] = "best", penalty: PenaltyChoice = "mcp", l1_ratio: float | Sequence[float] = 1.0,
        fit_intercept: bool = True, standardize: bool = True, penalty_factor: PerColumn | None = None,
        bounds: Bounds | None = None, tol: float | None = None, max_iter: int = 10_000, search: SearchName = "path",
        route: RouteName = "auto", loss: LossOption | None = None, grouped: bool = False,
        class_weight: ClassWeight = None, relax: bool = False, max_nonzero: int | None = None,
        weight_type: WeightType | None = None,
        prepare: bool | Preparation = False, seed: int = 0,
    ) -> None:  # fmt: skip
        self._keep(
            alphas=alphas, eps=eps, cv=cv, scoring=scoring, rule=rule, penalty=penalty, l1_ratio=l1_ratio,
            fit_intercept=fit_intercept, standardize=standardize, penalty_factor=penalty_factor, bounds=bounds, tol=tol,
            max_iter=max_iter, search=search, route=route, loss=loss, grouped=grouped, class_weight=class_weight,
            relax=relax, max_nonzero=max_nonzero, weight_type=weight_type,
            prepare=prepare, seed=seed,
        )  # fmt: skip
