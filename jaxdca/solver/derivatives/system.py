"""The linear system of a derivative, `(I - P + P M) u = r`.

`P` is the Jacobian of the prox and `M` that of the force, both scaled by the step. `P` carries the active set, and `M`
the curvature of `f - h`, which may be indefinite. Putting `u = r + P w` makes the system symmetric.

It may also be singular, as with duplicate columns. If the right-hand side is consistent, any of its solutions serves:
they differ by a direction that the caller's function does not depend on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.types import Array, Scalar
from .minres import Limits, minres

Map = Callable[[Array], Array]


class System(NamedTuple):
    """The matrices, by their products.

    Attributes:
        on_active: Makes a cheaper product that matches `M` in the range of `P`.
        signs: As in `FixedPoint`.
    """

    P: Map
    M: Map
    on_active: Callable[[], Map]
    signs: Scalar = 1.0

    def reduced_solve(self, b: Array, limits: Limits) -> tuple[Array, Array]:
        """Return `P w` for the solution of `(P - P^2 + P M P) w = b`, and the relative residual."""
        within = self.on_active()

        def symmetric(w: Array) -> Array:
            u = self.P(w)
            return self.signs * (u + self.P(within(u) - u))

        w, residual = minres(symmetric, self.signs * b, limits)
        return self.P(w), residual

    def solve(self, r: Array, terms: Array, limits: Limits, wanted: Array, allowed: Scalar) -> Array:
        """Return u, or NaN unless it is `wanted` and the relative residual is `allowed`. That holds in either mode.

        `terms` are what may have cancelled in r. The residual counts against their size, if that is larger.
        """

        @jax.jit  # Both modes then share one trace.
        def inverse(b: Array, size: Array) -> tuple[Array, Array]:
            u, residual = self.reduced_solve(jnp.where(wanted, b, 0), limits)
            return u, wanted & ((residual <= allowed) | (residual * jnp.max(abs(b)) <= allowed * size))

        # The terms pass through unchanged, since only inside a linear solve may a tangent's size be looked at.
        def times(pair: Array) -> Array:
            u, terms = pair
            return jnp.stack([u - self.P(u - self.M(u)), terms])

        def forward(_: Any, pair: Array) -> Array:
            r, terms = pair
            u, ok = inverse(self.P(r - self.M(r)), jnp.max(abs(terms)))
            return jnp.stack([jnp.where(ok, r + u, jnp.nan), terms])

        def backward(_: Any, pair: Array) -> Array:
            r, terms = pair
            u, ok = inverse(self.P(self.signs * r), jnp.zeros((), r.dtype))
            return jnp.stack([_cotangent(r, r + self.signs * (u - self.M(u)), ok), terms])

        return lax.custom_linear_solve(times, jnp.stack([r, terms]), forward, backward)[0]


def nan_unless(flag: Array, tangent: Array) -> Array:
    """Return the tangent, or NaN in either mode."""
    return lax.custom_linear_solve(
        lambda u: u, tangent, lambda _, r: jnp.where(flag, r, jnp.nan), lambda _, r: _cotangent(r, r, flag)
    )


def _cotangent(given: Array, found: Array, ok: Array) -> Array:
    """Return what was `found`, or NaN. A lane that the caller has masked out must not spoil the others' gradient."""
    return jnp.where(jnp.all(given == 0), 0, jnp.where(ok, found, jnp.nan))


def scaled_prox(d_prox: Map, root: Array) -> Map:
    """Return `P`, given the Jacobian of the prox and the square root of the step."""
    return lambda u: d_prox(root * u) / root
