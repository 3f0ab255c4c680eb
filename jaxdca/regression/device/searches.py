"""The device route's programs on working sets. The lambdas of a fold are a team, and each fold has a set of its own."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...solver.loop.gauge import Gauge
from ...solver.loop.result import RUNNING, Status
from ...solver.working_sets.plan import Plan
from ...solver.working_sets.rounds import Rounds, Search
from ...solver.working_sets.start import Start
from ...tracing.lanes import Team
from ...tracing.process import at_full_precision
from ...tracing.types import Array, Module, PyTree, Taken, static
from .folds import Fold, Shared


class Batch(Module):
    """Some lambdas for every fold."""

    shared: Shared
    folds: Fold
    gauges: Gauge
    starts: Start
    lams: Array
    tol: Array
    max_iter: Taken[np.int32, Array]
    plan: Plan = static()

    def over_lanes(self, lane: Callable[..., tuple[PyTree, PyTree]], *searches: Search) -> tuple[PyTree, PyTree]:
        """`lane(rounds, fold, *searches)`, which gives something for each lambda and something for their team."""
        team = Team(len(self.lams), "lams")

        def of_fold(fold: Fold, gauge: Gauge, start: Start, *searches: Search) -> PyTree:
            def of_lam(lam: Array, *searches: Search) -> PyTree:
                problem = self.shared.problem(fold, lam)
                tol = gauge.tolerance(problem, self.tol, self.shared.slope_share)
                return lane(Rounds(problem, gauge, tol, self.max_iter, start, self.plan, team), fold, *searches)

            return jax.vmap(of_lam, out_axes=(0, None), axis_name=team.axis)(self.lams, *searches)

        return _over_folds(of_fold, self.folds, self.gauges, self.starts, *searches)


def _over_folds(function: Callable[..., PyTree], folds: Fold, *more: PyTree) -> PyTree:
    if len(folds.coef) > 1:
        return jax.vmap(function)(folds, *more)
    alone = function(*jax.tree.map(lambda leaf: leaf[0], (folds, *more)))  # which spares the loops their masks
    return jax.tree.map(lambda leaf: leaf[None], alone)


@functools.partial(jax.jit, static_argnames="plan")
@at_full_precision
def begin(shared: Shared, folds: Fold, plan: Plan) -> tuple[Gauge, Start]:
    """At each fold's `x`."""

    def one(fold: Fold) -> tuple[Gauge, Start]:
        problem = shared.problem(fold, 0.0)
        point = problem.point(problem.project(fold.x))
        return fold.core_gauge(problem, point), Start.at(problem, plan, point, None, follows=True)

    return _over_folds(one, folds)


@jax.jit
@at_full_precision
def first(batch: Batch) -> Search:
    return batch.over_lanes(lambda rounds, _: (rounds.first(), None))[0]


@jax.jit
@at_full_precision
def advance(batch: Batch, searches: Search, until: Array) -> Search:
    return batch.over_lanes(lambda rounds, _, search: (rounds.advance(search, until), None), searches)[0]


@jax.jit
@at_full_precision
def report(batch: Batch, searches: Search) -> tuple[dict[str, Array], Start]:
    """The fields of a `RawPath`, in which an uncertified lane is still `RUNNING`; and the next batch's starts."""

    def lane(rounds: Rounds, fold: Fold, search: Search) -> tuple[dict[str, Array], Start]:
        search = rounds.valued(search)
        done, problem = rounds.certifies(search), rounds.problem
        found = fold.report(problem, search.point, search.excess * rounds.gauge.units)
        found |= {"n_iter": search.k, "status": jnp.where(done, jnp.int32(Status.CONVERGED), RUNNING)}
        return found, rounds.start.after(search.point, search.gradient, problem.penalty.lam, done, rounds.team)

    return batch.over_lanes(lane, searches)
