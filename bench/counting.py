"""Counting a solve's passes over its matrix, by watching them happen."""

from collections import Counter
from typing import Any

import jax

import jaxdca
from jaxdca.problem.operators.operator import Wrapper

_COUNTS: Counter[str] = Counter()


class _Watched(Wrapper):
    def _counted(self, name: str, operand: jax.Array) -> jax.Array:
        jax.debug.callback(lambda: _COUNTS.update([name]))
        return getattr(self.inner, name)(operand)

    def apply(self, x: jax.Array) -> jax.Array:
        return self._counted("apply", x)

    def adjoint(self, r: jax.Array) -> jax.Array:
        return self._counted("adjoint", r)

    def gram_diagonal(self, w: jax.Array) -> jax.Array:
        return self._counted("gram_diagonal", w)


def count_products(loss: Any, *args: Any, **kwargs: Any) -> tuple[jaxdca.Solution, Counter[str]]:
    """`solve`, and how often it called each product. Two more hide in the derivative that picks `L_1`."""
    _COUNTS.clear()
    solution = jax.block_until_ready(jaxdca.solve(loss.replace(A=_Watched(loss.A)), *args, **kwargs))
    jax.effects_barrier()
    return solution, _COUNTS.copy()
