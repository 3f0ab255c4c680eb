"""The device route's programs: the two stages of a `Job`, for every fold and lambda of a grid, a few steps at a time.

The lambdas of a fold are a batch with one working set, and each fold has a set of its own.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...solver.certificate import Scales
from ...solver.job import Job
from ...solver.loop.driver import Driver, Run
from ...solver.loop.flattened import advance_flattened
from ...solver.loop.result import RUNNING, Status
from ...solver.newton.traced.driver import ProximalNewton, Search
from ...solver.newton.traced.start import Start
from ...solver.spdcae import SPDCAe
from ...tracing.arrays import cast
from ...tracing.lanes import Batch
from ...tracing.types import Array, Converted, Module, PyTree
from .folds import Fold, Shared
from .stored import DeviceProgram

Fields = dict[str, Array]  # These are the fields of a `RawPath`.


class FoldGrid(Module):
    """Some lambdas for every fold."""

    shared: Shared
    folds: Fold
    scales: Scales
    lams: Array
    tol: Array
    slope_share: Array
    max_iter: Converted[np.int32, Array]

    @property
    def batch(self) -> Batch:
        return Batch(len(self.lams), "lams")

    def over_lanes(self, lane: Callable[..., PyTree], per_fold: PyTree, *per_lane: PyTree) -> tuple[PyTree, PyTree]:
        """Return `lane(job, fold, per_fold, *per_lane)`, which gives something for each lane and for each fold."""

        def of_fold(fold: Fold, scales: Scales, own: PyTree, *per_lane: PyTree) -> PyTree:
            def of_lam(lam: Array, *states: PyTree) -> PyTree:
                plan = self.shared.plan
                limits = self.tol, self.slope_share, self.max_iter
                job = Job(self.shared.problem(fold, lam), SPDCAe(), *limits, None, True, plan, scales=scales)
                return lane(job, fold, own, *states)

            return jax.vmap(of_lam, out_axes=(0, None), axis_name=self.batch.axis)(self.lams, *per_lane)

        return _over_folds(of_fold, self.folds, self.scales, per_fold, *per_lane)

    def with_newton(self, lane: Callable[..., PyTree], starts: Start, *searches: Search) -> tuple[PyTree, PyTree]:
        """Return `lane(newton, fold, *searches)`, as `over_lanes` does."""
        return self.over_lanes(
            lambda job, fold, start, *search: lane(job.newton(start, self.batch), fold, *search), starts, *searches
        )


def _over_folds(function: Callable[..., PyTree], folds: Fold, *more: PyTree) -> PyTree:
    if len(folds.coef) > 1:
        return jax.vmap(function)(folds, *more)
    alone = function(*jax.tree.map(lambda leaf: leaf[0], (folds, *more)))  # This spares the loops their masks.
    return jax.tree.map(lambda leaf: leaf[None], alone)


@DeviceProgram
def begin(shared: Shared, folds: Fold) -> tuple[Scales, Start | None]:
    """Return the scales of each fold, and its start for proximal Newton."""

    def one(fold: Fold) -> tuple[Scales, Start | None]:
        problem = shared.problem(fold, 0.0)
        point = problem.point(problem.project(fold.x))
        start = None if shared.plan is None else Start.at(problem, shared.plan, point, None, follows=True)
        return fold.scales_at(problem, point), start

    return _over_folds(one, folds)


# Proximal Newton


@DeviceProgram
def start_searches(grid: FoldGrid, starts: Start) -> Search:
    return grid.with_newton(lambda newton, _: (newton.first(), None), starts)[0]


@DeviceProgram
def advance_searches(grid: FoldGrid, starts: Start, searches: Search, until: Array) -> Search:
    return grid.with_newton(lambda newton, _, search: (newton.advance(search, until), None), starts, searches)[0]


@DeviceProgram
def report_searches(grid: FoldGrid, starts: Start, searches: Search) -> tuple[Fields, Start]:
    """Return the fits, of which an uncertified one is still `RUNNING`, and the starts of the next batch."""

    def lane(newton: ProximalNewton, fold: Fold, search: Search) -> tuple[Fields, Start]:
        search = newton.valued(search)
        done = newton.certifies(search)
        found = fold.report(newton.problem, search.point, search.violations * newton.scales.units)
        found |= {"n_iter": search.k, "status": jnp.where(done, jnp.int32(Status.CONVERGED), RUNNING)}
        return found, newton.next_start(search, done)

    return grid.with_newton(lane, starts, searches)


# The whole matrix


@DeviceProgram
def start_runs(grid: FoldGrid, x0: Array, spent: Array) -> tuple[Driver, Run]:
    """Start each lane from its own `x0`. The drivers come back without their problem, so as not to copy its matrix."""

    def lane(job: Job, _: Fold, __: None, x0: Array, spent: Array) -> tuple[tuple[Driver, Run], None]:
        driver, run = (job if job.plan is None else job.fallback(spent)).on_whole_matrix(x0)
        return (cast(driver.replace(problem=None), x0.dtype), run), None

    return grid.over_lanes(lane, None, x0, spent)[0]


@DeviceProgram
def advance_runs(grid: FoldGrid, drivers: Driver, runs: Run, until: Array) -> Run:
    def lane(job: Job, _: Fold, __: None, driver: Driver, run: Run) -> tuple[Run, None]:
        return advance_flattened(driver.replace(problem=job.problem), run, until), None

    return grid.over_lanes(lane, None, drivers, runs)[0]


@DeviceProgram
def report_runs(grid: FoldGrid, runs: Run) -> Fields:
    def lane(job: Job, fold: Fold, _: None, run: Run) -> tuple[Fields, None]:
        state = run.state
        violation = job.problem.violation(state.point.x, job.problem.gradient(state.point), state.step, state.dual)
        return fold.report(job.problem, state.point, violation) | {"n_iter": state.k, "status": run.status}, None

    return grid.over_lanes(lane, None, runs)[0]
