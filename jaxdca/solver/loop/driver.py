"""The loop that every method runs in: when to certify, when to stop, and what to report."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.operators.batched import only_if
from ...problem.problem import Problem
from ...tracing.lanes import when
from ...tracing.types import Array, Module, PyTree, Scalar
from ..certificate import Scales
from ..curvature import noise
from ..state import Solver, State
from .result import FAR, RUNNING, History, Solution, Status


class Run(Module):
    """A solve in progress. It can be advanced in chunks, and resumes exactly."""

    state: State
    status: Array
    residual: Array  # It is as last certified.
    best: Array  # This is the least estimate of the residual so far.
    idle: Array  # This counts the iterations at rounding level since that improved.
    history: History | None

    def goes_on(self, until: Array | None) -> Array:
        return (self.status == RUNNING) & (True if until is None else self.state.k < until)


class Driver(Module):
    """Everything about a solve that stays the same while it runs, and so stays out of the loop's carry."""

    problem: Problem
    solver: Solver
    scales: Scales
    tol: Array
    max_iter: Array
    floor: Array  # An objective below this is taken to be unbounded.

    @classmethod
    def start(
        cls,
        problem: Problem,
        solver: Solver,
        x0: Array,
        tol: Array,
        max_iter: Array,
        history: int | None = None,
        scales: Scales | None = None,
        slope_share: Scalar | None = None,
    ) -> tuple[Self, Run]:
        point = problem.point(problem.project(x0))
        gradient = problem.gradient(point)
        scales = scales or Scales.of(problem, point, gradient, problem.penalty.first_dual(problem.head(x0)))
        tol = scales.tolerance(problem, tol, slope_share)
        solver = solver.resolve(problem)
        state = solver.init(problem, point, gradient, scales.curvature)
        fall = jnp.sum((scales.units**2 + gradient**2) / scales.curvature)  # This is about what one step can gain.
        self = cls(problem, solver, scales, tol, max_iter, -1e15 * (abs(state.objective) + fall))
        residual = scales.residual_at(problem, point, gradient, state.step, state.dual)
        broken = ~jnp.isfinite(jnp.maximum(jnp.max(abs(gradient)), abs(state.objective)))
        log = None if history is None else History._blank(history, point.x.dtype)
        status = self._status(state, jnp.where(broken, jnp.nan, residual), jnp.array(False))
        return self, Run(state, status, residual, jnp.full_like(residual, jnp.inf), state.k, log)

    def advance(self, run: Run, until: Array | None = None) -> Run:
        """Iterate to the end, or up to iteration `until`."""
        return lax.while_loop(lambda run: run.goes_on(until), lambda run: self.iterate(run, run.goes_on(until)), run)

    def iterate(self, run: Run, running: Array) -> Run:
        return self.record(run, self.solver.iterate(self.problem_if(running, run.state), run.state, running), running)

    def problem_if(self, running: Array, state: State) -> Problem:
        """Return the problem, free to skip lanes that are not `running`, unless an iterative prox
        would toil over them.
        """
        return only_if(running, self.problem) if state.dual is None else self.problem

    def record(self, run: Run, state: State, running: Array) -> Run:
        """Take in the state after one more iteration, and decide whether to go on."""
        estimate = self.scales.residual(state.pull)

        blur = 100 * jnp.finfo(estimate.dtype).eps
        # Near a solution, the momentum can carry x far along a flat valley in steps that are each lost in rounding.
        carried = self.scales.residual((state.point.x - state.previous.x) / state.step)
        motion = jnp.where(estimate < FAR, jnp.maximum(estimate, carried), estimate)
        rounding = motion <= blur * jnp.maximum(self.scales.residual(state.point.x / state.step), 1)
        improved = estimate < 0.9 * run.best
        idle = jnp.where(improved, 0, run.idle + rounding.astype(run.idle.dtype))
        stalled = idle > 50 + state.k // 8

        # The certificate costs a gradient, so it waits for the estimate to pass or for the run to end.
        ending = self._status(state, jnp.full_like(estimate, jnp.inf), stalled) != RUNNING
        due = running & (ending | (estimate <= self.tol))
        residual = when(due, lambda: self._certify(state, due), run.residual)

        history = run.history and run.history._after(state.k, state.objective, state.n_trials)
        best = jnp.where(improved, estimate, run.best)
        return Run(state, self._status(state, residual, stalled), residual, best, idle, history)

    def _certify(self, state: State, due: Array) -> Array:
        gradient = only_if(due, self.problem).gradient(state.point)
        return self.scales.residual_at(self.problem, state.point, gradient, state.step, state.dual)

    def _status(self, state: State, residual: Array, stalled: Array) -> Array:
        status = jnp.int32(RUNNING)
        for holds, code in (  # Later rows win.
            (state.k >= self.max_iter, Status.MAX_ITER),
            # A slow slide would take too long to reach the floor, but by the limit it is far on its way.
            ((state.k >= self.max_iter) & (state.objective < 1e-9 * self.floor), Status.DIVERGING),
            (stalled, Status.STALLED),
            (state.failed | jnp.isnan(residual), Status.NOT_FINITE),
            (residual <= self.tol, Status.CONVERGED),
            (state.objective < self.floor, Status.DIVERGING),
        ):
            status = jnp.where(holds, jnp.int32(code), status)
        return status

    def solution(self, run: Run) -> Solution:
        """Return the result, with x as a flat vector."""
        state = run.state
        x = run.state.point.x
        gradient = self.problem.gradient(state.point)
        kink = at_kink(self.problem, x, gradient, state.step, state.dual, self.tol * self.scales.units, state.accuracy)
        return Solution(x, state.objective, run.residual, state.k, state.n_trials, run.status, kink, run.history)


def at_kink(
    problem: Problem, x: Array, gradient: Array, step: Array, dual: PyTree, allowed: Array, accuracy: Scalar = 0.0
) -> Array:
    """Return whether a change of the order that is `allowed` in the gradient moves the solution to another piece."""
    v = x - step * (gradient - problem.knowing(dual).subgradient(x, gradient))
    blur = 2 * allowed + 8 * jnp.finfo(x.dtype).eps * abs(v) / step
    nudge = step * blur * jnp.sign(noise(x.shape, x.dtype))

    def piece(v: Array) -> tuple[Array, ...]:
        moved, new = problem.prox(v, step, dual, jnp.maximum(jnp.min(blur) / 10, accuracy))
        # In one kernel this would be work enough for XLA to wake another thread, which takes longer than doing it.
        return lax.optimization_barrier(problem.knowing(new).piece(lax.optimization_barrier(moved)))

    both = jnp.stack([v - nudge, v + nudge])
    sides = jax.vmap(piece)(both) if dual is None else lax.map(piece, both)  # An iterative prox batches badly.
    return jnp.any(jnp.array([jnp.any(below != above) for below, above in sides]))
