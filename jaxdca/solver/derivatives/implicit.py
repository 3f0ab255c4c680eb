"""Derivatives of the solution, from its fixed-point equation rather than through the iterations.

A solution satisfies `x = prox(x - step * force(x))` with `force = grad f - grad h`. With `P` the Jacobian
of the prox and `M` that of the force, both scaled by the step, a change `r` of the right-hand side at fixed
x moves x by the solution of `(I - P + P M) dx = r`. `P` carries the active set, and `M` the curvature of
`f - h`, which may be indefinite. Putting `dx = r + P w` makes the system symmetric.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ...problem.problem import Problem
from ...tracing.process import at_full_precision
from ...tracing.types import Array, PyTree
from ..curvature import noise
from ..job import Found
from ..loop.result import Solution, Status
from ..newton.traced.plan import Plan
from .active import active_size, force_on_active
from .minres import minres


def with_derivatives(problem: Problem, found: Found, tol: Array, plan: Plan | None) -> Solution:
    """Return the solution, which was found where autodiff could not see it, as a differentiable
    function of `problem`.
    """
    solution = found.solution
    known = solution.x, solution.objective, found.step, found.dual, _is_solved(solution, tol), tol
    x, objective = _attach(plan, problem, known)
    return solution.replace(x=problem.layout.unflatten(x), objective=objective)


def _is_solved(solution: Solution, tol: Array) -> Array:
    """Return whether x is good enough to differentiate: certified, or stopped by rounding not far from that."""
    near = jnp.maximum(jnp.minimum(100 * tol, 1e-3), jnp.sqrt(jnp.finfo(tol.dtype).eps))
    return solution.converged | ((solution.status == int(Status.STALLED)) & (solution.residual <= near))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(plan: Plan | None, problem: Problem, found: tuple[Any, ...]) -> tuple[Array, Array]:
    return found[0], found[1]


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@at_full_precision
@jax.named_scope("derivative")
def _attach_jvp(plan: Plan | None, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, found = primals
    step, dual, converged, tol = found[2:]
    x, objective = _attach(plan, problem, found)  # This rule can then be differentiated in its turn.

    def force(problem: Problem, x: Array) -> Array:
        gradient = problem.gradient(problem.point(x))
        return gradient - problem.subgradient(x, lax.stop_gradient(gradient))

    def prox(problem: Problem, v: Array) -> Array:
        return problem.prox(v, step, dual, jnp.inf)[0]

    hidden = problem.penalty.hides_bounds

    def at_fixed_x(problem: Problem) -> tuple[Array, Array]:
        # By the envelope theorem, x matters to the objective only where a moving bound carries it along.
        carried = x if problem.box is None or hidden else problem.box.project(x)
        return prox(problem, x - step * force(problem, x)), problem.objective(problem.point(carried))

    change, d_objective = _jvp_of_perturbed(at_fixed_x, problem, tangents[0])

    root = jnp.sqrt(step)
    pushed, d_force = jax.linearize(lambda x: force(problem, x), x)
    if hidden:  # Only the prox knows how the bounds move, and so how far they carry x.
        slope = jax.grad(lambda x: problem.g_and_h(x)[0])(x)
        d_objective += jnp.sum((pushed + jnp.where(jnp.isfinite(slope), slope, 0)) * change)
    d_prox = jax.linearize(lambda v: prox(problem, v), x - step * pushed)[1]

    def P(u: Array) -> Array:
        return d_prox(root * u) / root

    def M(u: Array) -> Array:
        return root * d_force(root * u)

    def on_active() -> Callable[[Array], Array]:
        size = None if plan is None else active_size(plan, len(x))
        if size is None:
            return M
        known, at, scale = lax.stop_gradient((problem, x, root))
        times = force_on_active(known, at, P(noise(x.shape, x.dtype)) != 0, size, d_force)
        return lambda u: scale * times(scale * u)

    dx = _solve_fixed_point(P, M, on_active, change / root, converged, tol)
    d_objective = _guarded(lambda u: u, lambda r: (r, converged), lambda r: (r, converged), d_objective)
    return (x, objective), (root * dx, d_objective)


def _jvp_of_perturbed(function: Callable[[Any], Any], primal: PyTree, tangent: PyTree) -> Any:
    """Return the JVP with respect to only those leaves that vary: a zero tangent of the matrix is not free."""
    tree: Any
    leaves, tree = jax.tree.flatten(primal)
    moving = {
        i: t
        for i, t in enumerate(tree.flatten_up_to(tangent))
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }

    def of_moving(values: dict[int, Array]) -> Any:
        return function(tree.unflatten([values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def _solve_fixed_point(
    P: Callable[[Array], Array],
    M: Callable[[Array], Array],
    on_active: Callable[[], Callable[[Array], Array]],
    r: Array,
    converged: Array,
    tol: Array,
) -> Array:
    """Solve `(I - P + P M) u = r` for symmetric `P` and `M`. `on_active()` matches `M` in the range of `P`."""
    eps = float(np.finfo(r.dtype).eps)
    rtol = jnp.clip(tol, 10 * eps, eps**0.5)

    @jax.jit  # Both modes then share one trace.
    def inverse(b: Array) -> tuple[Array, Array]:
        within = on_active()

        def symmetric(w: Array) -> Array:
            u = P(w)
            return u + P(within(u) - u)

        # A singular system can still be consistent for this b, and MINRES would return one of its many
        # solutions. It is not consistent for a random one.
        both = jnp.where(converged, jnp.stack([b, P(noise(b.shape, b.dtype))]), 0)
        rtols = jnp.stack([rtol, eps**0.33 / 10])
        w, solved = lax.map(lambda pair: minres(symmetric, *pair), (both, rtols))
        return P(w[0]), converged & jnp.all(solved)

    def forward(r: Array) -> tuple[Array, Array]:
        u, ok = inverse(P(r - M(r)))
        return r + u, ok

    def backward(r: Array) -> tuple[Array, Array]:
        u, ok = inverse(P(r))
        return r + u - M(u), ok

    return _guarded(lambda u: u - P(u - M(u)), forward, backward, r)


def _guarded(times: Callable[[Array], Array], forward: Any, backward: Any, r: Array) -> Array:
    """Make a linear solve that gives NaN, in either mode, when `forward` or `backward` reports failure."""

    def solve(_: Any, r: Array) -> Array:
        u, ok = forward(r)
        return jnp.where(ok, u, jnp.nan)

    def transposed(_: Any, r: Array) -> Array:
        u, ok = backward(r)
        # A lane that the caller has masked out must not spoil the gradient of the others.
        return jnp.where(jnp.all(r == 0), 0, jnp.where(ok, u, jnp.nan))

    return lax.custom_linear_solve(times, r, solve, transposed)
