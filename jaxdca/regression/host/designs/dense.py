"""A dense X, with contiguous copies of the columns in use."""

from typing import Any

import numpy as np

from ....solver.newton import cost, settings
from ....tracing.arrays import aligned_zeros, ceil_div
from ....tracing.types import Floats, HostMatrix
from ...table.columns import Columns
from ...table.matrix import pieces
from ..threads import in_parts, product
from .design import IN_CACHE, Design
from .kernels import BLOCK, Blocks


class Store:
    """Each column of Z that was ever asked for, as a row."""

    def __init__(self, design: Design, dtype: Any) -> None:
        n, p = design.X.shape
        self.X = design.X
        self.centre = design.centre
        self.gain = design.gain
        self.rows = aligned_zeros((ceil_div(p, BLOCK) * BLOCK, n), dtype)  # Only written rows take memory.
        self.place = np.full(p, -1)
        self.count = 0
        self.at_once = max(IN_CACHE // n, 16)

    def places(self, used: np.ndarray) -> np.ndarray:
        missing = used[self.place[used] < 0]
        if len(missing):
            missing = np.unique(missing)
            count = self.count + len(missing)
            self.place[missing] = np.arange(self.count, count)
            work = settings.GATHER_PRICE * len(self.X) * len(missing)
            in_parts(lambda part: self._copy(missing, part), len(self.X), work)
            self.count = count
        return self.place[used]

    def _copy(self, columns: np.ndarray, rows: slice) -> None:
        height = max(IN_CACHE // len(columns), 16)
        out = self.rows[self.count : self.count + len(columns)]
        for first in range(rows.start, rows.stop, height):
            some = slice(first, min(first + height, rows.stop))
            part = self.X[some]
            block = part.take(columns, axis=1) if part.flags.c_contiguous else part[:, columns]
            out[:, some] = ((block - self.centre[columns]) * self.gain[columns]).T


class DenseDesign(Design):
    is_sparse = False

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        super().__init__(X, columns, centre)
        self.n_bytes = X.nbytes
        self.entries = X.size
        self.stores = dict[np.dtype, Store]()

    def store(self, dtype: Any) -> Store:
        if np.dtype(dtype) not in self.stores:
            self.stores[np.dtype(dtype)] = Store(self, dtype)
        return self.stores[np.dtype(dtype)]

    def _store(self, rounded: bool) -> Store:
        return self.store(np.float32 if rounded else self.X.dtype)

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats, rounded: bool = False) -> Floats:
        if 2 * len(used) > len(self.gain) and not rounded:  # A copy of so many columns would cost more than it saves.
            spread = np.zeros((len(coef), len(self.gain)), self.X.dtype)
            spread[:, used] = coef * self.gain[used]
            z = product(spread, self.X.T)
            intercept = intercept - spread @ self.centre
        else:
            store = self._store(rounded)
            places = store.places(used)
            spread = np.zeros((len(coef), store.count), store.rows.dtype)
            spread[:, places] = coef
            z = product(spread, store.rows[: store.count])
        z = z.astype(float, copy=False)
        z += intercept[:, None]
        return z

    def _raw_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return product(rows.astype(self.X.dtype, copy=False), self.X)

    def dense(self, which: np.ndarray) -> Floats:
        store = self._store(False)
        places = store.places(which)
        return store.rows[places]

    def sums(self, which: np.ndarray, w: Floats, rounded: bool) -> Floats:
        store = self._store(rounded)
        places = store.places(which)
        return product(w.astype(store.rows.dtype), store.rows[: store.count].T)[:, places].astype(float)

    def squares(self, which: np.ndarray, w: Floats, sums: Floats, rounded: bool) -> Floats:
        store = self._store(rounded)
        w = w.astype(store.rows.dtype)
        return np.concatenate([store.rows[some] ** 2 @ w for some in pieces(store.places(which), store.at_once)])

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[Floats, Floats]:
        store = self._store(rounded)
        places = store.places(new)
        others = store.places(old)
        square = new is old and w.min() >= 0
        w = w.astype(store.rows.dtype, copy=False)

        def over(part: slice) -> tuple[Floats, Floats]:
            rows = store.rows[places, part]
            sums = rows @ w[part]
            rows *= np.sqrt(w[part]) if square else w[part]
            if square or 2 * len(others) < store.count:
                return rows @ (rows if square else store.rows[others, part]).T, sums
            return (rows @ store.rows[: store.count, part].T)[:, others], sums

        work = cost.pass_work(w.nbytes * len(old), len(new) / 2 if square else len(new))
        (block, sums), *rest = in_parts(over, len(w), work)
        for other in rest:
            block += other[0]
            sums += other[1]
        return block, sums.astype(float)

    def coupled_gram(self, new: np.ndarray, old: np.ndarray, v: Floats, rounded: bool) -> tuple[Floats, Floats]:
        store = self._store(rounded)
        v = v.astype(store.rows.dtype)

        def scaled(variables: np.ndarray) -> np.ndarray:
            rows = store.rows[store.places(variables // len(v))]
            rows *= v[variables % len(v)]
            return rows

        rows = scaled(new)
        parts = [rows] if new is old else map(scaled, pieces(old, settings.LARGEST_SET))
        return np.hstack([rows @ part.T for part in parts]), (rows @ v.T).astype(float)

    def lay_out(self, which: np.ndarray, slots: int, dtype: type, old: Any) -> tuple[Blocks, np.ndarray, Floats]:
        store = self.store(dtype)
        places = store.places(which)
        return Blocks.of(store.rows, store.count), places, np.ones(len(which))

    def cost_ratio(self, used: np.ndarray) -> float:
        return cost.hessian_price(len(self.X), len(used)) / cost.gradient_price(self.X.size, len(self.X))

    def product_work(self, used: np.ndarray, outputs: int) -> float:
        return cost.column_work(len(self.X) * len(used), outputs)
