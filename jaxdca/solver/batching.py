"""What a user's own `vmap` does to `solve`. Left to itself, it would keep every lane waiting for the slowest.

On a CPU the lanes run in whichever order is the fastest for what differs between them:

- only the penalty, the bounds or the start, with working sets: together, on one set;
- the data, with working sets: one after another, since each needs its own Hessian;
- anything, on a small problem, from JAX 0.12 on: one after another, each as a single kernel;
- anything else: together, and if they are many, in a pool where finished ones give way to the next.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..tracing.lanes import Team
from ..tracing.process import at_full_precision
from ..tracing.types import Array, PyTree
from .loop.driver import Driver, Run
from .loop.flattened import advance_flattened
from .running import Found, Job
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
    lanes = _Lanes((job, x0), tuple(batched), size)

    def whole(job: Job, x0: Array) -> Found:
        return _run(job.replace(plan=None), x0, Team(size))

    def together(job: Job, x0: Array) -> Found:
        return _run(job.replace(plan=Plan.of(job.problem, size) or job.plan), x0, Team(size, "lanes"))

    def in_turn() -> Found:
        return lax.map(lambda i: _run(*lanes.take(i)), jnp.arange(size))

    at_once = functools.partial(lanes.map, whole)
    if size < 2:
        found = lanes.map(_run)
    elif job.plan is None and JOINS_LOOPS and lanes.numbers_of_one() <= FITS_IN_CACHE:
        found = lax.platform_dependent(cpu=in_turn, default=at_once)
    elif job.plan is None:
        found = at_once() if size <= 2 * POOL else lax.platform_dependent(cpu=lambda: _pooled(lanes), default=at_once)
    elif not any(jax.tree.leaves(batched[0].problem.loss)):
        found = lanes.map(together, axis="lanes")
    else:  # each lane has a Hessian of its own, so on a CPU they would share nothing but the wait
        found = lax.platform_dependent(
            cpu=in_turn, default=lambda: lanes.map(_run if size <= OWN_SETS_UP_TO else whole)
        )
    return found, jax.tree.map(lambda _: True, found)


class _Lanes:
    """Arguments, of which the `batched` leaves have a first axis of length `size`."""

    def __init__(self, arguments: tuple[PyTree, ...], batched: tuple[PyTree, ...], size: int) -> None:
        self.arguments, self.batched, self.size = arguments, batched, size

    def numbers_of_one(self) -> int:
        counts = jax.tree.map(
            lambda leaf, batched: jnp.size(leaf) // (self.size if batched else 1), self.arguments, self.batched
        )
        return sum(jax.tree.leaves(counts))

    def take(self, which: Array) -> tuple[PyTree, ...]:
        def of(leaf: Array, batched: bool) -> Array:
            return jnp.asarray(leaf).at[which].get(mode="clip") if batched else leaf

        return jax.tree.map(of, self.arguments, self.batched)

    def map(self, function: Callable[..., PyTree], *more: PyTree, axis: str | None = None) -> PyTree:
        """`function(*arguments, *more)` under `vmap`; `more` is batched throughout."""
        axes = jax.tree.map(lambda flag: 0 if flag else None, self.batched)
        return jax.vmap(function, (*axes, *[0] * len(more)), axis_name=axis, axis_size=self.size)(
            *self.arguments, *more
        )


def _pooled(lanes: _Lanes) -> Found:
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
        some = _Lanes(lanes.take(which), lanes.batched, POOL).map(advance, *states)
        return jax.tree.map(lambda whole, part: whole.at[which].set(part, mode="drop"), runs, some)

    drivers, runs = lanes.map(start)
    runs = lax.while_loop(lambda runs: jnp.any(runs.goes_on(None)), shift, runs)
    return lanes.map(lambda job, _, driver, run: Found.by(resumed(job, driver), run), drivers, runs)
