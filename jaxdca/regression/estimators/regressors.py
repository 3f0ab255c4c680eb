"""Estimators for amounts and counts."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from ...arguments.alignment import in_row_order, order_of
from ...arguments.containers import column_names, refuse_times, take_columns
from ...tracing.types import ArrayInput
from ..results.path import mean_response
from ..table.names import RouteName, SearchName, WeightType
from ..table.options import Bounds, LossOption, Options, PenaltyChoice, PenaltyOption, PerColumn
from ..table.preparation.settings import Preparation
from ..table.response import family_of, takes_labels
from .base import ChosenAlpha, Estimator, OneAlpha


class _Regressor(RegressorMixin, Estimator):
    loss: LossOption
    # Estimators stored by 0.1.0 lack these.
    scale_y: bool = False
    grouped: bool = False
    tweedie_power: float = 1.5
    dispersion: float | None = None
    quantile: float = 0.5

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss == "squared"
        return tags

    def _validated(self, X: Any, y: Any, **how: Any) -> tuple[Any, Any]:
        if takes_labels(self.loss):
            raise ValueError(f"the {self.loss} loss is for classes: use DCClassifier")
        if family_of(self.loss).couples_rows:
            raise ValueError(f"the {self.loss} loss is for survival times: use DCCox")
        refuse_times(y, "y")
        several = np.prod(np.shape(y if hasattr(y, "shape") else np.asarray(y))[1:]) > 1
        X, checked = super()._validated(X, y, y_numeric=True, multi_output=bool(several))
        return X, y if several and column_names(y, "y") is not None else checked

    def _options(self, y: Any, options: Options) -> Options:
        return options

    def predict(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        """Return the mean response. After a fit with an offset, give that of the new rows."""
        return mean_response(family_of(self.loss), self._predictors(X, offset))

    def score(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, offset: ArrayInput | None = None
    ) -> float:
        """Return the coefficient of determination."""
        X, y, sample_weight, offset = in_row_order(X=X, y=y, sample_weight=sample_weight, offset=offset)
        refuse_times(y, "y")
        names = column_names(y, "y")
        if names is not None and self._labels is not None and sorted(names) == sorted(set(self._labels)):
            y = take_columns(y, order_of(list(names), self._labels, "y", "the outputs").tolist())
        predicted = self.predict(X) if offset is None else self.predict(X, offset)  # A subclass may know no offset.
        return r2_score(y, predicted, sample_weight=sample_weight)


class DCRegressor(_Regressor, OneAlpha):
    """Sparse regression at one strength `alpha`. The other parameters are those of `fit_path`.

    Attributes:
        coef_: `(n_features,)`, or `(n_outputs, n_features)`. A category has one feature for each level.
        coef_names_: Those features' names if X was a data frame, else `None`.
        intercept_: A number, or `(n_outputs,)`.
        n_iter_: Iterations of the core.
        preparation_: As `Path.preparation`.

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
        route: RouteName = "auto", grouped: bool = False, tweedie_power: float = 1.5, dispersion: float | None = None,
        quantile: float = 0.5,
        prepare: bool | Preparation = False,
    ) -> None:  # fmt: skip
        self._keep(
            alpha=alpha, penalty=penalty, loss=loss, l1_ratio=l1_ratio, fit_intercept=fit_intercept,
            standardize=standardize, penalty_factor=penalty_factor, bounds=bounds, huber_delta=huber_delta, tol=tol,
            max_iter=max_iter, scale_y=scale_y, search=search, route=route, grouped=grouped,
            tweedie_power=tweedie_power, dispersion=dispersion, quantile=quantile,
            prepare=prepare,
        )  # fmt: skip


class DCRegressorCV(_Regressor, ChosenAlpha):
    """`DCRegressor` with `alpha` chosen by `cross_validate`.

    Args:
        alphas: The strengths to try, or the length of an automatic grid.
        eps: That grid's smallest value over its largest.
        cv: As in `cross_validate`.
        scoring: As in `cross_validate`.
        rule: `"best"`, or `"1se"` for the sparsest model within one standard error of the best.
        penalty: One, a list or `"auto"`, as in `cross_validate`. `l1_ratio` may be a list too.

    Attributes:
        alpha_: The chosen strength.
        alphas_: Those tried.
        penalty_: The chosen penalty, if `penalty` is a list or `"auto"`; else the given one.
        l1_ratio_: Likewise.
        blend_: After `relax=True`, the refit's share in `coef_`.
        cv_: The `CrossValidation`, with its path, table and plot.
    """

    def __init__(
        self, alphas: Any = 100, *, eps: float | None = None, cv: Any = 5, scoring: Any = None,
        rule: Literal["best", "1se"] = "best", penalty: PenaltyChoice = "mcp", loss: LossOption = "squared",
        l1_ratio: float | Sequence[float] = 1.0, fit_intercept: bool = True, standardize: bool = True,
        penalty_factor: PerColumn | None = None, bounds: Bounds | None = None, huber_delta: float = 1.345,
        tol: float | None = None, max_iter: int = 10_000, scale_y: bool = False, search: SearchName = "path",
        route: RouteName = "auto", grouped: bool = False, tweedie_power: float = 1.5, dispersion: float | None = None,
        relax: bool = False, max_nonzero: int | None = None, weight_type: WeightType | None = None,
        quantile: float = 0.5,
        prepare: bool | Preparation = False, seed: int = 0,
    ) -> None:  # fmt: skip
        self._keep(
            alphas=alphas, eps=eps, cv=cv, scoring=scoring, rule=rule, penalty=penalty, loss=loss, l1_ratio=l1_ratio,
            fit_intercept=fit_intercept, standardize=standardize, penalty_factor=penalty_factor, bounds=bounds,
            huber_delta=huber_delta, tol=tol, max_iter=max_iter, scale_y=scale_y, search=search, route=route,
            grouped=grouped, tweedie_power=tweedie_power, dispersion=dispersion, relax=relax, max_nonzero=max_nonzero,
            weight_type=weight_type, quantile=quantile,
            prepare=prepare, seed=seed,
        )  # fmt: skip
