"""The Hessian as products with the columns themselves, for a set whose Gram matrix would cost more."""

from typing import Any

import numpy as np

from ....solver.newton import settings
from ....tracing.types import Floats
from ...programs.sharing import size_class
from ..models import RowModel
from .base import Anchor, SetHessian
from .kernels import Sandwich


class Products(SetHessian):
    is_matrix = False
    cost = 1.0  # Only the curvature of each row is taken anew.

    def __init__(self, model: RowModel) -> None:
        self.model = model
        self.design = model.design
        self.variables = np.zeros(0, int)
        self.matrix: Any = None
        # Vectors of this length cost little beside those over the rows, and few fits need a second program.
        self.capacity = max(settings.LARGEST_SET, size_class(model.response.b.size / 4, 1))

    def rebuild(self, anchor: Anchor, wanted: np.ndarray, precise: bool) -> None:
        if self.matrix is not None and precise == self.rounded:
            self.matrix = None
        self.anchor = anchor
        self.rounded = not precise
        self.extend(wanted, np.zeros(0, int))

    def extend(self, wanted: np.ndarray, new: np.ndarray) -> None:
        variables = np.flatnonzero(wanted)
        if self.matrix is None or not np.array_equal(variables, self.variables):
            self._lay_out(variables)
        self.sums, squares = self.model.hessian_margins(self.anchor.fit, self.variables, self.rounded)
        self.means = self.anchor.means(self.sums)
        self.diagonal = squares - np.einsum("vc,vc->v", self.sums, self.means)

    def _lay_out(self, variables: np.ndarray) -> None:
        design = self.design
        C = self.model.n_outputs
        self.variables = variables
        dtype = np.float32 if self.rounded else np.float64
        while self.capacity < len(variables):
            self.capacity = min(4 * self.capacity, size_class(len(design.gain) * C, 4))
        self.places = np.zeros(self.capacity, np.int32)
        self.gain = np.zeros(self.capacity, dtype)
        columns, places = np.unique(variables // C, return_inverse=True)
        self.matrix, at, gain = design.lay_out(columns, self.capacity, dtype, self.matrix)
        self.gain[: len(variables)] = gain[places]
        self.places[: len(variables)] = at[places] * C + variables % C
        self.work = design.product_work(columns, C) + settings.SLOT_WORK * self.capacity

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        block = self.model.hessian(self.anchor.fit, self.variables[rows], self.variables[columns], self.rounded)[0]
        return block - self.sums[rows] @ self.means[columns].T

    def times(self, steps: Floats) -> Floats:
        return self.model.hessian_times(self.anchor.fit, self.variables, steps, -steps @ self.means, self.rounded)

    def operand(self) -> Sandwich:
        middle = self.model.rows_hessian(self.anchor.fit, self.matrix.n_rows, self.gain.dtype)
        return Sandwich(self.matrix, self.places, self.gain, middle, self.anchor.inverse.astype(self.gain.dtype))
