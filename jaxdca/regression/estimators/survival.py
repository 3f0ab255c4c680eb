"""Estimators for survival times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from sklearn.utils.validation import validate_data

from ...problem.losses.survival import Cox
from ...tracing.types import ArrayInput
from ..results.path import Path
from ..selection.survival import SurvivalModel
from ..table.names import RouteName, SearchName, TiesName, WeightType
from ..table.options import Bounds, Options, PenaltyChoice, PenaltyOption, PerColumn
from ..table.preparation.settings import Preparation
from .base import ChosenAlpha, Estimator, OneAlpha


class _Cox(SurvivalModel, Estimator):
    def _validated(self, X: Any, y: Any, **how: Any) -> tuple[Any, Any]:
        return validate_data(self, X, accept_sparse="csr", dtype=[float, np.float32]), y

    def _options(self, y: Any, options: Options) -> Options:
        return replace(options, loss=Cox)

    def _adopt(self, path: Path) -> None:
        super()._adopt(path)
        assert path._baseline is not None
        self._baseline = path._baseline


class DCCox(_Cox, OneAlpha):
    """Sparse proportional hazards at one strength `alpha`. y and the other parameters are as in `fit_path`.

    Attributes:
        coef_: `(n_features,)`, the logarithms of the hazard ratios.
        coef_names_: As in `DCRegressor`.
    """

    def __init__(
        self, alpha: float = 0.01, *, penalty: PenaltyOption = "mcp", ties: TiesName = "efron", l1_ratio: float = 1.0,
        standardize: bool = True, penalty_factor: PerColumn | None = None, bounds: Bounds | None = None,
        tol: float | None = None, max_iter: int = 10_000, search: SearchName = "path", route: RouteName = "auto",
        prepare: bool | Preparation = False,
    ) -> None:  # fmt: skip
        self._keep(
            alpha=alpha, penalty=penalty, ties=ties, l1_ratio=l1_ratio, standardize=standardize,
            penalty_factor=penalty_factor, bounds=bounds, tol=tol, max_iter=max_iter, search=search, route=route,
            prepare=prepare,
        )  # fmt: skip

    def fit(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, offset: ArrayInput | None = None,
        strata: ArrayInput | None = None,
    ) -> Self:  # fmt: skip
        """Follow the path from lambda_max down to `alpha`."""
        return self._fit(X, y, sample_weight=sample_weight, offset=offset, strata=strata)


class DCCoxCV(_Cox, ChosenAlpha):
    """`DCCox` with `alpha` chosen by `cross_validate`. See `DCRegressorCV`."""

    def __init__(
        self, alphas: Any = 100, *, eps: float | None = None, cv: Any = 5, scoring: Any = None,
        rule: Literal["best", "1se"] = "best", penalty: PenaltyChoice = "mcp", ties: TiesName = "efron",
        l1_ratio: float | Sequence[float] = 1.0, standardize: bool = True, penalty_factor: PerColumn | None = None,
        bounds: Bounds | None = None, tol: float | None = None, max_iter: int = 10_000, search: SearchName = "path",
        route: RouteName = "auto", relax: bool = False, max_nonzero: int | None = None,
        weight_type: WeightType | None = None,
        prepare: bool | Preparation = False, seed: int = 0,
    ) -> None:  # fmt: skip
        self._keep(
            alphas=alphas, eps=eps, cv=cv, scoring=scoring, rule=rule, penalty=penalty, ties=ties, l1_ratio=l1_ratio,
            standardize=standardize, penalty_factor=penalty_factor, bounds=bounds, tol=tol, max_iter=max_iter,
            search=search, route=route, relax=relax, max_nonzero=max_nonzero, weight_type=weight_type,
            prepare=prepare, seed=seed,
        )  # fmt: skip

    def fit(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, groups: ArrayInput | None = None,
        offset: ArrayInput | None = None, strata: ArrayInput | None = None,
    ) -> Self:  # fmt: skip
        """Cross-validate a path. If a subject has several rows, `groups` keeps them in one fold."""
        return self._fit(X, y, sample_weight=sample_weight, groups=groups, offset=offset, strata=strata)
