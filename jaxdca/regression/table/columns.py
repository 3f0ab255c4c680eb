"""Column means and scales, and the way between the user's units and the solver's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from ...problem.constraints import Box
from ...tracing.types import Floats, HostMatrix
from .inputs import Inputs

# Below this share of a column's mean square, centring it inside float32 products loses too much.
LEAST_VARIANCE = 1e-2


@dataclass(frozen=True)
class Columns:
    """The solver's column `j` is `(X[:, j] - centre[j]) / scale[j]`, or 0 if it is not live.

    Attributes:
        centre: The weighted mean if the inputs allow centring, else 0.
        scale: The weighted deviation if the columns are standardised, else 1.
        size: The root mean square of the solver's column.
        live: False for a column that is excluded, empty, or constant beside an intercept.
    """

    centre: Floats
    scale: Floats
    size: Floats
    live: np.ndarray

    @classmethod
    def of(cls, mean: Floats, variance: Floats, inputs: Inputs) -> Self:
        size = np.sqrt(variance if inputs.data.centres else variance + mean**2)
        live = (size > 0) & ~inputs.options.excluded
        size = np.where(live, size, 1)
        scale = (
            np.where(live & (variance > 0), np.sqrt(variance), size) if inputs.data.standardize else np.ones_like(size)
        )
        return cls(inputs.data.centre(mean), scale, size / scale, live)

    @property
    def gain(self) -> np.ndarray:
        return self.live / self.scale

    def box(self, inputs: Inputs) -> Box | None:
        """Return the bounds on the solver's variables."""
        if inputs.options.box is None:
            return None
        lower, upper = np.repeat(
            self.scale * [inputs.options.box.lower, inputs.options.box.upper], inputs.data.response.n_outputs, axis=1
        )
        return inputs.options.box.replace(lower=lower, upper=upper)

    def to_user(self, coef: Floats, intercept: Floats, inputs: Inputs) -> None:
        """Convert coefficients (lambdas, columns, outputs) and intercepts (lambdas, outputs) in place."""
        used = np.flatnonzero((coef != 0).any(axis=0).any(axis=1))
        coef[:, used] = values = self.values_in_user_units(coef[:, used], used, inputs)
        if inputs.data.fit_intercept:
            intercept -= self.centre[used] @ values

    def values_in_user_units(self, values: Floats, which: np.ndarray, inputs: Inputs) -> Floats:
        """Convert coefficients (..., columns, outputs) that belong to the columns `which`."""
        eps = max(np.finfo(inputs.data.dtype).eps, np.finfo(values.dtype).eps)
        values = values / self.scale[which, None]
        if inputs.options.box is not None:  # Scaling there and back must leave a coefficient exactly on its bound.
            for bound in inputs.options.box.lower[which, None], inputs.options.box.upper[which, None]:
                values = np.where(np.isclose(values, bound, 4 * eps, 0), bound, values)
        return values


def columns_of(X: HostMatrix, shares: Floats, inputs: Inputs) -> tuple[Columns, Any, Floats]:
    """Return the columns under these shares of the weight, a matrix that can be centred implicitly, and its centre."""
    mean, square = moments(X, shares)
    require_finite(X, square, inputs.data.names)
    variance, shift = variances(X, shares, mean, square)
    columns = Columns.of(mean, variance, inputs)
    if not (inputs.data.centres and shift.any()):
        return columns, X, columns.centre
    X = shifted(X, shift)
    return columns, X, shares @ X


def moments(X: HostMatrix, weights: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean of each column and of its square, in float64 and without a copy of a dense X."""
    with np.errstate(all="ignore"):
        if scipy.sparse.issparse(X):
            squares = scipy.sparse.csr_array((np.square(X.data, dtype=float), X.indices, X.indptr), X.shape)
            return weights @ X, weights @ squares
        if X.dtype == np.float64 and weights.min() == weights.max():
            return weights @ X, np.einsum("ij,ij->j", X, X) * weights[0]
        mean = np.zeros(X.shape[1])
        square = np.zeros(X.shape[1])
        height = max(2**17 // X.shape[1], 8)
        for start in range(0, len(X), height):
            block = X[start : start + height].astype(float, copy=False)
            w = weights[start : start + height]
            mean += w @ block
            square += w @ (block * block)
        return mean, square


def require_finite(X: HostMatrix, square: Floats, names: np.ndarray | None) -> None:
    """Given the columns' mean squares, name the first entry of X that is not finite or would overflow."""
    limit = np.finfo(X.dtype).max / 1e8
    for j in np.flatnonzero(~(square < limit))[:1]:
        column = dense_columns(X, np.array([j]))[:, 0]
        i = np.argmax(np.where(np.isnan(column), np.inf, abs(column)))
        place = f"X[{i}, {j}]" + ("" if names is None else f" (column {names[j]!r})")
        if np.isfinite(column[i]):
            raise ValueError(f"{place} is {column[i]:.3g}, too large: its square would overflow. Rescale X")
        found = "NaN; prepare=True imputes missing numbers in a frame or an array" if np.isnan(column[i]) else column[i]
        raise ValueError(f"X must be finite, but {place} is {found}")


def dense_columns(X: HostMatrix, which: np.ndarray) -> np.ndarray:
    return X[:, which].toarray() if scipy.sparse.issparse(X) else np.asarray(X[:, which])


def variances(X: HostMatrix, weights: Floats, mean: Floats, square: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' variances, exactly 0 for constant ones, and a shift for each whose mean
    dwarfs its deviation.
    """
    variance = square - mean**2
    shift = np.zeros_like(mean)
    suspects = np.flatnonzero((variance <= (1e-4 if X.dtype == np.float64 else LEAST_VARIANCE) * square) & (mean != 0))
    if len(suspects):
        block = dense_columns(X, suspects)
        typical = block[np.argmax(weights)].copy()
        block = block - typical
        rest = moments(block, weights)
        variance[suspects] = rest[1] - rest[0] ** 2
        varies = variance[suspects] > 0
        require_no_underflow(suspects[~varies & block[weights > 0].any(axis=0)])
        shift[suspects[varies]] = typical[varies]
    return np.maximum(variance, 0), shift


def require_no_underflow(lost: np.ndarray) -> None:
    """`lost` are the columns that vary, and yet have the variance 0."""
    if len(lost):
        raise ValueError(f"column {lost[0]} of X is too small: its squares underflow. Rescale X")


def shifted(X: HostMatrix, shift: Floats) -> Any:
    """Return X less the shifts from `variances`, without which implicit centring would lose those columns in rounding.

    Such a column has no zeros to speak of, so a sparse X stays as sparse.
    """
    if not shift.any():
        return X
    if not scipy.sparse.issparse(X):
        return X - shift.astype(X.dtype)
    ones = scipy.sparse.csr_array(np.ones((X.shape[0], 1), X.dtype))
    return X - ones @ scipy.sparse.csr_array(shift.astype(X.dtype)[None])
