"""What the method of multipliers carries from one round to the next, and from one lambda to the next."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from ...problem.problem import Problem
from ...problem.split import Split
from ...problem.terms import Pair
from ...tracing.types import Array, Module, PyTree
from ..loop.result import History
from .certificate import Residuals
from .newton import Memory


class WarmStart(Module):
    """Where the rounds begin.

    Attributes:
        x0: The user's start, which may set the scales.
        boosts: For each term, its `rho` over that of `Scaling`.
        is_cold: Whether x is 0 and comes from no solve.
    """

    x0: Array
    x: Array
    multipliers: tuple[Array, ...]
    boosts: Array
    is_cold: Array

    @classmethod
    def cold(cls, problem: Problem, x0: Array) -> Self:
        terms = Split.off(problem).terms
        multipliers = tuple(jnp.zeros(term.rows, x0.dtype) for term in terms)
        return cls(x0, x0, multipliers, jnp.ones(len(terms), x0.dtype), jnp.all(x0 == 0))


class Round(NamedTuple):
    """The state between rounds.

    Attributes:
        answer: The point that was measured, which is x with its exact zeros.
        dual: What the prox gave beside x.
        h_share: It is 0 while only the convex part is being solved.
        idle: This counts the rounds since the residual was last at its `best`.
    """

    x: Array
    answer: Array
    dual: PyTree
    pairs: tuple[Pair, ...]
    boosts: Array
    memory: Memory
    residuals: Residuals
    h_share: Array
    best: Array
    idle: Array
    k: Array
    n_trials: Array
    history: History | None
    status: Array

    @property
    def multipliers(self) -> tuple[Array, ...]:
        return tuple(pair.multipliers for pair in self.pairs)
