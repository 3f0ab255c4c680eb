"""The compiled paths of least squares for a chunk of targets: the traced working sets, on a Gram matrix."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...problem.constraints import Box
from ...problem.penalties.penalty import Penalty
from ...problem.problem import Point, Problem
from ...solver.certificate import Origin, Scales
from ...solver.newton.traced.covariance import Covariance
from ...solver.newton.traced.driver import ProximalNewton
from ...solver.newton.traced.plan import Plan
from ...solver.newton.traced.start import Start
from ...solver.paths import down_the_lambdas
from ...tracing.lanes import Batch
from ...tracing.layout import Flat
from ...tracing.mapped import Mapped
from ...tracing.process import at_full_precision
from ...tracing.types import Array, Module, static
from ..programs.options import for_small_loops
from ..programs.program import Program
from ..table.compiled import AIM


class Common(Module):
    """What all targets have in common, in the solver's units."""

    gram: Any
    curvature: Any
    roundings: Any
    penalty: Penalty
    box: Box | None
    tol: Any
    slope_share: Any
    max_iter: Any
    plan: Plan = static()
    width: int = static()  # This many lambdas are solved together.


class Target(NamedTuple):
    """Stacked along a first axis, these are a chunk."""

    gradient: Any  # It is taken at 0.
    value: Any  # This is the value of the loss at 0.
    start: Any
    units: Any  # These are the units of each violation.
    lams: Any
    ridge_gain: Any


class Numbers(NamedTuple):
    """What follows the coefficients in each row of the result."""

    objective: Any
    loss: Any
    violation: Any  # This is the largest, and not in the units.
    n_iter: Any
    certified: Any


@jax.jit
@at_full_precision
def gram_of(Z: Array) -> Array:
    return Z.T @ Z


@functools.cache
def compiled(on_host: bool) -> Callable[[Common, Target], Array]:
    """Return a function that gives an array (targets, lambdas, columns and `Numbers`)."""
    if on_host:  # Each core runs a chunk of its own.
        return Program(functools.partial(_paths, in_turn=True), "many", functools.partial(for_small_loops, False))
    return jax.jit(functools.partial(_paths, in_turn=False))


@at_full_precision
def _paths(common: Common, chunk: Target, in_turn: bool) -> Array:
    lanes = Mapped((chunk,), (jax.tree.map(lambda _: True, chunk),), len(chunk.value))
    path = functools.partial(_path, common)
    at_once = common.plan.most_lanes(common.width, len(common.gram))
    return lanes.in_turn(path) if in_turn else lanes.in_turn_on_cpu(path, at_once)


def _path(common: Common, target: Target) -> Array:
    zeros = jnp.zeros_like(target.start)
    origin = Origin(zeros, common.curvature, target.gradient, zeros[0])
    loss = Covariance(common.gram, origin, target.value, common.roundings)
    scales = Scales(common.curvature, target.units)

    def problem_at(lam: Array) -> Problem:
        penalty = common.penalty.replace(lam=lam, ridge_gain=target.ridge_gain)
        return Problem(loss, penalty, common.box, None, Flat.split(len(zeros), 0))

    def solve(start: Start, lam: Array, batch: Batch) -> tuple[Array, Start]:
        problem = problem_at(lam)
        tol = scales.tolerance(problem, common.tol, common.slope_share)
        newton = ProximalNewton(problem, scales, AIM * tol, common.max_iter, start, common.plan, batch)
        end = newton.solve()
        certified = newton.certifies(end) & loss.vouches(end.point.x, end.objective, end.residual, scales.units, tol)
        # Fused with this product, the reduction takes XLA's CPU library fifty times as long.
        violation = jnp.max(jax.lax.optimization_barrier(end.violations * scales.units))
        numbers = Numbers(end.objective, end.point.f, violation, end.k, certified)
        row = jnp.append(end.point.x, jnp.stack([number.astype(zeros.dtype) for number in numbers]))
        return row, newton.next_start(end, certified)

    first = problem_at(target.lams[0])
    # Without free columns the start is 0, which needs no product.
    at_zero = Point(zeros, None, loss.value, target.gradient)
    point = at_zero if common.penalty.factor is None else first.point(target.start)
    return down_the_lambdas(solve, Start.at(first, common.plan, point, None, True), target.lams, common.width)
