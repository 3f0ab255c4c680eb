"""Products with the centred and scaled columns on the host, without ever forming that matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from .columns import Columns, moments, recentre, require_finite
from .inputs import Inputs


def design_of(X: Any, weights: np.ndarray, inputs: Inputs) -> "Design":
    """For a NumPy or CSR matrix, and weights that sum to 1."""
    mean, square = moments(X, weights)
    require_finite(X, square, inputs.names)
    shifted, shift, variance = recentre(X, weights, mean, square)
    columns = Columns.of(mean, variance, inputs)
    centre = columns.centre
    if inputs.fit_intercept and shift.any():
        X, centre = shifted, weights @ shifted
    return (SparseDesign if scipy.sparse.issparse(X) else DenseDesign)(X, columns, centre)


class Design:
    """The matrix `Z = (X - centre) * gain`. Results are float64, whatever X is."""

    def __init__(self, X: Any, columns: Columns, centre: np.ndarray) -> None:
        self.X, self.columns, self.centre, self.gain = X, columns, centre, columns.gain

    def times(self, used: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """`Z[:, used] @ coef`."""
        raise NotImplementedError

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        """`rows.T @ Z`."""
        product = rows.T.astype(self.X.dtype, copy=False) @ self.X
        return (product - np.outer(rows.sum(axis=0), self.centre)) * self.gain

    def gram(self, new: np.ndarray, old: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`Z[:, new].T @ diag(w) @ Z[:, old]`, and `w @ Z[:, new]`. Faster if `new is old`."""
        raise NotImplementedError

    def cost_ratio(self, used: np.ndarray) -> float:
        """Roughly how many evaluations of one gradient the Gram matrix of these columns costs."""
        raise NotImplementedError


class DenseDesign(Design):
    """Keeps each column that was ever asked for as a contiguous row, centred and scaled."""

    def __init__(self, X: Any, columns: Columns, centre: np.ndarray) -> None:
        super().__init__(X, columns, centre)
        self.store = np.empty(X.shape[::-1], X.dtype)  # only the rows that get written take memory
        self.place, self.count = np.full(X.shape[1], -1), 0

    def _places(self, used: np.ndarray) -> np.ndarray:
        if len(missing := np.unique(used[self.place[used] < 0])):
            rows = self.store[self.count : self.count + len(missing)]
            np.subtract(self.X[:, missing].T, self.centre[missing, None], out=rows)
            rows *= self.gain[missing, None]
            self.place[missing] = self.count + np.arange(len(missing))
            self.count += len(missing)
        return self.place[used]

    def times(self, used: np.ndarray, coef: np.ndarray) -> np.ndarray:
        places = self._places(used)
        spread = np.zeros((self.count, coef.shape[1]), self.X.dtype)
        spread[places] = coef
        return (spread.T @ self.store[: self.count]).T.astype(float, copy=False)

    def gram(self, new: np.ndarray, old: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, w = self.store[self._places(new)], w.astype(self.X.dtype, copy=False)
        sums = rows @ w
        if new is old and w.min() >= 0:
            rows *= np.sqrt(w)
            return rows @ rows.T, sums
        places = self._places(old)
        rows *= w
        return (rows @ self.store[: self.count].T)[:, places], sums

    def cost_ratio(self, used: np.ndarray) -> float:
        return len(used) * (len(used) + 60) / (8 * self.X.shape[1] + 600)


class SparseDesign(Design):
    """Multiplies the raw sparse columns, and centres the result."""

    def __init__(self, X: Any, columns: Columns, centre: np.ndarray) -> None:
        super().__init__(X, columns, centre)
        self.by_column = scipy.sparse.csr_array(X.T)

    def times(self, used: np.ndarray, coef: np.ndarray) -> np.ndarray:
        coef = coef * self.gain[used, None]
        return self.by_column[used].T @ coef - self.centre[used] @ coef

    def adjoint(self, rows: np.ndarray) -> np.ndarray:
        return ((self.by_column @ rows).T - np.outer(rows.sum(axis=0), self.centre)) * self.gain

    def gram(self, new: np.ndarray, old: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = self.by_column[new], self.by_column[old]
        sums = left @ w - w.sum() * self.centre[new]
        left.data = left.data * w[left.indices]
        product = (
            (left @ right.T).toarray()
            - np.outer(self.centre[new], right @ w)
            - np.outer(sums, self.centre[old])
        )
        return product * np.outer(self.gain[new], self.gain[old]), sums * self.gain[new]

    def cost_ratio(self, used: np.ndarray) -> float:
        per_row = np.bincount(self.by_column[used].indices)
        return (5 * per_row @ per_row + 10 * len(used) ** 2) / (self.X.nnz + 15 * self.X.shape[0])
