"""Losses that apply one function to each row of `A x`."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from .alignment import in_row_order, keep_labels
from .checks import as_array, as_float, as_scalar, require
from .closures import Closure
from .containers import column_names
from .loss import Loss
from .matrices import Unshaped, as_operator, shaped
from .module import Array, PyTree, is_traced, static


class RowLoss(Loss):
    """`sum_i w_i row((A x)_i + offset_i, b_i) / sum_i w_i`. A subclass defines `row`.

    Attributes:
        A: A dense array, a SciPy or JAX sparse matrix, or a linear function.
        b: The targets, one per row.
        sample_weight: Non-negative weights `w`; equal by default.
        offset: Added to `A x`.
    """

    A: Any
    b: Array
    _: KW_ONLY
    sample_weight: Array | None = None
    offset: Array | None = None

    max_curvature: ClassVar[float | None] = None  # a bound on the second derivative of `row`
    per_row: ClassVar[tuple[str, ...]] = ("b", "sample_weight", "offset")

    def row(self, u: Array, b: Array) -> Array:
        """The loss of each row, given the linear predictors `u`."""
        raise NotImplementedError

    def __post_init__(self) -> None:
        per_row = {name: getattr(self, name) for name in self.per_row}
        per_row = dict(zip(per_row, in_row_order(A=self.A, **per_row)[1:], strict=True))
        if (names := column_names(self.A, "A")) is not None:
            keep_labels(self, A=list(names))
        # Integers must not widen a float32 problem.
        self._set(A=as_operator(self.A, np.float32 if as_array(self.b, "b").dtype == np.float32 else float))
        floats = [a.dtype for a in jax.tree.leaves(self.A) if jnp.issubdtype(a.dtype, jnp.floating)]
        for name, value in per_row.items():
            if value is not None:
                value = as_float(value, name, floats[0] if floats else float)
                is_column = not isinstance(self.A, Unshaped) and value.shape == (*self.A.out_shape, 1)
                self._set(**{name: value[..., 0] if is_column else value})
        require(self.sample_weight, "sample_weight", lambda w: ~(w < 0), "non-negative")
        self._read_targets()
        if not isinstance(self.A, Unshaped):
            self._check_rows()

    def _read_targets(self) -> None:
        """Validate `b` and bring it to the form that `row` takes."""

    @property
    def outputs(self) -> tuple[int, ...]:
        """The trailing shape of x and of `A x`: empty unless a row has several predictors."""
        return ()

    def _check_rows(self) -> None:
        rows = self.A.out_shape
        for name, shape in (
            ("b", rows + self.outputs),
            ("sample_weight", rows),
            ("offset", rows + self.outputs),
        ):
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise ValueError(f"{name} has shape {value.shape}, but the rows of A call for {shape}")

    def bind(self, x: PyTree) -> Self:
        if not hasattr(x, "shape"):
            raise TypeError(f"{type(self).__name__} takes one array as x; for a pytree, pass a plain function")
        loss = self.replace(A=shaped(self.A, x.shape[: x.ndim - len(self.outputs)]))
        loss._check_rows()
        if x.shape != (shape := loss.A.in_shape + self.outputs):
            raise ValueError(f"x0 has shape {x.shape}, but the columns of A call for {shape}")
        return loss

    def start(self) -> Array:
        if not isinstance(self.A, Unshaped):
            return np.zeros(self.A.in_shape + self.outputs, self.b.dtype)
        rows = self.b.shape[: self.b.ndim - len(self.outputs)]
        unknown = (
            f"x0 is required: A is a function that does not map the shape of b, {rows}, to itself, so the shape of x "
            "is unknown. Pass x0, or wrap A as operators.Linear(A, shape)"
        )
        try:
            out = jax.eval_shape(lambda x: self.A.function(x), jax.ShapeDtypeStruct(rows, jnp.result_type(float)))
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(f"{unknown} ({error})") from error
        if getattr(out, "shape", None) != rows:
            raise ValueError(unknown)
        return np.zeros(self.b.shape, self.b.dtype)

    def image(self, x: Array) -> Array:
        return self.A.apply(x)

    def predictors(self, z: Array) -> Array:
        return z if self.offset is None else z + self.offset

    def weighted(self, values: Array) -> Array:
        """Each row's share of the total, for values with any trailing axes."""
        if self.sample_weight is None:
            return values / (self.b.size // int(np.prod(self.outputs)))
        w = self.sample_weight / jnp.sum(self.sample_weight)
        w = jnp.where(w >= 0, w, jnp.nan).reshape(w.shape + (1,) * (values.ndim - w.ndim))
        return w * jnp.where((w == 0) & ~jnp.isfinite(values), 0, values)

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        values, backward = jax.vjp(lambda u: self.row(u, self.b), self.predictors(z))
        return jnp.sum(self.weighted(values)), self.weighted(backward(jnp.ones_like(values))[0])

    def pullback(self, slope: Array) -> Array:
        return self.A.adjoint(slope)

    def secant(self, dx: Array, dz: Array, dslope: Array) -> Array:
        return jnp.sum(dz * dslope)

    def row_curvature(self, z: Array) -> Array:
        """The weighted second derivative of each row."""
        return jax.jvp(lambda z: self.evaluate(None, z)[1], (z,), (jnp.ones_like(z),))[1]

    def hessian_diagonal(self, x: Array, z: Array) -> Array | None:
        return self.A.gram_diagonal(self.row_curvature(z))

    def gradient_terms(self, z: Array, slope: Array) -> Array:
        return jnp.sqrt(jnp.sum(slope**2) / jnp.sum(self.row_curvature(z)))

    def hessian_bound(self) -> Callable[[Array], Array]:
        if self.max_curvature is None:
            return super().hessian_bound()
        return lambda v: self.max_curvature * self.pullback(self.weighted(self.image(v)))


class Squared(RowLoss):
    """Least squares: the mean of `(b - A x)^2 / 2`.

    Examples:
        >>> import numpy as np
        >>> from jaxdca import losses
        >>> float(losses.Squared(np.eye(2), [2.0, 2.0])(np.zeros(2)))
        2.0
    """

    quadratic: ClassVar[bool] = True
    max_curvature: ClassVar[float] = 1.0

    def row(self, u: Array, b: Array) -> Array:
        return (u - b) ** 2 / 2


class Logistic(RowLoss):
    """Logistic regression: the mean of `log(1 + exp(u)) - y u`, with `u = A x` and `y` 0 or 1.

    `b` holds -1 and 1, or 0 and 1, or proportions between 0 and 1. Other labels are refused.
    """

    max_curvature: ClassVar[float] = 0.25

    def _read_targets(self) -> None:
        xp: Any = jnp if isinstance(self.b, jax.Array) else np
        signed = xp.any(self.b < 0)
        y = xp.where(signed, (self.b + 1) / 2, self.b)
        misread = xp.where(signed, abs(self.b) != 1, self.b > 1) & xp.isfinite(self.b)
        if not is_traced(misread) and misread.any():
            raise ValueError(
                f"b must hold -1 and 1, or values from 0 to 1, but holds {np.unique(self.b)[:5]}; "
                "pass `b == positive_label`"
            )
        self._set(b=xp.where(misread, np.nan, y))

    def row(self, u: Array, b: Array) -> Array:
        # Neither this form nor its derivatives overflow or cancel, and they are right at u = 0.
        positive = (u > 0).astype(u.dtype)
        return jnp.log1p(jnp.exp((1 - 2 * positive) * u)) + (positive - b) * u


class Poisson(RowLoss):
    """Poisson regression with a log link: the mean of `exp(u) - b u`, with `u = A x`."""

    def _read_targets(self) -> None:
        require(self.b, "b", lambda b: ~(b < 0), "non-negative")

    def row(self, u: Array, b: Array) -> Array:
        return jnp.exp(u) - b * u


class Huber(RowLoss):
    """The mean of `r^2 / 2` where `|r| <= delta` and `delta (|r| - delta / 2)` beyond; `r = b - A x`."""

    delta: Array = 1.345

    max_curvature: ClassVar[float] = 1.0

    def _read_targets(self) -> None:
        self._set(delta=as_scalar(self.delta, "delta"))
        require(self.delta, "delta", lambda d: d > 0, "positive")

    def row(self, u: Array, b: Array) -> Array:
        r = u - b
        inside = jnp.where(abs(r) <= self.delta, r, jnp.sign(r) * self.delta)
        return inside * (r - inside / 2)


class Multinomial(RowLoss):
    """Softmax regression: the mean of `logsumexp(u) - u[b]`. x has one column per class.

    `b` holds the labels 0, 1, ..., or one row of class probabilities per sample. Traced labels need
    `n_classes`.
    """

    n_classes: int | None = static(default=None, kw_only=True)

    max_curvature: ClassVar[float] = 0.5

    def _read_targets(self) -> None:
        if self.b.ndim == 1:
            if self.n_classes is None and is_traced(self.b):
                raise ValueError("Multinomial needs n_classes when the labels are traced")
            n = self.n_classes or int(np.nanmax(np.asarray(self.b))) + 1
            require(self.b, "b", lambda b: np.isin(b, np.arange(n)), f"a label from 0 to {n - 1}")
            xp: Any = jnp if isinstance(self.b, jax.Array) else np
            hits = self.b[:, None] == xp.arange(n, dtype=self.b.dtype)[None, :]
            self._set(b=xp.where(hits.any(1, keepdims=True), hits.astype(self.b.dtype), np.nan))
        require(self.b, "b", lambda b: ~(b < 0), "non-negative")
        self._set(n_classes=self.b.shape[-1])

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.b.shape[-1:]

    def row(self, u: Array, b: Array) -> Array:
        return -jnp.sum(b * jax.nn.log_softmax(u), axis=-1)

    def row_curvature(self, z: Array) -> Array:
        p = jax.nn.softmax(self.predictors(z))
        return self.weighted(p * (1 - p))


class Rowwise(RowLoss):
    """The mean of your own `function(u, b)`: a smooth, convex JAX function of two scalars.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import losses
        >>> log_cosh = losses.Rowwise(jnp.eye(2), jnp.ones(2), lambda u, b: jnp.logaddexp(u - b, b - u))
    """

    function: Callable[[Array, Array], Array]

    def _read_targets(self) -> None:
        scalar = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(self.b.dtype))
        closure = Closure.trace(self.function, scalar, scalar)
        if [aval.shape for aval in closure.program.jaxpr.out_avals] != [()]:
            raise ValueError("a row-wise loss must map a predictor and a target to one scalar")
        self._set(function=closure)

    def row(self, u: Array, b: Array) -> Array:
        return jnp.vectorize(lambda u, b: self.function(u, b))(u, b).astype(u.dtype)


class KullbackLeibler(RowLoss):
    """The sum of `b log(b / u) + u - b`, with `u = A x + background`: Poisson counts, identity link.

    `A` and x are meant to be non-negative, so use it with `constraints.NonNegative()`. Sample weights
    multiply the terms of the sum. The default start is flat, with the flux of `b`.
    """

    background: Array = 1e-10

    splits: ClassVar[bool] = True
    per_row: ClassVar[tuple[str, ...]] = (*RowLoss.per_row, "background")

    def _read_targets(self) -> None:
        require(self.b, "b", lambda b: ~(b < 0), "non-negative")
        require(self.background, "background", lambda value: value >= 0, "non-negative")

    def start(self) -> Array:
        ones = super().start() + 1
        flux = jnp.sum(self.bind(ones).image(ones))
        return jax.lax.stop_gradient(ones * jnp.where(flux > 0, jnp.sum(self.b) / flux, 1))

    def weighted(self, values: Array) -> Array:
        return values if self.sample_weight is None else super().weighted(values) * jnp.sum(self.sample_weight)

    def row(self, u: Array, b: Array) -> Array:
        u = u + self.background
        safe_u, safe_b = jnp.where(b > 0, u, 1), jnp.where(b > 0, b, 1)
        # Near u = b the three terms cancel to first order; log1p keeps what is left.
        near = abs(safe_u - safe_b) < safe_b / 2
        excess = jnp.where(near, safe_u - safe_b, 0) / safe_b
        return (u - b) - b * jnp.where(near, jnp.log1p(excess), jnp.log(safe_u) - jnp.log(safe_b))

    def gradient_units(self) -> Array:
        """`A' 1`, the positive part of the gradient."""
        return self.pullback(self.weighted(jnp.ones_like(self.b)))
