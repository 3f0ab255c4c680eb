"""Derivatives of the solution, from its fixed-point equation rather than through the iterations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ...problem.problem import Problem
from ...problem.split import Split
from ...tracing.process import at_full_precision
from ...tracing.types import Array, PyTree
from ..curvature import noise
from ..job import Found
from ..loop.result import Solution, Status
from ..newton.traced.plan import Plan
from .active import active_size, force_on_active
from .fixed_point import FixedPoint
from .minres import Limits
from .support import refined
from .system import Map, System, nan_unless, scaled_prox

# These hold for lenient derivatives. The damping is relative to the curvature that the solver's step allows for.
_LEAST_DAMPING = 1e-4
_MOST_PRODUCTS = 100


class _Known(NamedTuple):
    """What the solver has found. The `equation` lacks its problem."""

    z: Array
    objective: Array
    equation: FixedPoint
    residual: Array
    is_solved: Array
    tol: Array


def with_derivatives(problem: Problem, found: Found, tol: Array, plan: Plan | None, lenient: bool) -> Solution:
    """Return the solution, which was found out of the sight of autodiff, as a differentiable function of `problem`."""
    equation, z, objective = differentiable(problem, found, tol, plan, lenient)
    x = problem.layout.unflatten(equation.x_of(z))
    return found.solution.replace(x=x, objective=objective, _multipliers=equation.reported(z))


def differentiable(
    problem: Problem, found: Found, tol: Array, plan: Plan | None, lenient: bool
) -> tuple[FixedPoint, Array, Array]:
    """Return the problem's equation, its solution z and the objective."""
    problem = Split.off(problem) if problem.needs_multipliers else problem
    solution = found.solution
    equation = FixedPoint(problem, found.step, found.dual, found.multipliers, found.rho)
    z = lax.stop_gradient(equation).unknowns(solution.x)
    bare = equation.replace(problem=None)
    known = _Known(z, solution.objective, bare, solution.residual, _is_solved(solution, tol), tol)
    return equation, *_attach(plan, lenient, problem, known)


def _is_solved(solution: Solution, tol: Array) -> Array:
    """Return whether x is good enough to differentiate: certified, or stopped by rounding not far from that."""
    near = jnp.maximum(jnp.minimum(100 * tol, 1e-3), jnp.sqrt(jnp.finfo(tol.dtype).eps))
    return solution.converged | ((solution.status == int(Status.STALLED)) & (solution.residual <= near))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(plan: Plan | None, lenient: bool, problem: Problem, known: _Known) -> tuple[Array, Array]:
    return known.z, known.objective


@functools.partial(_attach.defjvp, symbolic_zeros=True)
@at_full_precision
@jax.named_scope("derivative")
def _attach_jvp(plan: Plan | None, lenient: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
    problem, known = primals
    z, objective = _attach(plan, lenient, problem, known)  # This rule can then be differentiated in its turn.
    equation = known.equation.replace(problem=problem)
    x = equation.x_of(z)
    step = equation.step
    root = jnp.sqrt(step)
    force, d_force = jax.linearize(equation.force, z)
    fixed, at, pushed, times = lax.stop_gradient((equation, z, force, d_force))
    damping = _damping(known) if lenient else None

    def scaled(times: Map) -> Map:
        return lambda u: root * times(root * u) if damping is None else root * times(root * u) + damping * u

    def on_active() -> Map:
        size = None if plan is None else active_size(plan, len(x))
        if size is None:
            return scaled(times)
        moved, change = jax.jvp(fixed.prox, (at - step * pushed,), (noise(x.shape, x.dtype),))
        return scaled(force_on_active(fixed.problem, at, (change != 0) | (moved != at), size, times))

    refines = problem.penalty.has_zeros and not (lenient or problem.terms)
    exact = refined(fixed, at, pushed, on_active(), known.is_solved) if refines else None

    def argument(force: Array) -> Array:
        """Return the prox's argument, with the value that `refined` found and the plain one's derivatives."""
        v = z - step * force
        return v if exact is None else exact + (v - lax.stop_gradient(v))

    hidden = problem.penalty.hides_bounds or problem.coupling is not None

    def at_fixed_z(problem: Problem) -> tuple[Array, Array, Array]:
        own = equation.replace(problem=problem)
        # By the envelope theorem, x matters to the objective only where a moving bound carries it along.
        carried = x if problem.box is None or hidden else problem.box.project(x)
        force = own.force(z)
        return own.prox(argument(force)), root * force, own.objective(carried, z)

    change, d_pushes, d_objective = _jvp_of_perturbed(at_fixed_z, problem, tangents[0])
    if hidden:  # Only the prox knows how the bounds move, and so how far they carry x.
        slope = jax.grad(lambda x: problem.g_and_h(x)[0])(x)
        slope = equation.x_of(force) + jnp.where(jnp.isfinite(slope), slope, 0)
        d_objective += jnp.sum(slope * equation.x_of(change))

    P = scaled_prox(jax.linearize(equation.prox, argument(force))[1], root)
    system = System(P, scaled(d_force), on_active, equation.signs)
    rtol = _accuracy(known.tol, bool(equation.terms))
    if damping is None:
        dz = system.solve(change / root, d_pushes, Limits(rtol), known.is_solved, jnp.sqrt(rtol))
        d_objective = nan_unless(known.is_solved, d_objective)
    else:
        dz = system.solve(change / root, d_pushes, Limits(rtol, 10 / damping, _MOST_PRODUCTS), jnp.array(True), jnp.inf)
    return (z, objective), (root * dz, d_objective)


def _accuracy(tol: Array, has_multipliers: bool) -> Array:
    """Return the relative residual for the linear solve. With multipliers, x settles long before that is small."""
    eps = jnp.finfo(tol.dtype).eps
    rtol = jnp.clip(tol, 10 * eps, eps**0.5)
    return rtol**0.8 if has_multipliers else rtol


def _damping(known: _Known) -> Array:
    """Return the Levenberg-Marquardt damping, which grows with the distance from a solution."""
    return jnp.where(known.is_solved, _LEAST_DAMPING, jnp.clip(jnp.sqrt(known.residual), _LEAST_DAMPING, 1))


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
