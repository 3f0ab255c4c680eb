"""The proximal map of a whole nonconvex penalty `g - h`, for those that have one in closed form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ...problem.constraints import Box, NonNegative, Simplex
from ...problem.penalties.entrywise import L1, MCP, SCAD, CappedL1, L1MinusL2, LogSum, TopK
from ...problem.penalties.groups import GroupLasso
from ...problem.penalties.shapes import MCPShape, SCADShape, safe_sqrt
from ...problem.problem import Problem
from ...tracing.types import Array, Scalar

# For a penalty, the sizes `a` of v, their steps and their levels: the local minima other than 0, or 0 where there is
# none; and the penalty as a function of the size.
Minima = tuple[list[Array], Callable[[Array], Array]]


def _mcp(penalty: MCP, a: Array, step: Array, level: Scalar) -> Minima:
    bent = jnp.where(step < penalty.gamma, jnp.maximum(a - step * level, 0) / (1 - step / penalty.gamma), 0)
    return [jnp.where(a < penalty.gamma * level, bent, a)], lambda t: level * t - penalty.bend(t, level)


def _scad(penalty: SCAD, a: Array, step: Array, level: Scalar) -> Minima:
    gamma, linear = penalty.gamma, a < level * (1 + step)
    bent = jnp.where(linear, 0, ((gamma - 1) * a - step * gamma * level) / (gamma - 1 - step))
    sizes = [jnp.where(linear, jnp.maximum(a - step * level, 0), 0), jnp.where(a < gamma * level, bent, a)]
    return sizes, lambda t: level * t - penalty.bend(t, level)


def _capped(penalty: CappedL1, a: Array, step: Array, level: Scalar) -> Minima:
    soft, theta = jnp.maximum(a - step * level, 0), penalty.theta
    return [jnp.where(soft < theta, soft, 0), jnp.where(a > theta, a, 0)], lambda t: level * jnp.minimum(t, theta)


def _log_sum(penalty: LogSum, a: Array, step: Array, level: Scalar) -> Minima:
    """The larger root of `(t - a) (t + eps) + step level eps`, in the form that does not cancel."""
    eps = penalty.eps
    root = jnp.sqrt((a + eps) ** 2 - 4 * step * level * eps)
    size = jnp.where(a < eps, 2 * eps * (a - step * level) / (root + eps - a), (a - eps + root) / 2)
    return [jnp.where(size > 0, size, 0)], lambda t: level * eps * jnp.log1p(t / eps)


_MINIMA: dict[Any, Callable[..., Minima]] = {MCP.bend: _mcp, SCAD.bend: _scad, CappedL1.h: _capped, LogSum.h: _log_sum}


def _minima_of(penalty: Any) -> Callable[..., Minima] | None:
    """By the formula rather than the class, since a subclass may have another."""
    kind = type(penalty)
    if kind.g not in (L1.g, GroupLasso.g):
        return None
    return _MINIMA.get(kind.bend if kind.h in (MCPShape.h, SCADShape.h) else kind.h)


def _by_size(penalty: Any, minima: Callable[..., Minima], v: Array, step: Array, box: Box | None) -> Array:
    """The lowest of the local minima of each entry or group. A bound is lowest only if one lies beyond it."""
    if isinstance(penalty, GroupLasso) and box is not None:
        v, box = box.project(v), None
    a, level, _ = penalty.sizes(v)
    sizes, value = minima(penalty, a, step, level)
    sign = jnp.where(v < 0, -1, 1).astype(v.dtype)
    if box is None:
        direction, target, candidates = v / jnp.where(a > 0, a, 1), a, [jnp.zeros_like(v), *sizes]
    else:
        direction, target, candidates = jnp.ones_like(v), v, [box.project(sign * t) for t in [0 * v, *sizes]]
    costs = jnp.stack([t * (t / 2 - target) / step + value(abs(t)) for t in candidates])
    return direction * jnp.choose(jnp.argmin(costs, axis=0), candidates, mode="clip")


def _l1_minus_l2(penalty: Any, v: Array, step: Array, box: Box | None) -> Array:
    """Lou and Yan's: shrink, then lengthen by as much; or keep the largest entry alone."""
    v, cut = v if box is None else box.project(v), step * penalty.level
    soft = jnp.sign(v) * jnp.maximum(abs(v) - cut, 0)
    alone = jnp.where(jnp.arange(len(v)) == jnp.argmax(abs(v)), v, 0)
    return jnp.where(jnp.count_nonzero(soft) > 1, soft + cut * (soft / safe_sqrt(jnp.sum(soft**2))), alone)


def _top_k(penalty: Any, v: Array, step: Array, box: Box | None) -> Array:
    """The lasso's prox, but for the `k` entries that gain most by going free."""
    free, soft = v, jnp.sign(v) * jnp.maximum(abs(v) - step * penalty.level, 0)
    if box is not None:
        free, soft = box.project(free), box.project(soft)
    gain = (soft - free) * ((soft + free) / 2 - v) / step + penalty.level * abs(soft)
    return jnp.where(jnp.argsort(jnp.argsort(-gain)).astype(v.dtype) < penalty.k, free, soft)


def obstacle(problem: Problem) -> str | None:
    """Why the problem's penalty and constraint have no such map, if they do not."""
    penalty, constraint, kind = problem.penalty, problem.constraint, type(problem.penalty)
    if penalty.convex:
        return None
    if problem.layout.penalises_complex:
        return "none is written for complex numbers"
    if not (_minima_of(penalty) or (kind.g is L1.g and kind.h in (L1MinusL2.h, TopK.h))):
        return f"none is known for {kind.__name__}"
    if isinstance(constraint, Simplex):
        return f"none is known for {kind.__name__} on a Simplex"
    if kind.h is L1MinusL2.h and not (penalty.factor is None and isinstance(constraint, NonNegative | None)):
        return f"none is known for {kind.__name__} with factors, or with any constraint but NonNegative"
    return None


@jax.named_scope("whole_prox")
def whole_prox(problem: Problem, v: Array, step: Array) -> Array:
    """A global minimiser of `g(x) - h(x) + sum((x - v)^2 / step) / 2` within the constraint, for equal steps."""
    penalty, box = problem.penalty, problem.boxes()[0]
    head, head_step = penalty.without_ridge(problem.head(v), problem.head(step))
    if minima := _minima_of(penalty):
        head = _by_size(penalty, minima, head, head_step, box)
    else:
        head = (_top_k if type(penalty).h is TopK.h else _l1_minus_l2)(penalty, head, head_step, box)
    return problem.project(jnp.concatenate([head, problem.tail(v)]))
