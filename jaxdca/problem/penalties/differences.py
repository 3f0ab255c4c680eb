"""The differences between neighbours in an array, and the regions that are level."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.types import Array
from .closed_forms import safe_sqrt


def _neighbour(x: Array, axis: int, shift: int, mode: str = "edge") -> Array:
    """Return the next (`shift` 1) or previous (-1) entry along `axis`."""
    inner = lax.slice_in_dim(x, max(shift, 0), x.shape[axis] + min(shift, 0), axis=axis)
    edge = lax.index_in_dim(x, x.shape[axis] - 1 if shift > 0 else 0, axis)
    edge = edge if mode == "edge" else jnp.zeros_like(edge)
    return jnp.concatenate([inner, edge] if shift > 0 else [edge, inner], axis)


@dataclass(frozen=True)
class Differences:
    """Forward differences along some axes, stacked on a new first one. The last on each axis is 0.

    Attributes:
        together: The axes of that stack over which a jump's size is the Euclidean norm.
    """

    axes: tuple[int, ...]
    together: tuple[int, ...] = ()

    def __call__(self, x: Array) -> Array:
        return jnp.stack([_neighbour(x, axis, 1) - x for axis in self.axes])

    def adjoint(self, p: Array) -> Array:
        """Return the adjoint for a `p` that is 0 where the differences are 0 by construction."""
        return functools.reduce(
            jnp.add, (_neighbour(p[i], axis, -1, "zero") - p[i] for i, axis in enumerate(self.axes))
        )

    def _fold(self, values: Array, combine: Callable[[Array, Array], Array]) -> Array:
        """Reduce over `together`, keeping the axes.

        XLA fuses this with its neighbours, which it would not a reduction.
        """
        for axis in self.together:
            values = functools.reduce(combine, jnp.split(values, values.shape[axis], axis))
        return values

    def squares(self, jumps: Array) -> Array:
        return self._fold(jumps**2, jnp.add)

    def directions(self, jumps: Array) -> Array:
        """Return each jump over its size, and 0 where that is 0."""
        if not self.together:
            return jnp.sign(jumps)
        sizes = safe_sqrt(self.squares(jumps))
        return jnp.where(sizes > 0, jumps / jnp.where(sizes > 0, sizes, 1), 0)

    def project(self, p: Array) -> Array:
        """Project onto the subgradients at 0, whose sizes are at most 1."""
        return p / jnp.sqrt(jnp.maximum(self.squares(p), 1)) if self.together else jnp.clip(p, -1, 1)

    def reach(self, step: Array) -> Array:
        """Return Gershgorin's bound on each row of `D diag(step) D'`, the same for those that count together."""
        rows = jnp.stack([2 * len(self.axes) * (step + _neighbour(step, axis, 1)) for axis in self.axes])
        return self._fold(rows, jnp.maximum)

    def regions(self, joined: Array) -> Array:
        """Return for each entry the least index among those that `joined` edges connect it to."""
        shape = joined.shape[1:]

        def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            old = new = carry[0]
            for axis, edge in zip(self.axes, joined, strict=True):
                new = jnp.where(edge, jnp.minimum(new, _neighbour(new, axis, 1)), new)
                new = jnp.where(_neighbour(edge, axis, -1, "zero"), jnp.minimum(new, _neighbour(new, axis, -1)), new)
            roots = old.ravel().at[old.ravel()].min(new.ravel())  # Tell each entry's root, then follow roots.
            new = roots[roots[jnp.minimum(new, roots.reshape(shape))]]
            return new, jnp.any(new != old)

        labels = jnp.arange(joined[0].size, dtype=jnp.int32).reshape(shape)
        return lax.while_loop(lambda carry: carry[1], spread, (labels, jnp.array(True)))[0].ravel()


def totals(values: Array, regions: Array) -> Array:
    """Return for each entry the sum over its region."""
    return jax.ops.segment_sum(values.ravel(), regions, values.size)[regions].reshape(values.shape)
