"""The equation that a solution satisfies: `z = prox(z - step * force(z))`.

Usually z is x, and the force is `grad f - grad h`. The terms of a split problem add their multipliers to z, and so
does a penalty whose prox is itself an iteration. The equation is then that of a primal-dual step, so no linear solve
lies inside another.
"""

import functools
import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax

from ...problem.penalties.penalty import Penalty
from ...problem.penalties.roles.proximal import DualTerm
from ...problem.problem import Problem
from ...problem.terms import Term
from ...tracing.types import Array, Module, PyTree, Scalar


class FixedPoint(Module):
    """The equation of a problem, with the step in x and the dual that its solver ended with.

    Attributes:
        multipliers: Those of each term of a split problem.
        rho: Their steps.
    """

    problem: Problem
    x_step: Array
    dual: PyTree
    multipliers: tuple[Array, ...] = ()
    rho: tuple[Array, ...] = ()

    def _dualised(self) -> tuple[Penalty, Sequence[DualTerm]]:
        return self.problem.penalty.dualised(self.problem.head(self.x_step), self.dual)  # type: ignore[return-value]

    @property
    def terms(self) -> Sequence[DualTerm]:
        """Those of a split problem come first. All take the whole of x."""
        size = len(self.x_step)

        def dualised(term: Term, multipliers: Array, rho: Array) -> DualTerm:
            def project(v: Array) -> Array:
                return term.outer.pair(jnp.zeros_like(v), v, rho).multipliers

            return DualTerm(term.apply, functools.partial(term.adjoint, size=size), project, multipliers, rho)

        head = slice(0, self.problem.layout.n_penalised)
        of_penalty = [term.within(head, size) for term in self._dualised()[1]]
        return [*map(dualised, self.problem.terms, self.multipliers, self.rho), *of_penalty]

    def reported(self, z: Array) -> tuple[Array, ...]:
        """Return the multipliers that a solution shows."""
        each = zip(self.problem.terms, self._multipliers_of(z), strict=False)
        return tuple(found.reshape(term.reported) for term, (_, found) in each if term.reported is not None)

    def objective(self, x: Array, z: Array) -> Array:
        """Return the augmented Lagrangian. At a solution it has the objective's derivatives in all parameters."""
        value = self.problem.objective(self.problem.point(x))
        for term, rho, (_, y) in zip(self.problem.terms, self.rho, self._multipliers_of(z), strict=False):
            pair = term.outer.pair(term.apply(x), y, rho)
            value += term.outer.value(pair.w) + jnp.sum((pair.multipliers - y) / rho * (pair.multipliers + y)) / 2
        return value

    def unknowns(self, x: Array) -> Array:
        """Return z, given the solution."""
        return _joined(x, [term.multipliers for term in self.terms])

    @property
    def step(self) -> Array:
        return lax.stop_gradient(_joined(self.x_step, [term.step for term in self.terms]))

    @property
    def signs(self) -> Scalar:
        """The signs are 1 for x and -1 for the multipliers. They make the Jacobian of the force symmetric."""
        if not self.terms:
            return 1.0
        return _joined(jnp.ones_like(self.x_step), [-jnp.ones_like(term.step) for term in self.terms])

    def x_of(self, z: Array) -> Array:
        return z[: len(self.x_step)]

    def _multipliers_of(self, z: Array) -> list[tuple[DualTerm, Array]]:
        terms = self.terms
        starts = itertools.accumulate((term.step.size for term in terms), initial=len(self.x_step))
        return [
            (term, z[start : start + term.step.size].reshape(term.step.shape))
            for term, start in zip(terms, starts, strict=False)
        ]

    def smooth_force(self, x: Array) -> Array:
        """Return `grad f - grad h`."""
        gradient = self.problem.gradient(self.problem.point(x))
        return gradient - self.problem.subgradient(x, lax.stop_gradient(gradient))

    def force(self, z: Array) -> Array:
        x = self.x_of(z)
        on_x = self.smooth_force(x)
        for term, multipliers in self._multipliers_of(z):
            on_x += term.adjoint(multipliers)
        return _joined(on_x, [-term.apply(x) for term in self.terms])

    def prox(self, v: Array) -> Array:
        rest = self.problem.replace(penalty=self._dualised()[0])
        x = rest.prox(self.x_of(v), self.x_step, self.dual, jnp.inf)[0]
        return _joined(x, [term.project(multipliers) for term, multipliers in self._multipliers_of(v)])


def _joined(x: Array, others: list[Array]) -> Array:
    return jnp.concatenate([x, *map(jnp.ravel, others)])
