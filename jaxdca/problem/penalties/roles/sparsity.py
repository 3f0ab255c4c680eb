"""What the proximal Newton method asks of a penalty: where its zeros are, and how to leave them out."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from ....tracing.types import Array, Data, Scalar
from .formula import Formula


class Sparsity(Formula):
    has_zeros: ClassVar[bool] = False  # `g` is a sum over entries or groups, so it can be solved for some of them.
    working_sets: ClassVar[bool] = False  # Neither the entries at 0 nor the order of the entries matter to it.
    separable_h: ClassVar[bool] = False  # `h` is a sum over entries and flat at 0, so only `g` keeps an entry there.
    has_kinks: ClassVar[bool] = True  # `stop_at_zero` knows its kinks, so Newton steps can stay between them.

    @classmethod
    def inherits_working_sets(cls) -> bool:
        """Return whether it or a base class has them. A subclass that has lost that claim can still run on a CPU."""
        return any(vars(kind).get("working_sets") for kind in cls.__mro__)

    @property
    def has_signed_violation(self) -> bool:
        """Whether `violation` adds the gradient of `g` wherever x is not 0, and does not only measure a distance."""
        return self.weighted_l1 or (self.working_sets and self.has_zeros)

    @property
    def concavity(self) -> Scalar | None:
        """The second derivative of `h` in each entry, if that is constant from 0 until the penalty is flat."""
        return None

    def sizes(self, x: Array) -> tuple[Array, Scalar, Scalar]:
        """Return the sizes whose weighted sum is `g`, the weight of each, and how often each is
        repeated in this array.
        """
        return abs(x), self.level, 1

    def pull(self, gradient: Array) -> tuple[Array, Scalar]:
        """Return how hard a gradient pulls each entry away from 0, and the pull that `g` can withstand."""
        return self.sizes(gradient)[:2]

    def largest_pull(self, gradient: Array) -> Array:
        """Return the largest pull on a penalised entry, as a multiple of the one that `g` can withstand."""
        pull, level = self.pull(gradient)
        return jnp.max(jnp.where(level > 0, pull / jnp.where(level > 0, level, 1), 0))

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        """Return the sizes at which `h` is not twice differentiable."""
        return ()

    def stage(self, x: Array) -> Array:
        """Return for each size 0 at 0, then one more beyond each knot. It is 0 too where there is no penalty."""
        t, level, _ = self.sizes(x)
        return jnp.where(level > 0, jnp.sign(t) + sum((t > knot).astype(t.dtype) for knot in self.knots(level)), 0)

    def take(self, entries: Data) -> Self | None:
        """Return the bound penalty on some entries (-1 is padding), the others being 0; `None` if there is none."""
        return None

    def in_whole_rows(self, width: int) -> Self:
        """Return the result of `take`, told that its entries are whole rows of this width, in order."""
        return self

    def entry_lams(self, gradient: np.ndarray) -> np.ndarray:
        """Return, in NumPy, the `level` below which each entry would leave 0, before any factor."""
        return abs(gradient)

    def n_unpenalised(self) -> int:
        """Return how many entries can leave 0 at no cost, however large `lam` is."""
        return 0

    def companions(self, chosen: np.ndarray) -> np.ndarray:
        """Return the NumPy mask `chosen`, with the entries that a working set must hold along with those."""
        return chosen

    def stop_at_zero(self, new: Array, old: Array) -> Array:
        """Return `new`, with 0 wherever the way from `old` crosses a kink of `g`."""
        return new

    def way_to_zero(self, new: Array, old: Array, by_entry: Array) -> Array:
        """Return the share of the way from `old` to `new` before the kink, given that share for each entry alone."""
        return by_entry

    def signs(self, x: Array) -> Array:
        """Return labels that change where x crosses a kink of `g`."""
        return jnp.sign(x)

    def preconditioner(self, x: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Return the product with the inverse of `diagonal` plus whatever is sharply curved in `g` at x."""
        inverse = 1 / diagonal
        return lambda r: r * inverse
