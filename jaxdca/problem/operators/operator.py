"""The linear maps `A` inside a loss."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ...tracing.checks import complex_of
from ...tracing.closures import Closure
from ...tracing.lanes import with_lanes_last
from ...tracing.types import Array, Module, is_complex, static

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

    @property
    def is_complex(self) -> bool:
        """Whether it takes or gives complex numbers."""
        return False

    def apply(self, x: Array) -> Array:
        """`A x`."""
        raise NotImplementedError

    def adjoint(self, r: Array) -> Array:
        """`A' r`, with the conjugate transpose if `A` is complex."""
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

    Attributes:
        dtype: `float` or `complex`, for what the function is given. By default complex if it returns complex numbers
            and can take them, as an FFT does.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import operators
        >>> A = operators.Linear(jnp.cumsum, (3,))
        >>> A.adjoint(jnp.ones(3)).tolist()
        [3.0, 2.0, 1.0]
    """

    function: Callable[[Array], Array]
    shape: tuple[int, ...] = static()
    dtype: Any = static(default=None)

    def __post_init__(self) -> None:
        shape, real = tuple(int(n) for n in np.atleast_1d(self.shape)), jnp.result_type(float)
        function, wants_complex = self.function, self.dtype is not None and np.dtype(self.dtype).kind == "c"

        def trace(dtype: np.dtype) -> None:
            self._set(shape=shape, dtype=dtype, function=Closure.trace(function, jax.ShapeDtypeStruct(shape, dtype)))

        guesses = self.dtype is None
        trace(complex_of(real) if wants_complex else real)
        if guesses and is_complex(self._output):
            with contextlib.suppress(TypeError, ValueError):  # as from `rfft`, which takes only real numbers
                trace(complex_of(real))
        try:
            example = jax.ShapeDtypeStruct(shape, self.dtype)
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

    @property
    def is_complex(self) -> bool:
        return is_complex(self) or is_complex(self._output)

    def apply(self, x: Array) -> Array:
        if x.ndim > len(self.shape):
            return jax.vmap(self.apply, -1, -1)(x)
        if is_complex(x) and not is_complex(self):
            return self.apply(x.real) + 1j * self.apply(x.imag)
        return self.function(x).astype(_kind_of(self._output, x.dtype))

    def adjoint(self, r: Array) -> Array:
        if is_complex(r) and not self.is_complex:
            return self.adjoint(r.real) + 1j * self.adjoint(r.imag)
        example = jax.ShapeDtypeStruct(self.shape + r.shape[len(self.out_shape) :], _kind_of(self, r.dtype))
        # JAX transposes without conjugating.
        r = jnp.conj(r).astype(complex_of(r.dtype)) if is_complex(self._output) else jnp.real(r)
        return jnp.conj(jax.linear_transpose(self.apply, example)(r)[0])


def _kind_of(example: Any, dtype: np.dtype) -> np.dtype:
    """Real or complex as `example` is, in the precision of `dtype`."""
    return complex_of(dtype) if is_complex(example) else jnp.finfo(dtype).dtype
