"""Terms `q(K x)` that no prox in x can take in: general constraints, non-smooth losses and penalties on `W x`.

The method of multipliers replaces each by the Moreau envelope of its outer function `q`.
"""

import math
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from ..tracing.types import Array, Data, Module, Scalar, static
from .operators.operator import Operator


class Pair(NamedTuple):
    """A point `w` and a subgradient of `q` there.

    Attributes:
        slack: If `q` is a sum over entries, the distance of each from the nearest kink.
    """

    w: Array
    multipliers: Array
    slack: Array | None = None


class Outer(Module):
    """A convex function `q` of a flat vector, whose prox is cheap."""

    is_indicator: ClassVar[bool] = False  # It is 0 on a set, and infinite elsewhere.
    is_separable: ClassVar[bool] = False  # It is a sum over entries.
    has_zeros: ClassVar[bool] = False  # It is a penalty that sets entries to 0.

    def pair(self, z: Array, y: Array, rho: Array) -> Pair:
        """Return the prox of `q / rho` at `z + y / rho`, and the envelope's gradient there.

        The sum is kept apart, because it would lose the digits of y if `rho` is large.
        """
        raise NotImplementedError

    def value(self, w: Array) -> Array:
        """Return `q(w)`, for a w that `pair` gave."""
        return jnp.zeros((), w.dtype)

    def admissible(self, rho: Array) -> Array:
        """Return the nearest weights to `rho` that `pair` can take."""
        return rho if self.is_separable else jnp.full_like(rho, jnp.exp(jnp.mean(jnp.log(rho))))

    def tilt(self, pair: Pair) -> Array | None:
        """Return a subgradient at `pair.w` of what a nonconvex penalty subtracts from `q`, if anything."""
        return None

    def loss_curvature(self, z: Array) -> Array | None:
        """Return the curvatures of a smooth loss that resembles this one at z, or `None` unless it is a loss."""
        return None


class Interval(Outer):
    """The indicator of `lower <= w <= upper`."""

    lower: Array
    upper: Array

    is_indicator = is_separable = True

    def pair(self, z: Array, y: Array, rho: Array) -> Pair:
        def beyond(bound: Array) -> Array:
            is_finite = ~jnp.isinf(bound)  # An infinity would spoil derivatives.
            return jnp.where(is_finite, y + rho * (z - jnp.where(is_finite, bound, 0)), -bound)

        above = beyond(self.upper)
        below = beyond(self.lower)
        inside = (above < 0) & (below > 0)
        multipliers = jnp.where(inside, 0, jnp.where(above >= 0, above, below))
        w = jnp.where(inside, z + y / rho, jnp.where(above >= 0, self.upper, self.lower))
        return Pair(w, multipliers, jnp.where(inside, jnp.minimum(-above, below) / rho, 0))


class Ridge(Outer):
    """The function `strength ||w||^2 / 2`."""

    strength: Scalar

    is_separable = True

    def pair(self, z: Array, y: Array, rho: Array) -> Pair:
        w = (y + rho * z) / (rho + self.strength)
        return Pair(w, self.strength * w, jnp.full_like(w, jnp.inf))

    def value(self, w: Array) -> Array:
        return self.strength * jnp.sum(w**2) / 2

    def admissible(self, rho: Array) -> Array:
        """A larger one would only stiffen the steps, since this function has no kink."""
        return jnp.minimum(rho, self.strength + jnp.finfo(rho.dtype).eps ** 2 * rho)


class Term(Module):
    """The function `outer(K v)`, where v is made of some entries of the flat x.

    Attributes:
        K: `None` is the identity.
        shape: The shape of v.
        entries: Where its entries lie in x. By default they come first, in order.
        gain: It multiplies them.
        reported: The shape in which a solution shows the multipliers, if it does.
    """

    outer: Outer
    K: Operator | None
    shape: tuple[int, ...] = static()
    entries: Data | None = None
    gain: Array | None = None
    reported: tuple[int, ...] | None = static(default=None)

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.shape if self.K is None else image_shape(self.K, self.shape)

    @property
    def rows(self) -> int:
        return math.prod(self.out_shape)

    @property
    def is_dense_matrix(self) -> bool:
        """Whether `columns` can be asked for."""
        size = None if self.K is None else self.K.size()
        return size is not None and not size.sparse and self.entries is None and len(self.shape) == 1

    @property
    def shows_zeros(self) -> bool:
        """Whether it is a penalty that sets entries of x itself to 0."""
        return self.K is None and self.outer.has_zeros

    def starting_at(self, first: int) -> Self:
        """Return the term on a longer vector, in which its own begins at the entry `first`."""
        entries = np.arange(math.prod(self.shape), dtype=np.int32) if self.entries is None else self.entries
        return self.replace(entries=first + entries) if first else self

    def apply(self, x: Array) -> Array:
        v = x[: math.prod(self.shape)] if self.entries is None else x[self.entries]
        v = v if self.gain is None else self.gain * v
        return v if self.K is None else self.K.apply(v.reshape(self.shape)).ravel()

    def adjoint(self, y: Array, size: int) -> Array:
        """Return the adjoint's product, for an x of that `size`."""
        v = y if self.K is None else self.K.adjoint(y.reshape(self.out_shape)).ravel()
        return self._spread(v if self.gain is None else self.gain * v, size)

    def gram_diagonal(self, weights: Array, size: int) -> Array | None:
        """Return the diagonal of `K' diag(weights) K` for an x of that `size`, if it is known."""
        v = weights if self.K is None else self.K.gram_diagonal(weights.reshape(self.out_shape))
        return None if v is None else self._spread(v.ravel() if self.gain is None else self.gain**2 * v.ravel(), size)

    def columns(self, which: Array, dtype: np.dtype) -> Array:
        """Return the columns for some entries of x."""
        assert self.K is not None
        gain = jnp.ones(self.shape, dtype) if self.gain is None else self.gain
        return self.K.columns(which, dtype) * gain.at[which].get(mode="fill", fill_value=0)[None]

    def _spread(self, v: Array, size: int) -> Array:
        if self.entries is None:
            return jnp.pad(v, (0, size - len(v)))
        return jnp.zeros(size, v.dtype).at[self.entries].set(v, unique_indices=True)


def image_shape(K: Operator, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of `K v`. Any further axes of v are carried along."""
    return K.out_shape + shape[len(K.in_shape) :]


def argument_shape(K: Operator, shapes: list[tuple[int, ...]], name: str) -> tuple[int, ...]:
    """Return the shape in which K takes an x whose leaves have these `shapes`: whole, or one column at a time."""
    size = sum(map(math.prod, shapes))
    if math.prod(K.in_shape) == size:
        return K.in_shape
    if len(shapes) == 1 and shapes[0][:-1] == K.in_shape:
        return shapes[0]
    raise ValueError(f"{name} takes {math.prod(K.in_shape)} numbers, but x has {size}")


def rows_like(values: Data, shape: tuple[int, ...], name: str) -> Array:
    """Return one of the `values` for each entry of an image of that shape. A vector has one for each row."""
    try:
        by_row = values.reshape(-1, *[1] * (len(shape) - 1)) if values.shape == shape[:1] else values
        return jnp.broadcast_to(by_row, shape).ravel()
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} has shape {values.shape}, but A x has the shape {shape}") from error
