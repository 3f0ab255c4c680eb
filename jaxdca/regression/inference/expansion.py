"""The loss around one fit, to second order in the predictors. Vectors over the rows come in stacks."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse
import scipy.special

from ...tracing.types import Floats
from ..host.designs.dense import DenseDesign
from ..host.designs.design import Design
from ..host.designs.sparse import SparseDesign
from ..table.columns import columns_of
from ..table.inputs import Inputs, TrainingData
from ..table.matrix import on_host


def members_of(codes: np.ndarray) -> scipy.sparse.csr_array:
    """Return the indicators (rows, groups) of these numbers."""
    return scipy.sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


@dataclass(frozen=True)
class Sample:
    """The table with standardised columns, and which of its rows are independent.

    Attributes:
        copies: The number of observations that each row stands for.
        clusters: The indicators of the groups, if there are any.
    """

    inputs: Inputs
    design: Design
    copies: Floats
    clusters: scipy.sparse.csr_array | None

    @classmethod
    def of(cls, inputs: Inputs, groups: np.ndarray | None) -> Self:
        weights = inputs.data.weights
        columns, X, centre = columns_of(
            on_host(inputs.data.X).astype(float, copy=False), weights / weights.sum(), inputs
        )
        design = (SparseDesign if scipy.sparse.issparse(X) else DenseDesign)(X, columns, centre)
        repeats = inputs.data.weight_types[0] == "frequency"
        copies = np.where(weights > 0, weights, 1) if repeats else np.ones(len(weights))
        return cls(inputs, design, copies, None if groups is None else members_of(groups))

    @property
    def data(self) -> TrainingData:
        return self.inputs.data

    @property
    def live(self) -> np.ndarray:
        """The places of the columns that vary and are not excluded."""
        return np.flatnonzero(self.design.columns.live)

    def count(self, rows: np.ndarray | bool = True) -> float:
        """Return the number of observations in the rows of this mask."""
        return float(self.copies @ (rows & (self.data.weights > 0)))

    @property
    def n_events(self) -> float:
        """The observations that limit the size of a model: those of the rarer class, the events, or else all."""
        needed = self.data.response.needed_rows(True)
        return min(map(self.count, needed.values()), default=self.count())

    def threshold(self, expected: float) -> float:
        """Return the squared t-statistic that so many of all columns would reach if they were noise."""
        return float(scipy.special.chdtri(1, expected / max(len(self.live), 2)))

    def products(self, stack: Floats) -> Floats:
        """Return the product of each vector with each column."""
        return self.design.adjoint(stack, stack.sum(axis=1))


class Expansion:
    """The mean loss at the predictors `u`, with the intercept eliminated.

    Attributes:
        slopes: Its gradient.
        curvature: Its Hessian's diagonal. Under the Cox loss it is a diagonal that bounds the Hessian.
    """

    def __init__(self, sample: Sample, u: Floats) -> None:
        self.sample = sample
        self.u = u
        response = sample.data.response
        weights = sample.data.weights
        shares = weights / weights.sum()
        self.coupled = response.coupled(weights) if response.loss.couples_rows else None
        self.slopes = shares * response.slopes(u, weights)
        if self.coupled is None:
            self.curvature: Floats = shares * np.where(weights > 0, response.curvature(u), 0)
        else:
            self.curvature = self.coupled.expected(u)

    def centred(self, stack: Floats) -> Floats:
        """Return the vectors less what the intercept or the baseline hazards take up."""
        if not self.sample.data.centres:
            return stack
        codes = self.sample.data.response.strata
        if not codes.any():
            return stack - (stack @ self.curvature)[:, None] / self.curvature.sum()
        strata = members_of(codes)
        totals = np.maximum(self.curvature @ strata, np.finfo(float).tiny)
        return stack - ((stack * self.curvature) @ strata / totals)[:, codes]

    def hessian_times(self, stack: Floats) -> Floats:
        """Return the Hessian times each of the `centred` vectors."""
        return stack * self.curvature if self.coupled is None else self.coupled.hessian_times(self.u, stack)

    def scores(self, stack: Floats) -> Floats:
        """Return each row's part in the derivative of the loss along each of the `centred` vectors."""
        return stack * self.slopes if self.coupled is None else self.coupled.score_residuals(self.u, stack)

    def dispersion(self, slopes: Floats) -> Floats:
        """Return the variance of a score over its curvature, if these slopes are independent of the direction."""
        return np.square(slopes) @ (1 / self.sample.copies) / self.curvature.sum()
