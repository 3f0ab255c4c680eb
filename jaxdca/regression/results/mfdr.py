"""Marginal false discovery rates: how many of a fit's columns would have entered had they been pure noise."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special

from ...problem.losses.amounts import Huber
from ...problem.penalties.entrywise import L1, MCP, SCAD, CappedL1, LogSum
from ...tracing.process import double_precision
from ...tracing.types import Floats, HostMatrix
from ..table.columns import Columns
from ..table.inputs import Inputs
from ..table.matrix import on_host, pieces, predictors
from ..table.response import LOSSES
from .criteria import sample_size

WHERE_DEFINED = (
    "it needs one output, a likelihood as the loss (not huber or your own), and l1, mcp, scad, capped-l1 or log-sum as "
    "the penalty; refits and paths stored by version 0.1.0 have none"
)
_COPIED_UP_TO = 2**21  # entries of X
_AT_ONCE = 2**22  # entries of an array in passing


def has_rates(inputs: Inputs) -> bool:
    """A column must enter just when its score passes the penalty's level, and that score's variance must be known."""
    loss = type(inputs.response.loss)
    is_likelihood = loss in LOSSES.values() and loss is not Huber and inputs.response.n_outputs == 1
    return is_likelihood and type(inputs.penalty) in (L1, MCP, SCAD, CappedL1, LogSum)


class PendingRates:
    """Those of a path, for when they are wanted: but for least squares, they take more passes over X.

    Until then this holds the table. It is pickled as the rates, so that no file holds the table.
    """

    def __init__(
        self, inputs: Inputs, columns: Columns, lams: Floats, coef: Floats, intercept: Floats, mean_loss: Floats
    ) -> None:
        X, response = inputs.X, inputs.response
        if response.loss.quadratic:
            X = np.empty((0, X.shape[1]))
        else:  # the caller may go on to change its arrays
            X, response = X.copy() if X.size <= _COPIED_UP_TO else X, copy.deepcopy(response)
        self.inputs, self.columns = replace(inputs, X=X, response=response), columns
        self.lams, self.coef, self.intercept, self.mean_loss = lams, coef, intercept, mean_loss

    def __reduce__(self) -> tuple[Any, ...]:
        rates = self.rates()
        return (type(None), ()) if rates is None else (np.array, (rates,))

    def rates(self) -> Floats | None:
        """`None` if X is no longer what was fitted."""
        inputs, columns, n = self.inputs, self.columns, sample_size(self.inputs.weights)
        factor = np.ones(len(columns.live)) if inputs.penalty.factor is None else inputs.penalty.factor
        tested, box = columns.live & (factor > 0), inputs.box
        tails = 2 if box is None else (1 * (box.lower < 0) + (box.upper > 0))[tested]
        rates, height = [], max(_AT_ONCE // max(inputs.X.shape), 1)
        for some in pieces(np.arange(len(self.lams)), height):
            if (variance := self._variances(some)) is None:
                return None
            if inputs.response.loss.has_dispersion:
                left = n - np.count_nonzero(self.coef[some], axis=1) - inputs.fit_intercept
                dispersion = np.where(left > 0, 2 * n * np.maximum(self.mean_loss[some], 0) / np.fmax(left, 1), np.inf)
                variance = variance * dispersion[:, None]
            level = inputs.penalty.l1_ratio * np.outer(self.lams[some], factor[tested])
            with np.errstate(divide="ignore", invalid="ignore"):
                z = np.where(level > 0, level * np.sqrt(n / variance[:, tested]), 0)
            expected = np.sum(tails * scipy.special.ndtr(-z), axis=1)
            selected = np.count_nonzero(self.coef[some][:, tested], axis=1)
            rates.append(np.minimum(expected, selected) / np.maximum(selected, 1))
        return np.concatenate(rates)

    def _variances(self, some: np.ndarray) -> Floats | None:
        """At these lambdas, the mean of the loss's curvature times the square of each of the solver's columns."""
        inputs, columns, response = self.inputs, self.columns, self.inputs.response
        if response.loss.quadratic:
            return columns.size[None] ** 2
        X, weights = on_host(inputs.X), inputs.weights / inputs.weights.sum()
        u = predictors(X, self.coef[some].astype(float), self.intercept[some]).T + response.offset
        with double_precision(), np.errstate(all="ignore"):
            if response.loss.couples_rows:
                bent = list(map(response.coupled(inputs.weights).expected, u))
            else:
                bent = [np.where(weights > 0, weights * response.curvature(each), 0) for each in u]
            squares = _centred_squares(X, columns.centre, np.array([weights, *bent])) / columns.scale**2
        is_intact = np.allclose(squares[0, columns.live], columns.size[columns.live] ** 2, rtol=0.01, atol=0)
        return np.maximum(squares[1:], 0) if is_intact else None


def _centred_squares(X: HostMatrix, centre: Floats, weights: Floats) -> Floats:
    """`weights @ (X - centre)^2`."""
    if scipy.sparse.issparse(X):
        X = X.astype(float)
        return weights @ X.power(2) - 2 * centre * (weights @ X) + np.outer(weights.sum(axis=1), centre**2)
    height = max(_AT_ONCE // X.shape[1], 1)
    blocks = zip(pieces(X, height), pieces(weights.T, height), strict=True)
    return functools.reduce(np.add, (w.T @ (rows - centre) ** 2 for rows, w in blocks))
