"""Least squares on few columns: after one Gram matrix, the rows are never read again."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from .columns import Columns, require_finite
from .inputs import Inputs
from .models import Fit, Fits, Model


@dataclass(frozen=True)
class Sums:
    """Weighted sums over some rows. Those of a training fold are the whole's less the test fold's."""

    gram: np.ndarray  # X' W X
    cross: np.ndarray  # X' W [1, y]
    small: np.ndarray  # [1, y]' W [1, y]

    @classmethod
    def of(cls, X: Any, target: np.ndarray, weights: np.ndarray) -> Self:
        sides = np.stack([np.ones_like(target), target])
        with np.errstate(all="ignore"):
            if scipy.sparse.issparse(X):
                gram = (X.T @ (scipy.sparse.diags_array(weights) @ X)).toarray()
            elif weights.min() == weights.max():
                gram = weights[0] * (X.T @ X)
            else:
                blocks = (X[i : i + 4096] * np.sqrt(weights[i : i + 4096, None]) for i in range(0, len(X), 4096))
                gram = sum(block.T @ block for block in blocks)
            return cls(gram, (sides * weights) @ X, (sides * weights) @ sides.T)

    def __sub__(self, other: Self) -> "Sums":
        return Sums(self.gram - other.gram, self.cross - other.cross, self.small - other.small)


class Covariances:
    """The sums over all rows, from which the model of the whole and of each fold are made."""

    def __init__(self, X: Any, inputs: Inputs) -> None:
        loss, self.X, self.inputs = inputs.response.loss, X, inputs
        self.shift = inputs.response.first_intercept(inputs.weights / inputs.weights.sum()) * inputs.fit_intercept
        self.target = (loss.b if loss.offset is None else loss.b - loss.offset) - self.shift
        self.whole = Sums.of(X, self.target, inputs.weights)
        require_finite(X, np.diag(self.whole.gram) / inputs.weights.sum(), inputs.names)

    @staticmethod
    def pay_off(X: Any, inputs: Inputs) -> bool:
        (n, p), precise = X.shape, X.dtype == np.float64
        return inputs.response.name == "squared" and precise and p <= min(n, 1024)

    def model(self, weights: np.ndarray) -> "CovarianceModel | None":
        """For the inputs' weights less some rows. `None` where rounding would spoil a variance."""
        sums, lost = self.whole, self.inputs.weights - weights
        if len(rows := np.flatnonzero(lost)):
            if lost.min() < 0:
                return None
            sums = sums - Sums.of(self.X[rows], self.target[rows], lost[rows])
        total, squares = sums.small[0, 0], np.diag(self.whole.gram)
        mean = sums.cross[0] / total
        variance = np.diag(sums.gram) / total - mean**2
        doubtful = np.flatnonzero((variance * total <= 1e-4 * squares) & ((squares > 0) | (mean != 0)))
        if len(doubtful):
            values = self.X[:, doubtful][np.flatnonzero(weights)]
            if (values.max(axis=0) != values.min(axis=0)).sum() or not self.inputs.fit_intercept:
                return None
            variance[doubtful] = 0
        return CovarianceModel(sums, Columns.of(mean, variance, self.inputs), self.shift, self.inputs)


class CovarianceModel(Model):
    quadratic = True

    def __init__(self, sums: Sums, columns: Columns, shift: np.ndarray, inputs: Inputs) -> None:
        total, centre, gain = sums.small[0, 0], columns.centre, columns.gain
        level = sums.small[0, 1] / total * inputs.fit_intercept
        self.columns, self.fit_intercept, self.mean = columns, inputs.fit_intercept, shift + level
        self.gram = (sums.gram / total - np.outer(centre, centre)) * np.outer(gain, gain)
        self.pull = (sums.cross[1] / total - centre * level) * gain
        self.spread = sums.small[1, 1] / total - level**2

    def evaluate(self, coef: np.ndarray, intercept: np.ndarray) -> Fits:
        gradient, excess = coef @ self.gram - self.pull, intercept - self.mean
        value = (np.einsum("lj,lj->l", coef, gradient - self.pull) + self.spread + excess[:, 0] ** 2) / 2
        return Fits(coef, intercept, np.maximum(value, 0), gradient, excess, [None] * len(coef))

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        return self.gram[new][:, old], np.zeros((len(new), 1))
