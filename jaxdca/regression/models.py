"""The loss as the host sees it: values and gradients for several lambdas at once, and Hessian blocks."""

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


@dataclass
class Fit:
    """Coefficients in the solver's units, and the loss there."""

    coef: np.ndarray
    intercept: np.ndarray
    value: float
    gradient: np.ndarray
    intercept_gradient: np.ndarray
    curvature: np.ndarray | None = None  # of each row; for the multinomial loss, its predictors


class Model:
    """A loss on a design."""

    quadratic = False
    columns: Columns

    def evaluate(self, coef: np.ndarray, intercept: np.ndarray) -> list[Fit]:
        """For coefficients (lanes, variables) and intercepts (lanes, outputs)."""
        raise NotImplementedError

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its rows for the variables `new`: the part against `old`, and that against the intercepts."""
        raise NotImplementedError

    def intercept_hessian(self, at: Fit) -> np.ndarray:
        return np.ones((1, 1))

    def hessian_cost(self, variables: np.ndarray) -> float:
        """In gradient evaluations."""
        return np.inf


class GeneralModel(Model):
    """Any row-wise loss. Its derivatives come from one small JAX program."""

    def __init__(self, design: Design, weights: np.ndarray, inputs: Inputs, width: int) -> None:
        self.design, self.columns, self.weights, self.width = design, design.columns, weights, width
        self.n_outputs = inputs.response.n_outputs
        self.loss = jax.device_put(inputs.response.loss.replace(sample_weight=weights))

    def _predictors(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """Shaped (rows, lanes, outputs)."""
        coef = coef.reshape(len(coef), -1, self.n_outputs)
        used = np.flatnonzero(coef.any(axis=(0, 2)))
        product = self.design.times(used, coef[:, used].transpose(1, 0, 2).reshape(len(used), intercept.size))
        product += intercept.ravel()
        return product.reshape(-1, *intercept.shape)

    def _rows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        lanes = z.shape[1]
        padded = np.zeros((self.width, len(z), self.n_outputs))
        padded[:lanes] = z.transpose(1, 0, 2)
        value, slope, curvature = (np.asarray(a)[:lanes] for a in _row_derivatives(self.loss, padded))
        return value, slope.reshape(lanes, len(z), -1).transpose(1, 0, 2), curvature

    def evaluate(self, coef: np.ndarray, intercept: np.ndarray) -> list[Fit]:
        value, slope, curvature = self._rows(self._predictors(coef, intercept))
        gradient = self.design.adjoint(slope.reshape(len(slope), -1)).reshape(*intercept.shape, -1)
        gradient = gradient.transpose(0, 2, 1).reshape(coef.shape)
        return [
            Fit(*lane)
            for lane in zip(coef, intercept, value, gradient, slope.sum(axis=0), curvature, strict=True)
        ]

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        block, sums = self.design.gram(new, old, self.row_curvature(at))
        return block, sums[:, None]

    def row_curvature(self, at: Fit) -> np.ndarray:
        return np.maximum(at.curvature, 0)  # type: ignore[arg-type]

    def intercept_hessian(self, at: Fit) -> np.ndarray:
        return self.row_curvature(at).sum().reshape(1, 1)

    def hessian_cost(self, variables: np.ndarray) -> float:
        return self.design.cost_ratio(variables // self.n_outputs) / self.n_outputs


@jax.jit
def _row_derivatives(loss: RowLoss, z: Array) -> tuple[Array, Array, Array]:
    def lane(z: Array) -> tuple[Array, Array, Array]:
        z = z.reshape(loss.b.shape)
        return *loss.evaluate(None, z), loss.predictors(z) if loss.outputs else loss.row_curvature(z)

    return jax.vmap(lane)(z)


class MultinomialModel(GeneralModel):
    """Each row has the Hessian `diag(p) - p p'`, which couples the classes."""

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        p, C = scipy.special.softmax(at.curvature, axis=1), self.n_outputs
        block, sums = np.zeros((len(new), len(old))), np.zeros((len(new), C))
        for c in np.unique(new % C):
            rows = np.flatnonzero(new % C == c)
            for d in range(C):
                others = np.flatnonzero(old % C == d)
                w = self.weights * p[:, c] * ((c == d) - p[:, d])
                block[np.ix_(rows, others)], sums[rows, d] = self.design.gram(
                    new[rows] // C, old[others] // C, w
                )
        return block, sums

    def intercept_hessian(self, at: Fit) -> np.ndarray:
        p = scipy.special.softmax(at.curvature, axis=1)
        return np.diag(self.weights @ p) - (p.T * self.weights) @ p


class SquaredModel(GeneralModel):
    """Least squares: the Hessian never changes, and the rows need no compiled program."""

    quadratic = True

    def __init__(self, design: Design, weights: np.ndarray, inputs: Inputs) -> None:
        self.design, self.columns, self.weights, self.n_outputs = design, design.columns, weights, 1
        loss = inputs.response.loss
        self.target = loss.b if loss.offset is None else loss.b - loss.offset

    def _rows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        residual = z - self.target[:, None, None]
        slope = residual * self.weights[:, None, None]
        return np.einsum("ilc,ilc->l", slope, residual) / 2, slope, [None] * z.shape[1]

    def row_curvature(self, at: Fit) -> np.ndarray:
        return self.weights

    def hessian_cost(self, variables: np.ndarray) -> float:
        return np.inf
