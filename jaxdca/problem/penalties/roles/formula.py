"""The function that a penalty stands for."""

from dataclasses import KW_ONLY, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from ....tracing.types import Array, Module, PyTree, Scalar, static


class Formula(Module):
    """`g(x) - h(x)` on a flat vector. `Penalty` describes the fields."""

    lam: Scalar = 1.0
    _: KW_ONLY
    factor: PyTree = None
    l1_ratio: Scalar = 1.0
    skip: Any = static(default=())
    ridge_gain: Scalar | None = field(default=None, init=False, repr=False)  # `fit_path` sets it for `scale_y`.

    convex: ClassVar[bool] = False  # `h` is 0.
    smooth_h: ClassVar[bool] = False  # `h` has a gradient, so it may be linearised at the extrapolated point.
    weighted_l1: ClassVar[bool] = False  # `g` is `sum(level |x|)` and the ridge term.

    @property
    def strength(self) -> Scalar:
        return self.lam if self.factor is None else self.lam * self.factor

    @property
    def level(self) -> Scalar:
        """The slope of the penalty at 0: a number, or one per entry."""
        return self.l1_ratio * self.strength

    @property
    def ridge(self) -> Scalar:
        share = 1 - self.l1_ratio
        return (share if self.ridge_gain is None else share * self.ridge_gain) * self.strength

    def without_ridge(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Return the arguments for the prox of `g` less its ridge term that give the prox of all of `g`."""
        shrink = 1 + step * self.ridge
        return v / shrink, step / shrink

    def g(self, x: Array) -> Array:
        """Return the convex part."""
        raise NotImplementedError

    def h(self, x: Array) -> Array:
        """Return the convex part that is subtracted."""
        return jnp.zeros((), x.dtype)

    def _g_minus_h(self, x: Array) -> Array:
        """Return `g(x) - h(x)`. One sum over the entries, where there is one, takes half the kernels."""
        return self.g(x) - self.h(x)

    def prox(self, v: Array, step: Array) -> Array:
        """Return the minimiser of `g(x) + sum((x - v)^2 / step) / 2`; `step` has one value per entry."""
        raise NotImplementedError(f"{type(self).__name__} has its own g, so it must define prox(self, v, step) too")

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        """Return a subgradient of `h`. At a kink, it is the one along which the loss with this `gradient` descends."""
        return jax.grad(self.h)(x)
