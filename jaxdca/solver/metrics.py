"""Diagonal metrics `D_k`. Each keeps the convergence theorem: its growth is summable, or it freezes."""

import jax.numpy as jnp
import numpy as np

from ..arguments.checks import read_number
from ..problem.problem import Point, Problem
from ..tracing.lanes import when
from ..tracing.types import Array, Module, PyTree, Scalar
from .curvature import hessian_diagonal, noise, positive


class MetricState(Module):
    """The diagonal of `D_k`, and whatever its metric has to remember."""

    diagonal: Array
    memory: PyTree = None

    def within(self, problem: Problem) -> "MetricState":
        """Return the metric, as near as the problem's prox allows."""
        return self.replace(diagonal=problem.admissible(self.diagonal))


class Metric(Module):
    """A rule for `D_k`. The iteration count `k` starts at 1."""

    def init(self, problem: Problem, point: Point, curvature: Array) -> MetricState:
        """Return the state before the first iteration; `curvature` is the Hessian's diagonal at the null point."""
        return MetricState(jnp.ones_like(point.x))

    def refresh(self, state: MetricState, problem: Problem, point: Point, k: Array, running: Array) -> MetricState:
        """Return the metric for an iteration. It is called once, at `x^(k-1)`."""
        return state

    def update(self, state: MetricState, y: Array, gradient: Array, k: Array) -> MetricState:
        """Return the metric for a trial at `y^k`. That of a rejected trial is discarded."""
        return state

    def _positive(self, *names: str) -> None:
        for name in names:
            read_number(self, name, lambda value: value > 0, "positive")


class Identity(Metric):
    """`D_k = I`."""


def _squeeze(values: Array, bound: Scalar, k: Array) -> Array:
    """Clip to `[1 / gamma_k, gamma_k]`, an interval that closes on 1."""
    gamma = jnp.sqrt(1 + bound / (k.astype(values.dtype) + 1) ** 2)
    return jnp.clip(values, 1 / gamma, gamma)


class AdaGrad(Metric):
    """`D_k = sqrt(eps + sum of squared gradients)`, kept within a factor `sqrt(1 + bound / (k + 1)^2)` of 1.

    The paper's metric for logistic regression. It depends on the scale of the data.
    """

    eps: Scalar = 1e-6
    bound: Scalar = 1e13

    def __post_init__(self) -> None:
        self._positive("eps", "bound")

    def init(self, problem: Problem, point: Point, curvature: Array) -> MetricState:
        return MetricState(jnp.ones_like(point.x), jnp.zeros_like(point.x))

    def update(self, state: MetricState, y: Array, gradient: Array, k: Array) -> MetricState:
        total = state.memory + gradient**2
        return MetricState(_squeeze(jnp.sqrt(total + self.eps), self.bound, k), total)


class SplitGradient(Metric):
    """`D_k = A'1 / y^k` for the Kullback-Leibler loss: large entries take large steps.

    Attributes:
        bound: If given, `D_k` is kept within a factor `sqrt(1 + bound / (k + 1)^2)` of 1, as in the paper.
            Otherwise it does not depend on the scale of the data: entries of `y^k` count as at least
            `floor` times their mean, and the metric freezes after iteration 1000.
        floor: See `bound`.
    """

    bound: Scalar | None = None
    floor: Scalar = 1.0

    def __post_init__(self) -> None:
        self._positive("bound", "floor")

    def init(self, problem: Problem, point: Point, curvature: Array) -> MetricState:
        split = problem.loss.gradient_units()
        if split is None:
            raise ValueError("SplitGradient needs losses.KullbackLeibler; use metrics.Curvature() instead")
        state = MetricState(jnp.ones_like(point.x), positive(problem.layout.flatten(split)))
        return self.update(state, point.x, point.x, jnp.int32(1))

    def update(self, state: MetricState, y: Array, gradient: Array, k: Array) -> MetricState:
        if self.bound is not None:
            return state.replace(diagonal=1 / _squeeze(y / state.memory, self.bound, k))
        diagonal = state.memory / positive(jnp.maximum(y, self.floor * jnp.mean(y)))
        return state.replace(diagonal=jnp.where(k <= 1000, diagonal, state.diagonal))


class Curvature(Metric):
    """The diagonal of the loss's Hessian: the default, and independent of how the columns are scaled.

    It is refreshed at iterations 1, 2, 4, ..., 1024 and then frozen. For a plain function or a matrix-free
    operator it is estimated from Hessian-vector products.

    Attributes:
        floor: Far from the solution a loss can be nearly flat in some entries. Relative to its curvature
            at the null point, no entry counts as less than `floor / k` times the geometric mean.
    """

    floor: Scalar = 4.0

    def __post_init__(self) -> None:
        self._positive("floor")

    def init(self, problem: Problem, point: Point, curvature: Array) -> MetricState:
        if not problem.penalty.convex:
            # Identical columns would move in step for ever, and could end on a saddle between two minima.
            curvature = curvature * _uneven(curvature)
        return MetricState(curvature, None if problem.loss.quadratic else curvature)

    def refresh(self, state: MetricState, problem: Problem, point: Point, k: Array, running: Array) -> MetricState:
        if problem.loss.quadratic:
            return state

        def measure() -> Array:
            found = hessian_diagonal(problem, point, state.diagonal)
            found = found if problem.penalty.convex else found * _uneven(found)
            typical = jnp.exp(jnp.mean(jnp.log(positive(found / state.memory))))
            least = self.floor / k.astype(found.dtype) * typical * state.memory
            found = jnp.maximum(found, least)
            return jnp.where(jnp.all((found > 0) & jnp.isfinite(found)), found, state.diagonal)

        due = running & (k & (k - 1) == 0) & (k <= np.int32(1024))
        return state.replace(diagonal=when(due, measure, state.diagonal))


def _uneven(like: Array) -> Array:
    return 1 + 0.02 * noise(like.shape, like.dtype)
