"""The targets of a fit, read by the family that its `loss` names."""

import functools
from dataclasses import dataclass
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from ...arguments.alignment import order_of
from ...arguments.checks import read_numbers
from ...arguments.containers import column_names, values_of
from ...problem.losses.amounts import Huber, Rowwise, Squared
from ...problem.losses.classes import Binomial, Logistic, Multinomial
from ...problem.losses.counts import NegativeBinomial, Poisson
from ...problem.losses.nonsmooth import Hinge, Quantile, SquareRoot
from ...problem.losses.positive import Gamma, Tweedie
from ...problem.losses.rows import RowLoss
from ...problem.losses.survival import Cox
from ...problem.losses.times import read_strata
from ...problem.operators.operator import Operator
from ...tracing.inheritance import overrides
from ...tracing.types import Array, ArrayInput, Data, Floats, static
from .coupled import Coupled
from .options import Options

LOSSES: dict[str, type[RowLoss]] = {
    kind.family: kind
    for kind in (
        Squared,
        Logistic,
        Poisson,
        Huber,
        Multinomial,
        Binomial,
        Gamma,
        Tweedie,
        NegativeBinomial,
        Cox,
        Quantile,
        Hinge,
        SquareRoot,
    )
}


def takes_labels(loss: object) -> bool:
    """Return whether the `loss` option names a family for classes."""
    return getattr(LOSSES.get(loss) if isinstance(loss, str) else loss, "most_classes", 0) > 0


def family_of(loss: object) -> type[RowLoss]:
    if isinstance(loss, str) and loss in LOSSES:
        return LOSSES[loss]
    if isinstance(loss, type) and issubclass(loss, RowLoss) and not (loss.splits or loss.written_as_row):
        if overrides(loss, "image", "pullback") or (overrides(loss, "evaluate") and not loss.couples_rows):
            raise ValueError(f"a table's loss is given by its row, but {loss.__name__} overrides more; use solve_path")
        return loss
    if isinstance(loss, type | RowLoss) or not callable(loss):
        raise ValueError(f"unknown loss {loss!r}; choose from {', '.join(LOSSES)}, or pass a function (u, y)")
    return Rowwise


class _Rows(Operator):
    """Stands in for `A` in a loss whose predictors are computed elsewhere."""

    n: int = static()

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (self.n,)


@dataclass(frozen=True)
class Response:
    """The targets, and their loss as the host evaluates it.

    Attributes:
        y: The targets as given.
        b: The same in the form that the loss takes: (rows,), or (rows, outputs).
        offset: Shaped like `b`.
        loss: The loss on the predictors, with that `b` and offset, and without weights.
        classes: The labels of a classification, in order.
        outputs: The names of the columns of y, if it has several outputs.
        strata: A number for each row; the same for all, but under the Cox loss.
        strata_labels: What those stand for, if any were given.
    """

    y: np.ndarray
    b: Floats
    offset: Floats
    loss: RowLoss
    classes: np.ndarray | None
    outputs: np.ndarray | None
    strata: np.ndarray
    strata_labels: np.ndarray | None

    @classmethod
    def read(cls, y: ArrayInput, n_rows: int, offset: ArrayInput | None, options: Options) -> Self:
        kind = family_of(options.loss)
        values = values_of(y, "y")
        several = values.ndim == 2 and values.shape[1] > 1
        if values.shape[:1] != (n_rows,) or values.ndim > 2 or not values.size:
            raise ValueError(f"y has shape {values.shape}, but X has {n_rows} rows")
        if several and not (kind.quadratic or kind.couples_rows):
            name = kind.__name__ if kind._has_own_formula() else f"the {kind.family} loss"
            raise ValueError(
                f"y has shape {values.shape}, but {name} takes one column. Only the squared loss has "
                "several outputs, and for survival times there is loss='cox'"
            )
        if options.strata is not None and not kind.couples_rows:
            raise ValueError(f"strata are for the Cox loss, not for the {kind.family} loss")
        b, classes = kind.read_y(y)
        outputs = None
        if several and kind.quadratic:
            b = b.reshape(values.shape)
            names = column_names(y, "y")
            outputs = np.array([f"y{c}" for c in range(values.shape[1])]) if names is None else names
        fields = {name: getattr(options, keyword) for name, keyword in kind.keywords.items()}
        loss = kind(_Rows(n_rows), b, **fields)
        labels, strata = read_strata(options.strata, n_rows)
        if offset is not None:
            offset = read_offset(offset, loss.b.shape, classes if outputs is None else outputs)
            loss = loss.replace(offset=offset)
        offsets = np.zeros(loss.b.shape) if offset is None else offset
        values = values if several else values.ravel()
        return cls(values, np.asarray(loss.b), offsets, loss, classes, outputs, np.asarray(strata), labels)

    @property
    def kinds(self) -> np.ndarray | None:
        """What folds are to share evenly: the classes, or the events."""
        return self.b if self.loss.couples_rows else None if self.classes is None else self.y

    def coupled(self, weights: Floats) -> Coupled:
        return Coupled(cast(Cox, self.loss), weights)

    def slopes(self, u: Floats, weights: Floats) -> Floats:
        """Return the slopes of the mean loss at one fit, per share of the weight. They are 0 where there is none."""
        if not self.loss.couples_rows:
            return np.where(weights > 0, self.row_and_slope(u)[1].T, 0).T
        return (
            self.coupled(weights).totals_and_slopes(u[None])[1][0] * weights.sum() / np.where(weights > 0, weights, 1)
        )

    @property
    def n_outputs(self) -> int:
        return self.b[0].size

    def needed_rows(self, fit_intercept: bool) -> dict[str, np.ndarray]:
        return self.loss.needed_rows(self.b, self.classes, fit_intercept)

    def check_optimum(self, weights: Floats, fit_intercept: bool) -> None:
        """Refuse targets for which the intercept would run off to infinity."""
        for amiss, rows in self.needed_rows(fit_intercept).items():
            if not weights[rows].any():
                raise ValueError(f"{amiss}, so no finite optimum exists")

    def null_intercept(self, weights: Floats) -> tuple[Floats, bool]:
        intercept, is_exact = self.loss.null_intercept(self.b, self.offset, weights / weights.sum())
        return intercept, is_exact and self._fits_formula("null_intercept")

    def _fits_formula(self, method: str) -> bool:
        """Return whether the loss's `method` was written for its formula, and not inherited with another."""
        return not self.loss._has_own_formula() or overrides(type(self.loss), method)

    @functools.cached_property
    def _in_closed_form(self) -> bool:
        by_row = self.loss.written_as_row or overrides(type(self.loss), "row")
        return not by_row and self._fits_formula("curvature")

    @np.errstate(all="ignore")
    def row_and_slope(self, u: Floats, rows: np.ndarray | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return each row's loss and slope, for predictors shaped like `b[rows]`, offset included."""
        found = self.loss.row_and_slope(u, self.b[rows]) if self._in_closed_form else self._autodiff(u, rows)
        return np.asarray(found[0]), np.asarray(found[1])

    @np.errstate(all="ignore")  # A row without weight may be predicted anywhere.
    def totals_and_slopes(self, u: Floats, weights: Floats) -> tuple[Data, Data]:
        if self._in_closed_form:
            totals, slopes = self.loss.totals_and_slopes(u, self.b, weights)
            if np.isfinite(totals).all():
                return totals, slopes
        rows = [[np.where(weights > 0, a.T * weights, 0).T for a in self.row_and_slope(each)] for each in u]
        return np.array([values.sum() for values, _ in rows]), np.array([slopes for _, slopes in rows])

    @np.errstate(all="ignore")
    def curvature(self, u: Floats) -> Floats:
        # Autodiff gives only the sums of a Hessian's rows, so with several classes the inherited form has to serve.
        if self._in_closed_form or self.loss.most_classes > 2:
            return np.asarray(self.loss.curvature(u, self.b))
        return np.asarray(self._autodiff(u, slice(None))[2])

    def hessian_diagonal(self, u: Floats) -> Floats:
        """Return the Hessian's diagonal of each row's loss. With several classes, that is less than `curvature`."""
        v = self.loss.coupling(u)
        return self.curvature(u) - (0 if v is None else v**2)

    def _autodiff(self, u: Floats, rows: np.ndarray | slice) -> tuple[Data, ...]:
        return _by_autodiff(self._resident, u, self.b[rows])

    @functools.cached_property
    def _resident(self) -> RowLoss:
        return jax.device_put(self.loss)


@jax.jit
def _by_autodiff(loss: RowLoss, u: Array, b: Array) -> tuple[Data, ...]:
    slope = jax.grad(lambda u: loss.row(u, b).sum())
    return loss.row(u, b), *jax.jvp(slope, (u,), (jnp.ones_like(u),))


def read_offset(offset: ArrayInput, shape: tuple[int, ...], classes: np.ndarray | None) -> Floats:
    """Return one number for all, or one for each predictor.

    Columns that are named after classes or outputs go to those.
    """
    names = column_names(offset, "offset")
    values = read_numbers(offset, "offset")
    if values.shape not in ((), shape, (*shape, 1)):
        raise ValueError(f"offset has shape {values.shape}, but X calls for {shape}")
    if len(shape) == 2 and names is not None and classes is not None and set(names) == set(map(str, classes)):
        values = values[:, order_of(list(names), classes, "offset", "the classes")]
    return values.reshape(shape) if values.ndim else np.full(shape, values)
