"""The problem of one weighting of a table, cut down to a working set of columns."""

import functools

import jax
import numpy as np
import scipy.sparse

from ...problem.losses.rows import RowLoss
from ...problem.operators.matrices import as_operator
from ...problem.operators.operator import Dense, Operator
from ...problem.operators.standardized import Standardized
from ...problem.penalties.penalty import Penalty
from ...solver.newton import settings
from ...tracing.arrays import aligned_zeros, cast
from ...tracing.layout import Layout
from ...tracing.types import Floats
from ..host.designs.design import Design
from ..table.columns import dense_columns
from ..table.inputs import Inputs, refuse_tracing
from .program import Block

_FEWEST_COLUMNS = 64  # Each larger program has four times as many, so that few are compiled.


class Blocks:
    """It makes the blocks.

    Attributes:
        level: The intercepts of a block count from these, so that its null point is close to the null model.
    """

    def __init__(self, inputs: Inputs, design: Design, weights: Floats) -> None:
        self.inputs = inputs
        self.design = design
        self.box = design.columns.box(inputs)
        self.level = inputs.data.first_intercept(weights)
        response = inputs.data.response
        offset = response.offset + self.level
        changes = {"b": response.b - offset, "offset": None} if response.loss.of_residuals else {"offset": offset}
        self.loss: RowLoss = response.loss.replace(A=None, sample_weight=weights, **changes)
        self._last: tuple[np.ndarray, Operator] | None = None

    def size_for(self, count: int) -> int:
        """Return the number of columns in a block that holds so many. It is all of them if a set would not pay."""
        n_rows, n_columns = self.design.X.shape
        size = _FEWEST_COLUMNS
        while size < count:
            size *= 4
        pays = (
            self.inputs.options.has_working_sets and 3 * size < 2 * n_columns and n_rows * size <= settings.LARGEST_GRAM
        )
        return size if pays else n_columns

    def variables(self, columns: np.ndarray) -> np.ndarray:
        outputs = self.inputs.data.response.n_outputs
        return (columns[:, None] * outputs + np.arange(outputs)).ravel()

    def of(self, columns: np.ndarray, penalty: Penalty, pinned: np.ndarray | None, convex: bool) -> Block:
        """Return the block of these columns. The variables of the mask `pinned` stay as near 0 as they may."""
        data = self.inputs.data
        variables = self.variables(columns)
        held = np.zeros(len(variables), bool) if pinned is None else pinned[variables]
        box = self.box and self.box.part(variables)
        if box is not None:
            nearest = np.clip(0.0, box.lower, box.upper)
            free = np.full(data.response.n_outputs, np.inf)
            lower = np.append(np.where(held, nearest, box.lower), -free)
            box = box.replace(lower=lower, upper=np.append(np.where(held, nearest, box.upper), free))
            held = held & (nearest == 0)
        has_sets = self.inputs.options.has_working_sets
        if has_sets:
            penalty = penalty.take(variables) or penalty
        else:
            coef = jax.ShapeDtypeStruct((len(columns), *data.response.loss.outputs), np.float64)
            penalty = penalty.trace(Layout.of(coef), coef)
            refuse_tracing(penalty)
        block = Block(self.loss.replace(A=self._matrix(columns)), penalty, box, held, float(not convex), not has_sets)
        return cast(block, np.dtype(np.float64))

    def _matrix(self, columns: np.ndarray) -> Operator:
        X = self.design.X
        if scipy.sparse.issparse(X) and len(columns) == X.shape[1] and np.prod(X.shape) > settings.AT_ONCE:
            return self._whole_sparse
        if self._last is None or not np.array_equal(self._last[0], columns):
            matrix = aligned_zeros((X.shape[0], len(columns) + 1))
            matrix[:, :-1] = (dense_columns(X, columns) - self.design.centre[columns]) * self.design.gain[columns]
            matrix[:, -1] = self.inputs.data.n_intercepts
            self._last = columns, Dense(jax.device_put(matrix))
        return self._last[1]

    @functools.cached_property
    def _whole_sparse(self) -> Operator:
        centre, gain = jax.device_put((self.design.centre, self.design.gain))
        return Standardized(as_operator(self.design.X.astype(float)), centre, gain, self.inputs.data.fit_intercept)

    def gradient(self, slopes: Floats) -> Floats:
        """Return the gradient of the loss in all variables, given its slopes in the rows."""
        rows = slopes.reshape(len(slopes), -1).T
        return ((rows @ self.design.X - np.outer(rows.sum(axis=1), self.design.centre)) * self.design.gain).T.ravel()
