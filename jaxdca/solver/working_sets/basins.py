"""Jumps from which a nonconvex path reaches lower critical points.

Each takes some `entries` of x with their Hessian `gram`, and gives a change to x.
"""

import jax.numpy as jnp

from ...problem.constraints import Box
from ...problem.penalties.entrywise import MCP, L1Minus
from ...problem.problem import Problem
from ...tracing.types import Array
from . import settings


def can_exchange(problem: Problem) -> bool:
    """The loss must be its own model, and the penalty indifferent to which entry holds a value."""
    penalty = problem.penalty
    return problem.loss.quadratic and isinstance(penalty, L1Minus) and penalty.working_sets and not penalty.convex


def can_enter_jointly(problem: Problem) -> bool:
    return isinstance(problem.penalty, MCP) and not problem.loss.quadratic


def exchange(problem: Problem, entries: Array, gram: Array, x: Array, gradient: Array, slack: Array) -> Array:
    """The best move of one coefficient to a column without one, if any descends. Gradients are uncertain by `slack`.

    A nonconvex path keeps whichever of two similar columns entered first, even when the other has become the better
    one. Moving the value across leaves the penalty as it is, so the Gram matrix tells the gain.
    """
    x, gradient, slack, gram = x[entries], gradient[entries], slack[entries], gram.astype(x.dtype)
    old, both = x[:, None], gram.diagonal()[:, None] + gram.diagonal()[None]
    new = old * jnp.sign(gram)
    change = gradient[None] * new - gradient[:, None] * old + old**2 * (both / 2 - abs(gram))
    change += slack[:, None] * abs(old) + 1e-6 * old**2 * both  # so that rounding cannot pass for a gain
    allowed = (x == 0)[None] & (gram != 0)
    if (factor := problem.penalty.factor) is not None:
        allowed &= factor[entries][:, None] == factor[entries][None]
    if isinstance(box := problem.constraint, Box):
        lower, upper = box.lower[entries], box.upper[entries]
        allowed &= ((lower <= 0) & (upper >= 0))[:, None] & (lower[None] <= new) & (new <= upper[None])
    change = jnp.where(allowed, change, 0)
    source, target = jnp.divmod(jnp.argmin(change), len(x))
    value = jnp.where(change[source, target] < 0, x[source], 0)
    shift = jnp.zeros(problem.layout.size, x.dtype).at[entries[source]].add(-value)
    return shift.at[entries[target]].add(value * jnp.sign(gram[source, target]))


def joint_entry(problem: Problem, entries: Array, gram: Array, x: Array, gradient: Array) -> Array:
    """Under MCP, the coefficients that are due to leave 0 do so together.

    Where the loss curves less than `1 / gamma`, a coefficient that leaves 0 runs on to where the penalty is flat. In
    small steps the strongest would get there first and push back the others, though they too would lower the objective.
    So each starts at its own minimiser, unless a stronger one is similar to it.
    """
    penalty = problem.penalty
    assert isinstance(penalty, MCP)
    gram = gram.astype(x.dtype)
    feasible = problem.constraint.feasible_part(x, gradient) if isinstance(problem.constraint, Box) else gradient
    urgency, root = (abs(problem.head(feasible)) / penalty.level)[entries], jnp.sqrt(gram.diagonal())
    bend = root**2 + jnp.broadcast_to(penalty.ridge, problem.layout.n_penalised)[entries]
    due = (x[entries] == 0) & (urgency > 1) & (root > 0) & (bend * penalty.gamma < 1)
    rank = jnp.where(due, jnp.argsort(jnp.argsort(-urgency)), len(due))
    outdone = (abs(gram) > settings.SIMILAR * jnp.outer(root, root)) & (rank[None] < rank[:, None])
    entering = due & ~jnp.any(outdone, axis=1) & (jnp.sum(due) > 1)
    return problem.project(x.at[entries].add(jnp.where(entering, -gradient[entries] / bend, 0))) - x
