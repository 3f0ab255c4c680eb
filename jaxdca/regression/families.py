"""The losses of `fit_path`: reading targets, the intercept-only model, and the mean response."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.special

from ..problem import losses
from ..problem.alignment import order_of
from ..problem.checks import as_array, require
from ..problem.containers import column_names, read_labels, values_of
from ..problem.module import static
from ..problem.notices import warn
from ..problem.operators import Operator

LOSSES: dict[str, type[losses.RowLoss]] = {
    "squared": losses.Squared,
    "logistic": losses.Logistic,
    "poisson": losses.Poisson,
    "huber": losses.Huber,
    "multinomial": losses.Multinomial,
}
CLASSIFIERS = ("logistic", "multinomial")


class _Rows(Operator):
    """Stands in for `A` in a loss whose predictors are computed elsewhere."""

    n: int = static()

    @property
    def out_shape(self) -> tuple[int, ...]:
        return (self.n,)


@dataclass(frozen=True)
class Response:
    """The targets of a fit, with their loss.

    Attributes:
        name: A key of `LOSSES`, or "custom".
        y: The targets as given.
        loss: The loss on the predictors, without weights. Its `b` is `y` in the form that it takes.
        classes: The sorted labels of a classification.
    """

    name: str
    y: np.ndarray
    loss: losses.RowLoss
    classes: np.ndarray | None

    @property
    def n_outputs(self) -> int:
        return int(np.prod(self.loss.outputs))

    def check_optimum(self, weights: np.ndarray, fit_intercept: bool) -> None:
        """Refuse targets for which the intercept would run off to infinity."""
        if self.classes is not None:
            b = self.loss.b if self.name == "multinomial" else np.stack([1 - self.loss.b, self.loss.b], 1)
            if len(missing := self.classes[weights @ b == 0]):
                raise ValueError(
                    f"class {missing.tolist()[0]!r} of y has no rows of positive weight, so no finite optimum exists"
                )
        if self.name == "poisson" and fit_intercept and weights @ self.loss.b == 0:
            raise ValueError("y is all zero, so no finite optimum exists for the Poisson loss")

    def slopes(self, predictors: np.ndarray) -> np.ndarray:
        """The derivative of each row's loss, for predictors (rows, outputs) that lack the offset."""
        u = self.loss.predictors(predictors.reshape(self.loss.b.shape))
        if self.name in ("huber", "custom"):
            return np.asarray(jax.grad(lambda u: self.loss.row(u, self.loss.b).sum())(u))[:, None]
        return (mean_response(self.name, u) - self.loss.b).reshape(predictors.shape)

    def first_intercept(self, weights: np.ndarray) -> np.ndarray:
        """The intercept-only fit where it has a closed form, and a guess at it otherwise."""
        b, offset = self.loss.b, self.loss.offset
        offset = np.zeros_like(b) if offset is None else offset
        if self.name == "poisson":
            return np.log([weights @ b]) - scipy.special.logsumexp(offset, b=weights)
        if self.name == "logistic":
            return scipy.special.logit([weights @ b]) - weights @ offset
        if self.name == "multinomial":
            return np.log(weights @ b) - np.log(weights @ b).mean() - weights @ offset
        rest = b - offset
        if self.name == "custom":
            return np.zeros(1)
        centre = np.median(rest[weights > 0])  # taken out first, so that a constant y is matched exactly
        return np.array([centre + (weights @ (rest - centre) if self.name == "squared" else 0)])


def read_response(y: Any, n_rows: int, loss: Any, offset: Any, huber_delta: float) -> Response:
    """Validate `y` for the loss named, or given as a function of a predictor and a target."""
    if isinstance(loss, type | losses.RowLoss) or not (callable(loss) or loss in list(LOSSES)):
        raise ValueError(f"unknown loss {loss!r}; choose from {', '.join(LOSSES)}, or pass a function (u, y)")
    name = "custom" if callable(loss) else loss
    given, y = y, values_of(y, "y")
    y = y[:, 0] if y.ndim == 2 and y.shape[1] == 1 else y
    if y.shape != (n_rows,):
        raise ValueError(f"y has shape {y.shape}, but X has {n_rows} rows")

    classes = None
    if name in CLASSIFIERS:
        classes, codes = _read_classes(given, name)
        b = codes.ravel().astype(float)
    else:
        b = read_numbers(y, "y")
        require(b, "y", lambda b: abs(b) < 1e150, "below 1e150 in size, or its squares overflow")
    if name == "poisson":
        require(b, "y", lambda b: b >= 0, "non-negative for the Poisson loss")

    if offset is not None:
        offset = read_offset(
            offset, (n_rows, len(classes)) if classes is not None and name == "multinomial" else (n_rows,), classes
        )
    extra = {"custom": [loss], "huber": [huber_delta]}.get(name, [])
    return Response(name, y, LOSSES.get(name, losses.Rowwise)(_Rows(n_rows), b, *extra, offset=offset), classes)


def read_numbers(values: Any, name: str) -> np.ndarray:
    """Finite float64 values."""
    array = np.asarray(as_array(values, name), dtype=float)
    require(array, name, np.isfinite, "finite")
    return array


def read_offset(offset: Any, shape: tuple[int, ...], classes: np.ndarray | None) -> np.ndarray:
    """One number for all, or one for each predictor. Columns that are named after classes go to those."""
    names, offset = column_names(offset, "offset"), read_numbers(offset, "offset")
    if offset.shape not in ((), shape, (*shape, 1)):
        raise ValueError(f"offset has shape {offset.shape}, but X calls for {shape}")
    if len(shape) == 2 and names is not None and classes is not None and set(names) == set(map(str, classes)):
        offset = offset[:, order_of(list(names), classes, "offset", "the classes")]
    return offset.reshape(shape) if offset.ndim else np.full(shape, offset)


def _read_classes(y: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    classes, codes = read_labels(y, "y")
    fractional = any(isinstance(label, float) and not label.is_integer() for label in classes.tolist())
    if len(classes) == 1:
        raise ValueError(f"y has one class only ({classes.tolist()[0]!r}), so no finite optimum exists")
    if len(classes) > 2 and fractional:
        raise ValueError(f"the {name} loss needs class labels, but y is continuous; use loss='squared'")
    if name == "logistic" and len(classes) > 2:
        raise ValueError(f"the logistic loss needs two classes, but y has {len(classes)}; use loss='multinomial'")
    if fractional:
        warn(
            f"y holds only {classes[0]} and {classes[1]}, which were taken as the labels of two classes, not as "
            f"proportions. If they are labels, pass y == {classes[1]}; for proportions, use solve with losses.Logistic"
        )
    return classes, codes


def mean_response(name: str, predictors: np.ndarray) -> np.ndarray:
    """The inverse link. Classes, if any, run along the last axis."""
    if name == "multinomial":
        return scipy.special.softmax(predictors, axis=-1)
    if name == "logistic":
        return scipy.special.expit(predictors)
    return np.exp(predictors) if name == "poisson" else predictors
