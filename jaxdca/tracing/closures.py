"""Users' functions as data: the code is static, and the arrays that it closes over are leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .arrays import snapshot
from .fingerprints import fingerprint
from .process import at_full_precision
from .products import with_fast_products
from .types import Module, PyTree, static


class Code:
    """A traced function. Two are equal when they compute the same, so they share one compilation."""

    def __init__(self, jaxpr: Any, out_tree: Any) -> None:
        self.jaxpr = jaxpr
        self.out_tree = out_tree
        self.key = (fingerprint(jaxpr), out_tree)
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.key == other.key


class Closure(Module):
    """A function traced for arguments of one shape.

    What it captured is neither baked into the compiled solver nor hidden from differentiation.
    """

    captured: list[Any]
    program: Code = static()

    @staticmethod
    @at_full_precision
    def trace(function: Callable[..., PyTree], *examples: PyTree) -> "Closure":
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), examples)
        # A new lambda each time: JAX caches traces by identity, and would miss a changed global.
        closed, out = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        captured = [c if isinstance(c, jax.Array) else snapshot(np.asarray(c)) for c in closed.consts]
        jaxpr = with_fast_products(closed).jaxpr
        # The cached program must not keep the data alive, so the captured values become arguments.
        trace = jax.make_jaxpr(lambda values, args: jax.core.eval_jaxpr(jaxpr, values, *args))
        opened = trace(captured, jax.tree.leaves(shapes))
        return Closure(captured, Code(opened, jax.tree.structure(out)))

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        given = zip([*self.captured, *jax.tree.leaves(args)], jaxpr.in_avals, strict=True)
        values = [v if v.dtype == aval.dtype else jnp.asarray(v, aval.dtype) for v, aval in given]
        return jax.tree.unflatten(self.program.out_tree, core.jaxpr_as_fun(jaxpr)(*values))
