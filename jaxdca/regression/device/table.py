"""The table as the device holds it: once, padded, and shifted so that centring inside the products does not cancel."""

import jax
import numpy as np
import scipy.sparse

from ...problem.operators.operator import Dense, Operator
from ...problem.penalties.penalty import Penalty
from ...tracing.arrays import cast
from ...tracing.layout import Stacked
from ...tracing.types import Array, Floats, HostMatrix
from ..table.columns import LEAST_VARIANCE, moments, require_finite, require_no_underflow, shifted, variances
from ..table.inputs import Inputs
from ..table.matrix import on_host
from . import measures
from .folds import Shared
from .padding import Padding


class DeviceTable:
    """The matrix and the targets.

    Attributes:
        X: The shifted matrix. A dense one is on the device, and a sparse one is SciPy's.
        shift: What has been taken off each column.
        level: What has been taken off y, and so off the intercepts.
    """

    def __init__(self, inputs: Inputs, padding: Padding) -> None:
        data = inputs.data
        self.data = data
        self.padding = padding
        weights = data.shares
        self.shift = np.zeros(data.X.shape[1])
        self.A = self._adopt(data.X, weights) if isinstance(data.X, jax.Array) else self._upload(weights)
        loss = data.response.loss
        self.level = np.zeros(data.response.n_outputs)
        if loss.of_residuals:  # float32 cannot resolve a large intercept, so y is shifted.
            self.level += data.first_intercept(weights)
            loss = loss.replace(b=loss.b - data.response.offset - self.level, offset=None)
        # Its stand-in for a matrix would tie the programs to the table's own shape.
        self.loss = jax.device_put(cast(padding.loss(loss).replace(A=None), data.dtype))

    def _upload(self, weights: Floats) -> Operator:
        X: HostMatrix = self.data.X
        mean, square = moments(X, weights)
        require_finite(X, square, self.data.names)
        if scipy.sparse.issparse(X):
            if self.data.centres:
                self.shift = variances(X, weights, mean, square)[1]
            self.X = shifted(X, self.shift)
            return self.padding.sparse(self.X)
        if self.data.centres:
            self.shift = mean.astype(X.dtype).astype(float)
        self.X = jax.device_put(self.padding.dense(X, self.shift))
        return Dense(self.X)

    def _adopt(self, X: Array, weights: Floats) -> Operator:
        """Use the caller's own array, unless the mean of a column dwarfs its deviation."""
        self.X = X
        mean, variance = self.moments(weights)
        if self.data.centres and np.any((variance > 0) & (variance < LEAST_VARIANCE * (variance + mean**2))):
            self.X, shift = measures.centred(X, weights.astype(X.dtype))
            self.shift = np.asarray(shift, float)
        return Dense(self.X)

    def moments(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of each shifted column, under these shares of the weight."""
        if scipy.sparse.issparse(self.X):
            mean, square = moments(self.X, shares)
            return mean, variances(self.X, shares, mean, square)[0]
        found = measures.moments(self.X, self.padding.weights(shares).astype(self.X.dtype))
        mean, variance, varies = np.asarray(found, float)[:, : len(self.shift)]
        square = variance + mean**2
        if not np.all(square < np.finfo(self.X.dtype).max / 1e8):
            require_finite(on_host(self.data.X), square, self.data.names)
        require_no_underflow(np.flatnonzero((varies > 0) & (variance == 0)))
        return mean, variance

    def shared(self, penalty: Penalty) -> Shared:
        """Return the padded problem, for a penalty on the table's own variables."""
        layout = Stacked.of_rows(self.padding.shape[1], self.data.response.loss.outputs)
        penalty = jax.device_put(cast(self.padding.penalty(penalty), self.data.dtype))
        return Shared(self.A, self.loss, penalty, layout, self.data.fit_intercept)
