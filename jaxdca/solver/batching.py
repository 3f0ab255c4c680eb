"""What a user's own `vmap` does to `solve` and `solve_path`. Left to itself, all lanes would wait for the slowest.

Lanes that are spread over a mesh stay on their devices. On a CPU they run in whichever order is the fastest for what
differs between them:

- problems that need the method of multipliers: one after another, since each factorises matrices of its own;
- many targets of least squares on one dense matrix: one after another, on one Gram matrix;
- other targets on one large matrix: a few at a time, each on its own set, with one product for all their gradients;
- other paths with working sets: one after another;
- for `solve`, only the penalty, the bounds or the start, with working sets: together, on one set;
- the data, with working sets: one after another, since each needs its own Hessian;
- anything, on a small problem, from JAX 0.12 on: one after another, each as a single kernel;
- anything else: together, and if they are many, in a pool where finished ones give way to the next.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..tracing.lanes import Batch
from ..tracing.mapped import Mapped
from ..tracing.process import at_full_precision, on_accelerator
from ..tracing.types import Array, PyTree
from .devices import lanes_over_devices
from .job import Found, Job
from .loop.driver import Driver, Run
from .loop.flattened import advance_flattened
from .newton.traced.covariance import Covariance
from .newton.traced.plan import Plan
from .paths import follow

POOL = 32  # A CPU runs this many lanes at a time. More make better products, but leave the cache and idle at the end.
SHIFT = 24  # Finished lanes are replaced after this many iterations. Fewer waste less, but move the lanes more often.
FITS_IN_CACHE = 2**16  # Up to this many numbers in one lane, a CPU gains nothing from sharing them.
JOINS_LOOPS = jax.__version_info__ >= (0, 12)  # XLA then makes one CPU kernel of a small solve, which no batch beats
GROUP = 8  # This many lanes share their products with the matrix on a CPU. More gain little, and wait for each other.
LEAVES_CACHE = 2**20  # From this many entries of a matrix on, reading it once for a group outweighs that wait.
# Off the CPU, up to this many lanes with their own data get working sets. More share the whole matrix.
OWN_SETS_UP_TO = 16


def _run(job: Job, x0: Array, batch: Batch | None = None) -> Found:
    return job.run(job.start(x0), batch or Batch())[0]


run_alone = jax.custom_batching.custom_vmap(lambda job, x0: _run(job, x0))


def _lanes_of_solve(lanes: Mapped) -> Found:
    job = lanes.arguments[0]
    size = lanes.size
    own_data = any(jax.tree.leaves(lanes.batched[0].problem.loss))

    def whole(job: Job, x0: Array) -> Found:
        return _run(job.replace(plan=None), x0, Batch(size))

    def together(job: Job, x0: Array) -> Found:
        return _run(job.replace(plan=Plan.of(job.problem, size) or job.plan), x0, Batch(size, "lanes"))

    if size < 2:
        return lanes.map(_run)
    if job.problem.needs_multipliers:
        return lanes.in_groups(_run, OWN_SETS_UP_TO) if on_accelerator() else lanes.in_turn(run_alone)
    plan = _plan_with_gram(lanes, 1) if own_data else None
    if plan:
        return _sharing_gram(_run, lanes, plan, 1)
    if job.plan is not None and not own_data:
        return lanes.map(together, axis="lanes")
    if on_accelerator():
        return lanes.map(_run if job.plan is not None and size <= OWN_SETS_UP_TO else whole)
    if job.plan is not None:
        return lanes.in_groups(_run, GROUP) if _share_products(lanes) else lanes.in_turn(run_alone)
    if JOINS_LOOPS and lanes.numbers_of_one() <= FITS_IN_CACHE:
        return lanes.in_turn(run_alone)
    return lanes.map(whole) if size <= 2 * POOL else _pooled(lanes)


run_path = jax.custom_batching.custom_vmap(follow)


def _lanes_of_path(lanes: Mapped) -> Found:
    job, _, grid = lanes.arguments
    if lanes.size > 1 and job.problem.needs_multipliers:
        return lanes.in_turn(run_path)
    plan = _plan_with_gram(lanes, grid.size) if lanes.size > 1 else None
    if plan:
        return _sharing_gram(follow, lanes, plan, grid.width(job.replace(plan=plan)))
    if lanes.size < 2 or job.plan is None:
        return lanes.map(follow)
    if job.plan.accelerated:
        return lanes.in_groups(follow, job.plan.most_lanes(grid.widest, job.problem.layout.size))
    return lanes.in_groups(follow, GROUP) if _share_products(lanes) else lanes.in_turn(run_path)


def _as_rule(run: Callable[[Mapped], Found]) -> Callable[..., tuple[Found, Found]]:
    @at_full_precision
    def rule(size: int, batched: list[Any], *arguments: PyTree) -> tuple[Found, Found]:
        return _all_batched(lanes_over_devices(run, Mapped(arguments, tuple(batched), size)))

    return rule


run_alone.def_vmap(_as_rule(_lanes_of_solve))
run_path.def_vmap(_as_rule(_lanes_of_path))


def _all_batched(found: Found) -> tuple[Found, Found]:
    return found, jax.tree.map(lambda _: True, found)


def _share_a_hessian(lanes: Mapped) -> bool:
    flags = jax.tree.map(np.asarray, lanes.batched[0].problem.loss)
    return not any(jax.tree.leaves(flags.without_targets()))


def _share_products(lanes: Mapped) -> bool:
    size = lanes.take(jnp.int32(0))[0].problem.loss.matrix_size()
    return not size.sparse and size.entries >= LEAVES_CACHE and _share_a_hessian(lanes)


def _plan_with_gram(lanes: Mapped, n_lams: int) -> Plan | None:
    job = lanes.take(jnp.int32(0))[0]
    plan = Plan.with_gram(job.problem, lanes.size, n_lams) if job.allows_sets else None
    if plan is None or not _share_a_hessian(lanes):
        return None
    return dataclasses.replace(plan, escapes=job.plan is not None and job.plan.escapes)


def _sharing_gram(run: Callable[..., Found], lanes: Mapped, plan: Plan, width: int) -> Found:
    """Return `run(job, x0, ...)` for each lane, on one Gram matrix. An outer `vmap` may share it too.

    A lane solves `width` lambdas at a time.
    """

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
        at_once = plan.most_lanes(width, len(gram))
        return Mapped((covariances, *arguments), batched, own.size).in_turn_on_cpu(run_one, at_once)

    @run_all.def_vmap
    @at_full_precision
    def run_nested(size: int, batched: list[Any], *arguments: PyTree) -> tuple[Found, Found]:
        outer = Mapped(arguments, tuple(batched), size)
        if not (size and _share_a_hessian(outer)):
            return _all_batched(outer.in_turn(run_all))
        found = _sharing_gram(run, outer.merged(lanes), plan, width)
        return _all_batched(jax.tree.map(lambda leaf: leaf.reshape(size, lanes.size, *leaf.shape[1:]), found))

    return run_all(*lanes.arguments)


def _pooled(lanes: Mapped) -> Found:
    """Run a few lanes at a time, in which those that have finished give way to the next."""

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
