"""Convex sets: part of `g`, and the set `Y` onto which extrapolated points are projected."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..arguments.alignment import by_name, keep_labels, series_labels
from ..arguments.checks import as_tree, read_number, require
from ..tracing.closures import Closure
from ..tracing.inheritance import withdraw_claims
from ..tracing.layout import Layout
from ..tracing.types import Array, Data, Module, PyTree, Scalar, is_traced, namespace, static
from .operators.operator import Dense
from .terms import Interval, Outer, Pair, Term


class Pieces(NamedTuple):
    """A set as the intersection of boxes, which a prox can keep, and of terms for the method of multipliers."""

    boxes: tuple["Box", ...]
    terms: tuple[Term, ...]


class Constraint(Module):
    """A closed convex set. Only `project` is required, and the other defaults hold for any such set."""

    nonnegative: ClassVar[bool] = False  # No point of it has a negative entry, so the l1 norm is linear there.
    is_orthant: ClassVar[bool] = False  # It is all of `x >= 0`.
    is_ball: ClassVar[bool] = False  # It is centred on 0, so projecting onto it only shrinks each entry.
    has_projection: ClassVar[bool] = True  # Otherwise it is known only by its `pieces`.
    equal_steps: ClassVar[bool] = False  # The projection may be wrong if the entries of `step` differ.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # `nonnegative` can stay, since `Problem.violation` checks it at the solution.
        claims = "box", "is_orthant", "is_ball", "excludes", "feasible_part", "violation", "piece", "pieces"
        withdraw_claims(cls, Constraint, ("project",), claims)

    @property
    def box(self) -> "Box | None":
        """The set as bounds on each entry, unless it ties entries together."""
        return None

    @property
    def is_empty(self) -> Array | None:
        """Whether the set shows at once that it has no point, or `None` if it cannot."""
        return None

    def trace(self, x: PyTree) -> Self:
        """Turn users' functions into data, before anything is compiled."""
        return self

    def bind(self, layout: Layout) -> Self:
        """Return the constraint on the flat vector."""
        return self

    def pieces(self, size: int) -> Pieces:
        """Return the bound set as the method of multipliers takes it, for a vector of that size."""
        return Pieces((), (Term(_Indicator(self), None, (size,)),))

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


class _Indicator(Outer):
    """The indicator of a set that is known by its projection."""

    constraint: Constraint

    is_indicator = True

    def pair(self, z: Array, y: Array, rho: Array) -> Pair:
        v = z + y / rho
        w = self.constraint.project(v, 1 / rho)
        return Pair(w, jnp.where(jnp.all(w == v), 0, y + rho * (z - w)))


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
        check_bounds(lower, upper)

    @staticmethod
    def common_to(boxes: Sequence["Box"]) -> "Box":
        """Return the intersection of some bound boxes."""
        if len(boxes) == 1:
            return boxes[0]
        lower = functools.reduce(lambda a, b: jnp.where(a < b, b, a), (box.lower for box in boxes))
        upper = functools.reduce(lambda a, b: jnp.where(a > b, b, a), (box.upper for box in boxes))
        common = _Overlap().replace(lower=jnp.where(lower > upper, upper, lower), upper=upper)
        return common.replace(uniform=all(box.uniform for box in boxes), crosses=jnp.any(lower > upper))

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

    def pieces(self, size: int) -> Pieces:
        return Pieces((self,), ())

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


def check_bounds(lower: PyTree, upper: PyTree) -> None:
    require(lower, "lower", lambda bound: bound < np.inf, "a number or -inf")
    require(upper, "upper", lambda bound: bound > -np.inf, "a number or inf")
    if hasattr(lower, "shape") and hasattr(upper, "shape") and not is_traced((lower, upper)):
        require(np.asarray(upper) - np.asarray(lower), "(upper - lower)", lambda d: d >= 0, "non-negative")


class _Overlap(Box):
    """What several boxes have in common. If that is nothing, it `crosses`, and its bounds are only stand-ins."""

    crosses: Array | None = None

    is_empty = property(lambda self: self.crosses)


class NonNegative(Box):
    """`x >= 0`."""

    nonnegative: ClassVar[bool] = True
    is_orthant: ClassVar[bool] = True

    def __init__(self) -> None:
        self._set(lower=0.0, upper=np.inf, uniform=False)

    def __repr__(self) -> str:
        return "NonNegative()"


class Simplex(Constraint):
    """`x >= 0` and `sum(x) = total`, over all entries of x."""

    total: Scalar = field(default=1.0, kw_only=True)  # The fields of a subclass then keep their places.

    nonnegative: ClassVar[bool] = True

    def __init__(self, total: Scalar = 1.0) -> None:
        self._set(total=total)
        self.__post_init__()

    def __post_init__(self) -> None:
        read_number(self, "total", lambda total: (total > 0) & np.isfinite(total), "finite and positive")

    def bind(self, layout: Layout) -> Self:
        return self.replace(total=jnp.where(self.total > 0, self.total, jnp.nan))

    def pieces(self, size: int) -> Pieces:
        total = jnp.reshape(self.total, 1)
        ones = jnp.ones(size, total.dtype)
        orthant = NonNegative().replace(lower=0 * ones, upper=jnp.inf * ones, uniform=True)
        return Pieces((orthant,), (Term(Interval(total, total), Dense(ones[None]), (size,)),))

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        step = jnp.broadcast_to(jnp.asarray(step, v.dtype), v.shape)
        knots = jax.lax.stop_gradient(v / step)
        order = jnp.argsort(-knots)
        shifts = (jnp.cumsum(v[order]) - self.total) / jnp.cumsum(step[order])
        last = jnp.maximum(jnp.sum(knots[order] > shifts) - 1, 0)
        active = ~(knots < knots[order[last]])
        x = jnp.where(active, v, 0)
        for _ in range(2):  # The second pass removes the rounding error that a large `v` leaves.
            x = x - jnp.where(active, step, 0) * (jnp.sum(x) - self.total) / jnp.sum(jnp.where(active, step, 0))
        return jnp.where(x < 0, 0, x)

    def excludes(self, y: Array) -> Array:
        return jnp.any(y < 0)

    def feasible_part(self, x: Array, gradient: Array) -> Array:
        pull = gradient - jnp.sum(x * gradient) / self.total
        return jnp.where(x > 0, pull, jnp.minimum(pull, 0) - jnp.finfo(x.dtype).tiny)

    def violation(self, x: Array, gradient: Array, step: Array) -> Array:
        """Return what is left of `gradient` after the multipliers of the simplex have taken their part."""
        weight = jnp.where(x > 0, step, 0)
        rest = gradient - jnp.sum(weight * gradient) / jnp.sum(weight)
        return jnp.where(x > 0, rest, jnp.minimum(rest, 0))


class Ball(Constraint):
    """`||x||_2 <= radius`, over all entries of x.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import constraints
        >>> constraints.Ball(2.5).project(jnp.array([3.0, 4.0])).tolist()
        [1.5, 2.0]
    """

    radius: Scalar = 1.0

    is_ball = True

    def __post_init__(self) -> None:
        read_number(self, "radius", lambda radius: radius >= 0, "non-negative")

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        """Return `v / (1 + multiplier * step)`, with the multiplier that Newton's method finds for the radius."""
        outside = _norm(v) > self.radius
        searches = outside & (self.radius > 0)
        w = jnp.where(searches, v, 2) / jnp.where(searches, self.radius, 1)  # Any other value would be harmless too.
        step = jnp.broadcast_to(step / jax.lax.stop_gradient(jnp.max(step)), v.shape).astype(v.dtype)

        def newton(multiplier: Array, w: Array, step: Array) -> Array:
            # 1 / ||x|| is concave and nearly linear in the multiplier, so the steps rise to the root.
            x = w / (1 + multiplier * step)
            norm = _norm(x)
            return multiplier + (norm - 1) / jnp.sum((x / norm) ** 2 * step / (1 + multiplier * step))

        def search(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            new = newton(carry[0], *known)
            return new, new - carry[0] > 1e-4 * new, carry[2] + 1

        known = jax.lax.stop_gradient((w, step))
        first = _norm(known[0]) - 1, jnp.array(True), jnp.int32(0)  # This is the root itself, if the steps are equal.
        multiplier = jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < 50), search, first)[0]
        for _ in range(2):  # These steps reach full precision, and are differentiable.
            multiplier = newton(multiplier, w, step)
        x = jnp.where(outside, jnp.where(searches, self.radius, 0) * (w / (1 + multiplier * step)), v)
        return jnp.where(self.radius >= 0, x, jnp.nan)

    def piece(self, x: Array) -> tuple[Array, ...]:
        return (_norm(x) >= self.radius * (1 - 8 * jnp.finfo(x.dtype).eps),)


def _norm(v: Array) -> Array:
    """Return the Euclidean norm. It does not overflow, and its derivative at 0 is finite."""
    largest = jax.lax.stop_gradient(jnp.max(abs(v)))
    unit = jnp.where(largest == 0, 1, v / jnp.where(largest == 0, 1, largest))
    return largest * jnp.sqrt(jnp.sum(unit**2))


class Projection(Constraint):
    """A closed convex set of your own, given by a JAX `function` from x to the nearest point of the set.

    Arrays that the function closes over are data, and derivatives with respect to them work.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import constraints
        >>> centred = constraints.Projection(lambda x: x - x.mean())
        >>> centred.project(jnp.array([1.0, 3.0])).tolist()
        [-1.0, 1.0]
    """

    function: Callable[[PyTree], PyTree] | None = static()
    traced: Closure | None = None
    layout: Layout | None = static(default=None, repr=False)

    equal_steps = True

    def __init__(self, function: Callable[[PyTree], PyTree]) -> None:
        if not callable(function):
            raise TypeError(f"Projection takes a function from x to the nearest point of the set, not {function!r}")
        self._set(function=function, traced=None, layout=None)

    def trace(self, x: PyTree) -> Self:
        if self.function is None:
            return self
        closure = Closure.trace(self.function, x)
        wanted = [leaf.shape for leaf in jax.tree.leaves(x)]
        found = [aval.shape for aval in closure.program.jaxpr.out_avals]
        if found != wanted or closure.program.out_tree != jax.tree.structure(x):
            raise ValueError(f"a projection must return a point like x, with the shapes {wanted}, but returned {found}")
        return self.replace(function=None, traced=closure)

    def bind(self, layout: Layout) -> Self:
        return self.replace(layout=layout)

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        function: Any = self.function or self.traced
        if self.layout is None:
            return function(v)
        return self.layout.flatten(function(self.layout.unflatten(v))).astype(v.dtype)

    def piece(self, x: Array) -> tuple[Array, ...]:
        return ()
