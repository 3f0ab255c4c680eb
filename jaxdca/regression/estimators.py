"""scikit-learn estimators on top of `fit_path` and `cross_validate`."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ..problem.losses.classes import Logistic, Multinomial
from ..problem.operators.matrices import is_jax_sparse
from ..problem.penalties.penalty import Penalty
from ..tracing.alignment import in_row_order
from ..tracing.checks import as_scalar, require
from ..tracing.containers import column_names, index_of, values_of
from ..tracing.notices import ConvergenceWarning, warn
from ..tracing.types import Given
from .fit import fit_quietly
from .results.path import Path
from .selection.validation import validate_quietly
from .table.inputs import as_penalty, refuse_tracing
from .table.matrix import read_matrix, read_new_rows
from .table.names import SearchName
from .table.options import Bounds, LossOption, Options, PenaltyOption, PerColumn
from .table.response import family_of, takes_labels

_SHARED = (
    "penalty",
    "l1_ratio",
    "fit_intercept",
    "standardize",
    "penalty_factor",
    "bounds",
    "tol",
    "max_iter",
    "search",
)


def _is_foreign(X: Given) -> bool:
    """Whether some version of scikit-learn would refuse `X`, or overlook its names or its mask."""
    return is_jax_sparse(X) or np.ma.isMaskedArray(X) or (column_names(X) is not None and index_of(X) is None)


class _Linear(BaseEstimator):
    """What all four estimators do. A subclass supplies the loss and the choice of `alpha`."""

    penalty: PenaltyOption
    search: SearchName = "path"  # estimators stored by 0.1.0 lack it

    def _share(self, *values: object) -> None:
        self.__dict__.update(zip(_SHARED, values, strict=True))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, and with `deep` those of a penalty object too, as `penalty__gamma`."""
        params = super().get_params(deep)
        if deep and isinstance(params["penalty"], Penalty):
            params |= {f"penalty__{name}": value for name, value in params["penalty"]._arguments().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Setting `penalty__gamma` or the like puts a new penalty object in place of the old one, or of its name."""
        nested = {key.partition("__")[2]: params.pop(key) for key in list(params) if key.startswith("penalty__")}
        if nested:
            params["penalty"] = as_penalty(params.get("penalty", self.penalty))._changed(nested)
        return super().set_params(**params)

    def _fit(self, X: Given, y: Given, sample_weight: Given | None, groups: Given | None = None) -> Self:
        refuse_tracing(X, y, sample_weight)
        is_classifier, frame = isinstance(self, ClassifierMixin), X if column_names(X) is not None else None
        X, y, sample_weight, groups = in_row_order(X=X, y=y, sample_weight=sample_weight, groups=groups)
        X, y = read_matrix(X) if _is_foreign(X) else X, values_of(y, "y") if np.ma.isMaskedArray(y) else y
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=[float, np.float32], y_numeric=not is_classifier)
        if frame is not None and _is_foreign(frame):
            self.feature_names_in_ = column_names(frame)
        shared = {name: getattr(self, name) for name in _SHARED}
        options = Options(sample_weight=sample_weight, progress=False, **shared, **self._loss_options(np.asarray(y)))
        path, index, troubles = self._choose(X if frame is None else frame, y, options, groups)
        for trouble in troubles:
            is_convergence = isinstance(trouble, ConvergenceWarning)
            warn(sklearn.exceptions.ConvergenceWarning(*trouble.args) if is_convergence else trouble)
        self.coef_, self.intercept_ = path.coef[index].T.copy(), path.intercept[index].copy()
        if is_classifier:
            self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        self.n_iter_ = int(path.n_iter[index])
        return self

    def _loss_options(self, y: np.ndarray) -> dict[str, Any]:
        raise NotImplementedError

    def _choose(self, X: Given, y: Given, options: Options, groups: Given | None) -> tuple[Path, int, list[Warning]]:
        raise NotImplementedError

    def _predictors(self, X: Given) -> np.ndarray:
        check_is_fitted(self)
        if _is_foreign(X):
            X = read_new_rows(X, self.n_features_in_, getattr(self, "feature_names_in_", None))
        else:
            X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_


class _Regressor(RegressorMixin, _Linear):
    loss: LossOption
    huber_delta: float
    scale_y: bool = False  # estimators stored by 0.1.0 lack it

    def _loss_options(self, y: np.ndarray) -> dict[str, Any]:
        if takes_labels(self.loss):
            raise ValueError(f"the {self.loss} loss is for classes: use DCClassifier")
        return {"loss": self.loss, "huber_delta": self.huber_delta, "scale_y": self.scale_y}

    def predict(self, X: Given) -> np.ndarray:
        """The mean response."""
        return family_of(self.loss).inverse_link(self._predictors(X))


class _Classifier(ClassifierMixin, _Linear):
    def _loss_options(self, y: np.ndarray) -> dict[str, Any]:
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        return {"loss": Multinomial if len(self.classes_) > 2 else Logistic}

    def decision_function(self, X: Given) -> np.ndarray:
        """The log-odds of `classes_[1]`; with more than two classes, one score per class."""
        scores = self._predictors(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Given) -> np.ndarray:
        """The probability of each of `classes_`."""
        scores = self._predictors(X)
        return Multinomial.inverse_link(np.hstack([0 * scores, scores]) if scores.shape[1] == 1 else scores)

    def predict(self, X: Given) -> np.ndarray:
        """The most probable class."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


class _OneAlpha(_Linear):
    alpha: float

    def fit(self, X: Given, y: Given, sample_weight: Given | None = None) -> Self:
        """Follow the path from lambda_max down to `alpha`, which keeps a nonconvex fit in a good basin."""
        return self._fit(X, y, sample_weight)

    def _choose(self, X: Given, y: Given, options: Options, groups: Given | None) -> tuple[Path, int, list[Warning]]:
        alpha = as_scalar(self.alpha, "alpha")
        require(alpha, "alpha", lambda alpha: (alpha >= 0) & np.isfinite(alpha), "finite and non-negative")
        path, troubles = fit_quietly(X, y, replace(options, lams=float(alpha)))
        return path, 0, troubles


class _ChosenAlpha(_Linear):
    alphas: Any
    eps: float | None
    cv: Any
    scoring: Any
    rule: str

    __metadata_request__fit = {"groups": True}  # as scikit-learn's own CV estimators pass them to their splitter

    def fit(self, X: Given, y: Given, sample_weight: Given | None = None, groups: Given | None = None) -> Self:
        """Cross-validate a path, and keep its fit on all rows at the chosen `alpha_`."""
        return self._fit(X, y, sample_weight, groups)

    def _choose(self, X: Given, y: Given, options: Options, groups: Given | None) -> tuple[Path, int, list[Warning]]:
        if self.rule not in ("best", "1se"):
            raise ValueError(f"unknown rule {self.rule!r}; choose from best, 1se")
        if self.alphas is not None:
            options = replace(options, **{"lams" if np.ndim(self.alphas) else "n_lams": self.alphas})
        options = replace(options, lam_ratio=self.eps)
        result, troubles = validate_quietly(X, y, self.cv, self.scoring, groups, options)
        object.__setattr__(result.path, "feature_names", getattr(self, "feature_names_in_", None))
        index = result.index_best if self.rule == "best" else result.index_1se
        self.cv_, self.alphas_, self.alpha_ = result, result.path.lams, float(result.path.lams[index])
        return result.path, index, troubles


class DCRegressor(_Regressor, _OneAlpha):
    """Sparse regression at one strength `alpha`. The other parameters are those of `fit_path`.

    Attributes:
        coef_: `(n_features,)`.
        intercept_: A number.
        n_iter_: Iterations of the core.

    Examples:
        >>> from jaxdca.sklearn import DCRegressor
        >>> model = DCRegressor(alpha=0.1).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> model.coef_.round(3).tolist()
        [2.0]
    """

    def __init__(
        self, alpha: float = 0.01, *, penalty: PenaltyOption = "mcp", loss: LossOption = "squared",
        l1_ratio: float = 1.0, fit_intercept: bool = True, standardize: bool = True,
        penalty_factor: PerColumn | None = None, bounds: Bounds | None = None, huber_delta: float = 1.345,
        tol: float | None = None, max_iter: int = 10_000, scale_y: bool = False, search: SearchName = "path",
    ) -> None:  # fmt: skip
        self._share(penalty, l1_ratio, fit_intercept, standardize, penalty_factor, bounds, tol, max_iter, search)
        self.alpha = alpha
        self.loss, self.huber_delta, self.scale_y = loss, huber_delta, scale_y


class DCClassifier(_Classifier, _OneAlpha):
    """Sparse logistic regression, or multinomial for more than two classes. See `DCRegressor`.

    Attributes:
        classes_: The sorted labels.
        coef_: `(1, n_features)` for two classes, else `(n_classes, n_features)`.
        intercept_: `(1,)` or `(n_classes,)`.
    """

    def __init__(
        self, alpha: float = 0.01, *, penalty: PenaltyOption = "mcp", l1_ratio: float = 1.0, fit_intercept: bool = True,
        standardize: bool = True, penalty_factor: PerColumn | None = None, bounds: Bounds | None = None,
        tol: float | None = None, max_iter: int = 10_000, search: SearchName = "path",
    ) -> None:  # fmt: skip
        self._share(penalty, l1_ratio, fit_intercept, standardize, penalty_factor, bounds, tol, max_iter, search)
        self.alpha = alpha


class DCRegressorCV(_Regressor, _ChosenAlpha):
    """`DCRegressor` with `alpha` chosen by `cross_validate`.

    Args:
        alphas: The strengths to try, or the length of an automatic grid.
        eps: That grid's smallest value over its largest.
        cv: As in `cross_validate`.
        scoring: As in `cross_validate`.
        rule: `"best"`, or `"1se"` for the sparsest model within one standard error of the best.

    Attributes:
        alpha_: The chosen strength.
        alphas_: Those tried.
        cv_: The `CrossValidation`, with its path, table and plot.
    """

    def __init__(
        self, alphas: Any = 100, *, eps: float | None = None, cv: Any = 5, scoring: Any = None,
        rule: Literal["best", "1se"] = "best", penalty: PenaltyOption = "mcp", loss: LossOption = "squared",
        l1_ratio: float = 1.0, fit_intercept: bool = True, standardize: bool = True,
        penalty_factor: PerColumn | None = None, bounds: Bounds | None = None, huber_delta: float = 1.345,
        tol: float | None = None, max_iter: int = 10_000, scale_y: bool = False, search: SearchName = "path",
    ) -> None:  # fmt: skip
        self._share(penalty, l1_ratio, fit_intercept, standardize, penalty_factor, bounds, tol, max_iter, search)
        self.alphas, self.eps, self.cv, self.scoring, self.rule = alphas, eps, cv, scoring, rule
        self.loss, self.huber_delta, self.scale_y = loss, huber_delta, scale_y


class DCClassifierCV(_Classifier, _ChosenAlpha):
    """`DCClassifier` with `alpha` chosen by `cross_validate`. See `DCRegressorCV`."""

    def __init__(
        self, alphas: Any = 100, *, eps: float | None = None, cv: Any = 5, scoring: Any = None,
        rule: Literal["best", "1se"] = "best", penalty: PenaltyOption = "mcp", l1_ratio: float = 1.0,
        fit_intercept: bool = True, standardize: bool = True, penalty_factor: PerColumn | None = None,
        bounds: Bounds | None = None, tol: float | None = None, max_iter: int = 10_000, search: SearchName = "path",
    ) -> None:  # fmt: skip
        self._share(penalty, l1_ratio, fit_intercept, standardize, penalty_factor, bounds, tol, max_iter, search)
        self.alphas, self.eps, self.cv, self.scoring, self.rule = alphas, eps, cv, scoring, rule
