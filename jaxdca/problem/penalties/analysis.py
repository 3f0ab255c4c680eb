"""A penalty of a linear image of x."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...arguments.checks import require
from ...tracing.layout import Layout
from ...tracing.types import ABSENT, Array, PyTree, static
from ..operators.matrices import as_operator, on_leaves
from ..terms import Term, argument_shape, image_shape
from .penalty import OfPenalty, Penalty


class Analysis(Penalty):
    """`penalty(W x)`, which makes `W x` sparse: wavelet coefficients, a graph's edges or higher differences.

    Args:
        W: A dense or sparse matrix, or a linear function of x. A matrix has a column for each penalised entry of x, or
            for each row of an x that is a matrix itself.
        penalty: Convex or not, on entries, groups or singular values. Its `lam`, `l1_ratio` and `skip` hold, and a
            `factor` has one value for each entry of `W x`.

    Examples:
        >>> from jaxdca import penalties
        >>> float(penalties.Analysis([[1.0, -2.0, 1.0]], penalties.L1(0.5))([0.0, 1.0, 6.0]))
        2.0
    """

    W: Any = None
    penalty: Penalty = ABSENT
    shape: tuple[int, ...] = static(default=(), repr=False)  # This is the shape in which W takes x.

    has_prox = False
    convex = property(lambda self: self.penalty.convex)
    smooth_h = property(lambda self: self.penalty.smooth_h)

    def __init__(self, W: Any, penalty: Penalty) -> None:
        if not (isinstance(penalty, Penalty) and penalty.has_prox and not penalty.has_inexact_prox):
            raise TypeError(
                f"Analysis takes a penalty on entries, groups or singular values, such as penalties.L1(0.1), not "
                f"{penalty!r}"
            )
        require(penalty.factor, "factor", np.isfinite, "finite (constraints.Linear holds an entry of W x at 0)")
        self._set(W=as_operator(W), penalty=penalty, lam=penalty.lam, l1_ratio=penalty.l1_ratio, skip=penalty.skip)

    def _arguments(self) -> dict[str, Any]:
        return {"W": self.W, "penalty": self._inner()}

    def __repr__(self) -> str:
        return f"Analysis(W, {self._inner()!r})"

    def _inner(self) -> Penalty:
        return self.penalty.replace(lam=self.lam, l1_ratio=self.l1_ratio, ridge_gain=self.ridge_gain)

    def _image(self) -> tuple[Layout, Any]:
        example = jax.ShapeDtypeStruct(image_shape(self.W, self.shape), jnp.result_type(float))
        return Layout.of(example), example

    def trace(self, layout: Layout, x: PyTree) -> Self:
        if layout.penalises_complex:
            raise ValueError("Analysis takes no complex x: make its real and imaginary parts two real leaves")
        vector = jax.ShapeDtypeStruct((layout.n_penalised,), jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype)
        W = on_leaves(self.W, jax.eval_shape(layout.unflatten, vector), "W")
        shaped = self.replace(W=W, shape=argument_shape(W, [layout.shapes[i] for i in layout.penalised], "W"))
        return shaped.replace(penalty=self.penalty.trace(*shaped._image()))

    def bind(self, layout: Layout) -> Self:
        return self.replace(penalty=self.penalty.bind(self._image()[0]))

    def as_terms(self, size: int) -> tuple[Term, ...]:
        return (Term(OfPenalty(self._inner()), self.W, self.shape),)

    def g(self, x: Array) -> Array:
        return self._inner().g(self.as_terms(len(x))[0].apply(x))

    def h(self, x: Array) -> Array:
        return self._inner().h(self.as_terms(len(x))[0].apply(x))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        term = self.as_terms(len(x))[0]
        return term.adjoint(self._inner().subgradient(term.apply(x)), len(x))
