"""What the host asks of X."""

import numpy as np

from ....tracing.types import Floats, HostMatrix
from ...table.columns import Columns
from .. import settings


class Design:
    """The matrix `Z = (X - centre) * gain`. Results are float64, whatever X is, unless they may be `rounded`."""

    least_width: int
    entries: int  # of a dense matrix whose products take as long

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        self.X, self.columns, self.centre, self.gain = X, columns, centre, columns.gain

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats, rounded: bool = False) -> Floats:
        """`coef @ Z[:, used].T + intercept[:, None]`."""
        raise NotImplementedError

    def adjoint(self, rows: np.ndarray, totals: Floats) -> Floats:
        """`rows @ Z`, given the sum of each of `rows`."""
        product = self._raw_adjoint(rows).astype(float, copy=False)
        if product.size > settings.COPY_AT_ONCE:
            for row, total in zip(product, totals, strict=True):  # while it is in the cache
                row -= total * self.centre
                row *= self.gain
            return product
        return (product - totals[:, None] * self.centre) * self.gain

    def _raw_adjoint(self, rows: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def dense(self, which: np.ndarray) -> Floats:
        """`Z[:, which].T`."""
        raise NotImplementedError

    def sums(self, which: np.ndarray, w: Floats, rounded: bool) -> Floats:
        """`w @ Z[:, which]`, for a stack of `w`."""
        raise NotImplementedError

    def squares(self, which: np.ndarray, w: Floats, sums: Floats, rounded: bool) -> Floats:
        """`w @ Z[:, which] ** 2`, given the `sums` for that one `w`."""
        raise NotImplementedError

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[Floats, Floats]:
        """`Z[:, new].T @ diag(w) @ Z[:, old]`, and `w @ Z[:, new]`. Faster if `new is old`."""
        raise NotImplementedError

    def coupled_gram(self, new: np.ndarray, old: np.ndarray, v: Floats, rounded: bool) -> tuple[Floats, Floats]:
        """Among variables, each as its column times its output's row of `v`; and of the `new` ones with those rows."""
        raise NotImplementedError

    def cost_ratio(self, used: np.ndarray) -> float:
        """Roughly how many evaluations of one gradient the Gram matrix of these columns costs."""
        raise NotImplementedError

    def product_work(self, used: np.ndarray, outputs: int) -> float:
        """The time to multiply by these columns and back, in entries of a Gram matrix."""
        raise NotImplementedError
