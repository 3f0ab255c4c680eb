"""What a fit leaves unexplained, as evidence that its path stopped too soon."""

import numpy as np
import scipy.linalg

from ...tracing.types import Floats
from ..host.covariance import Sums
from ..results.path import Path
from ..route import RawPath, Route
from ..table.columns import moments, shifted, variances
from ..table.inputs import Inputs
from ..table.matrix import on_host, predictors
from .scores import MATERIAL

_MOST_COLUMNS = 1024  # This limit is for the test of all columns together, which needs their Gram matrix.
_SURE = 0.01  # A row whose class is given all but this much probability has nothing more to teach.


class Leftover:
    """The loss's gradient on all rows at one fit of a path, per column of unit size."""

    def __init__(self, route: Route, raw: RawPath, path: Path, index: int) -> None:
        inputs = route.inputs
        columns = raw.columns
        X = on_host(route.inputs.data.X)
        self.weights = inputs.data.shares
        self.n = observations(inputs)
        self.deviation = columns.scale * columns.size
        self.coef = path.coef[index].reshape(X.shape[1], -1)
        u = predictors(X, self.coef[None].astype(float), path.intercept[index].reshape(1, -1))[:, 0]
        slopes = inputs.data.response.slopes(
            u.reshape(inputs.data.response.b.shape) + inputs.data.response.offset, inputs.data.weights
        )
        self.slopes: np.ndarray = slopes.reshape(u.shape)

        shift = variances(X, self.weights, columns.centre, self.deviation**2 + columns.centre**2)[1]
        self.X = shifted(X, shift)
        self.centre = columns.centre - shift
        self.gram = None if shift.any() else route.gram()
        weighted = self.weights[:, None] * self.slopes
        gradient = (weighted.T.astype(X.dtype) @ self.X).T - np.outer(self.centre, weighted.sum(axis=0))
        self.open = np.broadcast_to(columns.live[:, None], gradient.shape)
        box = inputs.options.box
        if box is not None:
            lower, upper = (bound[:, None].astype(self.coef.dtype) for bound in (box.lower, box.upper))
            self.open = self.open & np.where(gradient > 0, self.coef > lower, self.coef < upper)
        self.gradient = self.open * gradient / self.deviation[:, None]
        at_null = np.max(abs(raw.null.gradient.reshape(gradient.shape)) / columns.size[:, None])
        # The share of the null model's gradient that is left; 0 if that is only rounding.
        self.share = float(np.max(abs(self.gradient)) / at_null) if at_null > raw.null.noise else 0.0
        self.has_slopes = inputs.data.response.loss.is_smooth
        if not self.has_slopes:  # At a kink the fit does not show the slope, but the penalty bounds the gradient.
            self.share = float(path.lams[index] / raw.null.lam_max(inputs, columns)) if self.share else 0.0
        # Smaller lambdas would then only inflate the coefficients, and the held-out deviance can fall without end.
        self.all_sure = inputs.data.response.classes is not None and bool(np.max(abs(self.slopes)) < _SURE)

    def is_signal(self) -> bool:
        """Return whether some column, or some combination, would explain more of the rest than chance allows."""
        return self.has_slopes and any(self._alone(c) or self._together(c) for c in range(self.slopes.shape[1]))

    def _alone(self, c: int) -> bool:
        """Make a score test of each column, at the level that the largest of so many needs."""
        gradient = self.gradient[:, c]
        squares = self.weights * self.slopes[:, c] ** 2
        least = bar_for_one(self.n, self.gradient.size)
        strong = np.flatnonzero(gradient**2 > least * squares.sum())
        if not len(strong):
            return False
        # A rare column can owe its gradient to one odd row, so the variance is taken row by row.
        first, second = moments(self.X[:, strong], squares)
        centre = self.centre[strong]
        variance = (second - 2 * centre * first + centre**2 * squares.sum()) / self.deviation[strong] ** 2
        return bool(np.any(gradient[strong] ** 2 > least * variance))

    def _together(self, c: int) -> bool:
        """Regress the slopes on all columns together, since correlated ones can hide an effect from each other."""
        which = np.flatnonzero(self.open[:, c])
        if not can_test_together(self.n, len(which), len(self.open)):
            return False
        if self.gram is None:
            self.gram = Sums.of(self.X, self.weights, self.weights).gram
        gram = self.gram[np.ix_(which, which)] - np.outer(self.centre[which], self.centre[which])
        gram = gram / np.outer(self.deviation[which], self.deviation[which])
        explained = np.sum((self.gradient[which, c] @ whitening(gram, self.X.dtype)) ** 2)
        bar = bar_for_all(self.n, int(np.count_nonzero(self.coef[which, c] == 0)))
        return bool(explained > bar * (self.weights @ self.slopes[:, c] ** 2))


def observations(inputs: Inputs) -> float:
    return float(
        inputs.data.weights.sum()
        if inputs.data.weight_types[0] == "frequency"
        else np.count_nonzero(inputs.data.weights)
    )


def bar_for_one(n: float, n_variables: int) -> float:
    """Return the share of the squared slopes that the best of so many columns must explain to count as signal."""
    return max((np.sqrt(2 * np.log(n_variables)) + 1.5) ** 2 / n, MATERIAL)


def bar_for_all(n: float, n_zeros: np.ndarray | int) -> Floats:
    """Return the same for all columns together: Akaike's price for those not yet in the fit, and a margin."""
    return np.maximum((2 * n_zeros + 8) / n, MATERIAL)


def can_test_together(n: float, n_open: int, n_columns: int) -> bool:
    return 0 < n_open <= n / 2 and n_columns <= _MOST_COLUMNS


def whitening(gram: Floats, dtype: np.dtype) -> Floats:
    """Return a matrix that turns the gradient into one of uncorrelated columns."""
    values, vectors = scipy.linalg.eigh(gram)
    kept = values > 100 * np.finfo(dtype).eps * values[-1]
    return vectors[:, kept] / np.sqrt(values[kept])
