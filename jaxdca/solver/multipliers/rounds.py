"""The outer loop of the method of multipliers."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.problem import Problem
from ...problem.split import Split
from ...problem.terms import Pair
from ...tracing.lanes import Batch, in_any_lane, in_each_lane, select
from ...tracing.types import Array, Module, PyTree, Scalar
from ..certificate import Scales, certifies
from ..loop.driver import at_kink
from ..loop.result import RUNNING, History, Solution, Status, is_usable
from ..newton.settings import PROGRESS
from ..state import Solver, State
from . import settings
from .certificate import Residuals, distance_to_feasibility, is_near_a_kink, measure, size_of
from .inner import Descent, Inner
from .lagrangian import Lagrangian
from .newton import Memory, Newton
from .scaling import Scaling
from .state import Round, WarmStart


class Rounds(Module):
    """Everything about a solve that stays the same while it runs."""

    problem: Problem
    split: Split
    scaling: Scaling
    solver: Solver
    newton: Newton | None
    tol: Array
    max_iter: Array
    floor: Array  # An objective below this is taken to be unbounded.
    least_boosts: Array

    @classmethod
    def of(
        cls, problem: Problem, solver: Solver, start: WarmStart, tol: Array, slope_share: Scalar | None,
        max_iter: Array, h_share: Scalar = 1.0,
    ) -> Self:  # fmt: skip
        split = Split.off(problem).replace(h_share=jnp.asarray(h_share, tol.dtype))
        scaling = Scaling.of(split, start.x0)
        tol = Scales(scaling.curvature, scaling.units).tolerance(split, tol, slope_share)
        x = split.project(start.x0)
        floor = -1e15 * (abs(split.objective(split.point(x))) + len(x) * scaling.length**2)
        newton = Newton.of(split, scaling, x)
        return cls(problem, split, scaling, solver, newton, tol, max_iter, floor, scaling.least_boosts(split, x))

    @jax.named_scope("multipliers")
    def run(self, start: WarmStart, history: int | None) -> Round:
        x = self.split.project(start.x)
        one = jnp.ones((), x.dtype)
        zero = jnp.int32(0)
        first = Round(
            x=x,
            answer=x,
            dual=self.split.penalty.first_dual(self.split.head(x)),
            pairs=tuple(Pair(term.apply(x), y) for term, y in zip(self.split.terms, start.multipliers, strict=True)),
            boosts=self._relaxed(start.boosts),
            memory=Memory(start.multipliers, settings.FIRST_DAMPING * one, jnp.array(True)),
            residuals=Residuals(jnp.inf * one, 0 * start.boosts, 0 * start.boosts, 0 * x, 0 * x),
            h_share=jnp.where(start.is_cold & (not self.split.is_convex), 0, self.split.h_share),
            best=jnp.inf * one,
            idle=zero,
            k=zero,
            n_trials=zero,
            history=None if history is None else History._blank(history, x.dtype),
            status=jnp.int32(RUNNING),
        )

        def step(old: Round) -> Round:
            return select(old.status == RUNNING, self._round(old), old)

        first = in_each_lane(self.floor < self.tol, first)  # These two depend on all the data.
        return lax.while_loop(lambda old: in_any_lane(old.status == RUNNING), step, first)

    def _round(self, old: Round) -> Round:
        split = self.split.replace(h_share=old.h_share)
        problem = Lagrangian.at(split, old.x, old.pairs, self._rho(old), self.scaling.diagonal(old.boosts))

        def goal(residuals: Residuals) -> Array:
            """The stationarity need be no smaller than the gaps, unless the rounds have stopped gaining."""
            allowed = jnp.minimum(jnp.max(residuals.gaps, initial=0), 0.3 ** old.idle.astype(self.tol.dtype))
            return jnp.maximum(allowed, self.tol / 2)

        solver = self.solver.resolve(problem)
        inner = Inner(problem, self.scaling, solver, self.newton, goal, self._objective, self.max_iter, self.floor)
        descent = inner.minimise(old)
        state = descent.state
        pairs = tuple(Pair(pair.w, pair.multipliers) for pair in problem.loss.pairs(state.point.z))
        answer, residuals = self._measured(split, state.point.x, pairs, state.dual)
        gains = residuals.largest < PROGRESS * old.best
        new = old._replace(
            x=state.point.x,
            answer=answer,
            dual=state.dual,
            pairs=pairs,
            boosts=self._boosts(old, descent, is_solved=descent.residuals.stationarity <= goal(descent.residuals)),
            memory=descent.memory,
            residuals=residuals,
            best=jnp.where(gains, residuals.largest, old.best),
            idle=jnp.where(gains, 0, old.idle + 1),
            k=state.k,
            n_trials=state.n_trials,
            history=descent.history,
        )
        new = new._replace(status=self._status(new, state, self._rho(old)))

        # `h` comes in once the convex part is roughly solved, or has stalled.
        is_rough = residuals.largest <= jnp.maximum(self.tol, settings.CONVEX_UNTIL)
        turns = (new.h_share < self.split.h_share) & (is_rough | (new.idle >= settings.PATIENCE))
        return select(turns, new._replace(h_share=1 + new.h_share, best=jnp.inf + new.best, idle=0 * new.idle), new)

    def _rho(self, current: Round) -> tuple[Array, ...]:
        return tuple(map(jnp.multiply, current.boosts, self.scaling.rho))

    def _status(self, new: Round, state: State, rho: tuple[Array, ...]) -> Array:
        """Return the status after a round, whose inner solve with this `rho` has ended in this `state`."""
        residual = new.residuals.largest
        is_whole = new.h_share == self.split.h_share
        has_stalled = new.idle >= settings.PATIENCE
        is_out = new.k >= self.max_iter
        # A point that passes only without the zeros that its terms show is worth another round or two.
        lacks_zeros = jnp.any((self._shown_zeros(new.pairs, new.x) > 0) & (new.answer != 0))
        waits = lacks_zeros & (new.idle == 0) & ~is_out & (residual > self.tol / 100)
        # Rounding limits the distance that can be shown, so a solve that has stalled needs less of it.
        far = jnp.where(has_stalled, settings.FAR, jnp.finfo(residual.dtype).eps ** (-1 / 3))
        is_far = distance_to_feasibility(self.split, self.scaling, new.x, rho) > far

        status = jnp.int32(RUNNING)
        for holds, code in (  # Later rows win.
            (is_out, Status.MAX_ITER),
            (has_stalled & is_whole, Status.STALLED),
            ((is_out | has_stalled) & (state.objective < 1e-9 * self.floor), Status.DIVERGING),
            (is_far & (jnp.max(new.residuals.gaps, initial=0) > self.tol), Status.INFEASIBLE),
            (state.failed | ~jnp.isfinite(residual + state.objective), Status.NOT_FINITE),
            (certifies(residual, state.objective, self.tol) & is_whole & ~waits, Status.CONVERGED),
            (state.objective < self.floor, Status.DIVERGING),
        ):
            status = jnp.where(holds, jnp.int32(code), status)
        return status

    def _objective(self, x: Array) -> Array:
        return self.problem.objective(self.problem.point(x))

    def _relaxed(self, boosts: Array) -> Array:
        """Return the boosts for a new lambda, at which a soft envelope finds the new kinks sooner.

        It would also blur the kinks of a nonconvex term, whose minimum depends on them.
        """
        is_soft = all(part.convex for part in self.split.moved)
        return self._within_limits(jnp.minimum(boosts, settings.WARM_RHO) if is_soft else boosts)

    def _within_limits(self, boosts: Array) -> Array:
        """Beyond the upper limit, rounding would hide the loss."""
        return jnp.clip(boosts, self.least_boosts, 0.01 / jnp.finfo(boosts.dtype).eps)

    def _boosts(self, old: Round, descent: Descent, is_solved: Array) -> Array:
        """Raise the `rho` of each term that lags. Lower them all if they have made the inner solve too hard."""
        has_steps = False if self.newton is None else self.newton.can_step(self.split, descent.state.point.x)
        growth = jnp.where(has_steps, settings.GROWTH, settings.SLOW_GROWTH).astype(self.tol.dtype)
        gaps = descent.residuals.of_terms
        lags = (gaps > self.tol / 2) & (growth * gaps > old.residuals.of_terms)
        return self._within_limits(old.boosts * jnp.where(is_solved, jnp.where(lags, growth, 1), 1 / growth))

    def _shown_zeros(self, pairs: tuple[Pair, ...], x: Array) -> Array:
        """Return for each entry how many penalties of x itself, which have become terms, have it at 0."""
        shown = [(term, pair.w) for term, pair in zip(self.split.terms, pairs, strict=True) if term.shows_zeros]
        return sum((term.adjoint((w == 0).astype(x.dtype), len(x)) for term, w in shown), jnp.zeros_like(x))

    def _measured(self, split: Split, x: Array, pairs: tuple[Pair, ...], dual: PyTree) -> tuple[Array, Residuals]:
        """Return x, with as many exact zeros as the certificate allows, and its residuals.

        The terms show some. And at a degenerate solution, further entries only tend to 0.
        """
        tried = [x]
        shown = any(term.shows_zeros for term in split.terms)
        if shown:
            tried.insert(0, split.project(jnp.where(self._shown_zeros(pairs, x) > 0, 0, x)))
        if shown or split.penalty.has_zeros:
            is_tiny = jnp.sqrt(self.scaling.curvature) * abs(x) <= 100 * self.tol * size_of(self.scaling, x)
            tried.insert(0, split.project(jnp.where(is_tiny, 0, tried[0])))

        tilt = split.tilt(pairs, x)

        def residuals_at(x: Array) -> Residuals:
            return measure(split, self.scaling, x, pairs, tilt, split.penalty.dual_at(split.head(x), dual))

        points = jnp.stack(tried)
        residuals = lax.map(residuals_at, points)
        passes = jax.vmap(lambda each: each.largest)(residuals) <= self.tol
        first = jnp.argmax(passes.at[-1].set(True))
        return jax.tree.map(lambda each: each[first], (points, residuals))

    def solution(self, end: Round) -> tuple[Solution, Array, PyTree]:
        """Return the result with x as a flat vector, and the step and the dual that its derivatives need."""
        split = self.split
        x = end.answer
        step = self.scaling.step(split)
        dual = split.penalty.dual_at(split.head(x), end.dual)
        allowed = self.tol * end.residuals.units
        kink = at_kink(split.replace(moved=()), x, end.residuals.gradient, step, dual, allowed, jnp.max(allowed))
        kink |= is_near_a_kink(split, self.scaling, x, end.pairs, self.tol)
        objective = self._objective(x)
        solution = Solution(x, objective, end.residuals.largest, end.k, end.n_trials, end.status, kink, end.history)
        return solution, step, dual

    def next_start(self, start: WarmStart, end: Round, batch: Batch) -> WarmStart:
        own = WarmStart(start.x0, end.answer, end.multipliers, end.boosts, jnp.array(False))
        return batch.last(is_usable(end.status), own, start)
