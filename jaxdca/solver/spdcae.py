"""SPDCAe: Algorithm 1 of You and Niu, the one iteration behind every level of the library."""

from dataclasses import field
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from ..problem.problem import Point, Problem
from ..tracing.inheritance import overrides
from ..tracing.lanes import select
from ..tracing.types import ABSENT, Array, Converted, Module, PyTree, static
from .metrics import Curvature, Metric, MetricState, SplitGradient
from .momentum import Momentum, Restart
from .state import Solver, State
from .steps import MAX_TRIALS, Backtracking, StepRule, needed_L


class Trial(Module):
    """One pass through the inner loop, and what to try next if it was not accepted."""

    y: Array
    x: Point
    objective: Array
    theta: Array
    metric: MetricState
    dual: PyTree
    accepted: Array
    L: Array
    momentum: Array  # 1, or 0 to go without
    count: Array


class SPDCAe(Solver):
    """The scaled proximal DC algorithm with extrapolation and backtracking.

    Attributes:
        metric: The diagonal metric. By default `Curvature()`, or `SplitGradient()` for the
            Kullback-Leibler loss.
        step: `Backtracking(...)` or `FixedStep(...)`.
        momentum: `Restart(...)` or `Contract(...)`.
        lookahead: Linearise a smooth `h` at `y^k` rather than at `x^(k-1)`. A trial that then raises the
            objective is repeated without extrapolation, which is a step of the paper's method.

    Examples:
        >>> from jaxdca import metrics, solvers
        >>> monotone = solvers.SPDCAe(metrics.AdaGrad(), step=solvers.Backtracking(shrink=1.0))
    """

    metric: Converted[Metric | None, Metric] = ABSENT
    step: StepRule = field(default_factory=Backtracking)
    momentum: Momentum = field(default_factory=Restart)
    lookahead: bool = static(default=True)

    def iterate(self, problem: Problem, state: State, running: Array) -> State:
        """Make iteration `k`: pick `L_k`, and repeat `attempt` until the descent test holds."""
        metric = self.metric.refresh(state.metric, problem, state.point, state.k + 1, running)
        first = self.first_trial(state, metric)
        trial = lax.while_loop(
            lambda trial: running & self.tries_again(trial),
            lambda trial: self.attempt(problem, state, metric, trial),
            first,
        )
        return self.accept(state, trial, first.L)

    @jax.named_scope("trial")
    def attempt(self, problem: Problem, state: State, metric: MetricState, trial: Trial) -> Trial:
        L = trial.L
        lookahead = self.lookahead and problem.penalty.smooth_h

        theta, beta = self.momentum.weights(state.theta * trial.momentum, self.step.growth(L, state.L))
        y = problem.extrapolate(state.point, state.previous, beta, 1 / metric.diagonal)
        gradient = problem.gradient(y)
        at, known = (y, None) if lookahead else (state.point, state.dual)
        subgradient = problem.knowing(known).subgradient(at.x, gradient)
        metric = self.metric.update(metric, y.x, gradient, state.k + 1).within(problem)
        step = 1 / (L * metric.diagonal)
        new, dual = problem.prox(y.x - step * (gradient - subgradient), step, state.dual, state.accuracy)
        x = problem.point(new, near=state.point)

        objective = problem.knowing(dual).objective(x)
        needed = needed_L(problem, x, y, gradient, metric.diagonal) if self.step.backtracks else L
        descends = jnp.isfinite(objective) & (needed <= L)
        # The momentum is at fault, not the step, if y left the domain or looking ahead went uphill.
        uphill = descends & _rose(state, x, objective) if lookahead else False
        overshot = (beta > 0) & (~jnp.isfinite(y.f) | uphill)
        L = jnp.where(descends | overshot, L, self.step.raised(L, needed))
        momentum = jnp.where(overshot, 0, trial.momentum)
        return Trial(y.x, x, objective, theta, metric, dual, descends & ~overshot, L, momentum, trial.count + 1)

    def tries_again(self, trial: Trial) -> Array:
        return ~trial.accepted & (trial.count < (MAX_TRIALS if self.step.backtracks else 2)) & jnp.isfinite(trial.L)

    def first_trial(self, state: State, metric: MetricState) -> Trial:
        L = self.step.guess(state.L, state.k + 1, state.streak)
        x = state.point
        no = jnp.array(False)
        one = jnp.ones_like(L)
        count = jnp.int32(0)
        return Trial(x.x, x, state.objective, state.theta, metric, state.dual, no, L, one, count)

    def accept(self, state: State, trial: Trial, guess: Array) -> State:
        k = state.k + 1
        x = trial.x.x
        diagonal = trial.metric.diagonal
        restart = self.momentum.restarts(k, x - state.point.x, trial.y - x, diagonal)
        point, objective = select(trial.accepted, (trial.x, trial.objective), (state.point, state.objective))
        return state.replace(
            k=k,
            n_trials=state.n_trials + trial.count,
            point=point,
            previous=state.point.replace(f=None, slope=None),
            objective=objective,
            pull=trial.L * diagonal * (trial.y - x),
            L=jnp.where(trial.accepted, trial.L, state.L),
            streak=jnp.where(guess < trial.L, 0, state.streak + 1),
            theta=jnp.where(restart, 1, trial.theta),
            metric=trial.metric,
            dual=trial.dual,
            failed=~trial.accepted,
        )

    def __post_init__(self) -> None:
        for name, kind, example in (
            ("metric", Metric | None, "metrics.Curvature()"),
            ("step", StepRule, "solvers.Backtracking()"),
            ("momentum", Momentum, "solvers.Restart()"),
        ):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be an object such as {example}, not {getattr(self, name)!r}")

    @property
    def runs_trial_by_trial(self) -> bool:
        return self.step.backtracks and not overrides(type(self), "iterate")

    def resolve(self, problem: Problem) -> Self:
        if self.metric is not None:
            return self
        splits = problem.constraint is not None and problem.loss.splits
        return self.replace(metric=SplitGradient() if splits else Curvature())

    def init(self, problem: Problem, point: Point, gradient: Array, curvature: Array) -> State:
        metric = self.metric.init(problem, point, curvature).within(problem)
        diagonal = self.metric.update(metric, point.x, gradient, jnp.int32(1)).within(problem).diagonal
        return State.at(problem, point, gradient, self.step.first(problem, point, gradient, diagonal), metric)


def _rose(state: State, x: Point, objective: Array) -> Array:
    """Return whether the objective rose by more than rounding can explain."""
    size = abs(x.f) + abs(objective) + abs(state.recent)
    return objective > state.objective + 16 * jnp.finfo(size.dtype).eps * size
