"""Sums of exponentials over ranges, in linear time, without overflow and without subtraction.

Subtracting the rows that have yet to enter a risk set would lose small risks beside large ones.

Each sum carries its largest exponent as a scale. Scales are constants to autodiff, so every step is linear in the
shares with factors of at most 1, and so is its transpose: derivatives of any order are as safe as the values.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.types import Array

Binary = Callable[[Array, Array], Array]
# Ranges are cut at blocks of 16 places, so that the table of whole blocks is no larger than the places.
_BLOCK_BITS = 4


class Exponentials(NamedTuple):
    """The numbers `share * exp(scale)`."""

    scale: Array
    share: Array

    @classmethod
    def of(cls, weights: Array, exponents: Array) -> Self:
        exponents = jnp.where(weights == 0, 0, exponents)
        scale = lax.stop_gradient(exponents)
        return cls(jnp.where(weights == 0, _nothing(scale), scale), weights * jnp.exp(exponents - scale))

    def take(self, places: Array) -> "Exponentials":
        return Exponentials(self.scale[places], self.share[places])

    def only(self, kept: Array) -> "Exponentials":
        return Exponentials(jnp.where(kept, self.scale, _nothing(self.scale)), jnp.where(kept, self.share, 0))

    def in_units(self, scale: Array) -> Array:
        return self.share * jnp.exp(self.scale - scale)


def _nothing(like: Array) -> Array:
    """Return the scale of an empty sum. It is finite, so that differences are never NaN."""
    return jnp.asarray(jnp.finfo(like.dtype).min / 2, like.dtype)


def _joined(*parts: Exponentials) -> Exponentials:
    return Exponentials(*(jnp.concatenate(arrays) for arrays in zip(*parts, strict=True)))


@jax.jit
def running(terms: Exponentials, restarts: Array) -> Exponentials:
    """Return cumulative sums, which begin anew wherever `restarts` is true, as it is at first."""
    scale = _recurrence(jnp.maximum, jnp.add, jnp.where(restarts, -jnp.inf, 0 * terms.scale), terms.scale)
    decay = jnp.where(restarts, 0, jnp.exp(jnp.roll(scale, 1) - scale))
    # As a linear system, so that autodiff need not look into the loops.
    share = lax.custom_linear_solve(
        lambda share: share - decay * jnp.roll(share, 1),
        terms.in_units(scale),
        lambda _, v: _recurrence(jnp.add, jnp.multiply, decay, v),
        lambda _, v: _recurrence(jnp.add, jnp.multiply, jnp.roll(decay, -1), v, reverse=True),
    )
    return Exponentials(scale, share)


def _recurrence(plus: Binary, times: Binary, factors: Array, terms: Array, reverse: bool = False) -> Array:
    """Solve the recurrence `x[k] = plus(times(factors[k], x[k - 1]), terms[k])`.

    The first factor wipes out what it multiplies.
    """
    cpu, default = (functools.partial(form, plus, times, reverse) for form in (in_turn, by_doubling))
    return lax.platform_dependent(factors, terms, cpu=cpu, default=default)


def in_turn(plus: Binary, times: Binary, reverse: bool, factors: Array, terms: Array) -> Array:
    def step(before: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        new = plus(times(item[0], before), item[1])
        return new, new

    return lax.scan(step, jnp.zeros((), terms.dtype), (factors, terms), reverse=reverse)[1]


def by_doubling(plus: Binary, times: Binary, reverse: bool, factors: Array, terms: Array) -> Array:
    """Solve it by doubling, since on an accelerator a few passes over all terms are faster than one pass for each."""

    def step(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factors, terms = (jnp.roll(values, (-1 if reverse else 1) * (1 << i)) for values in carry)
        return times(carry[0], factors), plus(times(carry[0], terms), carry[1])

    return lax.fori_loop(0, (len(terms) - 1).bit_length(), step, (factors, terms))[1]


@jax.jit
def covering(terms: Exponentials, first: Array, last: Array) -> Exponentials:
    """Return, for as many places as there are terms, the sum of those whose range from `first` to `last` holds the
    place.
    """
    n = len(first)
    size = 2**_BLOCK_BITS
    levels = max(((n - 1) >> _BLOCK_BITS).bit_length(), 1)
    head = first >> _BLOCK_BITS
    tail = last >> _BLOCK_BITS
    starts = jnp.arange(0, n, size, dtype=first.dtype)
    between = tail - head > 1
    inner = jnp.where(between, head + 1, 0), jnp.where(between, tail - 1, 0)
    blocks = _table(terms.only(between), *inner, levels, 2**levels).take(starts >> _BLOCK_BITS)
    pieces = _joined(terms, terms.only(tail > head), blocks)
    lows = jnp.concatenate([first, tail << _BLOCK_BITS, starts])
    highs = jnp.concatenate([jnp.minimum(last, first | (size - 1)), last, starts + (size - 1)])
    return jax.tree.map(lambda a: a[:n], _table(pieces, lows, highs, _BLOCK_BITS, len(starts) * size))


def _table(terms: Exponentials, first: Array, last: Array, levels: int, length: int) -> Exponentials:
    """Return `covering`, for ranges that each lie within an aligned block of `2**levels` places.

    The highest bit in which its ends differ cuts a range in two. Each half then reaches the edge of a block of that
    level, so it is one term of a running sum towards that edge.
    """

    def cell(level: Array, place: Array) -> Array:
        return level * length + (place ^ (((place >> level) & 1) * ((1 << level) - 1)))

    level = jnp.maximum(31 - lax.clz(first ^ last), 0)
    cells = jnp.concatenate([cell(level, first), cell(level, last)])
    terms = _joined(terms, terms.only(last > first))
    scale = jnp.full(levels * length, _nothing(terms.scale)).at[cells].max(terms.scale)
    gathered = Exponentials(scale, jnp.zeros_like(scale).at[cells].add(terms.in_units(scale[cells])))
    level, place = (lax.broadcasted_iota(first.dtype, (levels, length), axis) for axis in (0, 1))
    sums = running(gathered, (place & ((1 << level) - 1) == 0).ravel()).take(cell(level, place))
    scale = jnp.max(sums.scale, axis=0)
    return Exponentials(scale, jnp.sum(sums.in_units(scale[None]), axis=0))
