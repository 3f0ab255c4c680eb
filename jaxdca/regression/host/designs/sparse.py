"""A sparse X. Its raw columns are multiplied, and the result is centred."""

import functools
import itertools
from typing import Any

import numpy as np
import scipy.sparse

from ....solver.newton import cost, settings
from ....tracing.types import Floats, HostMatrix
from ...programs.sharing import size_class
from ...table.columns import Columns
from ..threads import in_parts, n_parts, side_by_side
from .design import Design
from .kernels import BothStrips


class SparseDesign(Design):
    is_sparse = True

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        super().__init__(X, columns, centre)
        self.by_column = scipy.sparse.csr_array(X.T, dtype=float)
        self.entries = settings.SPARSE_PRICE * X.nnz
        self.lengths = np.diff(self.by_column.indptr)
        self.n_bytes = X.data.nbytes
        self.crowding = np.sum(np.diff(X.indptr).astype(float) ** 2) / max(X.nnz, 1) ** 2
        self.which = np.zeros(0, int)
        self.kept = self.by_column[:0]
        self.place = np.full(len(self.gain), -1)

    def part(self, which: np.ndarray) -> Any:
        """Return these columns, as the rows of a CSR matrix. Slicing is slow, so a large part is kept."""
        if np.array_equal(which, self.which):
            return self.kept
        part = self.by_column[which]
        if 2 * len(which) >= len(self.which):
            self._keep(which, part)
        return part

    def _keep(self, which: np.ndarray, part: Any) -> None:
        self.place[self.which] = -1
        self.which = which.copy()
        self.kept = part
        self.place[which] = np.arange(len(which))

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats, rounded: bool = False) -> Floats:
        if np.any(self.place[used] < 0):
            self._keep(used, self.by_column[used])
        spread = np.zeros((len(coef), len(self.which)))
        spread[:, self.place[used]] = coef * self.gain[used]
        product = _by_vectors(self.kept.T, spread)
        product += (intercept - spread @ self.centre[self.which])[:, None]
        return product

    def _raw_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return _by_vectors(self.by_column, rows)

    def dense(self, which: np.ndarray) -> Floats:
        return (self.by_column[which].toarray() - self.centre[which, None]) * self.gain[which, None]

    def sums(self, which: np.ndarray, w: Floats, rounded: bool) -> Floats:
        return (_by_vectors(self.part(which), w) - np.outer(w.sum(axis=1), self.centre[which])) * self.gain[which]

    def squares(self, which: np.ndarray, w: Floats, sums: Floats, rounded: bool) -> Floats:
        part = self.part(which)
        gain = self.gain[which]
        centre = self.centre[which] * self.gain[which]
        raw = scipy.sparse.csr_array((part.data**2, part.indices, part.indptr), part.shape) @ w
        return raw * gain**2 - centre * (2 * sums + centre * w.sum())

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[Floats, Floats]:
        right = self.part(old)
        left = right.copy() if new is old else self.by_column[new]
        sums = left @ w - w.sum() * self.centre[new]
        left.data *= w[left.indices]
        # A few dense columns are quicker than a product of two sparse matrices, which needs a transposition.
        product = _by_vectors(right, left.toarray()) if len(new) <= 6 else self._by_sparse(left, right)
        product -= np.column_stack([self.centre[new], sums]) @ np.stack([right @ w, self.centre[old]])
        product *= self.gain[new, None]
        return product * self.gain[old], sums * self.gain[new]

    def _by_sparse(self, left: Any, right: Any) -> Floats:
        """Return `left @ right.T`. Each core takes rows of `left` with about as many entries."""
        by_row = right.T.tocsr()
        count = n_parts(left.shape[0], _sparse_work(self.crowding * left.nnz * right.nnz + left.nnz, 1))
        if count == 1:
            return (left @ by_row).toarray()

        def rows(first: int, end: int) -> Floats:
            return (left[first:end] @ by_row).toarray()

        cuts = [0, *np.searchsorted(left.indptr, left.nnz * np.arange(1, count) // count), left.shape[0]]
        return np.vstack(side_by_side([functools.partial(rows, *pair) for pair in itertools.pairwise(cuts)]))

    def coupled_gram(self, new: np.ndarray, old: np.ndarray, v: Floats, rounded: bool) -> tuple[Floats, Floats]:
        def scaled(variables: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
            columns, outputs = np.divmod(variables, len(v))
            part = self.by_column[columns]
            part.data *= v[np.repeat(outputs, self.lengths[columns]), part.indices]
            return part, columns, outputs

        left, j, c = scaled(new)
        right, k, d = scaled(old)
        sums = left @ v.T - self.centre[j, None] * (v @ v.T)[c]
        product = (left @ right.T).toarray() - sums[:, d] * self.centre[k] - self.centre[j, None] * (right @ v.T).T[c]
        return product * self.gain[j, None] * self.gain[k], sums * self.gain[j, None]

    def cost_ratio(self, used: np.ndarray) -> float:
        entries = self.lengths[used].sum()
        pairs = self.crowding * float(entries) ** 2
        return (5 * pairs + 20 * entries + 10 * len(used) ** 2) / (self.X.nnz + 10 * sum(self.X.shape))

    def product_work(self, used: np.ndarray, outputs: int) -> float:
        return _sparse_work(self.lengths[used].sum(), outputs) + _sparse_work(self.X.shape[0] * outputs / 4, 1)

    def lay_out(self, which: np.ndarray, slots: int, dtype: type, old: Any) -> tuple[BothStrips, np.ndarray, Floats]:
        shape = size_class(self.X.shape[0], 4), slots
        return BothStrips.of(self.part(which), self.X.nnz, shape, dtype, old), np.arange(len(which)), self.gain[which]


def _sparse_work(entries: float, outputs: int) -> float:
    """Return `cost.column_work` for sparse columns, which are stored by rows and again by columns."""
    return cost.column_work(2 * settings.SPARSE_PRICE * float(entries), outputs)


def _by_vectors(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    """Return `vectors @ matrix.T`. SciPy's product with a block pays off from about four vectors."""
    out = np.empty((len(vectors), matrix.shape[0]))

    def fill(part: slice) -> None:
        if part.stop - part.start >= 4:
            out[part] = (matrix @ vectors[part].T).T
        else:
            for i in range(part.start, part.stop):
                out[i] = matrix @ vectors[i]

    in_parts(fill, len(vectors), _sparse_work(matrix.nnz * len(vectors), 1) / 4)
    return out
