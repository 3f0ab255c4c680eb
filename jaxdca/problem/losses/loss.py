"""What the solver asks of the smooth part `f`, and the loss that wraps a plain function."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from ...tracing.closures import Closure
from ...tracing.types import Array, Module, PyTree, Scalar, inner, is_complex
from ..operators.operator import MatrixSize
from ..terms import Term


class Loss(Module):
    """A smooth convex `f`, split into a linear map and a cheap outer function.

    The solver keeps the image `z` of each iterate. Images of extrapolated points are combinations of
    those, so a trial costs one `image` and one `pullback`.
    """

    is_smooth: ClassVar[bool] = True  # Otherwise the solver takes it `as_term`.
    quadratic: ClassVar[bool] = False  # The Hessian is the same everywhere.
    strictly_convex: ClassVar[bool] = False  # It is so in its image.
    opaque: ClassVar[bool] = False  # Nothing is known of the loss's scale or domain.
    splits: ClassVar[bool] = False  # The gradient is `gradient_units()` less a positive part, as in KL.

    def __call__(self, x: PyTree) -> Array:
        """Return the value `f(x)`."""
        loss = self.bind(x)
        return loss.evaluate(x, loss.image(x))[0]

    def bind(self, x: PyTree) -> Self:
        """Check the loss against the shape of x, and trace whatever waited for that shape."""
        return self

    def start(self) -> PyTree:
        """Return the default `x0`."""
        raise ValueError("x0 is required when the loss is a plain function: it gives the shape of x")

    def as_term(self) -> Term:
        """Return a loss that is not smooth as a term for the method of multipliers."""
        raise NotImplementedError

    def image(self, x: PyTree) -> PyTree:
        """Return the linear part, such as `A x`."""
        return None

    def evaluate(self, x: PyTree, z: Array) -> tuple[Array, PyTree]:
        """Return the value, and the slope from which `pullback` makes the gradient."""
        raise NotImplementedError

    def pullback(self, slope: PyTree) -> PyTree:
        """Return the gradient, such as `A' slope`."""
        return slope

    def secant(self, dx: PyTree, dz: Array, dslope: PyTree) -> Array:
        """Return the inner product of a change in the gradient with the change `dx` that caused it."""
        return jax.tree.reduce(jnp.add, jax.tree.map(inner, dx, dslope))

    def hessian_diagonal(self, x: PyTree, z: Array) -> PyTree | None:
        """Return the diagonal of the Hessian, or `None` to have it estimated from Hessian-vector products."""
        return None

    def matrix_size(self) -> MatrixSize | None:
        """Return the size of the matrix, or `None` unless the loss has `hessian_block` and `hessian_on`."""
        return None

    def hessian_block(self, z: Array, entries: Array, dtype: DTypeLike = jnp.float32) -> Array:
        """Return the Hessian among some entries of the flat vector, at the image `z`."""
        raise NotImplementedError

    def without_targets(self) -> Self:
        """Return a quadratic loss with the same Hessian, which holds only the data that the Hessian depends on."""
        return self

    def hessian_on(self, z: Array, entries: Array) -> Callable[[Array], Array]:
        """Return the product with `hessian_block`, at full precision."""
        raise NotImplementedError

    def gradient_units(self) -> PyTree | None:
        """Return the natural size of each gradient entry, for a loss whose gradient at 0 is no guide."""
        return None

    def gradient_terms(self, z: Array, slope: PyTree) -> Scalar:
        """Return the size of the terms that add up to a gradient entry of curvature 1, as far as it is known."""
        return 0.0

    def hessian_bound(self) -> Callable[[PyTree], PyTree]:
        """Return the product with a matrix that bounds the Hessian everywhere, for fixed-step methods."""
        raise ValueError(
            f"the gradient of {type(self).__name__} has no usable Lipschitz constant, so a fixed step cannot "
            "be chosen for it: use solvers.SPDCAe(), which backtracks, or pass L yourself"
        )


class Zero(Loss):
    """No loss at all."""

    quadratic: ClassVar[bool] = True

    def start(self) -> PyTree:
        raise ValueError("x0 is required when there is no loss: it gives the shape of x")

    def evaluate(self, x: PyTree, z: Array) -> tuple[Array, PyTree]:
        return jnp.zeros((), jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype), jax.tree.map(jnp.zeros_like, x)

    def hessian_diagonal(self, x: PyTree, z: Array) -> PyTree:
        return jax.tree.map(jnp.zeros_like, x)


class Function(Loss):
    """Any function `x -> scalar`, differentiated automatically."""

    function: Closure

    opaque: ClassVar[bool] = True

    @classmethod
    def of(cls, function: Any, x: PyTree) -> Self:
        if not callable(function):
            raise TypeError(f"loss must be a loss object or a function of x, not {function!r}")
        closure = Closure.trace(function, x)
        shapes = [aval.shape for aval in closure.program.jaxpr.out_avals]
        if shapes != [()]:
            raise ValueError(f"loss must return one scalar, but returned shapes {shapes}")
        if is_complex(closure.program.jaxpr.out_avals[0]):
            raise ValueError("loss must return a real number, but returned a complex one; use abs(r) ** 2 for a square")
        if not jnp.issubdtype(closure.program.jaxpr.out_avals[0].dtype, jnp.floating):  # That is so for `lambda x: 0`.
            return cls.of(lambda x: 1.0 * function(x), x)
        return cls(closure)

    def evaluate(self, x: PyTree, z: Array) -> tuple[Array, PyTree]:
        value, gradient = jax.value_and_grad(self.function)(x)
        # JAX's gradient in a complex number is the conjugate of the direction in which the function rises.
        return jnp.asarray(value, jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype), jax.tree.map(jnp.conj, gradient)
