"""Convex sets: part of `g`, and the set `Y` onto which extrapolated points are projected."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..arguments.alignment import by_name, keep_labels, series_labels
from ..arguments.checks import as_tree, require
from ..tracing.inheritance import withdraw_claims
from ..tracing.layout import Layout
from ..tracing.types import Array, Data, Module, PyTree, Scalar, is_traced, namespace, static


class Constraint(Module):
    """A closed convex set. Only `project` is required, and the other defaults hold for any such set."""

    nonnegative: ClassVar[bool] = False  # No point of it has a negative entry, so the l1 norm is linear there.
    is_orthant: ClassVar[bool] = False  # It is all of `x >= 0`.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # `nonnegative` can stay, since `Problem.violation` checks it at the solution.
        claims = "box", "is_orthant", "excludes", "feasible_part", "violation", "piece"
        withdraw_claims(cls, Constraint, ("project",), claims)

    @property
    def box(self) -> "Box | None":
        """The set as bounds on each entry, unless it ties entries together."""
        return None

    def bind(self, layout: Layout) -> Self:
        """Return the constraint on the flat vector."""
        return self

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        """Return the nearest point of the set in the metric `diag(1 / step)`."""
        raise NotImplementedError

    def excludes(self, y: Array) -> Array:
        """Return whether `y`, which lies on a line through two points of the set, is outside it."""
        return jnp.any(self.project(y) != y)

    def feasible_part(self, x: Array, gradient: Array) -> Array:
        """Return what is left of `gradient` for the directions in which x can move, as far as that is known."""
        return gradient

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        """Return the distance, entry by entry, of `-gradient` from the normal cone at x.

        In general that is the projected gradient step, plus what rounding could hide of it.
        """
        step = jnp.min(step)
        moved = self.project(x - step * gradient, step)
        return (abs(x - moved) + jnp.finfo(x.dtype).eps * abs(x)) / step

    def piece(self, x: Array) -> tuple[Array, ...]:
        """Return labels that stay the same as long as x stays on one face of the set, as far as that is known."""
        return (x > 0,)


class Box(Constraint):
    """`lower <= x <= upper`. Each bound is a number, an array or a pytree like x, and may be infinite.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import constraints
        >>> constraints.Box(0, 1).project(jnp.array([-2.0, 0.5, 3.0])).tolist()
        [0.0, 0.5, 1.0]
    """

    lower: PyTree = -np.inf
    upper: PyTree = np.inf
    uniform: bool = static(default=False, init=False, repr=False)  # One pair holds for all penalised entries.

    def __post_init__(self) -> None:
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        labels = series_labels(lower)
        if labels is not None and series_labels(upper) is not None:
            upper = by_name(upper, labels, "upper", "lower's entries")
            keep_labels(self, upper=labels)
        keep_labels(self, lower=labels, upper=series_labels(upper))
        lower = as_tree(lower, "lower")
        upper = as_tree(upper, "upper")
        self._set(lower=lower, upper=upper)
        require(lower, "lower", lambda bound: bound < np.inf, "a number or -inf")
        require(upper, "upper", lambda bound: bound > -np.inf, "a number or inf")
        if hasattr(lower, "shape") and hasattr(upper, "shape") and not is_traced(self):
            require(np.asarray(upper) - np.asarray(lower), "(upper - lower)", lambda d: d >= 0, "non-negative")

    def bind(self, layout: Layout) -> Self:
        def is_uniform(bound: PyTree) -> bool:
            if hasattr(bound, "shape"):
                return not bound.shape
            return len(layout.penalised) == 1 and not jax.tree.leaves(bound)[layout.penalised[0]].shape

        lower = layout.spread(self.lower, "lower", everywhere=True)
        upper = layout.spread(self.upper, "upper", everywhere=True)
        lower = jnp.where(lower > upper, jnp.nan, lower)  # Traced bounds that cross must show in the status.
        return self.replace(lower=lower, upper=upper, uniform=is_uniform(self.lower) and is_uniform(self.upper))

    @property
    def box(self) -> Self:
        return self

    def part(self, where: slice | Data) -> Self:
        return self.replace(lower=self.lower[where], upper=self.upper[where])

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        # Not `jnp.clip`, whose derivative on a bound is one half.
        return jnp.where(v > self.lower, jnp.where(v >= self.upper, self.upper, v), self._floor(v))

    def _floor(self, v: Array) -> Array:
        return jnp.where(jnp.isnan(v), v, self.lower)

    def feasible_part(self, x: Array, gradient: Array) -> Array:
        """Return `gradient` without the entries whose descent direction leaves the box."""
        blocked = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return namespace(x, gradient, self.lower).where(blocked, 0, gradient)

    def piece(self, x: Array) -> tuple[Array, ...]:
        return x <= self.lower, x >= self.upper


class NonNegative(Box):
    """`x >= 0`."""

    nonnegative: ClassVar[bool] = True
    is_orthant: ClassVar[bool] = True

    def __init__(self) -> None:
        self._set(lower=0.0, upper=np.inf, uniform=False)

    def __repr__(self) -> str:
        return "NonNegative()"


class Simplex(Constraint):
    """`x >= 0` and `sum(x) = 1`, over all entries of x."""

    nonnegative: ClassVar[bool] = True

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        step = jnp.broadcast_to(jnp.asarray(step, v.dtype), v.shape)
        knots = jax.lax.stop_gradient(v / step)
        order = jnp.argsort(-knots)
        shifts = (jnp.cumsum(v[order]) - 1) / jnp.cumsum(step[order])
        last = jnp.maximum(jnp.sum(knots[order] > shifts) - 1, 0)
        active = ~(knots < knots[order[last]])
        x = jnp.where(active, v, 0)
        for _ in range(2):  # The second pass removes the rounding error that a large `v` leaves.
            x = x - jnp.where(active, step, 0) * (jnp.sum(x) - 1) / jnp.sum(jnp.where(active, step, 0))
        return jnp.where(x < 0, 0, x)

    def excludes(self, y: Array) -> Array:
        return jnp.any(y < 0)

    def feasible_part(self, x: Array, gradient: Array) -> Array:
        pull = gradient - jnp.sum(x * gradient)
        return jnp.where(x > 0, pull, jnp.minimum(pull, 0) - jnp.finfo(x.dtype).tiny)

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        """Return what is left of `gradient` after the multipliers of the simplex have taken their part."""
        weight = jnp.where(x > 0, step, 0)
        rest = gradient - jnp.sum(weight * gradient) / jnp.sum(weight)
        return jnp.where(x > 0, rest, jnp.minimum(rest, 0))
