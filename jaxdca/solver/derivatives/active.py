"""The Jacobian of the force on the active columns alone, which is all that the linear solve of a derivative needs."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.problem import Problem
from ...tracing.lanes import largest_of_lanes
from ...tracing.products import dot
from ...tracing.types import Array
from ..newton.traced.plan import Plan

_GRAM_UP_TO = 256  # The Gram matrix of so many columns costs less than the products that float64's digits take.


def active_size(plan: Plan, n_variables: int) -> int | None:
    """Return the most columns to copy out. With more than half the work of the whole matrix, that would gain little."""
    return min(plan.slots, n_variables, plan.work // plan.rows // 2) or None


def force_on_active(
    problem: Problem, x: Array, active: Array, size: int, whole: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    """Return `whole`, from the `active` entries to those.

    All lanes share one copy of their columns, if `size` holds them.
    """
    active = largest_of_lanes(active)
    entries = lax.top_k(active.astype(jnp.float32), size)[1]
    point = problem.point(x)
    hessian: Callable[[Array], Array]
    if x.dtype == jnp.float64 and size <= _GRAM_UP_TO:
        hessian = functools.partial(dot, problem.loss.hessian_block(point.z, entries, x.dtype))
    else:
        hessian = problem.loss.hessian_on(point.z, entries)
    gradient = problem.gradient(point)
    of_h = jax.linearize(lambda x: problem.subgradient(x, gradient), x)[1]

    def within(u: Array) -> Array:
        return jnp.zeros_like(u).at[entries].set(hessian(u[entries]), unique_indices=True) - of_h(u)

    return lambda u: lax.cond(jnp.sum(active) <= size, within, whole, u)
