"""Rows and columns of zeros that bring a table to one of a few shapes, so that similar tables share a program.

An added row has the weight 0. An added column is like an empty one of the user's, whose coefficient stays at 0.
"""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
import scipy.sparse

from ...problem.losses.rows import RowLoss
from ...problem.operators.operator import Operator
from ...problem.operators.sparse import Sparse
from ...problem.penalties.penalty import Penalty
from ...tracing.arrays import aligned_zeros
from ...tracing.types import Data, Floats, HostMatrix
from ..programs.sharing import size_class
from ..table.inputs import Inputs
from .folds import Fold

SIZES_PER_DOUBLING = 8  # A size then grows by an eighth at most.


def allows_columns(inputs: Inputs) -> bool:
    """Return whether more entries at 0 make no difference to the penalty, and it needs only their factors."""
    return inputs.options.penalty.weighted_l1 and inputs.options.has_working_sets


@dataclass(frozen=True)
class Padding:
    """The shapes of a table before and after. `outputs` is the number of variables for each column."""

    given: tuple[int, int]
    shape: tuple[int, int]
    outputs: int

    @classmethod
    def of(cls, inputs: Inputs, pads: bool = True) -> Self:
        """An array that is on a device already stays as it is, since padding it would take a copy."""
        rows, columns = inputs.data.X.shape
        given = rows, columns
        loss = inputs.data.response.loss
        if pads and not isinstance(inputs.data.X, jax.Array):
            # A user's formula may hold an array with an entry for each row.
            if not (loss.couples_rows or loss._has_own_formula()):
                rows = size_class(rows, SIZES_PER_DOUBLING)
            if allows_columns(inputs):
                columns = size_class(columns, SIZES_PER_DOUBLING)
        return cls(given, (rows, columns), inputs.data.response.n_outputs)

    @property
    def adds_columns(self) -> bool:
        return self.shape[1] > self.given[1]

    @property
    def n_variables(self) -> int:
        """The number of the table's own variables."""
        return self.given[1] * self.outputs

    def dense(self, X: np.ndarray, shift: Floats) -> np.ndarray:
        """Return X less the `shift` of each column."""
        padded = aligned_zeros(self.shape, X.dtype)
        np.subtract(X, shift.astype(X.dtype), out=padded[: self.given[0], : self.given[1]])
        return padded

    def sparse(self, X: HostMatrix) -> Operator:
        """The number of stored entries is rounded up too, with zeros that are spread over the rows and columns."""
        entries = scipy.sparse.coo_array(X)
        added = np.arange(size_class(entries.nnz, SIZES_PER_DOUBLING) - entries.nnz, dtype=entries.row.dtype)
        rows = np.append(entries.row, added % self.shape[0])
        columns = np.append(entries.col, added % self.shape[1])
        return Sparse.from_entries(np.pad(entries.data, (0, len(added))), rows, columns, self.shape)

    def loss(self, loss: RowLoss) -> RowLoss:
        if self.shape[0] == self.given[0]:
            return loss
        last_again = np.minimum(np.arange(self.shape[0]), self.given[0] - 1)
        per_row = loss._row_data(self.given[0])
        return loss.replace(**{name: np.asarray(each)[last_again] for name, each in per_row.items()})

    def weights(self, weights: Data) -> np.ndarray:
        return np.pad(weights, (0, self.shape[0] - self.given[0]))

    def penalty(self, penalty: Penalty) -> Penalty:
        if penalty.factor is None or not self.adds_columns:
            return penalty
        return penalty.replace(factor=self._by_variable(penalty.factor, penalty.factor[-1]))

    def fold(self, fold: Fold) -> Fold:
        fold = fold.replace(weights=self.weights(fold.weights))
        if not self.adds_columns:
            return fold
        centre, gain = (np.pad(each, (0, self.shape[1] - self.given[1])) for each in (fold.centre, fold.gain))
        fold = fold.replace(centre=centre, gain=gain, coef=self._by_variable(fold.coef, 0))
        if fold.box is not None:
            lower = self._by_variable(fold.box.lower, -np.inf)
            fold = fold.replace(box=fold.box.replace(lower=lower, upper=self._by_variable(fold.box.upper, np.inf)))
        if fold.scales is None:
            return fold
        both = {name: getattr(fold.scales, name) for name in ("reported", "deciding")}
        for name, scales in both.items():
            both[name] = scales.replace(units=self._by_variable(scales.units, scales.units[self.n_variables - 1]))
        return fold.replace(scales=fold.scales.replace(**both))

    def _by_variable(self, values: Data, fill: Data | float) -> np.ndarray:
        """Put the added variables after the table's own, and before any intercepts."""
        added = np.full((self.shape[1] - self.given[1]) * self.outputs, self.n_variables)
        return np.insert(np.asarray(values), added, fill)
