"""Following a nonconvex path one lambda at a time inside a compiled program, by the same steps as `fit_path`.

The path goes through waypoints where its lambdas are far apart. Some penalties also descend from the solution of
their convex part at each lambda, which has no memory of the columns that entered first, and from the fits at other
lambdas. The lowest fit is kept.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..tracing.lanes import Batch, select
from ..tracing.types import Array, PyTree
from .job import Found, Job
from .loop.result import Solution, Status
from .newton.escape import may_carry, to_beat
from .newton.predict import next_waypoint

JobAt = Callable[[Array], Job]


class _Position(NamedTuple):
    """A start for `Job.run`, and the lambda that it was solved at."""

    start: PyTree
    lam: Array


def applies(job: Job) -> bool:
    """Return whether the job has a sparse nonconvex penalty, and the user has not asked for the plain iteration."""
    problem = job.problem
    return job.allows_sets and problem.penalty.has_zeros and not (problem.penalty.convex or problem.needs_multipliers)


def restarts(job: Job) -> bool:
    """Return whether the job's penalty has so many poor minima that it needs the further starts."""
    return job.problem.penalty.starts_convex and job.problem.penalty.convex_part() is not None


def follower(job_at: JobAt, x0: Array, start: PyTree, largest: Array) -> tuple[Callable[..., PyTree], PyTree]:
    """Return a `solve` for `down_the_lambdas`, and its first start. `largest` is the path's first lambda."""
    unit = job_at(jnp.ones((), x0.dtype))
    top = jnp.maximum(_lam_max(unit, x0), largest)

    @jax.jit  # It is then traced only once.
    def solve_at(start: PyTree, lam: Array) -> tuple[Found, PyTree]:
        return job_at(lam).run(start, Batch())

    def descend(position: _Position, lam: Array, _: Batch | None = None) -> tuple[Found, _Position]:
        def step(carry: tuple[Found, _Position, Array]) -> tuple[Found, _Position, Array]:
            _, last, _ = carry
            waypoint = next_waypoint(last.lam, lam, top)
            found, onward = solve_at(last.start, waypoint)
            return found, _Position(onward, waypoint), waypoint > lam

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_at, position.start, lam)[0])
        return lax.while_loop(lambda carry: carry[2], step, (blank, position, jnp.array(True)))[:2]

    def descend_twice(carry: tuple[_Position, PyTree], lam: Array, batch: Batch) -> tuple[Found, PyTree]:
        position, convex_start = carry
        _, convex_start = _convex(job_at(lam)).run(convex_start, batch)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), position, _Position(convex_start, lam))
        ends = lax.map(lambda each: descend(each, lam), both)
        (found, position), (other, _) = (jax.tree.map(lambda leaf, i=i: leaf[i], ends) for i in range(2))
        found = select(_is_better(other.solution, found.solution), other, found)
        return found, (position, convex_start)

    if restarts(unit):
        return descend_twice, (_Position(start, top), start)
    return descend, _Position(start, top)


def settled(job_at: JobAt, lams: Array, path: Found) -> Found:
    """Descend from the fit of another lambda wherever that is already lower, until none is. `lams` decrease.

    The penalty is taken to be proportional to lambda, which can only suggest a start in vain.
    """
    within_reach = may_carry(lams[None], lams[:, None], lams[0])

    def penalty_per_lam(x: Array) -> Array:
        return job_at(jnp.ones((), x.dtype)).problem.penalty_at(x)

    def challenges(path: Found, tried: Array) -> Array:
        """Return the objective of each column's fit at each row's lambda, or infinity unless that is a new low."""
        fits = path.solution
        values = fits.objective[None] + (lams[:, None] - lams[None]) * jax.vmap(penalty_per_lam)(fits.x)[None]
        is_lower = values < to_beat(jnp.fmin(fits.objective, tried), fits.objective.dtype)[:, None]
        return jnp.where(within_reach & is_lower & (fits.status == Status.CONVERGED)[None], values, jnp.inf)

    def step(carry: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        path, tried, values = carry
        row = jnp.argmax(jnp.isfinite(values.min(axis=1)))
        job = job_at(lams[row]).replace(plan=None)  # These starts are close, and the whole matrix compiles sooner.
        new, _ = job.run(path.solution.x[jnp.argmin(values[row])], Batch())
        old = jax.tree.map(lambda leaf: leaf[row], path)
        best = select(_is_better(new.solution, old.solution), new, old)
        path = jax.tree.map(lambda leaf, value: leaf.at[row].set(value), path, best)
        tried = tried.at[row].set(values[row].min())
        return path, tried, challenges(path, tried)

    tried = jnp.full_like(lams, jnp.inf)
    first = path, tried, challenges(path, tried)
    return lax.while_loop(lambda carry: jnp.any(jnp.isfinite(carry[2])), step, first)[0]


def _lam_max(unit: Job, x0: Array) -> Array:
    """Return lambda_max, given the job at a lambda of 1. It is 0 if the user's start has non-zeros, which are kept."""
    problem = unit.problem
    x = problem.project(x0)
    gradient = problem.feasible_part(x, problem.gradient(problem.point(x)))
    lam_max = problem.penalty.largest_pull(problem.head(gradient))
    coef = problem.head(x)
    is_null = ~jnp.any((problem.penalty.slopes(jnp.ones_like(coef)) > 0) & (coef != 0))
    return jnp.where(is_null & jnp.isfinite(lam_max), lam_max, 0)


def _convex(job: Job) -> Job:
    plan = None if job.plan is None else dataclasses.replace(job.plan, escapes=False)
    return job.replace(problem=job.problem.replace(penalty=job.problem.penalty.convex_part()), plan=plan)


def _is_better(new: Solution, old: Solution) -> Array:
    return (new.status == Status.CONVERGED) & (new.objective < to_beat(old.objective, old.objective.dtype))
