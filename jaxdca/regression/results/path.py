"""The result of `fit_path`."""

import os
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ...arguments.alignment import in_row_order
from ...arguments.containers import pandas
from ...arguments.notices import warn
from ...plotting import plot_path
from ...problem.losses.amounts import Rowwise
from ...problem.losses.rows import RowLoss
from ...solver.loop.result import Status, count_statuses
from ...tracing.types import ArrayInput, Floats
from ..table.categories import Encoding
from ..table.matrix import fitted_columns, predictors, read_new_rows
from ..table.response import LOSSES, read_offset
from ..table.weights import SampleSize
from .baseline import Baseline
from .between import Between
from .coefficients import Coefficients, Reference
from .criteria import Criteria
from .mfdr import WHERE_DEFINED
from .pending import WORK_WHEN_STORED, PendingDegrees, PendingRates
from .saving import save
from .text import names_or_places, spaced, with_column

_PER_LAMBDA = "lams", "objective", "residual", "n_iter", "status", "_mean_loss"


@dataclass(frozen=True, eq=False, repr=False)
class Path:
    """Fits along a grid of lambdas, as NumPy arrays with one entry per lambda.

    Attributes:
        lams: The lambdas, in the order given; an automatic grid runs from large to small.
        coef: `(n_lams, n_features)` in the units of X. Several classes or outputs add a last axis.
        intercept: `(n_lams,)`, with that axis if there is one. It is 0 under the Cox loss.
        objective: The mean loss plus the penalty.
        residual: The largest violation of the optimality conditions over all columns, divided by the
            largest gradient entry at the null model.
        n_iter: Iterations of the core.
        status: `Status` codes.
        loss: The name of the loss.
        classes: The sorted labels of a classification (an ordered categorical keeps its order), else `None`.
        feature_names: The column names of a data frame, else `None`. An indicator is named as `region=north`.
        relaxed: After `relax=True`, the `Path` of the unpenalised refits. One that does not exist has the status
            `NO_REFIT`, and it or any other that is not certified is NaN.
    """

    lams: Floats
    coef: Floats
    intercept: Floats
    objective: Floats
    residual: Floats
    n_iter: np.ndarray
    status: np.ndarray
    loss: str
    classes: np.ndarray | None
    feature_names: np.ndarray | None
    relaxed: "Path | None" = field(kw_only=True, default=None)
    _mean_loss: Floats = field(kw_only=True)
    _n_samples: float = field(kw_only=True)
    _scale: Floats = field(kw_only=True)  # This is the deviation of each column.
    _had_offset: bool = field(kw_only=True, default=False)
    _family: type[RowLoss] | None = field(kw_only=True, default=None)  # 0.1.0 stored only its name
    _encoding: Encoding | None = field(kw_only=True, default=None)
    # These are their names, if least squares has several.
    _outputs: np.ndarray | None = field(kw_only=True, default=None)
    _baseline: Baseline | None = field(kw_only=True, default=None)
    _convex: bool = field(kw_only=True, default=False)
    _mfdr: Floats | PendingRates | None = field(kw_only=True, default=None)
    # This is its name in the file that the command read.
    _offset_column: str | None = field(kw_only=True, default=None)
    # There is a `SampleSize` for each of `weight_types`.
    _sizes: tuple[tuple[Any, ...], ...] = field(kw_only=True, default=())
    # These are the degrees of freedom, under a ridge term.
    _degrees: Floats | PendingDegrees | None = field(kw_only=True, default=None)
    _mfdr_doubt: str | None = field(kw_only=True, default=None)  # This is a warning that comes with the rates.

    def __getstate__(self) -> dict[str, Any]:
        """What is pending is computed now, so that no file holds the table."""
        rates = self._rates()
        degrees = self._degrees
        if isinstance(degrees, PendingDegrees):
            degrees = degrees.compute(WORK_WHEN_STORED)
        return vars(self) | {"_mfdr": rates, "_degrees": degrees}

    @property
    def _kind(self) -> type[RowLoss]:
        return self._family or LOSSES.get(self.loss, Rowwise)

    @property
    def _labels(self) -> np.ndarray | None:
        """Along the last axis of `coef`."""
        return self.classes if self._outputs is None else self._outputs

    def _amend(self, **fields: Any) -> None:
        """Add what a caller knows of the table, before the user sees the result."""
        vars(self).update(fields)
        if self.relaxed is not None:
            self.relaxed._amend(**fields)

    @property
    def converged(self) -> np.ndarray:
        """Whether each residual is below the tolerance."""
        return self.status == Status.CONVERGED

    @property
    def n_nonzero(self) -> np.ndarray:
        """The number of non-zero coefficients, without the intercept."""
        return np.count_nonzero(self.coef.reshape(len(self.lams), -1), axis=1)

    def coef_at(self, lam: ArrayInput) -> tuple[Floats, Floats]:
        """Return the coefficients and the intercept at one lambda, or at each of several.

        Between two lambdas of the grid, a convex path is interpolated linearly. A nonconvex one may jump there, and
        half a jump solves nothing, so it gives the fit at the nearer of the two on a logarithmic scale. So do refits.
        A lambda beyond the grid is an error, unless it lies above a fit with no non-zeros.
        """
        model = self._usable(lam)
        return (model.coef, model.intercept) if np.asarray(lam).ndim else (model.coef[0], model.intercept[0])

    def coefficients(self, lam: float, *, intercept: bool = False, reference: Reference = False) -> Any:
        """Return the non-zeros at one lambda as a pandas frame, indexed by name.

        It has the column `coefficient`. Under a log or logit link it also has the `ratio`, of means, odds or hazards.

        Args:
            lam: As in `coef_at`.
            intercept: Whether to list the intercept too.
            reference: `True` reads the levels of each category against its commonest, or against the one without an
                indicator. A mapping names the reference of some columns. All levels of a category in the model are then
                listed, with their training `rows`.
        """
        if np.ndim(lam) or isinstance(lam, str | None):
            raise ValueError(f"lam must be one number, not {lam!r}")
        model = self._usable(lam)
        table = Coefficients.of(self._column_names(), model.coef[0], model.intercept[0])
        has_intercept = not self._kind.couples_rows
        if reference:
            table = table.against(reference, self._encoding, has_intercept)
        return table.frame(self._output_labels, intercept and has_intercept, self._kind.has_ratios, bool(reference))

    @property
    def _output_labels(self) -> np.ndarray | None:
        return None if self.intercept.ndim == 1 else self._labels

    @property
    def preparation(self) -> dict[str, str] | None:
        """After `prepare=`, what was done to each column that was given. Otherwise it is `None`."""
        return None if self._encoding is None else self._encoding.notes

    def _with_preparation(self, summary: str) -> str:
        done = None if self._encoding is None else self._encoding.summary()
        return summary if done is None else f"{done}\n\n{summary}"

    def _at(self, lam: ArrayInput, blend: float = 0.0) -> "Path":
        """Return the models at these lambdas, in which the refits have the share `blend`."""
        starts_empty = not self.coef[np.argmax(self.lams)].any()
        between = Between.of(self.lams, lam, self._convex and not blend, starts_empty)
        nearest = {name: getattr(self, name)[between.nearest] for name in _PER_LAMBDA}
        coef = between.take(self.coef)
        intercept = between.take(self.intercept)
        if blend:
            assert self.relaxed is not None
            refit = self.relaxed._at(lam)
            coef = (1 - blend) * coef + blend * refit.coef
            intercept = (1 - blend) * intercept + blend * refit.intercept
            nearest["status"] = np.maximum(nearest["status"], refit.status)
        baseline = self._baseline and replace(self._baseline, logs=between.take(self._baseline.logs))
        unknown: dict[str, Any] = dict.fromkeys(["relaxed", "_mfdr", "_degrees"])
        return replace(self, coef=coef, intercept=intercept, _baseline=baseline, **unknown, **nearest)

    def _usable(self, lam: ArrayInput | None, blend: float = 0.0) -> "Path":
        model = self if lam is None else self._at(lam, blend)
        for i in np.flatnonzero(np.isnan(model.intercept.reshape(len(model.lams), -1)).any(axis=1))[:1]:
            raise ValueError(f"there is no model at lambda = {model.lams[i]:.4g}: {Status(model.status[i]).message}")
        return model

    def decision_function(
        self, X: ArrayInput, offset: ArrayInput | None = None, *, lam: ArrayInput | None = None
    ) -> np.ndarray:
        """Return the linear predictors: `(n_samples, n_lams)`, and a last axis if there are several classes or outputs.

        Args:
            X: If it and the fit have names, its columns are matched by them, and any others are ignored.
            offset: After a fit with an offset, give that of the new rows, or 0.0 to leave it out.
            lam: Lambdas in place of the grid's, as in `coef_at`. For a single number there is no axis of lambdas.
        """
        if lam is not None:
            return _squeezed(self._usable(lam).decision_function(X, offset), lam)
        offset = in_row_order(X=X, offset=offset)[1]
        X = fitted_columns(X, self.feature_names, self._encoding)
        rows = read_new_rows(X, self.coef.shape[1], self.feature_names, self._encoding)
        return with_offset(predictors(rows, self.coef, self.intercept), offset, self._labels, self._had_offset)

    def predict(self, X: ArrayInput, offset: ArrayInput | None = None, *, lam: ArrayInput | None = None) -> np.ndarray:
        """Return the mean response, shaped as `decision_function`.

        It is a probability for classes, a risk for Cox, and the signed margin under the hinge loss.
        """
        return mean_response(self._kind, self.decision_function(X, offset, lam=lam))

    def predict_class(
        self, X: ArrayInput, offset: ArrayInput | None = None, *, lam: ArrayInput | None = None
    ) -> np.ndarray:
        """Return the most probable of `classes`: `(n_samples, n_lams)`, or `(n_samples,)` at one `lam`."""
        if self.classes is None:
            raise ValueError(f"the {self.loss} loss has no classes; use predict")
        return _squeezed(self.classes[likeliest(self._usable(lam).decision_function(X, offset))], lam)

    def survival(
        self, X: ArrayInput, times: ArrayInput, *, strata: ArrayInput | None = None, offset: ArrayInput | None = None,
        lam: ArrayInput | None = None,
    ) -> np.ndarray:  # fmt: skip
        """Return each row's chance under the Cox loss to outlive each of `times`: `(n_samples, n_lams, n_times)`.

        The baseline hazard is Breslow's estimate, with Efron's correction if the fit had it. It stays level after the
        last event. After a fit with `strata`, give the label of each row, or one for all.
        """
        if self._baseline is None:
            raise ValueError(f"survival curves need the Cox loss, but this path has the {self.loss} loss")
        if lam is not None:
            return _squeezed(self._usable(lam).survival(X, times, strata=strata, offset=offset), lam)
        _, strata, offset = in_row_order(X=X, strata=strata, offset=offset)
        return self._baseline.survival(self.decision_function(X, offset), times, strata)

    def mfdr(self) -> Floats:
        """Return the marginal false discovery rate of Breheny (2019) at each lambda.

        It estimates the share of the selected columns that are pure noise, unrelated to y and to the other columns.
        It is 0 where none is selected, and means nothing at a saturated fit. Except for unweighted least squares, the
        first call reads X again, which the path holds until then.
        """
        rates = self._shown_rates()
        if rates is not None:
            return rates.copy()
        if self._mfdr is not None:
            raise ValueError("X has been changed since the fit; call mfdr() before changing it")
        raise ValueError(f"this path has no marginal false discovery rate: {WHERE_DEFINED}")

    def _rates(self) -> Floats | None:
        pending = self._mfdr
        if not isinstance(pending, PendingRates):
            return pending
        found = pending.compute()
        if found is None:
            return None
        vars(self).update(_mfdr=found[0], _mfdr_doubt=found[1])
        return found[0]

    def _shown_rates(self) -> Floats | None:
        rates = self._rates()
        if self._mfdr_doubt is not None:
            warn(self._mfdr_doubt)
        return rates

    def _sound_rates(self) -> Floats | None:
        """Return the rates, which are NaN at saturated fits."""
        rates = self._shown_rates()
        return None if rates is None else np.where(self._criteria(self.n_nonzero).saturated(), np.nan, rates)

    def aic(self) -> np.ndarray:
        """Return Akaike's criterion: `-2 log L + 2 k`, for `k` degrees of freedom, up to a constant.

        `k` is the number of non-zero coefficients, or with a ridge term the trace of their hat matrix.
        For the squared loss `-2 log L` is `n log(RSS / n)`, times the outputs. For gamma and Tweedie the deviance
        takes the place of RSS. Otherwise it is twice the summed loss. `n` is the number of observations, as
        `weight_type` counts them; under the Cox loss, that of the events.
        A saturated fit, which would match noise as well as it matches y, gets infinity.
        """
        return self._criterion(is_bayesian=False)

    def bic(self) -> np.ndarray:
        """Return the Bayesian criterion: `-2 log L + k log n`. See `aic`."""
        return self._criterion(is_bayesian=True)

    def ebic(self, gamma: float = 1.0) -> np.ndarray:
        """Return the extended BIC of Chen and Chen: `bic + 2 gamma log(p choose k)`, for `p` candidates."""
        if not 0 <= gamma <= 1:
            raise ValueError(f"gamma must be between 0 and 1, but is {gamma}")
        return self._criterion(is_bayesian=True, gamma=gamma)

    def _criterion(self, is_bayesian: bool, gamma: float = 0.0) -> np.ndarray:
        others = [SampleSize(*size) for size in self._sizes[1:]]
        return self._criteria(self._degrees_of_freedom()).value(is_bayesian, gamma, others)

    def _degrees_of_freedom(self) -> np.ndarray:
        degrees = self._degrees
        if isinstance(degrees, PendingDegrees):
            degrees = vars(self)["_degrees"] = degrees.compute()
        if degrees is None:
            return self.n_nonzero
        if np.isnan(degrees).any():
            warn(
                "the criterion counts every non-zero in full, which overstates the degrees of freedom under a ridge "
                "term. They need the X of the fit, which has been changed or was not stored, or else is too large; "
                "call aic() right after the fit, or use cross_validate"
            )
            return self.n_nonzero
        return degrees

    def _criteria(self, degrees: np.ndarray) -> Criteria:
        # Paths that were stored before `weight_type` have only the one number.
        size = SampleSize(*self._sizes[0]) if self._sizes else SampleSize("frequency", self._n_samples, self._n_samples)
        has_classes = self.classes is not None
        per_sample = max(self.intercept[0].size - (1 if has_classes else 0), 1)
        counts = self.n_nonzero, degrees, self.coef[0].size
        return Criteria(self._mean_loss, *counts, size, per_sample, self._kind.has_dispersion, has_classes)

    def table(self) -> tuple[list[str], np.ndarray]:
        """Return the header and rows of the coefficient table: lambda, the intercept, then the features."""
        intercepts = self._per_class(["intercept"])
        rows = [self.lams[:, None], self.intercept.reshape(len(self.lams), -1), self.coef.reshape(len(self.lams), -1)]
        return ["lambda", *intercepts, *self._names()], np.hstack(rows)

    def to_frame(self) -> Any:
        """Return the coefficient table as a pandas frame, one row per lambda."""
        header, rows = self.table()
        return pandas().DataFrame(rows, columns=header)

    def summary(self, rows: int | None = 12) -> str:
        """Return a table of so many evenly spaced lambdas, or of all.

        It has any `mfdr`, and the status of any refits. Any preparation is told first.
        """
        return self._with_preparation(self._summary(rows, with_rates=True))

    def _summary(self, rows: int | None, with_rates: bool) -> str:
        counts = self.n_nonzero
        shown = spaced(len(self.lams), rows)
        lines = [f"{'lambda':>11}  {'non-zeros':>9}  {'objective':>14}  {'residual':>8}  status"]
        for i in shown:
            numbers = f"{self.lams[i]:11.4g}  {counts[i]:9d}  {self.objective[i]:14.8g}  {self.residual[i]:8.1e}"
            lines.append(f"{numbers}  {Status(self.status[i]).label}")
        lines = self._with_rates(lines, shown) if with_rates else lines
        if self.relaxed is not None:
            lines = with_column(lines, ["refit", *(Status(code).label for code in self.relaxed.status[shown])])
        return "\n".join(lines)

    def _with_rates(self, lines: list[str], shown: np.ndarray) -> list[str]:
        rates = self._sound_rates()
        if rates is None:
            return lines
        return with_column(lines, ["mfdr", *("-" if np.isnan(rate) else f"{rate:.3f}" for rate in rates[shown])])

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write a file for `jaxdca.load`. It holds no pickle and no row of X, and appears only once it is complete."""
        save(self, file)

    def plot(self, ax: Any = None, *, n_labels: int = 8, standardize: bool = False) -> Any:
        """Draw the coefficients against lambda, naming those of the largest effect; return the axes.

        With `standardize`, each is multiplied by its column's deviation, so that columns in different units compare.
        """
        coef = self.coef.reshape(len(self.lams), -1)
        scaled = coef * np.repeat(self._scale, coef.shape[1] // len(self._scale))
        effect = np.nan_to_num(abs(scaled)).mean(axis=0)
        leading = np.argsort(-effect, kind="stable")[: min(n_labels, np.count_nonzero(effect))]
        shown, label = (scaled, "standardised coefficient") if standardize else (coef, "coefficient")
        return plot_path(self.lams, shown, self._names(), leading, label, ax)

    def _column_names(self) -> list[str]:
        return names_or_places(self.feature_names, self.coef.shape[1])

    def _names(self) -> list[str]:
        return self._per_class(self._column_names())

    def _per_class(self, names: Any) -> list[str]:
        if self.intercept.ndim == 1 or self._labels is None:
            return list(names)
        return [f"{name}:{label}" for name in names for label in self._labels]

    def __repr__(self) -> str:
        counts = self.n_nonzero
        return (
            f"Path({self.loss} loss, {len(self.lams)} lambdas from {self.lams[0]:.3g} to {self.lams[-1]:.3g}, "
            f"{counts.min()} to {counts.max()} non-zeros of {self.coef[0].size}, {count_statuses(self.status)})"
        )

    def _record(self) -> tuple[str, dict[str, Any]]:
        named = LOSSES.get(self.loss, Rowwise)
        kind = self._kind
        if (kind.inverse_link, kind.has_dispersion) != (named.inverse_link, named.has_dispersion):
            raise ValueError(
                f"the predictions of {kind.__name__} need its code, which this format cannot hold; use pickle"
            )
        state = self.__getstate__()
        found = {field.name: state.get(field.name, getattr(self, field.name)) for field in fields(self)}
        del found["_family"]
        return "path", found | {"own_family": self.loss not in (*LOSSES, Rowwise.family)}


def with_offset(u: Floats, offset: ArrayInput | None, labels: np.ndarray | None, expected: bool) -> Floats:
    """Add the offset to predictors (rows, lambdas, ...), whose last axis may have `labels`."""
    if offset is not None:
        return u + read_offset(offset, u[:, 0].shape, labels)[:, None]
    if expected:
        warn(
            "the path was fitted with an offset, but these predictions have none; pass offset= for the new rows, "
            "or offset=0.0 if that is meant, as for rates"
        )
    return u


def mean_response(family: type[RowLoss], u: Floats) -> Floats:
    """Return the inverse link of the predictors, with a warning if it leaves the range of floating point."""
    with np.errstate(over="ignore", under="ignore"):
        means = family.inverse_link(u)
    lost = np.isfinite(u) & (np.isinf(means) | ((means == 0) & family.couples_rows))
    if lost.any():
        cause = (
            "Relative risks are measured from columns of 0, which is far from one such as a calendar year. Centre "
            "those columns, or use"
            if family.couples_rows
            else "Look for rows far outside the training data, or use"
        )
        warn(
            f"{lost.sum()} of {lost.size} predictions are 0 or infinite, because their linear predictors reach "
            f"{u[lost][np.argmax(abs(u[lost]))]:.4g}. {cause} decision_function, which gives their logarithms"
        )
    return means


def likeliest(u: Floats) -> np.ndarray:
    """Return the number of the most probable class, for predictors (rows, lambdas, ...)."""
    return u.argmax(axis=2) if u.ndim == 3 else np.where(u > 0, 1, 0)


def _squeezed(values: np.ndarray, lam: ArrayInput | None) -> np.ndarray:
    return values if lam is None or np.asarray(lam).ndim else values[:, 0]
