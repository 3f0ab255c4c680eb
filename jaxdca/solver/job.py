"""From a problem to its solution: proximal Newton as far as it leads, and then SPDCAe on the whole matrix.

A problem that no prox can take whole goes to the method of multipliers instead.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from ..problem.operators.batched import for_lanes
from ..problem.problem import Problem
from ..tracing.lanes import Batch, largest_of_lanes, select
from ..tracing.types import Array, Module, PyTree, Scalar, static
from .certificate import Origin, Scales
from .loop.driver import Driver, Run, at_kink
from .loop.flattened import advance_flattened
from .loop.result import Solution, Status, is_usable
from .multipliers.rounds import Rounds
from .multipliers.state import WarmStart
from .newton.traced.covariance import Covariance
from .newton.traced.driver import ProximalNewton, Search
from .newton.traced.plan import Plan
from .newton.traced.start import Start, carried
from .spdcae import SPDCAe
from .state import Solver
from .steps import Backtracking

# In the metric of the Hessian's diagonal, 1 is about the least `L` that can pass. Measuring it would cost products.
_FALLBACK = SPDCAe(step=Backtracking(L=1.0))


class Found(Module):
    """A solution on the flat vector, and what its derivatives need."""

    solution: Solution
    step: Array
    dual: PyTree
    multipliers: tuple[Array, ...] = ()  # These are for each term of a `Split` problem, and so are the `rho`.
    rho: tuple[Array, ...] = ()

    @classmethod
    def by(cls, driver: Driver, run: PyTree) -> Self:
        return cls(driver.solution(run), run.state.step, run.state.dual)


class Job(Module):
    """One problem to solve, out of the sight of autodiff.

    `run` solves it in one go. To pause on the way, take the drivers of its two stages from `newton` and
    `on_whole_matrix`, and advance those.

    Attributes:
        allows_sets: Whether the caller's choices leave room for working sets.
        plan: Their sizes, if they pay.
        covariance: The loss in the form that proximal Newton uses, if lanes share its Gram matrix.
        scales: The scales of the certificate, if they are not to be taken from the problem.
    """

    problem: Problem
    solver: Solver
    tol: Array
    slope_share: Scalar | None
    max_iter: Array
    history: int | None = static()
    allows_sets: bool = static()
    plan: Plan | None = static()
    covariance: Covariance | None = None
    scales: Scales | None = None

    @property
    def searched(self) -> Problem:
        """The problem as proximal Newton sees it."""
        return self.problem if self.covariance is None else self.problem.replace(loss=self.covariance)

    def start(self, x0: Array, follows: bool = False) -> Array | Start | WarmStart:
        """Return what `run` takes. `follows` tells whether other batches will come."""
        if self.problem.needs_multipliers:
            return WarmStart.cold(self.problem, x0)
        if self.plan is None:
            return x0
        origin = None
        if self.scales is None:
            origin = Origin.of(self.problem, x0.dtype) if self.covariance is None else self.covariance.origin
        point = self.searched.point(self.problem.project(x0))
        return Start.at(self.searched, self.plan, point, origin, follows)

    def newton(self, start: Start, batch: Batch) -> ProximalNewton:
        assert self.plan is not None
        scales = self.scales or Scales.of(self.problem, start.point, start.gradient, None, start.origin)
        tol = scales.tolerance(self.problem, self.tol, self.slope_share)
        return ProximalNewton(self.searched, scales, tol, self.max_iter, start, self.plan, batch)

    def on_whole_matrix(self, x0: Array, n_lanes: int = 1) -> tuple[Driver, Run]:
        problem = for_lanes(self.problem, n_lanes)
        limits = self.tol, self.max_iter, self.history
        return Driver.start(problem, self.solver, x0, *limits, self.scales, self.slope_share)

    def fallback(self, spent: Array) -> Self:
        """Return the job that is left for the whole matrix once proximal Newton has `spent` so many iterations."""
        return self.replace(solver=_FALLBACK, max_iter=self.max_iter - spent, plan=None)

    def run(self, start: Array | Start | WarmStart, batch: Batch) -> tuple[Found, Array | Start | WarmStart]:
        """Return the solution, and the start of the next batch."""
        if isinstance(start, WarmStart):
            return self._run_with_multipliers(start, batch)
        if not isinstance(start, Start):
            driver, run = self._run_on_whole_matrix(start, batch)
            return Found.by(driver, run), batch.last(is_usable(run.status), run.state.point.x, start)

        newton = self.newton(start, batch)
        units = newton.scales.units
        search = newton.solve()
        done = newton.certifies(search)
        if self.covariance is not None:  # What the Gram matrix cannot vouch for is checked on the data.
            done &= self.covariance.vouches(search.point.x, search.objective, search.residual, units, newton.tol)
        ending = search.replace(violations=None), jnp.int32(Status.CONVERGED)
        end, status = lax.cond(
            largest_of_lanes(~done), lambda: select(done, ending, self._fall_back(search, newton)), lambda: ending
        )
        step = 1 / (end.L * newton.scales.curvature)
        kink = at_kink(self.problem, end.point.x, end.gradient, step, None, newton.tol * units)
        solution = Solution(end.point.x, end.objective, end.residual, end.k, end.n_trials, status, kink, None)
        return Found(solution, step, None), newton.next_start(end, is_usable(status))

    def _run_with_multipliers(self, start: WarmStart, batch: Batch) -> tuple[Found, WarmStart]:
        rounds = Rounds.of(self.problem, self.solver, start, self.tol, self.slope_share, self.max_iter)
        end = rounds.run(start, self.history)
        onward = rounds.next_start(start, end, batch)
        return Found(*rounds.solution(end), end.multipliers, rounds.scaling.rho), onward

    def _run_on_whole_matrix(self, x0: Array, batch: Batch) -> tuple[Driver, Run]:
        driver, run = self.on_whole_matrix(x0, batch.size)
        return driver, advance_flattened(driver, run) if batch.size > 1 else driver.advance(run)

    @jax.named_scope("fall_back")
    def _fall_back(self, search: Search, newton: ProximalNewton) -> tuple[Search, Array]:
        """Go on with the whole matrix, and return the status too. That finds out what is wrong, if anything is."""
        rest = self.replace(scales=newton.scales, tol=newton.tol, slope_share=None).fallback(search.k)
        _, run = rest._run_on_whole_matrix(search.point.x, newton.batch)
        point = run.state.point if self.covariance is None else self.searched.point(run.state.point.x)
        end = search.replace(
            point=carried(self.problem, point),
            gradient=self.searched.gradient(point),
            violations=None,
            progress=search.progress._replace(objective=run.state.objective, residual=run.residual),
            k=search.k + run.state.k,
            n_trials=search.n_trials + run.state.n_trials,
        )
        return end, run.status
