"""The outer loop. A round minimises the model on the set, then checks the step on the data and over all variables."""

import functools

import jax.numpy as jnp
from jax import lax

from ...problem.problem import Point, Problem
from ...tracing.lanes import Team, largest_of_lanes, select, when
from ...tracing.types import Array, Module, static
from ..curvature import hessian_diagonal
from ..loop.gauge import Gauge
from . import rules, settings
from .basins import can_exchange, exchange, joint_entry
from .choice import WorkingSet, bucket_for, urgency
from .covariance import Covariance
from .inner import Descent, minimise
from .model import Subproblem
from .plan import Plan
from .start import Start, carried

_ACCEPTED = 5  # rejected rounds that count as one accepted round without progress, since each raises the damping


class Search(Module):
    """One lane between rounds. It can be advanced in chunks."""

    point: Point  # as `carried`
    gradient: Array
    objective: Array  # without the penalty, until the first round or `Rounds.valued`
    excess: Array  # each variable's violation, in the gauge's units
    residual: Array  # the largest of those
    running: Array
    k: Array
    n_trials: Array
    rounds: Array
    L: Array
    damping: Array
    best: Array  # the least residual so far
    idle: Array  # rounds since the last progress, in rejected ones
    shift: Array | None  # from x to where the next round is to start, after an exchange
    exchanges: Array


class Rounds(Module):
    """Everything about a search that stays the same while it runs. The lanes of `team` share their working sets."""

    problem: Problem
    gauge: Gauge
    tol: Array
    max_iter: Array
    start: Start
    plan: Plan = static()
    team: Team = static()

    def first(self) -> Search:
        point, gradient = self.start.point, self.start.gradient
        excess = self._excess(point, gradient)
        residual = rules.residual(excess, gradient)
        running = (residual > self.tol) & jnp.isfinite(point.f + residual) & (self.max_iter > 0)
        zero, one = jnp.int32(0), jnp.ones_like(residual)
        damping = one * (0 if self.problem.loss.strictly_convex else settings.FIRST_DAMPING)
        shift = jnp.zeros_like(gradient) if self.plan.explores and can_exchange(self.problem) else None
        return Search(
            point, gradient, point.f, excess, residual, running, k=zero, n_trials=zero, rounds=zero, L=4 * one,
            damping=damping, best=jnp.inf * one, idle=zero, shift=shift, exchanges=zero,
        )  # fmt: skip

    def valued(self, search: Search) -> Search:
        """Return the search with its objective, even if it needed no round. In a round that costs less."""
        objective = when(search.rounds == 0, lambda: self.problem.objective(search.point), search.objective)
        return search.replace(objective=objective)

    def certifies(self, search: Search) -> Array:
        return rules.certifies(search.residual, search.objective, self.tol)

    def advance(self, search: Search, until: Array | None = None) -> Search:
        """To the end, or up to round `until`. A lane that ends uncertified is left to the whole matrix."""

        def goes_on(search: Search) -> Array:
            return self.team.any(search.running & (True if until is None else search.rounds < until))

        def on_one_set(search: Search, chosen: WorkingSet, fits: Array) -> Search:
            model, price = chosen.subproblem(self.problem), self.plan.hessian_price(chosen.bucket, self.team.size)
            outside = jnp.ones(len(search.excess), bool).at[chosen.entries].set(~chosen.used, unique_indices=True)

            def step(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
                new, age = self._round(carry[0], chosen, model, outside), carry[1] + 1
                outgrown = jnp.max(jnp.where(outside, new.excess, 0)) > jnp.maximum(self.tol, new.residual / 2)
                stale = (not self.problem.loss.quadratic) & ((age >= price) | (new.damping > carry[0].damping))
                return new, age, goes_on(new) & ~self.team.any(new.running & (outgrown | stale))

            first = search.replace(running=search.running & fits), jnp.float32(0), fits
            return lax.while_loop(lambda carry: carry[2], step, first)[0]

        def on_next_set(search: Search) -> Search:
            if self.start.whole is not None:
                return on_one_set(search, self.start.whole, jnp.array(True))
            z = self.start.image if self.problem.loss.quadratic else self.team.middle(search.running, search.point.z)
            if self.plan.fixed:
                return on_one_set(search, WorkingSet.whole(self.problem, z), jnp.array(True))
            urgencies, bucket, fits = self._wanted(search)

            def on_stage(buckets: tuple[int, ...]) -> Search:
                within = jnp.maximum(bucket - self.plan.buckets.index(buckets[0]), 0)
                return on_one_set(search, WorkingSet.choose(self.problem, buckets, within, urgencies, z), fits)

            stages = [functools.partial(on_stage, buckets) for buckets in self.plan.stages]
            return lax.switch(largest_of_lanes(bucket), stages)

        return lax.while_loop(goes_on, on_next_set, search)

    @property
    def _limit(self) -> Array:
        """Half of a large `max_iter` is left to the whole matrix, in case the model is the obstacle."""
        return jnp.minimum(self.max_iter, jnp.maximum(self.max_iter // 2, settings.LONG_SEARCH))

    @property
    def _crowded_flaw(self) -> float:
        """How well a full set is solved before it counts as outgrown. Where Hessians are dear, not at all."""
        return settings.CROWDED_FLAW if self.problem.loss.quadratic or self.plan.rows < self.plan.slots else 2.0

    def _excess(self, point: Point, gradient: Array) -> Array:
        violation = self.problem.violation(point.x, gradient, 1 / self.gauge.curvature, None)
        return lax.optimization_barrier(abs(violation) * (1 / self.gauge.units))  # or XLA computes it for each use

    def _outlook(self, search: Search) -> tuple[Array | None, Array, Array]:
        """A guess at the solution, the gradient to expect, and the violations that count."""
        if (trend := self.start.trend) is None:
            return None, search.gradient, search.excess
        x, gradient = trend.ahead(self.problem.penalty.lam)
        known = (search.rounds == 0) & jnp.any(gradient != 0)  # then the start's violations mislead
        x, gradient = jnp.where(known, x, 0), jnp.where(known, gradient, 0)
        return search.point.x + x, search.gradient + gradient, jnp.where(known, 0, search.excess)

    def _wanted(self, search: Search) -> tuple[Array, Array, Array]:
        """Return each variable's urgency among the team, the bucket to take, and whether the support has room."""
        _, gradient, excess = self._outlook(search)
        own = urgency(self.problem, search.point.x, gradient, excess > self.tol, self.tol * self.gauge.units)
        on_support = jnp.max(jnp.where(search.point.x != 0, search.excess, 0))
        unsettled = on_support > jnp.maximum(self.tol, self._crowded_flaw * search.residual)
        urgencies = self.team.max(jnp.where(search.running, own, 0))
        settled = ~self.team.any(search.running & unsettled)
        n_free = self.problem.layout.size - self.problem.layout.n_penalised
        return urgencies, *bucket_for(self.plan, urgencies, n_free, settled)

    def _round(self, old: Search, chosen: WorkingSet, model: Subproblem, outside: Array) -> Search:
        problem, end = self.problem, self._step(old, chosen, model, outside)
        point = chosen.point(problem, old.point.x.at[chosen.entries].set(end.point.x, unique_indices=True))
        gradient = problem.gradient(point)
        objective = model.objective(end.point.replace(f=point.f))  # the set holds all that is penalised
        excess = self._excess(point, gradient)
        new = old.replace(point=carried(problem, point), gradient=gradient, objective=objective, excess=excess)
        at_start = model.objective(old.point.replace(x=chosen.restrict(old.point.x)))
        old = old.replace(objective=jnp.where(old.rounds == 0, at_start, old.objective))
        new, k = (
            self._judge(old, new.replace(residual=rules.residual(excess, gradient), L=end.L), chosen.entries),
            old.k + end.k,
        )
        unfinished = ~(new.residual <= self.tol) & (k < self._limit) & (new.idle < _ACCEPTED * settings.PATIENCE)
        new = new.replace(k=k, n_trials=old.n_trials + end.n_trials, rounds=old.rounds + 1)
        unfinished &= new.rounds < settings.ROUNDS + settings.ROUNDS_PER_LANE * self.team.size
        new = new.replace(running=old.running & unfinished)
        return new if old.shift is None else self._seek_exchange(new, chosen, old.running)

    def _step(self, old: Search, chosen: WorkingSet, model: Subproblem, outside: Array) -> Descent:
        """Place the model at the lane's point, and minimise it."""
        problem, x, exact = self.problem, old.point.x, self.problem.loss.quadratic
        curvature, units = self.gauge.curvature[chosen.entries], self.gauge.units[chosen.entries]
        damping = (old.damping + (0 if exact else settings.LEAST_DAMPING / 1000)) * curvature
        diagonal, scale = jnp.maximum(chosen.diagonal.astype(x.dtype), 1e-12 * curvature), None
        if not exact:  # most of what sets this lane's Hessian apart from the shared one is its diagonal
            own = jnp.maximum(hessian_diagonal(problem, old.point)[chosen.entries], 1e-12 * curvature)
            diagonal, scale = own, jnp.where(chosen.used, jnp.sqrt(own / diagonal), 0)
        centre, gradient = chosen.restrict(x), chosen.restrict(old.gradient)
        model = model.replace(loss=model.loss.replace(centre=centre, gradient=gradient, damping=damping, scale=scale))

        guess, _, excess = self._outlook(old)
        if old.shift is not None:
            guess = x + old.shift
        elif self.plan.explores:
            guess = x + jnp.where(old.rounds == 0, joint_entry(problem, *chosen.head(problem), x, old.gradient), 0)

        # A model is only worth solving a little beyond what it gets right, and what rounding lets it show.
        eps = jnp.finfo(x.dtype).eps
        crowded = jnp.sum(centre != 0) > len(centre) // 2
        flaw = jnp.where(crowded, min(self._crowded_flaw / 2, settings.MISSING_FLAW), settings.MISSING_FLAW)
        flaw *= jnp.max(jnp.where(outside, excess, 0))
        flaw = jnp.maximum(
            flaw, (30 * eps if exact else settings.CURVED_FLAW) * jnp.max(jnp.where(outside, 0, old.excess))
        )
        allowed = jnp.maximum(jnp.maximum(self.tol / 2, flaw) * units, 2 * eps * (units + diagonal * abs(centre)))
        most = settings.ITERATIONS if exact and problem.penalty.convex else settings.ROUGH_ITERATIONS
        budget = jnp.minimum(self._limit - old.k, jnp.maximum(most, old.k // settings.HARD_ROUND))
        newton = jnp.maximum(settings.NEWTON_ITERATIONS, old.k // settings.HARD_NEWTON)
        allowed, budget = jnp.where(chosen.used, allowed, jnp.inf), jnp.where(old.running, budget, 0)
        guess = None if guess is None else chosen.restrict(guess)
        in_a_row = settings.TRIALS_IN_A_ROW if self.team.size > 1 else settings.TRIALS_ALONE
        newton = newton if self.team.size > 1 else budget
        return minimise(model, guess, diagonal + damping, old.L, allowed, budget, newton, in_a_row)

    def _seek_exchange(self, search: Search, chosen: WorkingSet, ran: Array) -> Search:
        """Reopen a lane that has just been certified, if it has a lower critical point nearby."""
        due = (
            ran & self.certifies(search) & (search.exchanges < settings.MOST_EXCHANGES) & (search.k < self._limit // 2)
        )
        known = search.point.x, search.gradient, self.tol * self.gauge.units
        shift = when(due, lambda: exchange(self.problem, *chosen.head(self.problem), *known), jnp.zeros_like(known[0]))
        again = jnp.any(shift != 0)
        best, exchanges = jnp.where(again, jnp.inf, search.best), search.exchanges + again.astype(jnp.int32)
        return search.replace(shift=shift, exchanges=exchanges, running=search.running | again, best=best)

    def _judge(self, old: Search, new: Search, entries: Array) -> Search:
        """Keep the step if it descends. Otherwise damp the next by the curvature that the loss showed along it."""
        terms = self.problem.loss.value if isinstance(self.problem.loss, Covariance) else abs(old.point.f)
        descends, gains = rules.accepts(new.objective, old.objective, terms)
        descends &= old.running & jnp.isfinite(new.objective + new.residual)
        progress = descends & (gains | (new.residual < settings.PROGRESS * old.best))

        step = new.point.x[entries] - old.point.x[entries]
        gap = new.point.f - old.point.f - jnp.sum(old.gradient[entries] * step)
        shown = gap / jnp.sum(self.gauge.curvature[entries] * step**2)
        kept = select(descends, new, old)
        return kept.replace(
            damping=jnp.where(old.running, rules.next_damping(old.damping, descends, shown), old.damping),
            best=jnp.minimum(old.best, kept.residual),
            idle=jnp.where(progress, 0, old.idle + jnp.where(descends, _ACCEPTED, 1)).astype(old.idle.dtype),
        )
