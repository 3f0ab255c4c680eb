"""SPDCAe as an optax transformation. It takes the same step as `solve`."""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from ..problem.constraints import Constraint
from ..problem.penalties.penalty import Penalty
from ..tracing.lanes import when
from ..tracing.layout import Layout
from ..tracing.process import at_full_precision
from ..tracing.types import Array, Module, PyTree
from .certificate import Scales
from .loop.driver import Driver
from .metrics import MetricState
from .state import Solver, State
from .task import Task


class SPDCAeState(NamedTuple):
    """The optimiser's state. It is made of named tuples, dicts and arrays, as optax's own are.

    Attributes:
        objective: `F` at the parameters after the last update.
        residual: The certificate of `solve`, at the parameters that the last update was given.
        per_parameter: The vectors of the method, each shaped like the parameters.
        rest: Its other numbers.
    """

    objective: Array
    residual: Array
    per_parameter: dict[str, PyTree]
    rest: dict[str, Array]


class Progress(Module):
    """The same state on the flat vector. Version 0.1.0 handed this one to the user."""

    inner: State
    gauge: Scales  # Stored files know the field by this name.
    residual: Array

    @property
    def objective(self) -> Array:
        return self.inner.objective


_VECTORS = ("previous", "pull", "diagonal", "memory", "curvature", "units")
_NUMBERS = ("k", "n_trials", "L", "streak", "theta", "dual", "recent", "failed")


def _pack(progress: Progress, layout: Layout) -> SPDCAeState:
    inner = progress.inner
    scales = progress.gauge
    memory = jnp.zeros_like(inner.pull) if inner.metric.memory is None else inner.metric.memory
    vectors = inner.previous.x, inner.pull, inner.metric.diagonal, memory, scales.curvature, scales.units
    numbers = {name: getattr(inner, name) for name in _NUMBERS}
    rest = {name: jnp.zeros_like(inner.L) if value is None else value for name, value in numbers.items()}
    per_parameter = dict(zip(_VECTORS, map(layout.unflatten, vectors), strict=True))
    return SPDCAeState(inner.objective, progress.residual, per_parameter, rest)


def _unpack(state: SPDCAeState, like: Progress, layout: Layout) -> Progress:
    """`like` has the shapes. The point is left at 0, since each update is given its own."""
    previous, pull, diagonal, memory, curvature, units = (
        layout.flatten(state.per_parameter[name]) for name in _VECTORS
    )
    inner = jax.tree.map(jnp.zeros_like, like.inner)
    inner = inner.replace(
        **{name: state.rest[name] for name in _NUMBERS if getattr(inner, name) is not None},
        previous=inner.previous.replace(x=previous),
        objective=state.objective,
        pull=pull,
        metric=MetricState(diagonal, None if inner.metric.memory is None else memory),
    )
    return jax.tree.map(lambda a, b: a.astype(b.dtype), Progress(inner, Scales(curvature, units), state.residual), like)


def spdcae(
    penalty: Penalty | PyTree = None, *, constraint: Constraint | None = None, solver: Solver | None = None
) -> optax.GradientTransformationExtraArgs:
    """Make one SPDCAe iteration per `update`, for the smooth loss `value_fn` plus `penalty`.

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
        if not jax.tree.leaves(params):
            # This is optax's placeholder, by which it finds the parts shaped like the parameters.
            zero = jnp.zeros(())
            return SPDCAeState(zero, zero, dict.fromkeys(_VECTORS, params), dict.fromkeys(_NUMBERS, zero))
        # The loss is not known yet, so this fixes only the shapes. The first update fills them in.
        stand_in = task(lambda x: sum(jnp.sum(abs(leaf) ** 2) for leaf in jax.tree.leaves(x)), params)
        shapes = jax.eval_shape(lambda task: _pack(_begin(task), task.problem()[0].layout), stand_in)
        return jax.tree.map(jnp.zeros_like, shapes)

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


def _begin(task: Task) -> Progress:
    problem, x0 = task.problem()
    if problem.needs_multipliers:
        raise ValueError(
            "the prox of this penalty within this constraint cannot be computed exactly, and a single iteration has no "
            "room for the method of multipliers; use solve"
        )
    driver, run = Driver.start(problem, task.solver, x0, task.tol, task.max_iter)
    return Progress(run.state, driver.scales, run.residual)


@jax.jit
@at_full_precision
def _update(task: Task, state: SPDCAeState | Progress) -> tuple[PyTree, SPDCAeState]:
    problem, x = task.problem()
    known = state if isinstance(state, Progress) else _unpack(state, jax.eval_shape(_begin, task), problem.layout)
    known = when(known.inner.k == 0, lambda: _begin(task), known)
    # The caller may have changed the parameters, or the loss, since the last update.
    point = problem.point(problem.project(x))
    inner = known.inner.moved_to(problem, point)
    residual = known.gauge.residual_at(problem, point, problem.gradient(point), inner.step, inner.dual)
    inner = task.solver.resolve(problem).iterate(problem, inner, jnp.array(True))
    return problem.layout.unflatten(inner.point.x - x), _pack(Progress(inner, known.gauge, residual), problem.layout)
