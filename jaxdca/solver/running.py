"""From a problem to its solution: on working sets as far as they lead, and then on the whole matrix."""

from typing import Self

import jax.numpy as jnp
from jax import lax

from ..problem.operators.batched import for_lanes
from ..problem.problem import Problem
from ..tracing.lanes import Team, largest_of_lanes, select
from ..tracing.types import Array, Module, PyTree, Scalar, static
from .loop.driver import Driver, Run, at_kink
from .loop.flattened import advance_flattened
from .loop.gauge import Gauge, Origin
from .loop.result import Solution, Status, is_usable
from .spdcae import SPDCAe
from .state import Solver
from .steps import Backtracking
from .working_sets.covariance import Covariance
from .working_sets.plan import Plan
from .working_sets.rounds import Rounds, Search
from .working_sets.start import Start, carried

# In the metric of the Hessian's diagonal, 1 is about the least `L` that can pass. Measuring it would cost products.
_TAKEOVER = SPDCAe(step=Backtracking(L=1.0))


class Found(Module):
    """A solution on the flat vector, and what its derivatives need."""

    solution: Solution
    step: Array
    dual: PyTree

    @classmethod
    def by(cls, driver: Driver, run: PyTree) -> Self:
        return cls(driver.solution(run), run.state.step, run.state.dual)


class Job(Module):
    """One problem to solve, out of the sight of autodiff."""

    problem: Problem
    solver: Solver
    tol: Array
    slope_share: Scalar
    max_iter: Array
    history: int | None = static()
    allows_sets: bool = static()
    plan: Plan | None = static()
    covariance: Covariance | None = None  # the loss in the form that the rounds use, if lanes share its Gram matrix

    @property
    def searched(self) -> Problem:
        return self.problem if self.covariance is None else self.problem.replace(loss=self.covariance)

    def start(self, x0: Array, follows: bool = False) -> Array | Start:
        """What `run` takes. `follows` tells whether other batches will come."""
        if self.plan is None:
            return x0
        origin = Origin.of(self.problem, x0.dtype) if self.covariance is None else self.covariance.origin
        point = self.searched.point(self.problem.project(x0))
        return Start.at(self.searched, self.plan, point, origin, follows)

    def on_whole_matrix(self, x0: Array, n_lanes: int = 1) -> tuple[Driver, Run]:
        problem = for_lanes(self.problem, n_lanes)
        return Driver.start(problem, self.solver, x0, self.tol, self.max_iter, self.history, None, self.slope_share)

    def run(self, start: Array | Start, team: Team) -> tuple[Found, Array | Start]:
        """The solution, and the start of the team's next batch."""
        if not isinstance(start, Start):
            driver, run = self.on_whole_matrix(start, team.size)
            run = advance_flattened(driver, run) if team.size > 1 else driver.advance(run)
            return Found.by(driver, run), team.last(is_usable(run.status), run.state.point.x, start)

        assert self.plan is not None
        gauge = Gauge.of(self.problem, start.point, start.gradient, None, start.origin)
        tol = gauge.tolerance(self.problem, self.tol, self.slope_share)
        rounds = Rounds(self.searched, gauge, tol, self.max_iter, start, self.plan, team)
        search = rounds.valued(rounds.advance(rounds.first()))
        done = rounds.certifies(search)
        if self.covariance is not None:  # what the Gram matrix cannot vouch for is checked on the data
            done &= self.covariance.vouches(search.point.x, search.objective, search.residual, gauge.units, tol)
        ending = search.replace(excess=None), jnp.int32(Status.CONVERGED)
        end, status = lax.cond(
            largest_of_lanes(~done), lambda: select(done, ending, self._take_over(search, rounds)), lambda: ending
        )
        x, step = end.point.x, 1 / (end.L * gauge.curvature)
        kink = at_kink(self.problem, x, end.gradient, step, None, tol * gauge.units)
        solution = Solution(x, end.objective, end.residual, end.k, end.n_trials, status, kink, None)
        onward = start.after(end.point, end.gradient, self.problem.penalty.lam, is_usable(status), team)
        return Found(solution, step, None), onward

    def _take_over(self, search: Search, rounds: Rounds) -> tuple[Search, Array]:
        """Go on with the whole matrix. It also finds out what is wrong, if anything is."""
        gauge, team = rounds.gauge, rounds.team
        problem, left = for_lanes(self.problem, team.size), self.max_iter - search.k
        point = problem.point(search.point.x, search.point.z)
        gradient = search.gradient if self.covariance is None else problem.gradient(point)
        driver, run = Driver.at(problem, _TAKEOVER, point, gradient, rounds.tol, left, None, gauge)
        run = advance_flattened(driver, run) if team.size > 1 else driver.advance(run)
        state = run.state
        point = state.point if self.covariance is None else self.searched.point(state.point.x)
        found = search.replace(point=carried(problem, point), gradient=self.searched.gradient(point))
        counted = found.replace(k=search.k + state.k, n_trials=search.n_trials + state.n_trials)
        return counted.replace(objective=state.objective, excess=None, residual=run.residual), run.status
