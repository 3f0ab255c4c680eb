"""Least squares on few columns: after one Gram matrix, the rows are never read again."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse

from ...solver.newton import settings
from ...tracing.types import Floats, HostMatrix
from ..effort import Effort
from ..runtime import free_cores, one_blas_thread
from ..table.columns import Columns, require_finite
from ..table.inputs import Inputs
from ..table.matrix import pieces
from .models import Fit, Model
from .threads import in_parts, on_cores

_FOLDS_KEPT = 10  # The Gram matrices of this many folds wait for another grid or penalty.


@dataclass(frozen=True)
class Sums:
    """Weighted sums over some rows. Those of a training fold are the whole's less the test fold's."""

    gram: Floats  # X' W X
    cross: Floats  # X' W [1, y]
    small: Floats  # [1, y]' W [1, y]

    @classmethod
    def of(cls, X: HostMatrix, target: Floats, weights: Floats) -> Self:
        """Give each core some rows. BLAS's own threads share this product out badly, and spin on after it."""
        if scipy.sparse.issparse(X):
            return cls._of(X, target, weights)
        with on_cores(free_cores()), one_blas_thread():
            work = X.size * X.shape[1] / 10
            first, *rest = in_parts(lambda rows: cls._of(X[rows], target[rows], weights[rows]), len(target), work)
        with np.errstate(all="ignore"):
            return cls(*(sum((vars(other)[name] for other in rest), total) for name, total in vars(first).items()))

    @classmethod
    def _of(cls, X: HostMatrix, target: Floats, weights: Floats) -> Self:
        sides = np.vstack([np.ones(len(target)), target.T])
        with np.errstate(all="ignore"), one_blas_thread():
            if scipy.sparse.issparse(X):
                gram = (X.T @ (scipy.sparse.diags_array(weights) @ X)).toarray()
            elif weights.min() == weights.max():
                gram = weights[0] * (X.T @ X)
            else:
                blocks = map(np.multiply, pieces(X, 4096), pieces(np.sqrt(weights)[:, None], 4096))
                gram = sum(block.T @ block for block in blocks)
            return cls(gram, (sides * weights) @ X, (sides * weights) @ sides.T)

    def __sub__(self, other: Self) -> "Sums":
        return Sums(self.gram - other.gram, self.cross - other.cross, self.small - other.small)


class Covariances:
    """The sums over all rows, from which the model of the whole and of each fold are made."""

    def __init__(self, X: HostMatrix, inputs: Inputs) -> None:
        self.X = X
        self.folds = dict[bytes, Sums]()  # They are keyed by the weights that they have lost.
        self.shift = inputs.data.first_intercept(inputs.data.weights)
        self.target = inputs.data.response.b - inputs.data.response.offset - self.shift
        self.whole = Sums.of(X, self.target, inputs.data.weights)
        require_finite(X, np.diag(self.whole.gram) / inputs.data.weights.sum(), inputs.data.names)

    @staticmethod
    def pay_off(X: HostMatrix, inputs: Inputs) -> bool:
        n, p = X.shape
        precise = X.dtype == np.float64
        return inputs.data.response.loss.quadratic and precise and p <= min(n, settings.LARGEST_SET)

    def model(self, weights: Floats, inputs: Inputs) -> "CovarianceModel | None":
        """Return the model for the inputs' weights less some rows, or `None` where rounding would spoil a variance."""
        sums = self.whole
        lost = inputs.data.weights - weights
        rows = np.flatnonzero(lost)
        if len(rows):
            if lost.min() < 0:
                return None
            key = lost.tobytes()
            sums = self.folds.get(key) or sums - Sums.of(self.X[rows], self.target[rows], lost[rows])
            if len(self.folds) < _FOLDS_KEPT:
                self.folds[key] = sums
        total = sums.small[0, 0]
        squares = np.diag(self.whole.gram)
        mean = sums.cross[0] / total
        variance = np.diag(sums.gram) / total - mean**2
        doubtful = np.flatnonzero((variance * total <= 1e-4 * squares) & ((squares > 0) | (mean != 0)))
        if len(doubtful):
            values = self.X[:, doubtful][np.flatnonzero(weights)]
            if (values.max(axis=0) != values.min(axis=0)).sum() or not inputs.data.fit_intercept:
                return None
            variance[doubtful] = 0
        return CovarianceModel(sums, Columns.of(mean, variance, inputs), self.shift, inputs)


class CovarianceModel(Model):
    def __init__(self, sums: Sums, columns: Columns, shift: Floats, inputs: Inputs) -> None:
        total = sums.small[0, 0]
        centre = columns.centre
        gain = columns.gain
        level = sums.small[0, 1:] / total if inputs.data.fit_intercept else np.zeros(len(sums.small) - 1)
        self.columns = columns
        self.loss = inputs.data.response.loss
        self.mean = shift + level
        self.gram = (sums.gram / total - np.outer(centre, centre)) * np.outer(gain, gain)
        self.pull = ((sums.cross[1:] / total - np.outer(level, centre)) * gain).T.ravel()
        self.effort = Effort.of(inputs, self.gram.size, 0)
        self.spread = np.trace(sums.small[1:, 1:]) / total - level @ level

    def evaluate(self, coef: Floats, intercept: Floats) -> list[Fit]:
        by_output = coef.reshape(len(coef), len(self.gram), -1).mT
        excess = intercept - self.mean
        product = by_output.reshape(intercept.size, -1) @ self.gram
        gradient = product.reshape(by_output.shape).mT.reshape(coef.shape) - self.pull
        value = (np.einsum("lj,lj->l", coef, gradient - self.pull) + self.spread + np.sum(excess**2, axis=1)) / 2
        return list(map(Fit, coef, intercept, np.maximum(value, 0).tolist(), gradient, excess))

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        C = len(self.mean)
        block = self.gram[new // C][:, old // C]
        if C > 1:
            block = np.where(new[:, None] % C == old % C, block, 0)
        return block, np.zeros((len(new), C))
