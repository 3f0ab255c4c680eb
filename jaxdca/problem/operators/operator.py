"""The linear maps `A` inside a loss."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from ...tracing.arrays import ceil_div
from ...tracing.lanes import with_lanes_last
from ...tracing.products import dot
from ...tracing.types import Array, Module, Scalar

_SQUARED_AT_ONCE = 2**20  # This counts entries.


class MatrixSize(NamedTuple):
    rows: int
    entries: int  # They are counted as stored.
    sparse: bool
    outputs: int = 1  # Each row has this many predictors.


class Rows(NamedTuple):
    """A block of consecutive rows."""

    first: Array
    height: int

    def of(self, array: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, self.first, self.height)


class Operator(Module):
    """A linear map and its adjoint. Matrices also take a block of columns."""

    is_plain_matrix: ClassVar[bool] = False  # Its products are those of its field `matrix`.
    # Whether to ask for `columns` a block of rows at a time. A user's dense matrix may be spread over devices by rows.
    gives_row_blocks: ClassVar[bool] = False

    @property
    def in_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def out_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def is_complex(self) -> bool:
        """Whether it takes or gives complex numbers."""
        return False

    def apply(self, x: Array) -> Array:
        """Return `A x`."""
        raise NotImplementedError

    def adjoint(self, r: Array) -> Array:
        """Return `A' r`, with the conjugate transpose if `A` is complex."""
        raise NotImplementedError

    def gram_diagonal(self, w: Array) -> Array | None:
        """Return the diagonal of `A' diag(w) A`, or `None` if the entries of `A` are not known."""
        return None

    def shifted(self, rows: Array) -> tuple["Operator", Scalar]:
        """Return the matrix less a constant for each column, and those constants, which have no derivative.

        A column whose mean over the `rows` of this mask dwarfs its deviation is moved close to 0. Implicit centring
        would lose it in rounding.
        """
        return self, 0.0

    def size(self) -> MatrixSize | None:
        """Return the size of the matrix, or `None` unless it can give `columns`."""
        return None

    def columns(self, which: Array, dtype: DTypeLike, rows: Rows | None = None) -> Array:
        """Return `A[rows, which]`, dense. A column that is asked for again, or lies beyond the last, is of no use."""
        raise NotImplementedError


class Wrapper(Operator):
    """Stands in for another operator, whose products it makes in a way of its own."""

    inner: Operator

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.inner.in_shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.inner.out_shape


class Complex(Wrapper):
    """`inner + 1j * imaginary`, for two real operators. They take both parts of a vector as one block."""

    imaginary: Operator | None = None

    @property
    def is_complex(self) -> bool:
        return True

    def apply(self, x: Array) -> Array:
        return self._times("apply", x, 1j, self.in_shape, self.out_shape)

    def adjoint(self, r: Array) -> Array:
        return self._times("adjoint", r, -1j, self.out_shape, self.in_shape)

    def _times(self, product: str, x: Array, unit: complex, before: tuple[int, ...], after: tuple[int, ...]) -> Array:
        block = jnp.stack([jnp.real(x), jnp.imag(x)], -1).reshape(*before, -1)

        def by(part: Operator) -> Array:
            found = getattr(part, product)(block).reshape(*after, *x.shape[len(before) :], 2)
            return lax.complex(found[..., 0], found[..., 1])

        return by(self.inner) if self.imaginary is None else by(self.inner) + unit * by(self.imaginary)

    def gram_diagonal(self, w: Array) -> Array | None:
        real = self.inner.gram_diagonal(w)
        return real if self.imaginary is None else jnp.add(real, self.imaginary.gram_diagonal(w))  # type: ignore[arg-type]


class Dense(Operator):
    """A dense matrix."""

    matrix: Array

    is_plain_matrix = True

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[1:]

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.matrix.shape[:1]

    def apply(self, x: Array) -> Array:
        return dot(self.matrix, x)

    def adjoint(self, r: Array) -> Array:
        return dot(r.T, self.matrix).T  # `A.T @ r` makes XLA copy the matrix

    def gram_diagonal(self, w: Array) -> Array:
        return _gram_diagonal(self.matrix, 1 * w)

    def shifted(self, rows: Array) -> tuple[Operator, Scalar]:
        if not self.is_plain_matrix:
            return super().shifted(rows)
        shift = lax.stop_gradient(self.adjoint((rows / jnp.sum(rows)).astype(self.matrix.dtype)))
        return Dense(self.matrix - shift[None]), shift

    def size(self) -> MatrixSize:
        return MatrixSize(len(self.matrix), self.matrix.size, sparse=False)

    def columns(self, which: Array, dtype: DTypeLike, rows: Rows | None = None) -> Array:
        matrix = jnp.asarray(self.matrix) if rows is None else rows.of(self.matrix)
        return matrix.at[:, which].get(mode="clip", wrap_negative_indices=False).astype(dtype)


def _squares_times_block(matrix: Array, w: Array) -> Array:
    """Return `(matrix**2).T @ w`, a few columns at a time, so that the squares never take the room
    of a second matrix.
    """
    n, p = matrix.shape
    block = w.reshape(len(w), -1).T
    width = min(max(_SQUARED_AT_ONCE // n, ceil_div(p, 32)), p)

    def add(i: Array, total: Array) -> Array:
        start = jnp.minimum(i * width, p - width)  # The last chunk overlaps the one before.
        part = dot(block, lax.dynamic_slice_in_dim(matrix, start, width, 1) ** 2)
        return lax.dynamic_update_slice_in_dim(total, part, start, 1)

    zeros = jnp.zeros((len(block), p), jnp.result_type(matrix, w))
    total = dot(block, matrix**2) if width == p else lax.fori_loop(0, ceil_div(p, width), add, zeros)
    return total.T.reshape(p, *w.shape[1:])


def _squares_times(matrix: Array, w: Array) -> Array:
    fused = w.ndim == 1 and matrix.size > _SQUARED_AT_ONCE
    return jnp.sum(w[:, None] * matrix**2, axis=0) if fused else _squares_times_block(matrix, w)


_gram_diagonal = with_lanes_last(_squares_times, _squares_times_block)
