"""What all estimators do. A subclass supplies the loss, and the choice of `alpha`."""

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import scipy.sparse
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from ...arguments.alignment import in_row_order
from ...arguments.checks import as_scalar, require
from ...arguments.containers import column_names, index_of, values_of
from ...arguments.notices import ConvergenceWarning, warn
from ...problem.operators.matrices import is_jax_sparse
from ...problem.penalties.penalty import Penalty
from ...tracing.types import ArrayInput
from ..fit import fit_quietly
from ..results.path import Path, with_offset
from ..selection.validation import validate_quietly
from ..table.categories import Encoding
from ..table.inputs import refuse_tracing, with_targets
from ..table.matrix import read_matrix, read_new_rows
from ..table.names import RouteName, SearchName, WeightType
from ..table.options import Options, PenaltyOption
from ..table.preparation.raw import as_array_of_cells
from ..table.preparation.settings import Preparation, read_preparation
from ..table.terms import as_penalty

# Read as attributes: `get_params` would miss those that a subclass fixes in its own `__init__`.
_SHARED = (
    "loss", "penalty", "l1_ratio", "fit_intercept", "standardize", "penalty_factor", "bounds", "tol", "max_iter",
    "huber_delta", "route", "scale_y", "search", "grouped", "tweedie_power", "dispersion", "ties", "relax",
    "max_nonzero", "weight_type", "quantile", "prepare",
)  # fmt: skip


def _is_foreign(X: Any) -> bool:
    """Return whether some version of scikit-learn would refuse `X`, misread its types, or overlook its names or its
    mask.
    """
    if column_names(X) is None:
        return is_jax_sparse(X) or np.ma.isMaskedArray(X) or getattr(getattr(X, "dtype", 0), "kind", 0) in ("m", "M")
    return index_of(X) is None or any(dtype.kind not in "biufc" for dtype in X.dtypes)


class Estimator(BaseEstimator):
    """Parameters that share their name with a keyword of `fit_path` are passed on to it."""

    penalty: PenaltyOption
    # Estimators stored by 0.1.0 lack these.
    search: SearchName = "path"
    route: RouteName = "auto"
    _encoding: Encoding | None = None
    _labels: np.ndarray | None = None  # These are the labels of the rows of `coef_`.
    _had_offset = False
    prepare: bool | Preparation = False
    preparation_: dict[str, str] | None

    def _keep(self, **parameters: object) -> None:
        self.__dict__.update(parameters)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.required = True
        tags.input_tags.allow_nan = bool(self.prepare)
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with `deep` those of a penalty object too, as `penalty__gamma`."""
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

    def _fit(self, X: ArrayInput, y: ArrayInput, **per_row: Any) -> Self:
        refuse_tracing(X, y, per_row["sample_weight"])
        X, y, *values = in_row_order(X=X, y=y, **per_row)
        per_row = dict(zip(per_row, values, strict=True))
        groups = per_row.pop("groups", None)
        shared = {name: getattr(self, name) for name in _SHARED if hasattr(self, name)}
        options = Options(progress=False, **shared, **per_row)
        how = read_preparation(self.prepare)
        X, y, options = self._as_given(X, y, options) if how is None else self._to_prepare(X, y, options, how)
        path, troubles = self._choose(X, y, options, groups)
        for trouble in troubles:
            is_convergence = isinstance(trouble, ConvergenceWarning)
            warn(sklearn.exceptions.ConvergenceWarning(*trouble.args) if is_convergence else trouble)
        self._adopt(path)
        return self

    def _as_given(self, X: Any, y: Any, options: Options) -> tuple[Any, Any, Options]:
        """Return the arguments of the fit, checked as scikit-learn checks them."""
        names = column_names(X)
        encoding = Encoding.of(X)
        checked = read_matrix(X, encoding) if encoding or _is_foreign(X) else X
        try:
            checked, y = self._validated(checked, values_of(y, "y") if np.ma.isMaskedArray(y) else y)
        except ValueError as error:
            if "contains NaN" not in str(error):
                raise
            remedy = "prepare=True imputes missing numbers, and leaves out the rows without a target"
            raise ValueError(f"{str(error).splitlines()[0]} {remedy}") from error
        if names is not None and (encoding or _is_foreign(X)):
            self.feature_names_in_ = names
            self.n_features_in_ = len(names)
        return checked if names is None else X, y, self._options(y, options)

    def _to_prepare(self, X: Any, y: Any, options: Options, how: Preparation) -> tuple[Any, Any, Options]:
        """Return the arguments of a fit that prepares its table, and so checks X itself."""
        complete = y
        n_left_out = 0
        if how.missing_target == "drop" and y is not None:
            complete, options, n_left_out = with_targets(y, options, how.missing, quietly=True)
        names = column_names(X)
        shape = X.shape if names is not None or scipy.sparse.issparse(X) else as_array_of_cells(X).shape
        complete = self._validated(np.zeros((shape[0], 1)), complete)[1]
        self.n_features_in_ = shape[1]
        if names is not None:
            self.feature_names_in_ = names
        return X, y if n_left_out else complete, self._options(complete, options)

    def _validated(self, X: Any, y: Any, **how: Any) -> tuple[Any, Any]:
        return validate_data(self, X, y, accept_sparse="csr", dtype=[float, np.float32], **how)

    def _options(self, y: Any, options: Options) -> Options:
        """Return the options with the loss checked or chosen."""
        raise NotImplementedError

    def _choose(
        self, X: ArrayInput, y: ArrayInput, options: Options, groups: ArrayInput | None
    ) -> tuple[Path, list[Warning]]:
        """Return a path of one fit."""
        raise NotImplementedError

    def _adopt(self, path: Path) -> None:
        self.coef_ = path.coef[0].T.copy()
        self.intercept_ = path.intercept[0].copy()
        self.n_iter_ = int(path.n_iter[0])
        self.coef_names_ = path.feature_names
        self._encoding = path._encoding
        self.preparation_ = path.preparation
        self._labels = path._labels
        self._had_offset = path._had_offset

    @property
    def feature_importances_(self) -> np.ndarray:
        """The Euclidean norm of the coefficients of each column of X, over its levels and any classes or outputs."""
        check_is_fitted(self)
        norms = np.hypot.reduce(abs(np.atleast_2d(self.coef_)), axis=0)
        if self._encoding is None:
            return norms
        importances = np.zeros(self.n_features_in_)
        firsts = np.unique(self._encoding.source, return_index=True)[1]
        importances[self._encoding.places] = np.hypot.reduceat(norms, firsts)
        return importances

    def _predictors(self, X: ArrayInput, offset: ArrayInput | None) -> np.ndarray:
        """Return the linear predictors, shaped `(n_samples,)`, with a last axis if there are several classes or
        outputs.
        """
        check_is_fitted(self)
        offset = in_row_order(X=X, offset=offset)[1]
        if self._encoding:
            X = read_new_rows(X, self.coef_.shape[-1], self.coef_names_, self._encoding)
        elif _is_foreign(X):
            X = read_new_rows(X, self.n_features_in_, getattr(self, "feature_names_in_", None))
        else:
            X = validate_data(self, X, accept_sparse="csr", reset=False)
        u = X @ self.coef_.T + self.intercept_
        u = u[:, 0] if u.shape[1:] == (1,) else u
        return with_offset(u[:, None], offset, self._labels, self._had_offset)[:, 0]


class OneAlpha(Estimator):
    alpha: float

    def fit(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, offset: ArrayInput | None = None
    ) -> Self:
        """Follow the path from lambda_max down to `alpha`, which keeps a nonconvex fit in a good basin."""
        return self._fit(X, y, sample_weight=sample_weight, offset=offset)

    def _choose(
        self, X: ArrayInput, y: ArrayInput, options: Options, groups: ArrayInput | None
    ) -> tuple[Path, list[Warning]]:
        alpha = as_scalar(self.alpha, "alpha")
        require(alpha, "alpha", lambda alpha: (alpha >= 0) & np.isfinite(alpha), "finite and non-negative")
        return fit_quietly(X, y, replace(options, lams=float(alpha)))


class ChosenAlpha(Estimator):
    alphas: Any
    eps: float | None
    cv: Any
    scoring: Any
    rule: Literal["best", "1se"]
    # Estimators stored by 0.1.0 lack these.
    relax: bool = False
    max_nonzero: int | None = None
    weight_type: WeightType | None = None
    seed: int = 0

    # This is how scikit-learn's own CV estimators pass them to their splitter.
    __metadata_request__fit = {"groups": True}

    def fit(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, groups: ArrayInput | None = None,
        offset: ArrayInput | None = None,
    ) -> Self:  # fmt: skip
        """Cross-validate a path, and keep its fit on all rows at the chosen `alpha_`."""
        return self._fit(X, y, sample_weight=sample_weight, groups=groups, offset=offset)

    def _choose(
        self, X: ArrayInput, y: ArrayInput, options: Options, groups: ArrayInput | None
    ) -> tuple[Path, list[Warning]]:
        if self.rule not in ("best", "1se"):
            raise ValueError(f"unknown rule {self.rule!r}; choose from best, 1se")
        if self.alphas is not None:
            options = replace(options, **{"lams" if np.ndim(self.alphas) else "n_lams": self.alphas})
        options = replace(options, lam_ratio=self.eps)
        result, troubles = validate_quietly(X, y, self.cv, self.scoring, groups, options, self.seed)
        if result.path._encoding is None:
            result._amend(feature_names=getattr(self, "feature_names_in_", None))
        model = result._model(self.rule)
        self.cv_ = result
        self.alphas_ = result.path.lams
        self.alpha_ = float(model.lams[0])
        self.penalty_ = result.penalty
        self.l1_ratio_ = result.l1_ratio
        self.blend_ = result.blend
        return model, troubles
