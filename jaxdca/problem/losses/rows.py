"""The base of the losses that apply one function to each row of `A x`."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...arguments.alignment import in_row_order, keep_labels
from ...arguments.checks import WHERE_COMPLEX, as_array, as_float, require
from ...arguments.containers import column_names
from ...tracing.inheritance import overrides, withdraw_claims
from ...tracing.products import dot
from ...tracing.types import Array, Data, PyTree, Scalar, inner, is_complex
from ..operators.blocks import sum_over_rows
from ..operators.matrices import Unshaped, as_operator, shaped
from ..operators.operator import MatrixSize, Rows
from .family import Family
from .loss import Loss

_FORMULAS = "row", "row_and_slope", "evaluate"
_CLAIMS = (
    "quadratic", "strictly_convex", "of_residuals", "totals_and_slopes", "steepest", "is_likelihood",
    "score_variance_holds", "guess_intercept", "is_smooth",
)  # fmt: skip


class RowLoss(Loss, Family):
    """`sum_i w_i row((A x)_i + offset_i, b_i) / sum_i w_i`. A subclass defines `row`.

    Attributes:
        A: A dense array, a SciPy or JAX sparse matrix, or a linear function.
        b: The targets, one per row.
        sample_weight: Non-negative weights `w`; equal by default.
        offset: Added to `A x`.
    """

    A: Any
    b: Data  # (rows,), or (rows, outputs)
    _: KW_ONLY
    sample_weight: Data | None = None
    offset: Data | None = None

    max_curvature: ClassVar[float | None] = None  # This is a bound on the second derivative of `row`.
    per_row: ClassVar[tuple[str, ...]] = ("b", "sample_weight", "offset")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw_claims(cls, RowLoss, _FORMULAS, _CLAIMS)

    @classmethod
    def _has_own_formula(cls) -> bool:
        """Return whether a user's subclass has changed the function that is minimised."""
        return overrides(cls, *_FORMULAS)

    def row(self, u: Array, b: Data) -> Data:
        """Return the loss of each row, given the linear predictors `u`."""
        return self.row_and_slope(u, b)[0]

    def _row_data(self, n_rows: int) -> dict[str, Data]:
        """Return those of the fields `per_row` that do have an entry for each row."""
        fields = {name: getattr(self, name) for name in self.per_row}
        return {name: value for name, value in fields.items() if np.shape(value)[:1] == (n_rows,)}

    def __post_init__(self) -> None:
        per_row = {name: getattr(self, name) for name in self.per_row}
        per_row = dict(zip(per_row, in_row_order(A=self.A, **per_row)[1:], strict=True))
        names = column_names(self.A, "A")
        if names is not None:
            keep_labels(self, A=list(names))
        # Integers must not widen a float32 problem.
        is_narrow = as_array(self.b, "b", self._takes_complex).dtype in (np.float32, np.complex64)
        self._set(A=as_operator(self.A, np.float32 if is_narrow else float))
        floats = [a.dtype for a in jax.tree.leaves(self.A) if jnp.issubdtype(a.dtype, jnp.floating)]
        for name, value in per_row.items():
            if value is not None:
                value = as_float(
                    value, name, floats[0] if floats else float, self._takes_complex and name != "sample_weight"
                )
                is_column = not isinstance(self.A, Unshaped) and value.shape == (*self.A.out_shape, 1)
                self._set(**{name: value[..., 0] if is_column else value})
        require(self.sample_weight, "sample_weight", lambda w: ~(w < 0), "non-negative")
        self._read_targets()
        if not isinstance(self.A, Unshaped):
            self._check_rows()

    @property
    def _takes_complex(self) -> bool:
        return False

    def _refuse_complex(self, name: str, found: bool) -> None:
        if found and not self._takes_complex:
            raise ValueError(f"{name} is complex, but {type(self).__name__} needs real numbers. {WHERE_COMPLEX}")

    def _read_targets(self) -> None:
        """Validate `b` and bring it to the form that `row` takes."""

    @property
    def outputs(self) -> tuple[int, ...]:
        """The trailing shape of x and of `A x`: empty unless a row has several predictors."""
        return ()

    def _check_rows(self) -> None:
        self._refuse_complex("A", self.A.is_complex)
        rows = self.A.out_shape
        for name, shape in (("b", rows + self.outputs), ("sample_weight", rows), ("offset", rows + self.outputs)):
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise ValueError(f"{name} has shape {value.shape}, but the rows of A call for {shape}")

    def bind(self, x: PyTree) -> Self:
        if not hasattr(x, "shape"):
            raise TypeError(f"{type(self).__name__} takes one array as x; for a pytree, pass a plain function")
        self._refuse_complex("x", is_complex(x))
        loss = self.replace(A=shaped(self.A, x.shape[: x.ndim - len(self.outputs)], x.dtype))
        loss._check_rows()
        shape = loss.A.in_shape + self.outputs
        if x.shape != shape:
            raise ValueError(f"x0 has shape {x.shape}, but the columns of A call for {shape}")
        return loss

    def start(self) -> Data:
        if not isinstance(self.A, Unshaped):
            return np.zeros(self.A.in_shape + self.outputs, self.b.dtype)
        rows = self.b.shape[: self.b.ndim - len(self.outputs)]
        unknown = (
            f"x0 is required: A is a function that does not map the shape of b, {rows}, to itself, so the shape of x "
            "is unknown. Pass x0, or wrap A as operators.Linear(A, shape)"
        )
        try:
            example = jax.ShapeDtypeStruct(rows, jnp.result_type(complex if is_complex(self.b) else float))
            out = jax.eval_shape(lambda x: self.A.function(x), example)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(f"{unknown} ({error})") from error
        if getattr(out, "shape", None) != rows:
            raise ValueError(unknown)
        return np.zeros(self.b.shape, self.b.dtype)

    def image(self, x: Array) -> Array:
        return self.A.apply(x)

    def predictors(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def weighted(self, values: Data) -> Array:
        """Return each row's share of the total, for values with any trailing axes."""
        if self.sample_weight is None:
            return jnp.divide(values, self.b.size // int(np.prod(self.outputs)))
        w = self.sample_weight / jnp.sum(self.sample_weight)
        w = jnp.where(w >= 0, w, jnp.nan).reshape(w.shape + (1,) * (values.ndim - w.ndim))
        return w * jnp.where((w == 0) & ~jnp.isfinite(values), 0, values)

    def guess_intercept(self) -> Array:
        """Return about the fit without columns, under `jit`. It need not be finite."""
        return jnp.zeros(self.outputs, self.b.dtype)

    def _mean(self, values: Data | None) -> Array:
        """Return the weighted mean over the rows. That of a missing offset is 0."""
        return jnp.sum(self.weighted(jnp.zeros_like(self.b) if values is None else values), axis=0)

    def _quantile_of_errors(self, level: Scalar) -> Array:
        """Return that quantile of the targets less the offset, among the rows that have some weight."""
        errors = -self.predictors(-jnp.asarray(self.b))
        return jnp.nanquantile(jnp.where(self.weighted(jnp.ones_like(errors)) > 0, errors, jnp.nan), level)

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        values, backward = jax.vjp(lambda u: self.row(u, self.b), self.predictors(z))
        return jnp.sum(self.weighted(values)), self.weighted(backward(jnp.ones_like(values))[0])

    def pullback(self, slope: Array) -> Array:
        return self.A.adjoint(slope)

    def secant(self, dx: Array, dz: Array, dslope: Array) -> Array:
        return inner(dz, dslope)

    def row_curvature(self, z: Array) -> Array:
        """Return the weighted second derivative of each row."""
        u = self.predictors(z)
        v = self.coupling(u)
        if v is not None:
            return self.weighted(self.curvature(u, self.b) - v**2)
        return jax.jvp(lambda z: self.evaluate(z, z)[1], (z,), (jnp.ones_like(z),))[1]

    def hessian_diagonal(self, x: Array, z: Array) -> Array | None:
        return self.A.gram_diagonal(self.row_curvature(z))

    def image_hessian(self, z: Array) -> Callable[[Array], Array]:
        """Return the product with the Hessian in the image, at `z`."""
        return jax.linearize(lambda z: self.evaluate(z, z)[1], z)[1]

    def matrix_size(self) -> MatrixSize | None:
        size = self.A.size()
        if size is None or self.splits or not self.is_smooth or overrides(type(self), "image", "evaluate", "pullback"):
            return None
        return size._replace(outputs=math.prod(self.outputs))

    def _columns(self, entries: Array, dtype: DTypeLike, rows: Rows | None = None) -> tuple[Array, Array | None]:
        """Return the column of each of `entries`; and its output, if there are several."""
        if not self.outputs:
            return self.A.columns(entries, dtype, rows), None
        which, output = jnp.divmod(entries, math.prod(self.outputs))
        first = jnp.argmax(which[:, None] == which[None, :], axis=1)
        return self.A.columns(which, dtype, rows)[:, first], output

    def hessian_block(self, z: Array, entries: Array, dtype: DTypeLike = jnp.float32) -> Array:
        def gram(rows: Rows | None, roots: Array) -> Array:
            columns, output = self._columns(entries, dtype, rows)
            roots = roots[:, None] if output is None else roots.reshape(len(roots), -1)[:, output]
            scaled = roots.astype(dtype) * columns
            return dot(scaled.T, scaled)

        def weighted_gram(weights: Array) -> Array:
            return sum_over_rows(self.A, len(entries), gram, jnp.sqrt(weights))

        within = weighted_gram(jnp.maximum(self.row_curvature(z), 0))
        if not self.outputs:
            return within
        # Each part is a sum of its own: where one class is nearly sure, a difference would be all rounding.
        v = self.coupling(self.predictors(z))
        across = jnp.zeros((), dtype) if v is None else -weighted_gram(self.weighted(v**2))
        output = entries % math.prod(self.outputs)
        return jnp.where(output[:, None] == output[None, :], within, across)

    def without_targets(self) -> Self:
        return self.replace(b=np.zeros(self.b.shape, self.b.dtype), offset=None)

    def hessian_on(self, z: Array, entries: Array) -> Callable[[Array], Array]:
        columns, output = self._columns(entries, z.dtype)
        multiply = self.image_hessian(z)
        if output is None:
            return lambda v: dot(multiply(dot(columns, v)), columns)
        hot = jax.nn.one_hot(output, math.prod(self.outputs), dtype=z.dtype)

        def times(v: Array) -> Array:
            slope = multiply(dot(columns, v[:, None] * hot).reshape(z.shape)).reshape(len(z), -1)
            return jnp.sum(dot(slope.T, columns) * hot.T, axis=0)

        return times

    def gradient_terms(self, z: Array, slope: Array) -> Array:
        return jnp.sqrt(inner(slope, slope) / jnp.sum(self.row_curvature(z)))

    def hessian_bound(self) -> Callable[[Array], Array]:
        most = self.max_curvature
        if most is None:
            return super().hessian_bound()
        return lambda v: most * self.pullback(self.weighted(self.image(v)))
