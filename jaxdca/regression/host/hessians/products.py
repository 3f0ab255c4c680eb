"""The Hessian as products with the columns themselves, for a set whose Gram matrix would cost more."""

from typing import Any

import numpy as np

from ....tracing.types import Floats
from ...programs.sharing import size_class
from .. import settings
from ..designs.dense import DenseDesign
from ..designs.sparse import SparseDesign
from ..models import RowModel
from .form import Form, Site
from .kernels import Blocks, BothStrips, Sandwich


class Products(Form):
    def __init__(self, model: RowModel) -> None:
        self.model, self.design, self.cost = model, model.design, settings.NEW_WEIGHTS
        self.variables = np.zeros(0, int)
        self.matrix: Any = None
        # Vectors of this length cost little beside those over the rows, and few fits need a second program.
        self.capacity = max(settings.SMALLEST_PRODUCTS, size_class(model.response.b.size / 4, 1))

    def could_shrink(self, count: int) -> bool:
        return count < settings.SHRINK * len(self.variables)

    def rebuild(self, site: Site, wanted: np.ndarray, precise: bool) -> None:
        if self.matrix is not None and precise == self.rounded:
            self.matrix = None
        self.site, self.rounded = site, not precise
        self.extend(wanted, np.zeros(0, int))

    def extend(self, wanted: np.ndarray, new: np.ndarray) -> None:
        count = int(np.count_nonzero(wanted))
        if self.matrix is None or np.count_nonzero(wanted[self.variables]) < count or self.could_shrink(count):
            self._lay_out(np.flatnonzero(wanted))
        self.sums, squares = self.model.hessian_margins(self.site.fit, self.variables, self.rounded)
        self.means = self.sums @ self.site.inverse
        self.diagonal = squares - np.einsum("vc,vc->v", self.sums, self.means)

    def _lay_out(self, variables: np.ndarray) -> None:
        design, C, self.variables = self.design, self.model.n_outputs, variables
        dtype = np.float32 if self.rounded else np.float64
        while self.capacity < len(variables):
            self.capacity = min(4 * self.capacity, size_class(len(design.gain) * C, 4))
        self.places, self.gain = np.zeros(self.capacity, np.int32), np.zeros(self.capacity, dtype)
        columns, places = np.unique(variables // C, return_inverse=True)
        if isinstance(design, DenseDesign):
            places, self.gain[: len(variables)] = (store := design.store(dtype)).places(columns)[places], 1
            self.matrix = Blocks.of(store.rows, store.count)
        elif isinstance(design, SparseDesign):  # centring changes nothing once the intercepts are eliminated
            shape = size_class(design.X.shape[0], 4), self.capacity
            self.matrix = BothStrips.of(design.part(columns), design.X.nnz, shape, dtype, self.matrix)
            self.gain[: len(variables)] = design.gain[variables // C]
        self.places[: len(variables)] = places * C + variables % C
        self.work = design.product_work(columns, C) + settings.SLOT_WORK * self.capacity

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        block = self.model.hessian(self.site.fit, self.variables[rows], self.variables[columns], self.rounded)[0]
        return block - self.sums[rows] @ self.means[columns].T

    def times(self, steps: Floats) -> Floats:
        return self.model.hessian_times(self.site.fit, self.variables, steps, -steps @ self.means, self.rounded)

    def operand(self) -> Sandwich:
        bend = self.model.bend(self.site.fit, self.matrix.n_rows, self.gain.dtype)
        return Sandwich(self.matrix, self.places, self.gain, bend, self.site.inverse.astype(self.gain.dtype))
