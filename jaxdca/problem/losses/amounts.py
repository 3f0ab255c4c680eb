"""Losses for real targets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...arguments.checks import read_number
from ...tracing.arrays import complex_of
from ...tracing.closures import Closure
from ...tracing.types import Array, Data, Floats, PyTree, Scalar, is_complex, namespace
from ..operators.matrices import Unshaped
from ..operators.matrix_free import Linear
from ..operators.operator import Complex
from .rows import RowLoss


class Squared(RowLoss):
    """Least squares: the mean of `(b - A x)^2 / 2`.

    If `A` is a matrix and `b` has a column for each of several outputs, so has x, and a row's squares are summed.

    `A`, `b` and x may be complex, and the squares are then those of the moduli. With complex data the default start is
    complex; a real `x0` keeps x real.

    Examples:
        >>> import numpy as np
        >>> from jaxdca import losses
        >>> float(losses.Squared(np.eye(2), [2.0, 2.0])(np.zeros(2)))
        2.0
    """

    family = "squared"
    quadratic = strictly_convex = of_residuals = has_dispersion = is_likelihood = True
    max_curvature = 1.0

    @property
    def outputs(self) -> tuple[int, ...]:
        return () if isinstance(self.A, Unshaped | Linear) else self.b.shape[len(self.A.out_shape) :][:1]

    @property
    def _takes_complex(self) -> bool:
        return not self._has_own_formula()

    def _has_complex(self) -> bool:
        return self.A.is_complex or any(is_complex(data) for data in (self.b, self.offset) if data is not None)

    def start(self) -> Data:
        zeros = super().start()
        if isinstance(self.A, Linear) and self.A.is_complex and not is_complex(self.A):
            return zeros.real
        return zeros.astype(complex_of(zeros.dtype)) if self._has_complex() else zeros

    def bind(self, x: PyTree) -> "Squared":
        loss = super().bind(x)
        if not (is_complex(x) or loss._has_complex()):
            return loss
        if isinstance(loss.A, Linear) and loss.A.is_complex and is_complex(x) and not is_complex(loss.A):
            raise ValueError("x0 is complex, but the operator takes real numbers; give operators.Linear dtype=complex")
        bound = object.__new__(ComplexSquared)
        bound._set(**vars(loss) | {"A": loss.A if loss.A.is_complex else Complex(loss.A)})
        return bound

    def score_variance_holds(self, convex_penalty: bool) -> bool:
        return True

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        r = u - b
        return (r**2 / 2).sum(axis=-1) if self.outputs else r**2 / 2, r

    def curvature(self, u: Data, b: Data) -> Data:
        return namespace(u).ones_like(u)

    def guess_intercept(self) -> Array:
        return self._mean(self.b) - self._mean(self.offset)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        # It is taken out first, so that a constant is matched exactly.
        centre = np.median((b - offset)[weights > 0], axis=0)
        return np.atleast_1d(centre + weights @ (b - offset - centre)), True


class ComplexSquared(Squared):
    """What `Squared` becomes once it meets a complex number."""

    def matrix_size(self) -> None:
        return None

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        r = self.predictors(z) - self.b
        return jnp.sum(self.weighted(jnp.real(r) ** 2 + jnp.imag(r) ** 2)) / 2, self.weighted(r)

    def row_curvature(self, z: Array) -> Array:
        return self.weighted(jnp.ones_like(jnp.real(z)))

    def hessian_diagonal(self, x: Array, z: Array) -> Array | None:
        """Both parts of a complex entry have the same curvature."""
        diagonal = super().hessian_diagonal(x, z)
        return None if diagonal is None else diagonal * (1 + 1j)


class Huber(RowLoss):
    """The mean of `r^2 / 2` where `|r| <= delta` and `delta (|r| - delta / 2)` beyond; `r = b - A x`."""

    delta: Scalar = 1.345

    family = "huber"
    keywords = {"delta": "huber_delta"}
    of_residuals = True
    max_curvature = 1.0

    def _read_targets(self) -> None:
        read_number(self, "delta", lambda d: d > 0, "positive")

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        r = u - b
        xp = namespace(u, b, self.delta)
        inside = xp.where(xp.abs(r) <= self.delta, r, xp.sign(r) * self.delta)
        return inside * (r - inside / 2), inside

    def curvature(self, u: Data, b: Data) -> Data:
        return (namespace(u).abs(u - b) <= self.delta).astype(u.dtype)

    def guess_intercept(self) -> Array:
        return self._quantile_of_errors(0.5)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return np.array([np.median((b - offset)[weights > 0])]), False

    def steepest(self) -> float:
        return float(self.delta)

    def advice(self, b: Floats) -> str | None:
        deviations = abs(b - np.median(b))
        # This is the deviation of normal noise, whatever the outliers.
        spread = 1.4826 * np.median(deviations) or deviations.mean()
        if self.delta > spread / 10:
            return None
        return (
            f"huber_delta={float(self.delta):.4g} is in the units of y, whose spread is {spread:.3g}, and on such "
            f"residuals the loss is almost the absolute error. Give huber_delta={Huber.delta * spread:.3g}, or "
            f"{Huber.delta} times the spread that you expect of the residuals"
        )


class Rowwise(RowLoss):
    """The mean of your own `function(u, b)`: a smooth, convex JAX function of two scalars.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import losses
        >>> log_cosh = losses.Rowwise(jnp.eye(2), jnp.ones(2), lambda u, b: jnp.logaddexp(u - b, b - u))
    """

    function: Callable[[Array, Array], Array]

    keywords = {"function": "loss"}
    written_as_row = True

    def _read_targets(self) -> None:
        scalar = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(self.b.dtype))
        closure = Closure.trace(self.function, scalar, scalar)
        if [aval.shape for aval in closure.program.jaxpr.out_avals] != [()]:
            raise ValueError("a row-wise loss must map a predictor and a target to one scalar")
        self._set(function=closure)

    def row(self, u: Array, b: Data) -> Array:
        return jnp.vectorize(lambda u, b: self.function(u, b))(u, b).astype(u.dtype)
