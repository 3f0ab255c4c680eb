"""A matrix with centred and scaled columns and a column for the intercept, which is never formed."""

import jax.numpy as jnp
from jax.typing import DTypeLike

from ...tracing.products import dot
from ...tracing.types import Array, static
from .operator import MatrixSize, Rows, Wrapper


class Standardized(Wrapper):
    """The columns `(inner - centre) * gain`, and then a column of ones, or of zeros if there is no `intercept`."""

    centre: Array
    gain: Array
    intercept: bool = static()
    in_row_blocks: bool = static(default=True)

    gives_row_blocks = property(lambda self: self.in_row_blocks)

    @property
    def in_shape(self) -> tuple[int, ...]:
        return (self.inner.in_shape[0] + 1,)

    @property
    def _constant(self) -> float:
        return 1.0 if self.intercept else 0.0

    def apply(self, x: Array) -> Array:
        coef = _by_column(self.gain, x) * x[:-1]
        return self.inner.apply(coef) + (self._constant * x[-1] - dot(self.centre, coef))[None]

    def adjoint(self, r: Array) -> Array:
        total = jnp.sum(r, axis=0, keepdims=True)
        centred = self.inner.adjoint(r) - _by_column(self.centre, r) * total
        return jnp.concatenate([_by_column(self.gain, r) * centred, self._constant * total])

    def gram_diagonal(self, w: Array) -> Array | None:
        squares = self.inner.gram_diagonal(w)
        if squares is None:
            return None
        total = jnp.sum(w, axis=0, keepdims=True)
        centre = _by_column(self.centre, w)
        centred = squares - 2 * centre * self.inner.adjoint(w) + centre**2 * total
        return jnp.concatenate([_by_column(self.gain**2, w) * centred, total])

    def size(self) -> MatrixSize | None:
        return self.inner.size()

    def columns(self, which: Array, dtype: DTypeLike, rows: Rows | None = None) -> Array:
        raw = jnp.where((which < len(self.gain))[None], self.inner.columns(which, self.gain.dtype, rows), 0)
        centre = jnp.append(self.centre, -1)[which]
        gain = jnp.append(self.gain, self._constant)[which]
        return ((raw - centre[None]) * gain[None]).astype(dtype)


def _by_column(values: Array, like: Array) -> Array:
    """Give one value for each column the trailing axes of `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - 1))
