"""A loss, a penalty and a constraint joined into one problem on a flat vector."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from ..tracing.lanes import when
from ..tracing.layout import Layout
from ..tracing.types import Array, Module, PyTree, Scalar, static
from .constraints import Box, Constraint
from .losses.loss import Loss
from .penalties.penalty import Penalty
from .terms import Term


class Point(Module):
    """A vector `x`, its image `z` under the loss's linear part, and the loss's value and slope there."""

    x: Array
    z: PyTree
    f: Array
    slope: PyTree


def needs_multipliers(loss: Loss, penalty: Penalty, constraint: Constraint | None) -> bool:
    """Return whether the loss is not smooth, or no exact prox is known for the penalty within the constraint."""
    fits = constraint is None or (constraint.has_projection and penalty.accepts(constraint))
    return not (loss.is_smooth and penalty.has_prox and fits)


class Problem(Module):
    """Minimise `f + g - h`. The penalty sees the head of the vector; skipped leaves form its tail."""

    loss: Loss
    penalty: Penalty
    constraint: Constraint | None
    held: Array | None  # These are the entries that an infinite factor holds at 0.
    layout: Layout = static()

    terms: ClassVar[tuple[Term, ...]] = ()  # Only a `Split` problem has any.

    @classmethod
    def of(cls, loss: Loss, penalty: Penalty, constraint: Constraint | None, layout: Layout) -> Self:
        penalty, held = penalty.bind(layout).guarded()
        if constraint is not None:
            if layout.complex_leaves:
                raise ValueError(
                    f"complex numbers have no order, so a complex x takes no {type(constraint).__name__}; if x is to "
                    "be real, pass a real x0"
                )
            constraint = constraint.bind(layout)
        return cls(loss, penalty, constraint, held, layout)

    @property
    def needs_multipliers(self) -> bool:
        return needs_multipliers(self.loss, self.penalty, self.constraint)

    # The smooth part

    def image(self, x: Array, near: Point | None = None) -> Array:
        """`near` is a point close to x, from which a problem with rounded products can take the difference."""
        return self.loss.image(self.layout.unflatten(x))

    def point(self, x: Array, z: Array | None = None, near: Point | None = None) -> Point:
        z = self.image(x, near) if z is None else z
        return Point(x, z, *self.loss.evaluate(self.layout.unflatten(x), z))

    def gradient(self, point: Point) -> Array:
        return self.layout.flatten(self.loss.pullback(point.slope))

    def hessian_times(self, x: Array, v: Array) -> Array:
        # Reverse over reverse: it also works on functions that define only a VJP.
        return jax.vjp(lambda x: self.gradient(self.point(x)), x)[1](v)[0]

    def bregman(self, x: Point, y: Point, gradient: Array) -> Array:
        """Return `f(x) - f(y) - <gradient, x - y>`, for the gradient at y, without cancellation.

        The trapezoidal rule keeps its digits when the direct formula has lost them. By convexity the true
        value lies between 0 and twice the rule's.
        """
        dz, dslope = jax.tree.map(jnp.subtract, (x.z, x.slope), (y.z, y.slope))
        rule = self.loss.secant(self.layout.unflatten(x.x - y.x), dz, dslope) / 2
        if self.loss.quadratic:
            return rule
        direct = x.f - y.f - jnp.sum(gradient * (x.x - y.x))
        reliable = rule > 1000 * jnp.finfo(rule.dtype).eps * (abs(x.f) + abs(y.f))
        return jnp.where(reliable & (direct >= 0) & (direct <= 2 * rule), direct, rule)

    def extrapolate(self, last: Point, before: Point, beta: Array, step: Array) -> Point:
        """Return the point `last + beta (last - before)`, projected. It costs a product only if that moves it."""
        y, z = jax.tree.map(lambda a, b: a + beta * (a - b), (last.x, last.z), (before.x, before.z))
        if self.constraint is None:
            return self.point(y, z)
        moved = self.constraint.excludes(y)
        y = jnp.where(moved, self.project(y, step), y)
        return self.point(y, None if z is None else self.image_if(moved, y, last, z))

    def image_if(self, needed: Array, x: Array, near: Point, otherwise: Array) -> Array:
        return when(needed, lambda: self.image(x, near), otherwise)

    # The nonsmooth part

    def head(self, vector: Array) -> Array:
        return vector[: self.layout.n_penalised]

    def tail(self, vector: Array) -> Array:
        return vector[self.layout.n_penalised :]

    @property
    def box(self) -> Box | None:
        """The constraint, if it bounds each entry by itself. Then the penalty's prox takes it in."""
        return None if self.constraint is None else self.constraint.box

    @property
    def coupling(self) -> Constraint | None:
        """The constraint, if it ties entries together."""
        return self.constraint if self.box is None else None

    @property
    def _is_linear_on_set(self) -> bool:
        """Whether `g` is linear on a `coupling` set, but for the ridge term.

        If not, the set's projection follows the prox: either `g` is 0, or it is an l1 norm and the set a ball.
        """
        return self.coupling is not None and self.coupling.nonnegative and self.penalty.weighted_l1

    def boxes(self) -> tuple[Box | None, Box | None]:
        """Return the bounds on the head and those on the tail."""
        if self.box is None:
            return None, None
        n = self.layout.n_penalised
        return self.box.part(slice(n)), self.box.part(slice(n, None))

    def feasible_part(self, x: Array, gradient: Array) -> Array:
        return gradient if self.constraint is None else self.constraint.feasible_part(x, gradient)

    def _hold(self, vector: Array, value: float = 0.0) -> Array:
        if self.held is None:
            return vector
        return jnp.concatenate([jnp.where(self.held, value, self.head(vector)), self.tail(vector)])

    def _padded(self, head: Scalar, like: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(head, self.head(like).shape), jnp.zeros_like(self.tail(like))])

    def penalised(self) -> Array | None:
        """Return which entries are penalised and can move, or `None` if all are known to be."""
        head = jnp.ones(self.layout.n_penalised, bool) if self.penalty.factor is None else self.penalty.factor > 0
        if self.penalty.factor is None and len(head) == self.layout.size:
            return None
        return jnp.pad(head, (0, self.layout.size - len(head)))

    def admissible(self, diagonal: Array) -> Array:
        """Return the nearest metric to `diagonal` in which the prox can be taken."""
        if self.coupling is not None and self.coupling.equal_steps:
            return jnp.full_like(diagonal, jnp.mean(diagonal))
        head = self.head(diagonal)
        new = self.penalty.admissible(head)
        return diagonal if new is head else jnp.concatenate([new, self.tail(diagonal)])

    def knowing(self, dual: PyTree) -> Self:
        """Return the problem, for use at no other x than the one that the prox gave with this `dual`."""
        return self if dual is None else self.replace(penalty=self.penalty.knowing(dual))

    def g_and_h(self, x: Array) -> tuple[Array, Array]:
        return self.penalty.g(self.head(x)), self.penalty.h(self.head(x))

    def penalty_at(self, x: Array) -> Array:
        return self.penalty._g_minus_h(self.head(x))

    def objective(self, point: Point) -> Array:
        return point.f + self.penalty_at(point.x)

    def project(self, v: Array, step: Scalar = 1.0) -> Array:
        """Return the nearest feasible point in the metric `diag(1 / step)`."""
        if self.coupling is not None:
            return self.coupling.project(self._hold(v, -jnp.inf if self._is_linear_on_set else 0), step)
        return self._hold(v if self.constraint is None else self.constraint.project(v))

    def subgradient(self, x: Array, gradient: Array) -> Array:
        """Return a subgradient of `h`, chosen at a kink so that the objective can fall."""
        if self.penalty.convex:
            return jnp.zeros_like(x)
        gradient = self.feasible_part(x, gradient)
        return self._padded(self.penalty.subgradient(self.head(x), self.head(gradient)), x)

    def prox(self, v: Array, step: Array, dual: PyTree, accuracy: Scalar) -> tuple[Array, PyTree]:
        """Return the prox of `g` and the constraint together. Only an inexact one uses `dual` and `accuracy`."""
        if self._is_linear_on_set:
            shrink = 1 + step * self._padded(self.penalty.ridge, v)
            return self.project((v - step * self._padded(self.penalty.level, v)) / shrink, step / shrink), dual
        box, tail_box = self.boxes()
        head, dual = self.penalty.prox_within(self.head(v), self.head(step), box, dual, accuracy)
        tail = self.tail(v) if tail_box is None else tail_box.project(self.tail(v))
        x = jnp.concatenate([head, tail])
        if self.coupling is None:
            return self._hold(x), dual
        return self.project(x, step / (1 + step * self._padded(self.penalty.ridge, v))), dual

    def violation(self, x: Array, gradient: Array, step: Array, dual: PyTree) -> Array:
        """Return how far each entry is from `0 in gradient + dg(x) - dh(x)`."""
        force = gradient - self.subgradient(x, gradient)
        if self.coupling is not None and not self._is_linear_on_set:
            # That is the proximal gradient step, plus what rounding could hide of it.
            step = jnp.full_like(x, jnp.min(step)) if self.coupling.equal_steps else step
            return (abs(x - self.prox(x - step * force, step, dual, 0.0)[0]) + jnp.finfo(x.dtype).eps * abs(x)) / step
        if self.coupling is not None:
            force += self._padded(self.penalty.level + self.penalty.ridge * self.head(x), x)
            is_negative = self._padded(self.head(x), x) < 0
            return self._hold(jnp.where(is_negative, jnp.nan, self.coupling.violation(x, force, step)))
        box, tail_box = self.boxes()
        head = self.penalty.violation(self.head(x), self.head(force), box, self.head(step), dual)
        tail = self.tail(force) if tail_box is None else tail_box.feasible_part(self.tail(x), self.tail(force))
        return self._hold(jnp.concatenate([head, tail]))

    def piece(self, x: Array) -> tuple[Array, ...]:
        """Return labels of the smooth piece of the problem that x lies on."""
        faces = () if self.constraint is None else self.constraint.piece(x)
        return self.penalty.piece(self.head(x)), *faces
