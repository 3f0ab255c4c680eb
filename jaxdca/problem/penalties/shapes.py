"""The concave shapes MCP and SCAD, for sizes of any kind: of entries, of groups or of jumps."""

import jax.numpy as jnp
import numpy as np

from ...arguments.checks import read_number
from ...tracing.types import Array, Scalar
from ..constraints import Box, Constraint
from . import closed_forms
from .penalty import Penalty


class OfSizes(Penalty):
    """A penalty that is one function of each of its `sizes`, and knows the local minima of that function's prox."""

    def of_size(self, size: Array, level: Scalar) -> Array:
        raise NotImplementedError

    def prox_minima(self, size: Array, step: Array, level: Scalar) -> list[Array]:
        raise NotImplementedError

    def whole_prox_obstacle(self, constraint: Constraint | None) -> str | None:
        # Only the sizes of entries and of groups can be shrunk one by one.
        return None if self.has_zeros else super().whole_prox_obstacle(constraint)

    def whole_prox(self, v: Array, step: Array, box: Box | None) -> Array:
        if box is not None and not self.weighted_l1:  # Groups take no other box than the orthant.
            v = box.project(v)
            box = None
        size, level, _ = self.sizes(v)
        minima = self.prox_minima(size, step, level)
        return closed_forms.lowest_minimum(v, size, step, minima, lambda t: self.of_size(t, level), box)


class _Shape(OfSizes):
    """Mixed into a convex penalty, it subtracts `bend` of each of that penalty's `sizes`."""

    gamma: Scalar = 3.0

    convex = False
    smooth_h = True
    least_gamma = 1
    starts_convex = False  # Along a path these are convex at first, and their speed is worth more than a second start.

    def __post_init__(self) -> None:
        super().__post_init__()
        least = self.least_gamma
        read_number(self, "gamma", lambda g: (g > least) & np.isfinite(g), f"finite and greater than {least}")

    def h(self, x: Array) -> Array:
        t, level, repeats = self.sizes(x)
        return jnp.sum(self.bend(t, level) / repeats)

    def of_size(self, size: Array, level: Scalar) -> Array:
        return level * size - self.bend(size, level)

    def milder(self, times: float) -> Penalty:
        return self.replace(gamma=np.asarray(self.gamma * times))

    def bend(self, t: Array, level: Scalar) -> Array:
        raise NotImplementedError


class MCPShape(_Shape):
    def bend(self, t: Array, level: Scalar) -> Array:
        return jnp.where(t < self.gamma * level, t**2 / (2 * self.gamma), level * (t - self.gamma * level / 2))

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        return (self.gamma * level,)

    def prox_minima(self, size: Array, step: Array, level: Scalar) -> list[Array]:
        return closed_forms.mcp_minima(size, step, level, self.gamma)


class SCADShape(_Shape):
    gamma: Scalar = 3.7

    least_gamma = 2

    def bend(self, t: Array, level: Scalar) -> Array:
        bent = jnp.where(t < level, 0, (t - level) ** 2 / (2 * (self.gamma - 1)))
        return jnp.where(t < self.gamma * level, bent, level * (t - (self.gamma + 1) * level / 2))

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        return level, self.gamma * level

    def prox_minima(self, size: Array, step: Array, level: Scalar) -> list[Array]:
        return closed_forms.scad_minima(size, step, level, self.gamma)
