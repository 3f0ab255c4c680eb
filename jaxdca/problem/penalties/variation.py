"""Total variation, whose prox has no closed form and is solved inexactly through its dual."""

import functools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.layout import Layout
from ...tracing.types import Array, PyTree, Scalar, static
from ..constraints import Box, Constraint
from . import shapes
from .penalty import Penalty

_INNER_STEPS = 200  # per call of the solver; the warm start carries the work over to the next call


def _jumps(x: Array) -> Array:
    """Forward differences along each axis, stacked. The last one on each axis is 0."""
    return jnp.stack([_neighbour(x, axis, 1) - x for axis in range(x.ndim)])


def _neighbour(x: Array, axis: int, shift: int, mode: str = "edge") -> Array:
    """The next (`shift` 1) or previous (-1) entry along `axis`."""
    inner = lax.slice_in_dim(x, max(shift, 0), x.shape[axis] + min(shift, 0), axis=axis)
    edge = lax.index_in_dim(x, x.shape[axis] - 1 if shift > 0 else 0, axis)
    edge = edge if mode == "edge" else jnp.zeros_like(edge)
    return jnp.concatenate([inner, edge] if shift > 0 else [edge, inner], axis)


def _adjoint(p: Array) -> Array:
    """The adjoint of `_jumps`, for a `p` that is 0 where they are 0 by construction."""
    return functools.reduce(jnp.add, (_neighbour(p[axis], axis, -1, "zero") - p[axis] for axis in range(len(p))))


def _regions(joined: Array) -> Array:
    """For each pixel, the least index among the pixels that `joined` edges connect it to."""
    shape = joined.shape[1:]

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old = new = carry[0]
        for axis, edge in enumerate(joined):
            new = jnp.where(edge, jnp.minimum(new, _neighbour(new, axis, 1)), new)
            new = jnp.where(_neighbour(edge, axis, -1, "zero"), jnp.minimum(new, _neighbour(new, axis, -1)), new)
        roots = old.ravel().at[old.ravel()].min(new.ravel())  # tell each pixel's root, then follow roots
        new = roots[roots[jnp.minimum(new, roots.reshape(shape))]]
        return new, jnp.any(new != old)

    labels = jnp.arange(joined[0].size, dtype=jnp.int32).reshape(shape)
    return lax.while_loop(lambda carry: carry[1], spread, (labels, jnp.array(True)))[0].ravel()


class TotalVariation(Penalty):
    """`lam` times the sum of absolute differences between neighbours, in a 1-D signal or a 2-D image.

    Horizontal and vertical differences count separately (the anisotropic form). It combines with
    `NonNegative` and with a `Box` whose bounds are the same for every entry.

    Examples:
        >>> from jaxdca import penalties
        >>> float(penalties.TotalVariation(2.0)([0.0, 0.0, 1.0, 1.0, 0.5]))
        3.0
    """

    shape: tuple[int, ...] | None = static(default=None, init=False, repr=False)

    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor is not None:
            raise ValueError("total variation penalises differences, so it takes no per-entry factor")

    def bind(self, layout: Layout) -> Self:
        found = [layout.shapes[i] for i in layout.penalised]
        if len(found) != 1 or len(found[0]) not in (1, 2):
            raise ValueError(f"total variation needs one 1-D or 2-D array, not {found}; skip the other leaves")
        return self.replace(shape=found[0])

    def _grid(self, x: Array) -> Array:
        return x.reshape(self.shape or x.shape)

    def g(self, x: Array) -> Array:
        return self.level * jnp.sum(abs(_jumps(self._grid(x)))) + self.ridge * jnp.sum(x**2) / 2

    def accepts(self, constraint: Constraint) -> bool:
        return isinstance(constraint, Box) and constraint.uniform

    def first_dual(self, x: Array) -> Array:
        """One number in [-1, 1] per difference: a subgradient of its absolute value."""
        return jnp.zeros_like(_jumps(self._grid(x)))

    def prox(self, v: Array, step: Array) -> Array:
        accuracy = 10 * jnp.finfo(v.dtype).eps * jnp.max(abs(v) / step)
        return self._solve(v, step, None, self.first_dual(v), accuracy, 100 * _INNER_STEPS)[0]

    def prox_within(
        self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar
    ) -> tuple[Array, PyTree]:
        return self._solve(v, step, box, dual, accuracy, _INNER_STEPS)

    def _solve(
        self, v: Array, step: Array, box: Box | None, dual: Array, accuracy: Scalar, max_steps: int
    ) -> tuple[Array, Array]:
        """The prox to within `accuracy`, in the units of a gradient, from a warm `dual`."""
        flat_shape = v.shape
        v, step = map(self._grid, self.without_ridge(v, jnp.broadcast_to(step, v.shape)))
        box = box and box.replace(lower=box.lower[0], upper=box.upper[0])
        dual = _ascend(*lax.stop_gradient((v, step, self.level, box, dual, accuracy)), max_steps)
        rough = v - step * self.level * _adjoint(dual)
        # Where the dual is not at its bound the solution is exactly flat. Averaging over those regions
        # makes it so, and is the closed form from which the derivatives come.
        labels = _regions(abs(dual) < 1)
        mass, total = (jax.ops.segment_sum(a.ravel(), labels, v.size) for a in (1 / step, rough / step))
        flat = (total[labels] / mass[labels]).reshape(v.shape)
        if box is not None:
            rough, flat = box.project(rough), box.project(flat)
        rounding = jnp.finfo(v.dtype).eps * jnp.max(abs(v) / step)
        trusted = jnp.max(abs(flat - rough) / step) <= 100 * (accuracy + rounding)
        return jnp.where(trusted, flat, rough).reshape(flat_shape), dual

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        jumps = _jumps(self._grid(x))
        subgradient = _adjoint(jnp.where(jumps == 0, dual, jnp.sign(jumps))).ravel()
        rest = gradient + self.ridge * x + self.level * subgradient
        return rest if box is None else box.feasible_part(x, rest)

    def sizes(self, x: Array) -> tuple[Array, Scalar, Scalar]:
        return abs(_jumps(self._grid(x))), self.level, 1

    def piece(self, x: Array) -> Array:
        return jnp.sign(_jumps(self._grid(x))) * self.stage(x)


def _ascend(
    v: Array, step: Array, level: Scalar, box: Box | None, dual: Array, accuracy: Scalar, max_steps: int
) -> Array:
    """Accelerated projected gradient ascent on the dual of the prox, with adaptive restarts."""
    # Gershgorin's bound on each row of the dual Hessian gives every edge its own step.
    reach = jnp.stack([2 * v.ndim * (step + _neighbour(step, axis, 1)) for axis in range(v.ndim)])

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        p, q, theta, _, k = carry
        x = v - step * level * _adjoint(q)
        new = jnp.clip(q + _jumps(x if box is None else box.project(x)) / (reach * level), -1, 1)
        theta = jnp.where(jnp.sum(reach * (q - new) * (new - p)) > 0, 1, theta)
        next_theta = (1 + jnp.sqrt(1 + 4 * theta**2)) / 2
        error = level * jnp.max(abs(new - q))
        return new, new + (theta - 1) / next_theta * (new - p), next_theta, error, k + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[3] > accuracy) & (carry[4] < max_steps) & (level > 0)

    start: tuple[Array, ...] = dual, dual, jnp.ones((), v.dtype), jnp.full((), jnp.inf, v.dtype), jnp.int32(0)
    dual = lax.while_loop(unfinished, iterate, start)[0]
    return jnp.where(level > 0, dual, jnp.sign(_jumps(v)))


class TotalVariationMCP(shapes.MCPShape, TotalVariation):
    """MCP of each difference between neighbours: jumps above `gamma lam` are not shrunk."""
