"""The table as the intervals see it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse
import scipy.special

from ...tracing.types import Floats
from ..host.designs.design import Design
from ..host.route import design_of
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
        design = design_of(on_host(inputs.data.X).astype(float, copy=False), weights, inputs)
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
    def n_units(self) -> float:
        """The number of independent observations or clusters."""
        return self.count() if self.clusters is None else float(np.count_nonzero(self.data.weights @ self.clusters))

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

    def squared_sums(self, weights: Floats, members: scipy.sparse.csr_array) -> Floats:
        """Return for each column the sum over some groups of the square of its weighted sum in the group."""
        weighted = scipy.sparse.diags_array(weights) @ members
        totals = weighted.sum(axis=0)
        sums = weighted.T @ self.design.X  # The columns are centred implicitly, since they may be sparse.
        centre = self.design.centre
        squares = (sums * sums).sum(axis=0) - 2 * centre * (totals @ sums) + centre**2 * (totals @ totals)
        return squares * self.design.gain**2
