"""A path of lambdas, solved in batches that each start from the one before."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..problem.penalties.penalty import Penalty
from ..problem.problem import Problem
from ..tracing.lanes import Batch
from ..tracing.process import at_full_precision, on_accelerator
from ..tracing.types import Array, Module, PyTree, static
from . import nonconvex
from .job import Found, Job
from .newton.predict import window_width

Solve = Callable[[PyTree, Array, Batch], tuple[PyTree, PyTree]]


class Grid(Module):
    """The lambdas of a path.

    Attributes:
        penalty: As the user gave it, since binding it to the flat vector may depend on lambda.
        batch_size: As in `solve_path`.
    """

    penalty: Penalty
    lams: Array
    batch_size: int | None = static()

    @property
    def size(self) -> int:
        return self.lams.shape[-1]

    @property
    def widest(self) -> int:
        """The most lambdas in a batch."""
        return min(self.batch_size or self.size, self.size)

    def width(self, job: Job) -> int:
        """Return the number of lambdas in a batch. The fewer share a working set, the less work it is for a CPU."""
        if self.batch_size is None and job.problem.needs_multipliers and not on_accelerator():
            return 1
        if self.batch_size is not None or job.plan is None or job.plan.accelerated:
            return self.widest
        return window_width(self.size)

    def job_at(self, job: Job, lam: Array) -> Job:
        problem = job.problem
        penalty = Problem.of(problem.loss, self.penalty.replace(lam=lam), None, problem.layout).penalty
        return job.replace(problem=problem.replace(penalty=penalty))


@jax.jit  # It is then traced once, however often it is asked for.
@at_full_precision
def follow(job: Job, x0: Array, grid: Grid) -> Found:
    """Return the solutions in the order of the grid's lambdas."""
    width = grid.width(job)
    # A convex solution does not depend on its start, so it gets the nearest one whatever the batch size.
    follows = width < grid.size and (grid.batch_size is not None or job.problem.penalty.convex)

    def in_one_step(start: PyTree, lam: Array, batch: Batch) -> tuple[Found, PyTree]:
        found, onward = grid.job_at(job, lam).run(start, batch)
        return found, onward if follows else start

    solve: Solve = in_one_step
    start: PyTree = job.start(x0, follows)
    job_at = functools.partial(grid.job_at, job)
    is_close = grid.batch_size == 1 and nonconvex.applies(job)
    if is_close:
        solve, start = nonconvex.follower(job_at, x0, start, jnp.nanmax(grid.lams))
    if width == grid.size:
        return down_the_lambdas(solve, start, grid.lams, width)
    order = jnp.argsort(-grid.lams)
    found = down_the_lambdas(solve, start, grid.lams[order], width)
    if is_close and nonconvex.restarts(job):
        found = nonconvex.settled(job_at, grid.lams[order], found)
    return jax.tree.map(lambda field: field[jnp.argsort(order)], found)


def down_the_lambdas(solve: Solve, start: PyTree, lams: Array, width: int) -> PyTree:
    """Return the results of `solve(start, lam, batch)` for batches of `width` lambdas. It also gives the next start."""
    batch = Batch(width, "lams" if width > 1 else None)

    def one_batch(start: PyTree, lams: Array) -> tuple[PyTree, PyTree]:
        if width > 1:
            return jax.vmap(lambda lam: solve(start, lam, batch), out_axes=(0, None), axis_name=batch.axis)(lams)[::-1]
        found, start = solve(start, lams[0], batch)
        return start, jax.tree.map(lambda field: field[None], found)

    if width == len(lams):
        return one_batch(start, lams)[1]
    padded = jnp.pad(lams, (0, -len(lams) % width), mode="edge")
    batches = lax.scan(one_batch, start, padded.reshape(-1, width))[1]
    return jax.tree.map(lambda field: field.reshape(len(padded), *field.shape[2:])[: len(lams)], batches)
