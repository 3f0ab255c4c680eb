"""The prox of total variation: ascent on its dual, and the solution and derivatives that follow from that."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ...tracing.types import Array, Count, Module, Scalar, static
from ..constraints import Box
from .differences import Differences, totals

_BETWEEN_CHECKS = 5
# From this many steps and entries on, fewer checks pay, since a check costs more than a step.
_WORTH_FEWER_CHECKS = 1024


class Denoising(Module):
    """Minimise `level sum(sizes of D x) + sum((x - v)^2 / step) / 2` within a `box` of two numbers."""

    v: Array
    step: Array
    level: Scalar
    box: Box | None
    D: Differences = static()

    def _within(self, x: Array) -> Array:
        return x if self.box is None else self.box.project(x)

    def _primal(self, dual: Array) -> Array:
        return self.v - self.step * self.level * self.D.adjoint(dual)

    def ascend(self, dual: Array, accuracy: Scalar, max_steps: Count) -> Array:
        """Run accelerated projected gradient ascent, with adaptive restarts."""
        D = self.D
        level = self.level
        reach = self.D.reach(self.step)
        gain = 1 / (reach * level)
        between = _BETWEEN_CHECKS if self.v.size >= _WORTH_FEWER_CHECKS else 1

        def climb(q: Array) -> Array:
            return D.project(q + gain * D(self._within(self._primal(q))))

        def onward(p: Array, new: Array, theta: Array) -> tuple[Array, Array, Array]:
            next_theta = (1 + jnp.sqrt(1 + 4 * theta**2)) / 2
            return new, new + (theta - 1) / next_theta * (new - p), next_theta

        def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            p, q, theta = carry[:3]
            if between > 1:
                p, q, theta = lax.fori_loop(1, between, lambda _, c: onward(c[0], climb(c[1]), c[2]), (p, q, theta))
            new = climb(q)
            theta = jnp.where(jnp.sum(reach * (q - new) * (new - p)) > 0, 1, theta)
            return *onward(p, new, theta), level * jnp.max(abs(new - q)), carry[4] + between

        def unfinished(carry: tuple[Array, ...]) -> Array:
            return (carry[3] > accuracy) & (carry[4] < max_steps) & (level > 0)

        one = jnp.ones((), dual.dtype)
        start: tuple[Array, ...] = dual, dual, one, jnp.inf * one, jnp.int32(0)
        dual = lax.while_loop(unfinished, iterate, start)[0]
        return jnp.where(level > 0, dual, D.directions(D(self._within(self.v))))

    def solution(self, dual: Array, accuracy: Scalar) -> Array:
        """Where the dual is not at its bound, the solution is exactly level."""
        return self._rounded(dual) if self.D.together else self._levelled(dual, accuracy)

    def _levelled(self, dual: Array, accuracy: Scalar) -> Array:
        """Averaging over the level regions makes them so, and is the closed form from which the derivatives come."""
        rough = self._primal(dual)
        regions = self.D.regions(abs(dual) < 1)
        step = self.step
        flat = self._within(totals(rough / step, regions) / totals(1 / step, regions))
        rough = self._within(rough)
        rounding = jnp.finfo(step.dtype).eps * jnp.max(abs(self.v) / step)
        return jnp.where(jnp.max(abs(flat - rough) / step) <= 100 * (accuracy + rounding), flat, rough)

    def _rounded(self, dual: Array) -> Array:
        """With Euclidean norms the jumps can turn, so there is no closed form. The derivatives are implicit."""
        known = lax.stop_gradient(self)
        D = self.D
        x = known._within(known._primal(dual))
        pushed = dual + D(x) / (D.reach(known.step) * known.level)
        turns = (D.squares(pushed) > 1 + 16 * jnp.finfo(x.dtype).eps) | ~(known.level > 0)
        regions = D.regions(jnp.broadcast_to(~turns, dual.shape))
        counts = totals(jnp.ones_like(x), regions)
        pinned = jnp.zeros(x.shape, bool)
        bound = jnp.zeros_like(x)
        if self.box is not None:
            low, high = (totals(1.0 * at, regions) > 0 for at in (x <= known.box.lower, x >= known.box.upper))  # type: ignore[union-attr]
            pinned = low | high
            bound = jnp.where(low, self.box.lower, jnp.where(high, self.box.upper, 0))

        def free(y: Array) -> Array:
            return jnp.where(pinned, 0, totals(y, regions) / counts)

        def force(y: Array) -> Array:
            """Return a function that is 0 at the solution, with a symmetric and definite Jacobian."""
            level_part = free(y) + bound
            pull = (level_part - self.v) / self.step + self.level * D.adjoint(D.directions(D(level_part)))
            return free(pull) + (y - level_part) / jnp.mean(known.step)

        return lax.custom_root(force, x, lambda _, x: x, _conjugate_gradients)


def _conjugate_gradients(times: Callable[[Array], Array], b: Array) -> Array:
    """Return the solution, or NaN unless they converge."""
    eps = jnp.finfo(b.dtype).eps

    def solve(times: Callable[[Array], Array], b: Array) -> Array:
        x = jax.scipy.sparse.linalg.cg(times, b, tol=10 * eps, maxiter=min(20 * b.size + 100, 20_000))[0]
        return jnp.where(jnp.linalg.norm((times(x) - b).ravel()) <= eps**0.4 * jnp.linalg.norm(b.ravel()), x, jnp.nan)

    return lax.custom_linear_solve(times, b, solve, symmetric=True)
