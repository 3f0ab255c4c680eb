"""Products with the centred and scaled columns on the host, without ever forming that matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from ...tracing.types import Floats, HostMatrix
from ..table.columns import Columns, moments, require_finite, shifted, variances
from ..table.inputs import Inputs
from . import settings


def design_of(X: HostMatrix, weights: Floats, inputs: Inputs) -> "Design":
    """For a NumPy or CSR matrix, and weights that sum to 1."""
    mean, square = moments(X, weights)
    require_finite(X, square, inputs.names)
    variance, shift = variances(X, weights, mean, square)
    columns = Columns.of(mean, variance, inputs)
    centre = columns.centre
    if inputs.fit_intercept and shift.any():
        X = shifted(X, shift)
        centre = weights @ X
    return (SparseDesign if scipy.sparse.issparse(X) else DenseDesign)(X, columns, centre)


class Design:
    """The matrix `Z = (X - centre) * gain`. Results are float64, whatever X is."""

    least_width = settings.FULL_WIDTH_SPARSE

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        self.X, self.columns, self.centre, self.gain = X, columns, centre, columns.gain
        self.entries = 4 * X.nnz if scipy.sparse.issparse(X) else X.size  # dense ones that cost as much

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats) -> np.ndarray:
        """`coef @ Z[:, used].T + intercept[:, None]`."""
        raise NotImplementedError

    def adjoint(self, rows: np.ndarray, totals: Floats) -> np.ndarray:
        """`rows @ Z`, given the sum of each of `rows`."""
        product = self._raw_adjoint(rows).astype(float, copy=False)
        product -= totals[:, None] * self.centre
        product *= self.gain
        return product

    def _raw_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return rows.astype(self.X.dtype, copy=False) @ self.X

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        """`Z[:, new].T @ diag(w) @ Z[:, old]`, and `w @ Z[:, new]`. Faster if `new is old`."""
        raise NotImplementedError

    def cost_ratio(self, used: np.ndarray) -> float:
        """Roughly how many evaluations of one gradient the Gram matrix of these columns costs."""
        raise NotImplementedError


class DenseDesign(Design):
    """Keeps each column that was ever asked for as a contiguous row, centred and scaled."""

    least_width = settings.FULL_WIDTH_DENSE

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        super().__init__(X, columns, centre)
        self.store = np.empty(X.shape[::-1], X.dtype)  # only the rows that get written take memory
        self.place, self.count = np.full(X.shape[1], -1), 0
        self.rounded: np.ndarray | None = None  # the first `n_rounded` rows of the store again, in float32
        self.n_rounded = 0

    def _places(self, used: np.ndarray) -> np.ndarray:
        if len(missing := used[self.place[used] < 0]):
            missing = np.unique(missing)
            rows = self.store[self.count : self.count + len(missing)]
            np.subtract(self.X[:, missing].T, self.centre[missing, None], out=rows)
            rows *= self.gain[missing, None]
            self.place[missing] = self.count + np.arange(len(missing))
            self.count += len(missing)
        return self.place[used]

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats) -> np.ndarray:
        places = self._places(used)
        spread = np.zeros((len(coef), self.count), self.X.dtype)
        spread[:, places] = coef
        product = (spread @ self.store[: self.count]).astype(float, copy=False)
        product += intercept[:, None]
        return product

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        places, others = self._places(new), self._places(old)
        store = self._rounded_store() if rounded else self.store[: self.count]
        rows, w = store[places], w.astype(store.dtype, copy=False)
        sums = (rows @ w).astype(float)
        if new is old and w.min() >= 0:
            rows *= np.sqrt(w)
            return rows @ rows.T, sums
        rows *= w
        if 2 * len(others) < len(store):
            return rows @ store[others].T, sums
        return (rows @ store.T)[:, others], sums

    def _rounded_store(self) -> np.ndarray:
        if self.store.dtype == np.float32:
            return self.store[: self.count]
        if self.rounded is None:
            self.rounded = np.empty(self.store.shape, np.float32)
        self.rounded[self.n_rounded : self.count] = self.store[self.n_rounded : self.count]
        self.n_rounded = self.count
        return self.rounded[: self.count]

    def cost_ratio(self, used: np.ndarray) -> float:
        return len(used) * (len(used) + 60) / (8 * self.X.shape[1] + 600)


class SparseDesign(Design):
    """Multiplies the raw sparse columns, and centres the result."""

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        super().__init__(X, columns, centre)
        self.by_column = scipy.sparse.csr_array(X.T, dtype=float)
        self.crowding = np.sum(np.diff(X.indptr).astype(float) ** 2) / max(X.nnz, 1) ** 2
        self._keep(np.zeros(0, int))

    def _keep(self, which: np.ndarray) -> None:
        """Slicing costs as much as a product, so the working set's columns are kept apart."""
        self.which, self.kept, self.place = which.copy(), self.by_column[which], np.full(len(self.gain), -1)
        self.place[which], self.kept_by_row = np.arange(len(which)), self.kept.T

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats) -> np.ndarray:
        if np.any(self.place[used] < 0):
            self._keep(used)
        spread = np.zeros((len(coef), len(self.which)))
        spread[:, self.place[used]] = coef * self.gain[used]
        product = _by_vectors(self.kept_by_row, spread)
        product += (intercept - spread @ self.centre[self.which])[:, None]
        return product

    def _raw_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return _by_vectors(self.by_column, rows)

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(old, self.which):
            self._keep(old)
        right = self.kept
        left = right.copy() if new is old else self.by_column[new]
        sums = left @ w - w.sum() * self.centre[new]
        left.data *= w[left.indices]
        # A few dense columns are quicker than a product of two sparse matrices, which needs a transposition.
        product = _by_vectors(right, left.toarray()) if len(new) <= 6 else (left @ self.kept_by_row).toarray()
        product -= np.column_stack([self.centre[new], sums]) @ np.stack([right @ w, self.centre[old]])
        product *= self.gain[new, None]
        return product * self.gain[old], sums * self.gain[new]

    def cost_ratio(self, used: np.ndarray) -> float:
        entries = np.diff(self.by_column.indptr)[used].sum()
        pairs = self.crowding * float(entries) ** 2
        return (5 * pairs + 20 * entries + 10 * len(used) ** 2) / (self.X.nnz + 10 * sum(self.X.shape))


def _by_vectors(matrix: Any, vectors: np.ndarray) -> np.ndarray:
    """`vectors @ matrix.T`. SciPy's product with a block pays off from about four vectors."""
    if len(vectors) < 4:
        return np.array([matrix @ vector for vector in vectors]).reshape(len(vectors), matrix.shape[0])
    return np.ascontiguousarray((matrix @ vectors.T).T)
