"""A dense X, with contiguous copies of the columns in use."""

from typing import Any

import numpy as np

from ....tracing.checks import aligned_zeros
from ....tracing.types import Floats, HostMatrix
from ...table.columns import Columns
from .. import settings
from .design import Design


def _pieces(items: np.ndarray, length: int) -> list[np.ndarray]:
    return [items[first : first + length] for first in range(0, len(items) or 1, length)]


class Store:
    """Each column of Z that was ever asked for, as a row."""

    def __init__(self, design: Design, dtype: Any) -> None:
        (n, p), self.X, self.centre, self.gain = design.X.shape, design.X, design.centre, design.gain
        self.rows = aligned_zeros((-(-p // settings.BLOCK) * settings.BLOCK, n), dtype)  # only written rows take memory
        self.place, self.count, self.at_once = np.full(p, -1), 0, max(settings.COPY_AT_ONCE // n, 16)

    def places(self, used: np.ndarray) -> np.ndarray:
        if len(missing := used[self.place[used] < 0]):
            for some in _pieces(np.unique(missing), self.at_once):
                block = self.X.take(some, axis=1) if self.X.flags.c_contiguous else self.X[:, some]
                self.rows[self.count : self.count + len(some)] = ((block - self.centre[some]) * self.gain[some]).T
                self.place[some] = self.count + np.arange(len(some))
                self.count += len(some)
        return self.place[used]


class DenseDesign(Design):
    least_width = settings.FULL_WIDTH_DENSE

    def __init__(self, X: HostMatrix, columns: Columns, centre: Floats) -> None:
        super().__init__(X, columns, centre)
        self.entries, self.stores = X.size, dict[np.dtype, Store]()

    def store(self, dtype: Any) -> Store:
        if np.dtype(dtype) not in self.stores:
            self.stores[np.dtype(dtype)] = Store(self, dtype)
        return self.stores[np.dtype(dtype)]

    def _store(self, rounded: bool) -> Store:
        return self.store(np.float32 if rounded else self.X.dtype)

    def times(self, used: np.ndarray, coef: Floats, intercept: Floats, rounded: bool = False) -> Floats:
        if 2 * len(used) > len(self.gain) and not rounded:  # a copy of so many columns would cost more than it saves
            spread = np.zeros((len(coef), len(self.gain)), self.X.dtype)
            spread[:, used] = coef * self.gain[used]
            product, intercept = spread @ self.X.T, intercept - spread @ self.centre
        else:
            places = (store := self._store(rounded)).places(used)
            spread = np.zeros((len(coef), store.count), store.rows.dtype)
            spread[:, places] = coef
            product = spread @ store.rows[: store.count]
        product = product.astype(float, copy=False)
        product += intercept[:, None]
        return product

    def _raw_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return rows.astype(self.X.dtype, copy=False) @ self.X

    def sums(self, which: np.ndarray, w: Floats, rounded: bool) -> Floats:
        places = (store := self._store(rounded)).places(which)
        return (w.astype(store.rows.dtype) @ store.rows[: store.count].T)[:, places].astype(float)

    def squares(self, which: np.ndarray, w: Floats, sums: Floats, rounded: bool) -> Floats:
        store = self._store(rounded)
        w = w.astype(store.rows.dtype)
        return np.concatenate([store.rows[some] ** 2 @ w for some in _pieces(store.places(which), store.at_once)])

    def gram(self, new: np.ndarray, old: np.ndarray, w: Floats, rounded: bool) -> tuple[Floats, Floats]:
        store = self._store(rounded)
        places, others = store.places(new), store.places(old)
        rows, w = store.rows[places], w.astype(store.rows.dtype, copy=False)
        sums = (rows @ w).astype(float)
        if new is old and w.min() >= 0:
            rows *= np.sqrt(w)
            return rows @ rows.T, sums
        rows *= w
        if 2 * len(others) < store.count:
            return rows @ store.rows[others].T, sums
        return (rows @ store.rows[: store.count].T)[:, others], sums

    def coupled_gram(self, new: np.ndarray, old: np.ndarray, v: Floats, rounded: bool) -> tuple[Floats, Floats]:
        store = self._store(rounded)
        v = v.astype(store.rows.dtype)

        def scaled(variables: np.ndarray) -> np.ndarray:
            rows = store.rows[store.places(variables // len(v))]
            rows *= v[variables % len(v)]
            return rows

        rows = scaled(new)
        parts = [rows] if new is old else map(scaled, _pieces(old, settings.ROWS_AT_ONCE))
        return np.hstack([rows @ part.T for part in parts]), (rows @ v.T).astype(float)

    def cost_ratio(self, used: np.ndarray) -> float:
        return len(used) * (len(used) + 60) / (8 * self.X.shape[1] + 600)

    def product_work(self, used: np.ndarray, outputs: int) -> float:
        return settings.DENSE_WORK * len(self.X) * len(used) * (1 + (outputs - 1) / 4)
