"""An entrywise penalty, applied to the Euclidean norms of the rows of a matrix of coefficients."""

from dataclasses import field
from typing import Self

import jax.numpy as jnp
import numpy as np

from ...tracing.layout import Layout
from ...tracing.types import Array, Data, Scalar, static
from .groups import GroupLasso
from .penalty import Penalty


class RowNorms(GroupLasso):
    """The groups are the rows, without a factor for their size.

    Attributes:
        inner: Gives `h` of the norms. It does not fall as a norm grows, so that is convex too.
        width: Of the rows, while they lie whole and in order. It is 0 on entries from anywhere.
    """

    inner: Penalty = field(kw_only=True)
    width: int = static(kw_only=True)

    convex = property(lambda self: self.inner.convex)
    smooth_h = property(lambda self: self.inner.smooth_h)
    starts_convex = property(lambda self: self.inner.starts_convex)
    working_sets = property(lambda self: self.inner.working_sets)
    as_given = property(lambda self: self.inner)

    @classmethod
    def of(cls, penalty: Penalty, rows: int, width: int) -> Self:
        """The factors of `penalty` are one for each entry."""
        penalty._require_plain_g("the norms of rows or the moduli of complex numbers")
        new = cls(groups=np.repeat(np.arange(rows), width), inner=penalty.replace(factor=None), width=width)
        return new.replace(lam=penalty.lam, l1_ratio=penalty.l1_ratio, factor=penalty.factor)

    @classmethod
    def of_moduli(cls, penalty: Penalty, layout: Layout) -> Self:
        """A complex entry is a row of two."""
        entries = layout.entries()
        count = int(entries[-1]) + 1
        if len(entries) == 2 * count:
            return cls.of(penalty, count, 2)
        return cls.of(penalty, 1, 1).replace(groups=entries, width=0)

    def take(self, entries: Data) -> Self | None:
        taken = super().take(entries)
        return taken and taken.replace(width=0, weights=None)

    def column_groups(self, n_columns: int) -> None:
        return None

    def in_whole_rows(self, width: int) -> Self:
        return self.replace(width=width)

    def _total(self, values: Array) -> Array:
        if not self.width:
            return super()._total(values)
        return jnp.repeat(values.reshape(-1, self.width).sum(axis=1), self.width)

    def _largest(self, values: Array) -> Array:
        if not self.width:
            return super()._largest(values)
        return jnp.repeat(values.reshape(-1, self.width).max(axis=1), self.width)

    def _host_total(self, values: np.ndarray) -> np.ndarray:
        if not self.width:
            return super()._host_total(values)
        return np.repeat(values.reshape(*values.shape[:-1], -1, self.width) @ np.ones(self.width), self.width, axis=-1)

    def _count(self, x: Array) -> Array:
        return jnp.full_like(x, self.width) if self.width else super()._count(x)

    def group_level(self, x: Array) -> Array:
        return jnp.broadcast_to(self.level, x.shape)

    def entry_lams(self, gradient: np.ndarray) -> np.ndarray:
        return np.sqrt(self._host_total(gradient**2))

    def _once(self, values: Array) -> Array:
        """Return one of the values for each row, and perhaps zeros, given values that are the same throughout a row."""
        if self.width:
            return jnp.asarray(values)[:: self.width]
        places = jnp.arange(len(values), dtype=jnp.int32)
        return jnp.where(self._largest(places) == places, values, 0)

    def _throughout(self, once: Array) -> Array:
        return jnp.repeat(once, self.width) if self.width else self._total(once)

    def _on_norms(self, x: Array) -> Penalty:
        factor = self._once(jnp.ones_like(x) if self.factor is None else self.factor)
        return self.inner.replace(lam=self.lam, l1_ratio=self.l1_ratio, factor=factor)

    def h(self, x: Array) -> Array:
        return super().h(x) if self.convex else self._on_norms(x).h(self._once(self._norm(x)))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        norm = self._norm(x)
        # This is the way in which a row grows, or would.
        way = x if gradient is None else jnp.where(norm > 0, x, -gradient)
        length = self._norm(way)
        way /= jnp.where(length > 0, length, 1)
        along = None if gradient is None else self._once(self._total(gradient * way))
        return way * self._throughout(self._on_norms(x).subgradient(self._once(norm), along))

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        return self.inner.knots(level)

    def piece(self, x: Array) -> Array:
        return self._throughout(self._on_norms(x).piece(self._once(self._norm(x))))

    def convex_part(self) -> Penalty:
        return self.replace(inner=self.inner.convex_part())

    def milder(self, times: float) -> Penalty | None:
        inner = self.inner.milder(times)
        return inner and self.replace(inner=inner)

    def n_unpenalised(self) -> int:
        return self.inner.n_unpenalised() * self.width
