"""The concave shapes MCP and SCAD, for sizes of any kind: of entries, of groups or of jumps."""

import jax.numpy as jnp
import numpy as np

from ...arguments.checks import read_number
from ...tracing.types import Array, Scalar
from .penalty import Penalty


class _Shape(Penalty):
    """Mixed into a convex penalty, it subtracts `bend` of each of that penalty's `sizes`."""

    gamma: Scalar = 3.0

    convex, smooth_h, least_gamma = False, True, 1
    starts_convex = False  # along a path these are convex at first, and their speed is worth more than a second start

    def __post_init__(self) -> None:
        super().__post_init__()
        least = self.least_gamma
        read_number(self, "gamma", lambda g: (g > least) & np.isfinite(g), f"finite and greater than {least}")

    def h(self, x: Array) -> Array:
        t, level, repeats = self.sizes(x)
        return jnp.sum(self.bend(t, level) / repeats)

    def milder(self, times: float) -> Penalty:
        return self.replace(gamma=np.asarray(self.gamma * times))

    def bend(self, t: Array, level: Scalar) -> Array:
        raise NotImplementedError


class MCPShape(_Shape):
    def bend(self, t: Array, level: Scalar) -> Array:
        return jnp.where(t < self.gamma * level, t**2 / (2 * self.gamma), level * (t - self.gamma * level / 2))

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        return (self.gamma * level,)


class SCADShape(_Shape):
    gamma: Scalar = 3.7

    least_gamma = 2

    def bend(self, t: Array, level: Scalar) -> Array:
        bent = jnp.where(t < level, 0, (t - level) ** 2 / (2 * (self.gamma - 1)))
        return jnp.where(t < self.gamma * level, bent, level * (t - (self.gamma + 1) * level / 2))

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        return level, self.gamma * level


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivatives at 0 are 0, not NaN."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
