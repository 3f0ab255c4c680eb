"""The sparse group lasso, which selects groups and also entries within them."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arguments.checks import read_number
from ...tracing.layout import Layout
from ...tracing.types import Array, Data, Either, PyTree, Scalar, namespace
from ..constraints import Box
from .groups import GroupLasso
from .penalty import Penalty

_MOST_STEPS = 24  # Newton's method for a group's entry level at least halves what is left, and ends quadratically.


class SparseGroupLasso(GroupLasso):
    """`lam (l1_share ||x||_1 + (1 - l1_share) sum_G weight_G ||x_G||_2)`. See `GroupLasso` for the groups.

    Examples:
        >>> from jaxdca import penalties
        >>> float(penalties.SparseGroupLasso(1.0, [0, 0], 0.5, weights=[1])([3.0, 4.0]))
        6.0
    """

    weights: Any = field(default=None, kw_only=True)
    l1_share: Scalar = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        read_number(self, "l1_share", lambda share: (share >= 0) & (share <= 1), "between 0 and 1")

    def bind(self, layout: Layout) -> Self:
        if layout.penalises_complex:
            raise ValueError("SparseGroupLasso takes no complex x")
        return super().bind(layout)

    def convex_part(self) -> Penalty:
        return self

    @property
    def _entry_level(self) -> Scalar:
        return self.l1_share * self.level

    def group_level(self, x: Array) -> Array:
        return (1 - self.l1_share) * super().group_level(x)

    def g(self, x: Array) -> Array:
        return super().g(x) + jnp.sum(self._entry_level * abs(x))

    def prox(self, v: Array, step: Array) -> Array:
        return super().prox(_shrunk(v, step * self._entry_level), step)

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        rest = jnp.where(x == 0, _shrunk(gradient, self._entry_level), gradient + self._entry_level * jnp.sign(x))
        return super().violation(x, rest, box, step, dual)

    def slopes(self, x: Array) -> Array:
        return super().slopes(x) + self._entry_level

    def entry_lams(self, gradient: np.ndarray) -> np.ndarray:
        weights = (1 - self.l1_share) * self._host_weights()
        level = np.zeros_like(gradient)
        for _ in range(_MOST_STEPS):
            old = level
            level = self._towards_entry(abs(gradient), weights, self._host_total, old)
            if np.all(level - old <= 1e-9 * level):
                break
        return np.where(weights + self.l1_share > 0, level, np.inf)

    def pull(self, gradient: Array) -> tuple[Array, Scalar]:
        weights = self.replace(lam=1.0, l1_ratio=1.0, factor=None).group_level(gradient)

        def step(_: int, level: Array) -> Array:
            return self._towards_entry(abs(gradient), weights, self._total, level)

        level = lax.fori_loop(0, _MOST_STEPS, step, jnp.zeros_like(gradient))
        return level, jnp.where(weights + self.l1_share > 0, self.level, 0)

    def _towards_entry(self, pull: Either, weights: Data, total: Callable[[Either], Either], level: Either) -> Either:
        """Take a Newton step on `||shrunk(pull, l1_share level)|| = weights level`. From 0 they rise to the root."""
        xp = namespace(pull)
        rest = xp.maximum(pull - self.l1_share * level, 0)
        square = total(rest**2)
        norm = xp.sqrt(xp.where(square > 0, square, 1))
        slope = self.l1_share * total(rest) / norm + weights
        return level + xp.where(square > 0, norm - weights * level, 0) / xp.where(slope > 0, slope, np.inf)

    def stop_at_zero(self, new: Array, old: Array) -> Array:
        return jnp.where((new * jnp.sign(old) <= 0) & (self._entry_level > 0), 0, super().stop_at_zero(new, old))

    def way_to_zero(self, new: Array, old: Array, by_entry: Array) -> Array:
        return by_entry

    def signs(self, x: Array) -> Array:
        return jnp.sign(x)

    def piece(self, x: Array) -> Array:
        return jnp.where(self._entry_level > 0, jnp.sign(x), super().piece(x))


def _shrunk(v: Array, cut: Scalar) -> Array:
    return jnp.where((abs(v) <= cut) & (cut > 0), 0, v - jnp.sign(v) * cut)
