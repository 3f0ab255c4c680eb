"""The jumps of `escape` on a traced working set. Each function returns a change to the whole vector."""

import jax.numpy as jnp

from ....problem.problem import Problem
from ....tracing.types import Array
from .. import escape
from .working_set import WorkingSet, entry_ratio


def exchange(problem: Problem, chosen: WorkingSet, x: Array, gradient: Array, slack: Array) -> Array:
    entries, hessian = chosen.head(problem)
    hessian = hessian.astype(x.dtype)
    slots = escape.Slots(x[entries], gradient[entries], hessian.diagonal(), slack[entries])
    if problem.penalty.factor is not None:
        slots = slots._replace(factor=problem.penalty.factor[entries])
    if problem.box is not None:
        slots = slots._replace(lower=problem.box.lower[entries], upper=problem.box.upper[entries])
    places = jnp.arange(len(entries))
    # The gains of all pairs are read only once, so that they are never stored. The best source's are computed again.
    source = jnp.argmax(escape.exchange_gains(slots, places[:, None], places[None], hessian).max(axis=1))
    pairs = source[None], places, hessian[source]
    jump = escape.best_exchange(slots.x, *pairs, escape.exchange_gains(slots, *pairs))
    return jnp.zeros_like(x).at[entries].set(jump, unique_indices=True)


def joint_entry(problem: Problem, chosen: WorkingSet, x: Array, gradient: Array) -> Array:
    concavity = problem.penalty.concavity
    assert concavity is not None
    entries, hessian = chosen.head(problem)
    hessian = hessian.astype(x.dtype)
    ratio = entry_ratio(problem, x, gradient, jnp.zeros_like(x))[entries]
    ridge = jnp.broadcast_to(problem.penalty.ridge, problem.layout.n_penalised)[entries]
    due = escape.runs_on(x[entries], ratio, hessian.diagonal(), ridge, concavity)
    jump = escape.joint_entry(due, ratio, gradient[entries], hessian, ridge)
    return problem.project(x.at[entries].add(jump)) - x
