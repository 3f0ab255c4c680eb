"""What a user's own `vmap` does to `solve` and `solve_path`. Left to itself, all lanes would wait for the slowest.

On a CPU the lanes run in whichever order is the fastest for what differs between them:

- many targets of least squares on one dense matrix: one after another, on one Gram matrix;
- other paths with working sets: one after another;
- for `solve`, only the penalty, the bounds or the start, with working sets: together, on one set;
- the data, with working sets: one after another, since each needs its own Hessian;
- anything, on a small problem, from JAX 0.12 on: one after another, each as a single kernel;
- anything else: together, and if they are many, in a pool where finished ones give way to the next.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..tracing.lanes import Team
from ..tracing.mapped import Mapped
from ..tracing.process import at_full_precision
from ..tracing.types import Array, PyTree
from .loop.driver import Driver, Run
from .loop.flattened import advance_flattened
from .paths import Grid, follow, in_batches
from .running import Found, Job
from .working_sets.covariance import Covariance
from .working_sets.plan import Plan

POOL = 32  # lanes that run at a time on a CPU: more make better products, but leave the cache and idle at the end
SHIFT = 24  # iterations after which finished lanes are replaced: fewer waste less, but move the lanes more often
FITS_IN_CACHE = 2**16  # numbers of one lane; up to here a CPU gains nothing from sharing them
JOINS_LOOPS = jax.__version_info__ >= (0, 12)  # XLA then makes one CPU kernel of a small solve, which no batch beats
OWN_SETS_UP_TO = 16  # lanes with data of their own, off the CPU; more share the whole matrix in one product


def _run(job: Job, x0: Array, team: Team | None = None) -> Found:
    return job.run(job.start(x0), team or Team())[0]


run_alone = jax.custom_batching.custom_vmap(lambda job, x0: _run(job, x0))


@run_alone.def_vmap
@at_full_precision
def _run_lanes(size: int, batched: list[Any], job: Job, x0: Array) -> tuple[Found, Found]:
    lanes = Mapped((job, x0), tuple(batched), size)

    def whole(job: Job, x0: Array) -> Found:
        return _run(job.replace(plan=None), x0, Team(size))

    def together(job: Job, x0: Array) -> Found:
        return _run(job.replace(plan=Plan.of(job.problem, size) or job.plan), x0, Team(size, "lanes"))

    def side_by_side() -> Found:
        return lanes.map(_run if job.plan is not None and size <= OWN_SETS_UP_TO else whole)

    in_turn = functools.partial(lanes.in_turn, run_alone)
    at_once = functools.partial(lanes.map, whole)
    if size < 2:
        found = lanes.map(_run)
    elif (plan := _plan_with_gram(lanes, 1)) and any(jax.tree.leaves(batched[0].problem.loss)):
        found = lax.platform_dependent(cpu=lambda: _sharing_gram(_run, lanes, plan), default=side_by_side)
    elif job.plan is None and JOINS_LOOPS and lanes.numbers_of_one() <= FITS_IN_CACHE:
        found = lax.platform_dependent(cpu=in_turn, default=at_once)
    elif job.plan is None:
        found = at_once() if size <= 2 * POOL else lax.platform_dependent(cpu=lambda: _pooled(lanes), default=at_once)
    elif not any(jax.tree.leaves(batched[0].problem.loss)):
        found = lanes.map(together, axis="lanes")
    else:  # each lane has a Hessian of its own, so on a CPU they would share nothing but the wait
        found = lax.platform_dependent(cpu=in_turn, default=side_by_side)
    return _all_batched(found)


run_path = jax.custom_batching.custom_vmap(follow)


@run_path.def_vmap
@at_full_precision
def _run_paths(size: int, batched: list[Any], job: Job, x0: Array, grid: Grid) -> tuple[Found, Found]:
    lanes = Mapped((job, x0, grid), tuple(batched), size)

    def side_by_side() -> Found:
        return lanes.map(functools.partial(in_batches, width=grid.width))

    def on_cpu(job: Job, x0: Array, grid: Grid) -> Found:
        return in_batches(job, x0, grid, grid.width_on_cpu(job))

    if size < 2:
        found = lanes.map(follow)
    elif plan := _plan_with_gram(lanes, grid.size):
        found = lax.platform_dependent(cpu=lambda: _sharing_gram(on_cpu, lanes, plan), default=side_by_side)
    elif job.plan is None:
        found = side_by_side()
    else:
        found = lax.platform_dependent(cpu=lambda: lanes.in_turn(run_path), default=side_by_side)
    return _all_batched(found)


def _all_batched(found: Found) -> tuple[Found, Found]:
    return found, jax.tree.map(lambda _: True, found)


def _share_a_hessian(lanes: Mapped) -> bool:
    flags = jax.tree.map(np.asarray, lanes.batched[0].problem.loss)
    return not any(jax.tree.leaves(flags.without_targets()))


def _plan_with_gram(lanes: Mapped, n_lams: int) -> Plan | None:
    job = lanes.take(jnp.int32(0))[0]
    plan = Plan.with_gram(job.problem, lanes.size, n_lams) if job.allows_sets else None
    return plan if plan is not None and _share_a_hessian(lanes) else None


def _sharing_gram(run: Callable[..., Found], lanes: Mapped, plan: Plan) -> Found:
    """Return `run(job, x0, ...)` for each lane in turn, on one Gram matrix. An outer `vmap` may share it too."""

    def covariance_of(job: Job, x0: Array, *_: Any) -> tuple[Array, Covariance]:
        covariance = Covariance.of(job.problem, x0.dtype)
        return covariance.gram, covariance.replace(gram=None)

    @jax.custom_batching.custom_vmap
    def run_all(*arguments: PyTree) -> Found:
        own = Mapped(arguments, lanes.batched, lanes.size)
        gram, covariances = own.map(covariance_of, out_axes=(None, 0))

        def run_one(covariance: Covariance, job: Job, *rest: PyTree) -> Found:
            return run(job.replace(plan=plan, covariance=covariance.replace(gram=gram)), *rest)

        batched = jax.tree.map(lambda _: True, covariances), *own.batched
        return Mapped((covariances, *arguments), batched, own.size).in_turn(run_one)

    @run_all.def_vmap
    @at_full_precision
    def run_nested(size: int, batched: list[Any], *arguments: PyTree) -> tuple[Found, Found]:
        outer = Mapped(arguments, tuple(batched), size)
        if not (size and _share_a_hessian(outer)):
            return _all_batched(outer.in_turn(run_all))
        found = _sharing_gram(run, outer.merged(lanes), plan)
        return _all_batched(jax.tree.map(lambda leaf: leaf.reshape(size, lanes.size, *leaf.shape[1:]), found))

    return run_all(*lanes.arguments)


def _pooled(lanes: Mapped) -> Found:
    """A few lanes at a time, in which those that have finished give way to the next."""

    def start(job: Job, x0: Array) -> tuple[Driver, Run]:
        driver, run = job.on_whole_matrix(x0)
        return driver.replace(problem=None, solver=None), run

    def resumed(job: Job, driver: Driver) -> Driver:
        return driver.replace(problem=job.problem, solver=job.solver.resolve(job.problem))

    def advance(job: Job, _: Array, driver: Driver, run: Run) -> Run:
        return advance_flattened(resumed(job, driver), run, run.state.k + SHIFT)

    def shift(runs: Run) -> Run:
        which = jnp.nonzero(runs.goes_on(None), size=POOL, fill_value=lanes.size)[0]
        states = jax.tree.map(lambda leaf: leaf.at[which].get(mode="clip"), (drivers, runs))
        some = Mapped(lanes.take(which), lanes.batched, POOL).map(advance, *states)
        return jax.tree.map(lambda whole, part: whole.at[which].set(part, mode="drop"), runs, some)

    drivers, runs = lanes.map(start)
    runs = lax.while_loop(lambda runs: jnp.any(runs.goes_on(None)), shift, runs)
    return lanes.map(lambda job, _, driver, run: Found.by(resumed(job, driver), run), drivers, runs)
