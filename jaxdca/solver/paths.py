"""A path of lambdas, solved in batches that each start from the one before."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from ..problem.penalties.penalty import Penalty
from ..problem.problem import Problem
from ..tracing.lanes import Team
from ..tracing.process import at_full_precision
from ..tracing.types import Array, Module, PyTree, static
from .running import Found, Job
from .working_sets import settings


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
    def width(self) -> int:
        """The number of lambdas in a batch, unless the platform has a better one."""
        return min(self.batch_size or self.size, self.size)

    def window(self, job: Job) -> int:
        """Return the width that takes the least work: the fewer lambdas share a working set, the smaller it is."""
        if self.batch_size is not None or job.plan is None:
            return self.width
        batches = -(-self.size // settings.WINDOW)
        return -(-self.size // batches)

    def job_at(self, job: Job, lam: Array) -> Job:
        problem = job.problem
        penalty = Problem.of(problem.loss, self.penalty.replace(lam=lam), None, problem.layout).penalty
        return job.replace(problem=problem.replace(penalty=penalty))


def follow(job: Job, x0: Array, grid: Grid) -> Found:
    """Return the solutions in the order of the grid's lambdas."""
    if grid.window(job) == grid.width:
        return in_batches(job, x0, grid, grid.width)
    return lax.platform_dependent(
        cpu=lambda: in_batches(job, x0, grid, grid.window(job)), default=lambda: in_batches(job, x0, grid, grid.width)
    )


@functools.partial(jax.jit, static_argnames="width")  # so that each form is traced once, however often it is asked for
@at_full_precision
def in_batches(job: Job, x0: Array, grid: Grid, width: int) -> Found:
    # A convex solution does not depend on its start, so it gets the nearest one whatever the batch size.
    follows = width < grid.size and (grid.batch_size is not None or job.problem.penalty.convex)

    def solve(start: PyTree, lam: Array, team: Team) -> tuple[Found, PyTree]:
        found, onward = grid.job_at(job, lam).run(start, team)
        return found, onward if follows else start

    start = job.start(x0, follows)
    if width == grid.size:
        return down_the_lambdas(solve, start, grid.lams, width)
    order = jnp.argsort(-grid.lams)
    found = down_the_lambdas(solve, start, grid.lams[order], width)
    return jax.tree.map(lambda field: field[jnp.argsort(order)], found)


def down_the_lambdas(
    solve: Callable[[PyTree, Array, Team], tuple[PyTree, PyTree]], start: PyTree, lams: Array, width: int
) -> PyTree:
    """Return the results of `solve(start, lam, team)` for teams of `width` lambdas. It also gives the next start."""
    team = Team(width, "lams" if width > 1 else None)

    def batch(start: PyTree, lams: Array) -> tuple[PyTree, PyTree]:
        if width > 1:
            return jax.vmap(lambda lam: solve(start, lam, team), out_axes=(0, None), axis_name=team.axis)(lams)[::-1]
        found, start = solve(start, lams[0], team)
        return start, jax.tree.map(lambda field: field[None], found)

    if width == len(lams):
        return batch(start, lams)[1]
    padded = jnp.pad(lams, (0, -len(lams) % width), mode="edge")
    batches = lax.scan(batch, start, padded.reshape(-1, width))[1]
    return jax.tree.map(lambda field: field.reshape(len(padded), *field.shape[2:])[: len(lams)], batches)
