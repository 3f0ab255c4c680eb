"""The linear maps `A` inside a loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ...tracing.closures import Closure
from ...tracing.lanes import with_lanes_last
from ...tracing.types import Array, Module, static

_SQUARED_AT_ONCE = 2**20  # entries


def dot(a: Array, b: Array) -> Array:
    """A matrix product at full precision: a GPU's default, TF32, would swamp the descent test."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class MatrixSize(NamedTuple):
    rows: int
    entries: int  # as stored
    sparse: bool
    outputs: int = 1  # predictors of each row


class Operator(Module):
    """A linear map and its adjoint. Matrices also take a block of columns."""

    @property
    def in_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def out_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        """`A x`."""
        raise NotImplementedError

    def adjoint(self, r: Array) -> Array:
        """`A' r`."""
        raise NotImplementedError

    def gram_diagonal(self, w: Array) -> Array | None:
        """The diagonal of `A' diag(w) A`, or `None` if the entries of `A` are not known."""
        return None

    def size(self) -> MatrixSize | None:
        """`None` unless it can give `columns`."""
        return None

    def columns(self, which: Array, dtype: DTypeLike) -> Array:
        """`A[:, which]`, dense. A column that is asked for again, or lies beyond the last, is not to be used."""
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


class Dense(Operator):
    """A dense matrix."""

    matrix: Array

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

    def size(self) -> MatrixSize:
        return MatrixSize(len(self.matrix), self.matrix.size, sparse=False)

    def columns(self, which: Array, dtype: DTypeLike) -> Array:
        return jnp.asarray(self.matrix).at[:, which].get(mode="clip", wrap_negative_indices=False).astype(dtype)


def _squares_times_block(matrix: Array, w: Array) -> Array:
    """`(matrix**2).T @ w`, a few columns at a time, so that the squares never take the room of a second matrix."""
    (n, p), block = matrix.shape, w.reshape(len(w), -1).T
    width = min(max(_SQUARED_AT_ONCE // n, -(-p // 32)), p)

    def add(i: Array, total: Array) -> Array:
        start = jnp.minimum(i * width, p - width)  # the last chunk overlaps the one before
        part = dot(block, lax.dynamic_slice_in_dim(matrix, start, width, 1) ** 2)
        return lax.dynamic_update_slice_in_dim(total, part, start, 1)

    zeros = jnp.zeros((len(block), p), jnp.result_type(matrix, w))
    total = dot(block, matrix**2) if width == p else lax.fori_loop(0, -(-p // width), add, zeros)
    return total.T.reshape(p, *w.shape[1:])


def _squares_times(matrix: Array, w: Array) -> Array:
    fused = w.ndim == 1 and matrix.size > _SQUARED_AT_ONCE
    return jnp.sum(w[:, None] * matrix**2, axis=0) if fused else _squares_times_block(matrix, w)


_gram_diagonal = with_lanes_last(_squares_times, _squares_times_block)


class Linear(Operator):
    """A matrix-free operator: a linear JAX function of an array of the given shape.

    The adjoint is derived automatically. Arrays that the function closes over are data: changing them
    compiles nothing, and derivatives with respect to them work.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import operators
        >>> A = operators.Linear(jnp.cumsum, (3,))
        >>> A.adjoint(jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """

    function: Callable[[Array], Array]
    shape: tuple[int, ...] = static()

    def __post_init__(self) -> None:
        shape = tuple(int(n) for n in np.atleast_1d(self.shape))
        example = jax.ShapeDtypeStruct(shape, jnp.result_type(float))
        self._set(shape=shape, function=Closure.trace(self.function, example))
        if jnp.issubdtype(self._output.dtype, jnp.complexfloating):
            raise ValueError("an operator must return real numbers: take `.real`, or stack both parts")
        try:
            jax.eval_shape(lambda r: jax.linear_transpose(self.function, example)(r), self._output)
        except (NotImplementedError, AssertionError, ValueError, TypeError) as error:
            raise ValueError(f"an operator must be a linear function, and this one is not: {error}") from error

    @property
    def _output(self) -> Any:
        return self.function.program.jaxpr.out_avals[0]  # type: ignore[attr-defined]

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self._output.shape

    def apply(self, x: Array) -> Array:
        if x.ndim > len(self.shape):
            return jax.vmap(self.apply, -1, -1)(x)
        return self.function(x).astype(x.dtype)

    def adjoint(self, r: Array) -> Array:
        example = jax.ShapeDtypeStruct(self.shape + r.shape[len(self.out_shape) :], r.dtype)
        return jax.linear_transpose(self.apply, example)(r)[0]
