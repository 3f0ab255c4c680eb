"""SPDCAe as an optax transformation. It takes the same step as `solve`."""

import inspect
from typing import Any

import jax
import jax.numpy as jnp
import optax

from ..problem.constraints import Constraint
from ..problem.lanes import when
from ..problem.module import Array, Module, PyTree
from ..problem.penalty import Penalty
from .driver import Driver
from .gauge import Gauge
from .solve import Task
from .state import Solver, State


class SPDCAeState(Module):
    """The optimiser's state.

    Attributes:
        objective: `F` at the parameters after the last update.
        residual: The certificate of `solve`, at the parameters that the last update was given.
    """

    inner: State
    gauge: Gauge
    residual: Array

    @property
    def objective(self) -> Array:
        return self.inner.objective


def spdcae(
    penalty: Penalty | None = None, *, constraint: Constraint | None = None, solver: Solver | None = None
) -> optax.GradientTransformationExtraArgs:
    """One SPDCAe iteration per `update`, for the smooth loss `value_fn` plus `penalty`.

    Call `update(grads, state, params, value_fn=loss)`, as with optax's line searches; further keywords go
    to `value_fn` if it takes them. The method differentiates `value_fn` itself, at its extrapolated point,
    so `grads` is ignored and may be `None`. The updates are final: chain no learning rate after them.

    Examples:
        >>> import jax.numpy as jnp, optax
        >>> from jaxdca import penalties
        >>> from jaxdca.optax import spdcae
        >>> loss = lambda w: jnp.sum((w - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> optimiser, w = spdcae(penalties.L1(1.0)), jnp.zeros(2)
        >>> state = optimiser.init(w)
        >>> for _ in range(20):
        ...     updates, state = optimiser.update(None, state, w, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> [round(value, 3) for value in w.tolist()]
        [2.0, 0.0]
    """

    def task(value_fn: Any, params: PyTree) -> Task:
        return Task.of(value_fn, penalty, params, constraint, solver, None, 1, False)

    def init(params: PyTree) -> SPDCAeState:
        # The loss is not known yet, so this fixes only the shapes. The first update fills them in.
        stand_in = task(lambda x: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x)), params)
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(_begin, stand_in))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, *, value_fn: Any = None, **extra: Any
    ) -> tuple[PyTree, SPDCAeState]:
        if params is None or value_fn is None:
            raise TypeError("spdcae needs both: update(grads, state, params, value_fn=loss)")
        wanted = _keywords_of(value_fn, extra)
        return _update(task(lambda x: value_fn(x, **wanted), params), state)

    return optax.GradientTransformationExtraArgs(init, update)


def _keywords_of(function: Any, offered: dict[str, Any]) -> dict[str, Any]:
    """In a chain, every transformation is offered every keyword."""
    parameters = inspect.signature(function).parameters if offered else {}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return {name: value for name, value in offered.items() if name not in ("value", "grad")}
    return {name: value for name, value in offered.items() if name in parameters}


def _begin(task: Task) -> SPDCAeState:
    problem, x0 = task.problem()
    driver, run = Driver.start(problem, task.solver, x0, task.tol, task.max_iter)
    return SPDCAeState(run.state, driver.gauge, run.residual)


@jax.jit
def _update(task: Task, state: SPDCAeState) -> tuple[PyTree, SPDCAeState]:
    problem, x = task.problem()
    state = when(state.inner.k == 0, lambda: _begin(task), state)
    # The caller may have changed the parameters, or the loss, since the last update.
    point = problem.point(problem.project(x))
    inner = state.inner.replace(point=point, objective=problem.objective(point))
    residual = state.gauge.residual(problem, point, problem.gradient(point), inner.step, inner.dual)
    inner = task.solver.resolve(problem).iterate(problem, inner, jnp.array(True))
    return problem.layout.unflatten(inner.point.x - x), SPDCAeState(inner, state.gauge, residual)
