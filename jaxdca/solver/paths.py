"""A path of lambdas, solved in batches that each start from the one before."""

import functools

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

    def width_on_cpu(self, job: Job) -> int:
        """A convex solution does not depend on its start, so by default it gets the nearest one."""
        if self.batch_size is not None or job.plan is None or not job.problem.penalty.convex:
            return self.width
        batches = -(-self.size // settings.WINDOW)
        return -(-self.size // batches)

    def job_at(self, job: Job, lam: Array) -> Job:
        problem = job.problem
        penalty = Problem.of(problem.loss, self.penalty.replace(lam=lam), None, problem.layout).penalty
        return job.replace(problem=problem.replace(penalty=penalty))


def follow(job: Job, x0: Array, grid: Grid) -> Found:
    """Return the solutions in the order of the grid's lambdas."""
    if grid.width_on_cpu(job) == grid.width:
        return in_batches(job, x0, grid, grid.width)
    return lax.platform_dependent(
        cpu=lambda: in_batches(job, x0, grid, grid.width_on_cpu(job)),
        default=lambda: in_batches(job, x0, grid, grid.width),
    )


@functools.partial(jax.jit, static_argnames="width")  # so that each form is traced once, however often it is asked for
@at_full_precision
def in_batches(job: Job, x0: Array, grid: Grid, width: int) -> Found:
    team = Team(width, "lams" if width > 1 else None)

    def lane(start: PyTree, lam: Array) -> tuple[PyTree, Found]:
        found, onward = grid.job_at(job, lam).run(start, team)
        return onward, found

    def batch(start: PyTree, lams: Array) -> tuple[PyTree, Found]:
        if width > 1:
            return jax.vmap(lane, (None, 0), (None, 0), team.axis)(start, lams)
        start, found = lane(start, lams[0])
        return start, jax.tree.map(lambda field: field[None], found)

    lams = grid.lams
    start = job.start(x0, follows=width < len(lams))
    if width == len(lams):
        return batch(start, lams)[1]
    order = jnp.argsort(-lams)
    batches = lax.scan(batch, start, jnp.pad(lams[order], (0, -len(lams) % width), mode="edge").reshape(-1, width))[1]
    places = jnp.argsort(order)
    return jax.tree.map(lambda field: field[places // width, places % width], batches)
