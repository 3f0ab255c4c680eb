"""The loss as the host sees it: values and gradients for several lambdas at once, and Hessian blocks."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.special

from ..problem.losses import RowLoss
from ..problem.module import Array
from .columns import Columns
from .design import Design
from .inputs import Inputs

_LINEAR_FROM = 40.0  # beyond these log odds the logistic loss is linear, to the last digit
_FOLDS = 4  # so that the odds of 2**4 rows can be multiplied without overflow


@dataclass
class Fit:
    """Coefficients in the solver's units, and the loss there."""

    coef: np.ndarray
    intercept: np.ndarray
    value: float
    gradient: np.ndarray
    intercept_gradient: np.ndarray
    rows: Array = None  # what the model needs of each row to take the Hessian here


@dataclass
class Fits:
    """The fields of `Fit` for several lanes, each with a leading axis."""

    coef: np.ndarray
    intercept: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    intercept_gradient: np.ndarray
    rows: Any

    def split(self) -> list[Fit]:
        fields = self.coef, self.intercept, self.value.tolist(), self.gradient, self.intercept_gradient, self.rows
        return [Fit(*lane) for lane in zip(*fields, strict=True)]


class Model:
    """A loss on a design."""

    quadratic = False
    strictly_convex = True  # in each row's predictor
    columns: Columns
    width = 1  # how many lambdas of a convex path to solve at once, if the loss is curved
    eps = float(np.finfo(float).eps)

    def evaluate(self, coef: np.ndarray, intercept: np.ndarray) -> Fits:
        """For coefficients (lanes, variables) and intercepts (lanes, outputs)."""
        raise NotImplementedError

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        """Its rows for the variables `new`: the part against `old`, and that against the intercepts.

        If the result is to be `rounded`, float32 will do for computing it.
        """
        raise NotImplementedError

    def intercept_hessian(self, at: Fit) -> np.ndarray:
        return np.ones((1, 1))

    def rounding(self, at: Fit) -> float:
        """How far off the value may be."""
        return 30 * self.eps * abs(at.value)

    def hessian_cost(self, variables: np.ndarray) -> float:
        """In gradient evaluations."""
        return np.inf


class GeneralModel(Model):
    """Any row-wise loss. Its derivatives come from one small JAX program."""

    def __init__(self, design: Design, weights: np.ndarray, inputs: Inputs) -> None:
        self.design, self.columns, self.weights = design, design.columns, weights
        self.n_outputs, self.eps = inputs.response.n_outputs, float(np.finfo(inputs.dtype).eps)
        self.loss = inputs.response.loss.replace(sample_weight=weights)
        self.strictly_convex = inputs.response.name not in ("huber", "custom")
        self._curved: tuple[Fit | None, np.ndarray] = None, weights  # the latest answer of `row_curvature`
        # A round has a fixed cost, which a window shares out; but lambdas far ahead need more rounds.
        self.width = int(np.clip(150_000 / (len(weights) * self.n_outputs), design.least_lanes, 12))

    def _rows(self, z: np.ndarray) -> tuple[Any, np.ndarray, Any]:
        """Values, slopes and curvatures, for predictors and slopes shaped (lanes, outputs, rows)."""
        lanes = [_row_derivatives(self._resident, lane) for lane in z]  # all are under way before any is read
        values, slopes, curvatures = zip(*lanes, strict=True)
        return np.array(values), np.array(slopes), curvatures

    @functools.cached_property
    def _resident(self) -> RowLoss:
        return jax.device_put(self.loss)

    def evaluate(self, coef: np.ndarray, intercept: np.ndarray) -> Fits:
        by_output = coef.reshape(len(coef), -1, self.n_outputs).transpose(0, 2, 1).reshape(intercept.size, -1)
        used = np.flatnonzero(by_output.any(axis=0))
        z = self.design.times(used, by_output[:, used], intercept.ravel())
        value, slope, curvature = self._rows(z.reshape(*intercept.shape, -1))
        pull = slope.sum(axis=2)
        gradient = self.design.adjoint(slope.reshape(z.shape), pull.ravel()).reshape(*intercept.shape, -1)
        gradient = gradient.transpose(0, 2, 1).reshape(coef.shape)
        return Fits(coef, intercept, value, gradient, pull, curvature)

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        block, sums = self.design.gram(new, old, self.row_curvature(at), rounded)
        return block, sums[:, None]

    def row_curvature(self, at: Fit) -> np.ndarray:
        if self._curved[0] is not at:
            self._curved = at, self._row_curvature(at)
        return self._curved[1]

    def _row_curvature(self, at: Fit) -> np.ndarray:
        return np.maximum(np.asarray(at.rows), 0)

    def intercept_hessian(self, at: Fit) -> np.ndarray:
        return self.row_curvature(at).sum().reshape(1, 1)

    def hessian_cost(self, variables: np.ndarray) -> float:
        return self.design.cost_ratio(variables // self.n_outputs) / self.n_outputs


@jax.jit
def _row_derivatives(loss: RowLoss, z: Array) -> tuple[Array, Array, Array]:
    value, slope = loss.evaluate(None, z[0])
    return value, slope[None], loss.row_curvature(z[0])


class LogisticModel(GeneralModel):
    """In NumPy, which needs no compiling."""

    def _rows(self, z: np.ndarray) -> tuple[Any, np.ndarray, Any]:
        sign, pull = self._signs
        if self.loss.offset is not None:
            z += self.loss.offset
        z *= sign  # the log odds of the wrong class; from here on in place, since fresh memory is slow
        beyond = np.maximum(z[:, 0] - _LINEAR_FROM, 0) @ self.weights if z.max() > _LINEAR_FROM else None
        odds = np.exp(z if beyond is None else np.minimum(z, _LINEAR_FROM), out=z)
        slope = odds + 1
        np.divide(odds, slope, out=slope)
        slope *= pull
        return self._value(odds[:, 0]) + (0 if beyond is None else beyond), slope, odds[:, 0]

    def _value(self, odds: np.ndarray) -> np.ndarray:
        """The weighted sum of `log1p(odds)`. Logarithms are slow, so rows of equal weight share one."""
        weight, counted = self._common_weight
        if not weight:
            return np.log1p(odds) @ self.weights
        odds, total = odds if counted is None else odds * counted, np.zeros(len(odds))
        for _ in range(_FOLDS):
            half = odds.shape[1] // 2
            if odds.shape[1] % 2:
                total += np.log1p(odds[:, -1])
            a, b = odds[:, :half], odds[:, half : 2 * half]
            odds = a * b  # (1 + a) (1 + b) - 1, without cancellation
            odds += a
            odds += b
        return weight * (total + np.log1p(odds).sum(axis=1))

    @functools.cached_property
    def _common_weight(self) -> tuple[float, np.ndarray | None]:
        """The weight of all rows that have one, or 0 if they differ; and 1 for those rows, unless all do."""
        weight, counted = self.weights.max(), self.weights > 0
        return weight * (self.weights[counted].min() == weight), None if counted.all() else counted.astype(float)

    @functools.cached_property
    def _signs(self) -> tuple[np.ndarray, np.ndarray]:
        return 1 - 2 * self.loss.b, (1 - 2 * self.loss.b) * self.weights

    def _row_curvature(self, at: Fit) -> np.ndarray:
        return self.weights * at.rows / (1 + at.rows) ** 2


class MultinomialModel(GeneralModel):
    """Each row has the Hessian `diag(p) - p p'`, which couples the classes."""

    def _rows(self, z: np.ndarray) -> tuple[Any, np.ndarray, Any]:
        logs = scipy.special.log_softmax(z if self.loss.offset is None else z + self.loss.offset.T, axis=1)
        p, b = np.exp(logs), self.loss.b.T
        return -(logs * b).sum(axis=1) @ self.weights, (p - b) * self.weights, p.transpose(0, 2, 1)

    def rounding(self, at: Fit) -> float:
        return super().rounding(at) + 1e-15

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        p, C = at.rows, self.n_outputs
        block, sums = np.zeros((len(new), len(old))), np.zeros((len(new), C))
        for c in np.unique(new % C):
            rows = np.flatnonzero(new % C == c)
            for d in range(C):
                others = np.flatnonzero(old % C == d)
                w = self.weights * p[:, c] * ((c == d) - p[:, d])
                block[np.ix_(rows, others)], sums[rows, d] = self.design.gram(
                    new[rows] // C, old[others] // C, w, rounded
                )
        return block, sums

    def intercept_hessian(self, at: Fit) -> np.ndarray:
        p = at.rows
        return np.diag(self.weights @ p) - (p.T * self.weights) @ p


class SquaredModel(GeneralModel):
    """Least squares: the Hessian never changes, and the rows need no compiled program."""

    quadratic = True

    def _rows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        z -= self.loss.b if self.loss.offset is None else self.loss.b - self.loss.offset
        slope = z * self.weights
        return np.einsum("lci,lci->l", slope, z) / 2, slope, [None] * len(z)

    def row_curvature(self, at: Fit) -> np.ndarray:
        return self.weights

    def hessian_cost(self, variables: np.ndarray) -> float:
        return np.inf


def model_of(design: Design, weights: np.ndarray, inputs: Inputs) -> Model:
    special = {"squared": SquaredModel, "logistic": LogisticModel, "multinomial": MultinomialModel}
    return special.get(inputs.response.name, GeneralModel)(design, weights, inputs)
