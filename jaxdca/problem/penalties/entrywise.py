"""The l1 norm, and the penalties that subtract a convex function from it."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...arguments.checks import read_number
from ...tracing.layout import Layout
from ...tracing.types import Array, Data, PyTree, Scalar
from ..constraints import Box, Constraint
from ..terms import Term
from . import closed_forms, shapes
from .closed_forms import safe_sqrt
from .penalty import Penalty
from .row_norms import RowNorms


class L1Minus(Penalty):
    """`sum(level |x|) - h(x)`. A subclass defines the convex function `h`, in terms of `self.level`.

    It may set `working_sets = True`, which makes `fit_path` much faster, if neither the entries at 0 nor the
    order of the entries make any difference to `h`.
    """

    weighted_l1: ClassVar[bool] = True
    has_zeros: ClassVar[bool] = True
    starts_convex: ClassVar[bool] = True

    def g(self, x: Array) -> Array:
        return jnp.sum(self.level * abs(x) + self.ridge * x**2 / 2)

    def prox(self, v: Array, step: Array) -> Array:
        cut = step * self.level
        return jnp.where((abs(v) <= cut) & (cut > 0), 0, v - jnp.sign(v) * cut) / (1 + step * self.ridge)

    def bind(self, layout: Layout) -> Penalty:  # type: ignore[override]
        bound = super().bind(layout)
        return RowNorms.of_moduli(bound, layout) if layout.penalises_complex else bound

    def on_table(self, sources: np.ndarray | None, n_columns: int, n_outputs: int, grouped: bool) -> Penalty:
        return RowNorms.of(self, n_columns, n_outputs) if grouped and n_outputs > 1 else self

    def accepts(self, constraint: Constraint) -> bool:
        return constraint.box is not None or constraint.nonnegative or constraint.is_ball

    def convex_part(self) -> Penalty:
        return self._as(L1)

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        gradient = gradient + self.ridge * x
        level = jnp.asarray(self.level, x.dtype)
        rest = gradient - jnp.where(x == 0, jax.lax.clamp(-level, gradient, level), -level * jnp.sign(x))
        return rest if box is None else box.feasible_part(x, rest)

    def slopes(self, x: Array) -> Array:
        return jnp.asarray(self.level)

    def stop_at_zero(self, new: Array, old: Array) -> Array:
        return jnp.where((new * jnp.sign(old) <= 0) & (self.level > 0), 0, new)

    def piece(self, x: Array) -> Array:
        return jnp.sign(x) * self.stage(x)

    def take(self, entries: Data) -> Self | None:
        if not self.working_sets:
            return None
        return self if self.factor is None else self.replace(factor=self.factor[entries])


class _BuiltIn(L1Minus):
    working_sets: ClassVar[bool] = True

    def shared_form(self, n_variables: int) -> Penalty:
        return self._with_every_field(n_variables)


class _Separable(_BuiltIn):
    """A sum of one function of each entry's size."""

    separable_h: ClassVar[bool] = True

    def of_size(self, size: Array, level: Scalar) -> Array:
        raise NotImplementedError

    def _g_minus_h(self, x: Array) -> Array:
        return jnp.sum(self.of_size(abs(x), self.level) + self.ridge * x**2 / 2)


class Ramp(_BuiltIn):
    """MCP and SCAD in one form. The slope of `h` is 0 up to some multiple of the level, and then rises to the level.

    The lasso would fit too, but would run 5% slower.

    Attributes:
        shape: That multiple, the rate of the rise, and the inverse of the rate.
    """

    shape: Data | None = None

    smooth_h: ClassVar[bool] = True

    @classmethod
    def like(cls, penalty: Penalty, start: float, end: float) -> Self:
        """Return the ramp that rises between these multiples of the level of `penalty`."""
        common = {name: getattr(penalty, name) for name in ("lam", "factor", "l1_ratio", "ridge_gain")}
        return cls().replace(shape=np.array([start, 1 / (end - start), end - start]), **common)

    def _rise(self, x: Array) -> tuple[Array, Array]:
        assert self.shape is not None
        beyond = jnp.maximum(abs(x) - self.shape[0] * self.level, 0)
        return jnp.minimum(beyond * self.shape[1], self.level), beyond

    def _bend(self, x: Array) -> Array:
        assert self.shape is not None
        slope, beyond = self._rise(x)
        return slope * (beyond - slope * self.shape[2] / 2)

    def h(self, x: Array) -> Array:
        return jnp.sum(self._bend(x))

    def _g_minus_h(self, x: Array) -> Array:
        return jnp.sum(self.level * abs(x) - self._bend(x) + self.ridge * x**2 / 2)

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        slope = self._rise(x)[0]
        return jnp.where(x < 0, -slope, slope)


class L1(_BuiltIn):
    """The lasso, `lam ||x||_1`; with `l1_ratio` below 1, the elastic net.

    Examples:
        >>> from jaxdca import penalties
        >>> float(penalties.L1(0.5)([1.0, -3.0]))
        2.0
    """

    convex: ClassVar[bool] = True
    separable_h: ClassVar[bool] = True


class NoPenalty(L1):
    """What stands in for a penalty of `None`. Its `lam` is 0, so a projection is its prox within any set."""

    def accepts(self, constraint: Constraint) -> bool:
        return True

    def as_terms(self, size: int) -> tuple[Term, ...]:
        return ()


class L1MinusL2(_BuiltIn):
    """`lam (||x||_1 - ||x||_2)`, which is 0 on vectors with one non-zero entry.

    With factors, both norms are taken of `factor * x`.
    """

    proportional: ClassVar[bool] = True

    def h(self, x: Array) -> Array:
        return safe_sqrt(jnp.sum((self.level * x) ** 2))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        level = jnp.broadcast_to(self.level, x.shape)
        largest = jax.lax.stop_gradient(jnp.max(abs(level * x)))
        unit = level * x / jnp.where(largest > 0, largest, 1)  # It is scaled so that the squares cannot underflow.
        smooth = level * unit / jnp.sqrt(jnp.where(largest > 0, jnp.sum(unit**2), 1))
        if gradient is None:
            return smooth
        # At 0, free the entry that the loss pulls hardest. The subgradient 0 would stay at 0 for ever.
        pull = jnp.where(level > 0, abs(gradient) / level, -1)
        chosen = jnp.arange(len(x)) == jnp.argmax(pull)
        return jnp.where(largest > 0, smooth, jnp.where(chosen, -jnp.sign(gradient) * level, 0))

    def n_unpenalised(self) -> int:
        return 1

    def whole_prox_obstacle(self, constraint: Constraint | None) -> str | None:
        if self.factor is None and (constraint is None or constraint.is_orthant):
            return None
        return f"none is known for {type(self).__name__} with factors, or with any constraint but NonNegative"

    def whole_prox(self, v: Array, step: Array, box: Box | None) -> Array:
        return closed_forms.l1_minus_l2(v, step * self.level, box)


class MCP(shapes.MCPShape, _Separable):
    """The minimax concave penalty: `lam t - t^2 / (2 gamma)` up to `t = |x| = gamma lam`, then flat."""

    @property
    def concavity(self) -> Scalar:
        return 1 / self.gamma

    def shared_form(self, n_variables: int) -> Penalty:
        return Ramp.like(super().shared_form(n_variables), 0.0, float(self.gamma))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        # The default gives the same, but takes longer to compile and to run.
        return jnp.where(abs(x) < self.gamma * self.level, x * (1 / self.gamma), self.level * jnp.sign(x))


class SCAD(shapes.SCADShape, _Separable):
    """The smoothly clipped absolute deviation.

    With `t = |x|`: `lam t` up to `lam`, then `(2 gamma lam t - t^2 - lam^2) / (2 (gamma - 1))` up to
    `gamma lam`, then flat.
    """

    def shared_form(self, n_variables: int) -> Penalty:
        return Ramp.like(super().shared_form(n_variables), 1.0, float(self.gamma))


class CappedL1(shapes.OfSizes, _Separable):
    """`lam min(|x|, theta)`."""

    theta: Scalar = 1.0

    proportional: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        read_number(self, "theta", lambda theta: theta > 0, "positive")

    def h(self, x: Array) -> Array:
        return jnp.sum(self.level * jnp.where(abs(x) > self.theta, abs(x) - self.theta, 0))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        beyond = abs(x) > self.theta
        if gradient is not None:  # On the knot, take the side that falls more steeply.
            beyond |= (abs(x) == self.theta) & (-jnp.sign(x) * gradient > self.level / 2)
        return jnp.where(beyond, self.level * jnp.sign(x), 0)

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        return (self.theta,)

    def prox_minima(self, size: Array, step: Array, level: Scalar) -> list[Array]:
        return closed_forms.capped_minima(size, step, level, self.theta)

    def of_size(self, size: Array, level: Scalar) -> Array:
        return level * jnp.minimum(size, self.theta)


class LogSum(shapes.OfSizes, _Separable):
    """`lam eps log(1 + |x| / eps)`, whose slope at 0 is `lam`."""

    eps: Scalar = 1.0

    proportional: ClassVar[bool] = True
    smooth_h: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        read_number(self, "eps", lambda eps: (eps > 0) & np.isfinite(eps), "finite and positive")

    def h(self, x: Array) -> Array:
        return jnp.sum(self.level * (abs(x) - self.eps * jnp.log1p(abs(x) / self.eps)))

    def prox_minima(self, size: Array, step: Array, level: Scalar) -> list[Array]:
        return closed_forms.log_sum_minima(size, step, level, self.eps)

    def of_size(self, size: Array, level: Scalar) -> Array:
        return level * self.eps * jnp.log1p(size / self.eps)


class TopK(_BuiltIn):
    """`lam` times the l1 norm of all but the `k` largest entries of `factor * x`."""

    k: Scalar = 1

    proportional: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        read_number(self, "k", lambda k: (k >= 0) & (k == np.floor(k)), "a whole number, 0 or more")

    def _largest(self, x: Array, pull: Array) -> Array:
        """Return which entries are among the `k` largest. Ties go to the greater `pull`."""
        size = jax.lax.stop_gradient(self.level * abs(x))
        above, tied = _split_at_rank(size, self.k)
        left = self.k - jnp.sum(above, dtype=x.dtype)

        def by_pull() -> Array:
            ranked = jnp.where(tied & (self.level > 0), jax.lax.stop_gradient(pull), -jnp.inf)
            stronger, alike = _split_at_rank(ranked, left)
            alike &= tied
            return stronger | (alike & (jnp.cumsum(alike, dtype=x.dtype) <= left - jnp.sum(stronger, dtype=x.dtype)))

        return above | jax.lax.cond(jnp.sum(tied, dtype=x.dtype) > left, by_pull, lambda: tied)

    def h(self, x: Array) -> Array:
        return jnp.sum(jnp.where(self._largest(x, jnp.zeros_like(x)), self.level * abs(x), 0))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        gradient = jnp.zeros_like(x) if gradient is None else gradient
        sign = jnp.sign(jnp.where(x == 0, -gradient, x))
        return jnp.where(self._largest(x, -sign * gradient / self.level), self.level * sign, 0)

    def piece(self, x: Array) -> Array:
        return super().piece(x) * jnp.where(self._largest(x, jnp.zeros_like(x)), 2, 1)

    def n_unpenalised(self) -> int:
        return int(self.k)

    def whole_prox_obstacle(self, constraint: Constraint | None) -> str | None:
        return None

    def whole_prox(self, v: Array, step: Array, box: Box | None) -> Array:
        return closed_forms.top_k(v, step, self.level, self.k, box)


def _split_at_rank(values: Array, k: Scalar) -> tuple[Array, Array]:
    """Return which values are above the `k`-th largest, and which equal it.

    It sorts integers of the same order, which a CPU does twenty times as fast as floats.
    """
    integers = jnp.iinfo(f"int{8 * values.dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(abs(values), integers.dtype)
    keys = jnp.where(values < 0, -bits, bits)
    place = jnp.clip(len(keys) - k, 0, len(keys)).astype(jnp.int32)
    threshold = jnp.pad(jax.lax.sort(keys, is_stable=False), (0, 1), constant_values=integers.max)[place]
    return keys > threshold, keys == threshold
