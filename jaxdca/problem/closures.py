"""Users' functions as data: the code is static, and the arrays that it closes over are leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .module import Module, PyTree, static


class Program:
    """A traced function. Two are equal when they compute the same, so they share one compilation."""

    def __init__(self, jaxpr: Any, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        self.key = (_fingerprint(jaxpr), out_tree)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key


class Closure(Module):
    """A function traced for arguments of one shape.

    What it captured is neither baked into the compiled solver nor hidden from differentiation.
    """

    captured: list[Any]
    program: Program = static()

    @staticmethod
    def trace(function: Callable[..., PyTree], *examples: PyTree) -> "Closure":
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), examples)
        # A new lambda each time: JAX caches traces by identity, and would miss a changed global.
        closed, out = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        captured = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        jaxpr = closed.jaxpr
        # The cached program must not keep the data alive, so the captured values become arguments.
        opened = jax.make_jaxpr(lambda values, args: jax.core.eval_jaxpr(jaxpr, values, *args))(
            captured, jax.tree.leaves(shapes)
        )
        return Closure(captured, Program(opened, jax.tree.structure(out)))

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        values = [*self.captured, *jax.tree.leaves(args)]
        values = [
            v if v.dtype == aval.dtype else jnp.asarray(v, aval.dtype)
            for v, aval in zip(values, jaxpr.in_avals, strict=True)
        ]
        return jax.tree.unflatten(self.program.out_tree, core.jaxpr_as_fun(jaxpr)(*values))


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _fingerprint(value: Any) -> Any:
    """A hashable summary of a jaxpr. What it cannot see into, it compares by identity."""
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if not hasattr(value, "eqns"):
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return value
    jaxpr, names = getattr(value, "jaxpr", value), dict[Any, int]()

    def atom(v: Any) -> Any:
        if isinstance(v, core.Literal):
            return str(v.aval), np.asarray(v.val).tobytes()
        return str(v.aval), names.setdefault(v, len(names))

    def equation(eqn: Any) -> Any:
        # The rule of a custom_jvp is a new object in every trace, and follows from the function it wraps.
        params = [(k, _fingerprint(v)) for k, v in eqn.params.items() if k != "jvp_jaxpr_fun"]
        return eqn.primitive, tuple(params), tuple(map(atom, (*eqn.invars, *eqn.outvars)))

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    constants = tuple(map(_Same, getattr(value, "consts", ())))
    return inputs, constants, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
