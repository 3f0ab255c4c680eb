"""What the host asks of X."""

from typing import Any

import numpy as np

from ....tracing.types import Floats, HostMatrix
from ...table.columns import Columns

IN_CACHE = 2**15  # An array of this many entries stays in the fastest caches.


class Design:
    """The matrix `Z = (X - centre) * gain`. Results are float64, whatever X is, unless they may be `rounded`."""

    is_sparse: bool
    entries: int  # Products with a dense matrix of this many entries take as long.
    n_bytes: int

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        self.X = X
        self.columns = columns
        self.centre = centre
        self.gain = columns.gain

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats, rounded: bool = False) -> Floats:
        """Return `coef @ Z[:, used].T + intercept[:, None]`."""
        raise NotImplementedError

    def adjoint(self, rows: np.ndarray, totals: Floats) -> Floats:
        """Return `rows @ Z`, given the sum of each of `rows`."""
        product = self._raw_adjoint(rows).astype(float, copy=False)
        if product.size > IN_CACHE:
            for row, total in zip(product, totals, strict=True):
                row -= total * self.centre
                row *= self.gain
            return product
        return (product - totals[:, None] * self.centre) * self.gain

    def _raw_adjoint(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def dense(self, which: np.ndarray) -> Floats:
        """Return `Z[:, which].T`."""
        raise NotImplementedError

    def sums(self, which: np.ndarray, w: Floats, rounded: bool) -> Floats:
        """Return `w @ Z[:, which]`, for a stack of `w`."""
        raise NotImplementedError

    def squares(self, which: np.ndarray, w: Floats, sums: Floats, rounded: bool) -> Floats:
        """Return `w @ Z[:, which] ** 2`, given the `sums` for that one `w`."""
        raise NotImplementedError

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[Floats, Floats]:
        """Return `Z[:, new].T @ diag(w) @ Z[:, old]`, and `w @ Z[:, new]`. Faster if `new is old`."""
        raise NotImplementedError

    def coupled_gram(self, new: np.ndarray, old: np.ndarray, v: Floats, rounded: bool) -> tuple[Floats, Floats]:
        """Return the Gram matrix of variables, and the products of the `new` ones with the rows of `v`.

        A variable counts as its column times its output's row of `v`.
        """
        raise NotImplementedError

    def lay_out(self, which: np.ndarray, slots: int, dtype: type, old: Any) -> tuple[Any, np.ndarray, Floats]:
        """Return a compiled program's matrix that has these columns, their places in it, and their gains.

        It may take over the buffers of the `old` one. The columns need not be centred, since that changes nothing
        once the intercepts are eliminated.
        """
        raise NotImplementedError

    def cost_ratio(self, used: np.ndarray) -> float:
        """Return roughly how many evaluations of one gradient the Gram matrix of these columns costs."""
        raise NotImplementedError

    def product_work(self, used: np.ndarray, outputs: int) -> float:
        """Return the time to multiply by these columns and back, in entries of a Gram matrix."""
        raise NotImplementedError
