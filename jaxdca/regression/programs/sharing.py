"""One form for sizes that are close, and penalties that differ only in numbers, so that they share a program."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ...problem.penalties.entrywise import MCP, SCAD, L1Minus
from ...problem.penalties.penalty import Penalty
from ...tracing.types import Array, Data


def size_class(count: float, per_doubling: int) -> int:
    """At least `count`, out of so many sizes to each doubling. Data of about one size then shares a program."""
    step = max(2 ** math.ceil(math.log2(max(count, 1))) // (2 * per_doubling), 1)
    return math.ceil(count / step) * step


class Ramp(L1Minus):
    """MCP and SCAD. The slope of `h` is 0 up to some multiple of the level, and then rises to the level.

    The lasso would fit too, but would run 5% slower.

    Attributes:
        shape: That multiple, the rate of the rise, and the inverse of the rate.
    """

    shape: Data | None = None

    working_sets: ClassVar[bool] = True
    smooth_h: ClassVar[bool] = True

    def _rise(self, x: Array) -> tuple[Array, Array]:
        assert self.shape is not None
        beyond = jnp.maximum(abs(x) - self.shape[0] * self.level, 0)
        return jnp.minimum(beyond * self.shape[1], self.level), beyond

    def h(self, x: Array) -> Array:
        assert self.shape is not None
        slope, beyond = self._rise(x)
        return jnp.sum(slope * (beyond - slope * self.shape[2] / 2))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        slope = self._rise(x)[0]
        return jnp.where(x < 0, -slope, slope)


def in_common_form(penalty: Penalty, n_variables: int) -> Penalty:
    """The same function of so many variables. A user's own class stays as it is."""
    if not type(penalty).__module__.startswith("jaxdca."):
        return penalty
    factor = np.ones(n_variables) if penalty.factor is None else penalty.factor
    penalty = penalty.replace(
        factor=factor, ridge_gain=np.asarray(1.0 if penalty.ridge_gain is None else penalty.ridge_gain)
    )
    if not (type(penalty) is MCP or type(penalty) is SCAD):
        return penalty
    start = float(isinstance(penalty, SCAD))
    width = float(penalty.gamma) - start
    common = {name: getattr(penalty, name) for name in ("lam", "factor", "l1_ratio", "ridge_gain")}
    return Ramp().replace(shape=np.array([start, 1 / width, width]), **common)
