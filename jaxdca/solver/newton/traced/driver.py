"""The traced driver of proximal Newton. It can be stopped after any round, and resumed.

A round minimises the model on the working set, and then checks the step on the data and over all variables.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax

from ....problem.problem import Point, Problem
from ....tracing.lanes import Batch, in_each_lane, largest_of_lanes, select, when
from ....tracing.types import Array, Module, static
from ...certificate import Scales, certifies, unless_broken
from ...curvature import hessian_diagonal
from .. import accept, cost, forcing, inner, predict, settings
from ..escape import can_exchange, may_exchange
from ..model import Subproblem
from . import jumps
from .covariance import Covariance
from .plan import Plan
from .start import Start, carried
from .working_set import WorkingSet, bucket_for, priorities


class Search(Module):
    """The state of one lane between rounds.

    Attributes:
        point: The last accepted point, as `carried`.
        violations: Each variable's violation there, relative to the scales.
        progress: Its objective lacks the penalty until the first round, or until `ProximalNewton.valued`.
        k: The number of inner iterations.
        jump: The way from x to where the next round is to start, after an exchange.
    """

    point: Point
    gradient: Array
    violations: Array
    progress: accept.Progress
    running: Array
    k: Array
    n_trials: Array
    rounds: Array
    L: Array
    jump: Array | None
    exchanges: Array

    @property
    def objective(self) -> Array:
        return self.progress.objective

    @property
    def residual(self) -> Array:
        return self.progress.residual


class _Outlook(NamedTuple):
    """What to expect of the solution."""

    guess: Array | None
    gradient: Array
    violations: Array  # Those of the start do not count if there is a prediction.


class ProximalNewton(Module):
    """Everything about a search that stays the same while it runs. The lanes of `batch` share their working sets."""

    problem: Problem
    scales: Scales
    tol: Array
    max_iter: Array
    start: Start
    plan: Plan = static()
    batch: Batch = static()

    def solve(self) -> Search:
        return self.valued(self.advance(self.first()))

    def first(self) -> Search:
        point = self.start.point
        violations, residual = self._check(point, self.start.gradient)
        zero = jnp.int32(0)
        one = jnp.ones_like(residual)
        damping = one * accept.first_damping(self.problem.loss.strictly_convex)
        exchanges = self.plan.escapes and can_exchange(self.problem.loss, self.problem.penalty)
        return Search(
            point=point,
            gradient=self.start.gradient,
            violations=violations,
            progress=accept.Progress(point.f, residual, damping, best=jnp.inf * one, idle=zero),
            running=(residual > self.tol) & jnp.isfinite(point.f + residual) & (self.max_iter > 0),
            k=zero,
            n_trials=zero,
            rounds=zero,
            L=inner.FIRST_L * one,
            jump=jnp.zeros_like(point.x) if exchanges else None,
            exchanges=zero,
        )

    def valued(self, search: Search) -> Search:
        """Return the search with its objective, even if it needed no round. In a round that costs less."""
        objective = when(search.rounds == 0, lambda: self.problem.objective(search.point), search.objective)
        return search.replace(progress=search.progress._replace(objective=objective))

    def certifies(self, search: Search) -> Array:
        return certifies(search.residual, search.objective, self.tol)

    def next_start(self, search: Search, usable: Array) -> Start:
        return self.start.after(search.point, search.gradient, self.problem.penalty.lam, usable, self.batch)

    @jax.named_scope("rounds")
    def advance(self, search: Search, until: Array | None = None) -> Search:
        """Run to the end, or up to round `until`. A lane that ends uncertified is left to the whole matrix."""
        goes_on = functools.partial(self._goes_on, until=until)
        step = functools.partial(self._on_next_set, until=until)
        return lax.while_loop(goes_on, step, in_each_lane(search.running, search))

    def _goes_on(self, search: Search, until: Array | None) -> Array:
        return self.batch.any(search.running if until is None else search.running & (search.rounds < until))

    # Choosing the working set

    def _on_next_set(self, search: Search, until: Array | None) -> Search:
        """Choose a working set, take its Hessian, and run rounds on it."""
        problem = self.problem
        if self.start.whole is not None:
            return self._on_one_set(search, self.start.whole, jnp.array(True), until)
        z = self.start.image if problem.loss.quadratic else self.batch.middle(search.running, search.point.z)
        if self.plan.fixed:
            return self._on_one_set(search, WorkingSet.whole(problem, self.plan, z), jnp.array(True), until)
        ranks = self._priorities(search)
        bucket, fits = bucket_for(self.plan, ranks, problem.layout.n_free, self._has_settled(search))

        def on_stage(buckets: tuple[int, ...]) -> Search:
            within = jnp.maximum(bucket - self.plan.buckets.index(buckets[0]), 0)
            chosen = WorkingSet.choose(problem, self.plan, buckets, within, ranks, z)
            return self._on_one_set(search, chosen, fits, until)

        stages = [functools.partial(on_stage, buckets) for buckets in self.plan.stages]
        return lax.switch(largest_of_lanes(bucket), stages)

    def _outlook(self, search: Search) -> _Outlook:
        trend = self.start.trend
        if trend is None:
            return _Outlook(None, search.gradient, search.violations)
        ratio = predict.step_ratio(self.problem.penalty.lam, trend.last, trend.before)
        predicts = (search.rounds == 0) & (ratio != 0) & jnp.any(trend.gradient != 0)
        ratio = jnp.where(predicts, ratio, 0)
        guess = predict.extrapolate(search.point.x, trend.x, ratio)
        gradient = predict.extrapolate(search.gradient, trend.gradient, ratio)
        return _Outlook(guess, gradient, jnp.where(predicts, 0, search.violations))

    def _priorities(self, search: Search) -> Array:
        """Return each variable's highest priority among the lanes that are running."""
        outlook = self._outlook(search)
        violates = outlook.violations > self.tol / 2
        own = priorities(self.problem, search.point.x, outlook.gradient, violates, self.tol * self.scales.units)
        return self.batch.max(jnp.where(search.running, own, 0))

    @property
    def _refines_full_sets(self) -> bool:
        """Whether a full set is solved finely before it counts as outgrown, since rough solutions are too dense.

        That does not pay where it would take many large Hessians.
        """
        return self.problem.loss.quadratic or self.plan.rows < self.plan.slots

    def _has_settled(self, search: Search) -> Array:
        """Return whether the supports of all lanes have been solved finely enough to tell their size."""
        if not self._refines_full_sets:
            return jnp.array(True)
        on_support = jnp.max(jnp.where(search.point.x != 0, search.violations, 0))
        unsettled = on_support > jnp.maximum(self.tol, 2 * settings.FORCING**2 * search.residual)
        return ~self.batch.any(search.running & unsettled)

    def _on_one_set(self, search: Search, chosen: WorkingSet, fits: Array, until: Array | None) -> Search:
        """Run rounds until the main violation lies outside the set, or its Hessian is stale."""
        model = chosen.subproblem(self.problem, self.plan)
        price = self.plan.hessian_price(chosen.bucket, self.batch.size)
        outside = jnp.ones(len(search.gradient), bool).at[chosen.entries].set(~chosen.used, unique_indices=True)

        def step(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
            old, age, _ = carry
            new = self._round(old, chosen, model, outside)
            renews = jnp.max(jnp.where(outside, new.violations, 0)) > jnp.maximum(self.tol, new.residual) / 2
            if not self.problem.loss.quadratic:
                failed = (new.progress.damping > old.progress.damping) | (new.progress.idle > 0)
                renews |= cost.is_stale(age + 1, price, failed)
            return new, age + 1, self._goes_on(new, until) & ~self.batch.any(new.running & renews)

        first = search.replace(running=search.running & fits), jnp.float32(0), fits
        return lax.while_loop(lambda carry: carry[2], step, first)[0]

    # One round

    @property
    def _limit(self) -> Array:
        """The most inner iterations. Half of a large `max_iter` is kept for the whole matrix."""
        return jnp.minimum(self.max_iter, jnp.maximum(self.max_iter // 2, settings.SLOW))

    def _check(self, point: Point, gradient: Array) -> tuple[Array, Array]:
        """Return the relative violations and the residual."""
        violation = self.problem.violation(point.x, gradient, 1 / self.scales.curvature, None)
        violations = lax.optimization_barrier(self.scales.relative(violation))  # XLA would compute it for each use.
        return violations, unless_broken(self.scales.largest(violations), gradient)

    def _round(self, old: Search, chosen: WorkingSet, model: Subproblem, outside: Array) -> Search:
        problem = self.problem
        end = self._step(old, chosen, model, outside)
        x = old.point.x.at[chosen.entries].set(end.point.x, unique_indices=True)
        point = chosen.point(problem, self.plan, x)
        gradient = problem.gradient(point)
        violations, residual = self._check(point, gradient)

        # The set holds all that is penalised, so the penalty is evaluated on the set alone.
        objective = model.objective(end.point.replace(f=point.f))
        at_start = model.objective(old.point.replace(x=chosen.restrict(old.point.x)))
        before = old.progress._replace(objective=jnp.where(old.rounds == 0, at_start, old.objective))
        eps = float(jnp.finfo(x.dtype).eps)
        terms = cast(Covariance, problem.loss).value if self.plan.has_gram else abs(old.point.f)
        error = accept.rounding_error(before.objective, terms, eps)
        accepted = accept.descends(before, objective, residual, error) & old.running
        step = end.point.x - old.point.x[chosen.entries]
        curvature = self.scales.curvature[chosen.entries]
        shown = accept.shown_curvature(point.f - old.point.f, old.gradient[chosen.entries], step, curvature)
        progress = select(old.running, accept.after_step(before, accepted, objective, residual, error, shown), before)

        moved = old.replace(point=carried(problem, point), gradient=gradient, violations=violations, L=end.L)
        new = select(accepted, moved, old)
        new = new.replace(progress=progress, k=old.k + end.k, n_trials=old.n_trials + end.n_trials)
        new = new.replace(rounds=old.rounds + 1)
        ends = (new.residual <= self.tol) | (new.k >= self._limit) | accept.has_stalled(progress, eps)
        ends |= new.rounds >= settings.ROUNDS + settings.PATIENCE * self.batch.size
        new = new.replace(running=old.running & ~ends)
        return new if old.jump is None else self._seek_exchange(new, chosen, old.running)

    def _step(self, old: Search, chosen: WorkingSet, model: Subproblem, outside: Array) -> inner.Descent:
        """Place the model at the lane's point, and minimise it."""
        problem = self.problem
        model, diagonal = self._placed(model, old, chosen)
        centre = model.loss.centre
        outlook = self._outlook(old)

        point = model.point(centre, jnp.zeros_like(centre))
        if self.plan.escapes:
            point = model.point(chosen.restrict(old.point.x + self._jump(old, chosen)), near=point)
        elif outlook.guess is not None:
            point = inner.warm_start(model, point, chosen.restrict(outlook.guess))

        # The model leaves out the other variables, and unless the loss is quadratic it is not the loss.
        eps = jnp.finfo(centre.dtype).eps
        missing = jnp.max(jnp.where(outside, outlook.violations, 0))
        if self._refines_full_sets:
            missing = jnp.where(jnp.count_nonzero(centre) > len(centre) // 2, settings.FORCING * missing, missing)
        within = jnp.max(jnp.where(outside, 0, old.violations))
        if problem.loss.quadratic:
            within *= 30 * eps / settings.FORCING
        units = self.scales.units[chosen.entries]
        allowed = forcing.inner_tolerance(self.tol, jnp.maximum(missing, within)) * units
        allowed = jnp.maximum(allowed, 2 * eps * (units + diagonal * abs(centre)))  # Rounding hides anything less.
        allowed = jnp.where(chosen.used, allowed, jnp.inf)

        budget = forcing.inner_budget(old.k, lasts=problem.loss.quadratic and problem.penalty.convex)
        budget = jnp.where(old.running, jnp.minimum(budget, self._limit - old.k), 0)
        max_subspace = forcing.late_limit(settings.SUBSPACE_ITERATIONS, old.k) if self.batch.size > 1 else None
        metric = diagonal + model.loss.damping
        return inner.minimise(model, point, metric, old.L, allowed, budget, max_subspace)

    def _placed(self, model: Subproblem, search: Search, chosen: WorkingSet) -> tuple[Subproblem, Array]:
        """Return the damped model at the lane's point, and the diagonal of its Hessian without the damping."""
        problem = self.problem
        curvature = self.scales.curvature[chosen.entries]
        diagonal = jnp.maximum(chosen.diagonal.astype(curvature.dtype), 1e-12 * curvature)
        loss = model.loss.replace(
            centre=chosen.restrict(search.point.x),
            gradient=chosen.restrict(search.gradient),
            damping=accept.model_damping(search.progress.damping, problem.loss.quadratic) * curvature,
        )
        if problem.loss.quadratic:
            return model.replace(loss=loss), diagonal
        # Most of what sets this lane's Hessian apart from the shared one is its diagonal.
        own = jnp.maximum(hessian_diagonal(problem, search.point)[chosen.entries], 1e-12 * curvature)
        scale = jnp.where(chosen.used, jnp.sqrt(own / diagonal), 0)
        return model.replace(loss=loss.replace(scale=scale)), own

    # Escaping from a basin

    def _jump(self, search: Search, chosen: WorkingSet) -> Array:
        """Return the way from x to where this round is to start."""
        if search.jump is not None:
            return search.jump
        entry = jumps.joint_entry(self.problem, chosen, search.point.x, search.gradient)
        return jnp.where(search.rounds == 0, entry, 0)

    def _seek_exchange(self, search: Search, chosen: WorkingSet, ran: Array) -> Search:
        """Reopen a lane that has just been certified, if it has a lower critical point nearby."""
        x = search.point.x
        slack = self.tol * self.scales.units
        due = ran & self.certifies(search) & may_exchange(search.exchanges, search.k, self._limit)
        jump = when(due, lambda: jumps.exchange(self.problem, chosen, x, search.gradient, slack), jnp.zeros_like(x))
        again = jnp.any(jump != 0)
        return search.replace(
            jump=jump,
            exchanges=jnp.where(again, search.exchanges + 1, search.exchanges),
            running=search.running | again,
            progress=search.progress._replace(best=jnp.where(again, jnp.inf, search.progress.best)),
        )
