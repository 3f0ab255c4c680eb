"""The targets of a fit, read by the family that its `loss` names."""

import functools
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ...problem.losses.amounts import Huber, Rowwise, Squared
from ...problem.losses.classes import Logistic, Multinomial
from ...problem.losses.counts import Poisson
from ...problem.losses.rows import RowLoss
from ...problem.operators.operator import Operator
from ...tracing.alignment import order_of
from ...tracing.checks import read_numbers
from ...tracing.containers import column_names, values_of
from ...tracing.types import Array, Data, Floats, Given, static
from .options import Options

LOSSES: dict[str, type[RowLoss]] = {kind.family: kind for kind in (Squared, Logistic, Poisson, Huber, Multinomial)}


def takes_labels(loss: object) -> bool:
    """Whether the `loss` option names a family for classes."""
    return getattr(LOSSES.get(loss) if isinstance(loss, str) else loss, "most_classes", 0) > 0


def family_of(loss: object) -> type[RowLoss]:
    if isinstance(loss, str) and loss in LOSSES:
        return LOSSES[loss]
    if isinstance(loss, type) and issubclass(loss, RowLoss) and not (loss.splits or issubclass(loss, Rowwise)):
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
    """

    y: np.ndarray
    b: Floats
    offset: Floats
    loss: RowLoss
    classes: np.ndarray | None

    @classmethod
    def read(cls, y: Given, n_rows: int, offset: Given | None, options: Options) -> Self:
        kind, values = family_of(options.loss), values_of(y, "y")
        if values.shape not in ((n_rows,), (n_rows, 1)):
            raise ValueError(f"y has shape {values.shape}, but X has {n_rows} rows")
        b, classes = kind.read_y(y)
        fields = {name: getattr(options, keyword) for name, keyword in kind.keywords.items()}
        loss = kind(_Rows(n_rows), b, **fields)
        if offset is not None:
            loss = loss.replace(offset=(offset := read_offset(offset, loss.b.shape, classes)))
        offsets = np.zeros(loss.b.shape) if offset is None else offset
        return cls(values.ravel(), np.asarray(loss.b), offsets, loss, classes)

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
        return self.loss.null_intercept(self.b, self.offset, weights / weights.sum())

    @functools.cached_property
    def _in_closed_form(self) -> bool:
        """A subclass that changes `row` alone must not inherit the derivatives of another formula."""
        return type(self.loss).row is RowLoss.row

    def row_and_slope(self, u: Floats, rows: np.ndarray | slice = slice(None)) -> tuple[Floats, Floats]:
        """For predictors shaped like `b[rows]`, offset included."""
        found = self.loss.row_and_slope(u, self.b[rows]) if self._in_closed_form else self._autodiff(u, rows)
        return np.asarray(found[0]), np.asarray(found[1])

    def totals_and_slopes(self, u: Floats, weights: Floats) -> tuple[Data, Data]:
        if self._in_closed_form and np.isfinite((found := self.loss.totals_and_slopes(u, self.b, weights))[0]).all():
            return found
        rows = [[np.where(weights > 0, a.T * weights, 0).T for a in self.row_and_slope(each)] for each in u]
        return np.array([values.sum() for values, _ in rows]), np.array([slopes for _, slopes in rows])

    def curvature(self, u: Floats) -> Floats:
        return np.asarray(self.loss.curvature(u, self.b) if self._in_closed_form else self._autodiff(u, slice(None))[2])

    def _autodiff(self, u: Floats, rows: np.ndarray | slice) -> tuple[Data, ...]:
        return _by_autodiff(self._resident, u, self.b[rows])

    @functools.cached_property
    def _resident(self) -> RowLoss:
        return jax.device_put(self.loss)


@jax.jit
def _by_autodiff(loss: RowLoss, u: Array, b: Array) -> tuple[Data, ...]:
    slope = jax.grad(lambda u: loss.row(u, b).sum())
    return loss.row(u, b), *jax.jvp(slope, (u,), (jnp.ones_like(u),))


def read_offset(offset: Given, shape: tuple[int, ...], classes: np.ndarray | None) -> Floats:
    """One number for all, or one for each predictor. Columns that are named after classes go to those."""
    names, values = column_names(offset, "offset"), read_numbers(offset, "offset")
    if values.shape not in ((), shape, (*shape, 1)):
        raise ValueError(f"offset has shape {values.shape}, but X calls for {shape}")
    if len(shape) == 2 and names is not None and classes is not None and set(names) == set(map(str, classes)):
        values = values[:, order_of(list(names), classes, "offset", "the classes")]
    return values.reshape(shape) if values.ndim else np.full(shape, values)
