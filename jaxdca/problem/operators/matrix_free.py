"""A linear function as an operator."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...tracing.arrays import complex_of
from ...tracing.closures import Closure
from ...tracing.types import Array, is_complex, static
from .operator import Operator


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
        shape = tuple(int(n) for n in np.atleast_1d(self.shape))
        real = jnp.result_type(float)
        function = self.function
        wants_complex = self.dtype is not None and np.dtype(self.dtype).kind == "c"

        def trace(dtype: np.dtype) -> None:
            self._set(shape=shape, dtype=dtype, function=Closure.trace(function, jax.ShapeDtypeStruct(shape, dtype)))

        guesses = self.dtype is None
        trace(complex_of(real) if wants_complex else real)
        if guesses and is_complex(self._output):
            with contextlib.suppress(TypeError, ValueError):
                # It may come as from `rfft`, which takes only real numbers.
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
    """Return the dtype that is real or complex as `example` is, in the precision of `dtype`."""
    return complex_of(dtype) if is_complex(example) else jnp.finfo(dtype).dtype
