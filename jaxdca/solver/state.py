"""What a method carries from one iteration to the next, and what the driver asks of a method."""

from typing import Self

import jax.numpy as jnp

from ..problem.problem import Point, Problem
from ..tracing.types import Array, Module, PyTree, Scalar
from .metrics import MetricState


class State(Module):
    """The state after iteration `k`."""

    k: Array
    n_trials: Array
    point: Point  # This is x^k.
    previous: Point  # This is x^(k-1), with only its `x` and `z`.
    objective: Array
    pull: Array  # L_k D_k (y^k - x^k): the residual at x^k, nearly, and free
    L: Array
    streak: Array  # This counts the iterations since the last rejected trial.
    theta: Array
    metric: MetricState
    dual: PyTree  # This is what the prox gave beside x^k.
    recent: Array  # These are the objective values that the method looks back on.
    failed: Array  # No acceptable step was found.

    @classmethod
    def at(cls, problem: Problem, point: Point, gradient: Array, L: Scalar, metric: MetricState) -> Self:
        zero = jnp.int32(0)
        dual = problem.penalty.first_dual(problem.head(point.x))
        objective = problem.knowing(dual).objective(point)
        return cls(
            k=zero,
            n_trials=zero,
            point=point,
            previous=point.replace(f=None, slope=None),
            objective=objective,
            pull=gradient,
            L=jnp.asarray(L, objective.dtype),
            streak=zero + 1000,
            theta=jnp.zeros_like(objective),
            metric=metric,
            dual=dual,
            recent=objective,
            failed=jnp.array(False),
        )

    def moved_to(self, problem: Problem, point: Point) -> Self:
        """Return the state at a point that did not come from the prox."""
        dual = problem.penalty.dual_at(problem.head(point.x), self.dual)
        return self.replace(point=point, objective=problem.knowing(dual).objective(point), dual=dual)

    @property
    def step(self) -> Array:
        """The step of each entry, `1 / (L_k D_k)`."""
        return 1 / (self.L * self.metric.diagonal)

    @property
    def accuracy(self) -> Array:
        """What an inexact prox must reach. It tightens as the outer steps shorten."""
        return 0.01 * jnp.max(abs(self.pull))


class Solver(Module):
    """The settings of a method, and its step. The driver owns the loop."""

    @property
    def runs_trial_by_trial(self) -> bool:
        """Whether `iterate` is the backtracking loop of `SPDCAe`, which a batch can merge with the outer one."""
        return False

    def resolve(self, problem: Problem) -> Self:
        """Fill in the settings that depend on the problem, and refuse a problem that does not fit."""
        return self

    def init(self, problem: Problem, point: Point, gradient: Array, curvature: Array) -> State:
        raise NotImplementedError

    def iterate(self, problem: Problem, state: State, running: Array) -> State:
        """Make one iteration. Under `vmap`, lanes that are not `running` must not keep the others waiting."""
        raise NotImplementedError
