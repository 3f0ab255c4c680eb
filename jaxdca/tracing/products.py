"""Matrix products at full precision. A GPU's default, TF32, would swamp the descent test.

A CPU computes at full precision whatever it is asked for. But from JAX 0.12.2 on, asking for it there makes a product
with a vector 10 to 20 times slower. So on those versions the request is left out when a program is lowered for a CPU.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .types import Array

PRECISION_SLOWS_CPU = jax.__version_info__ >= (0, 12, 2)
_HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
_DEFAULT = (lax.Precision.DEFAULT, lax.Precision.DEFAULT)


def _precisely(product: Callable[..., Array], a: Array, b: Array) -> Array:
    """Call `product` with the `precision` that suits the platform. That overrides one which it has bound already."""
    precise = functools.partial(product, precision=_HIGHEST)
    if not PRECISION_SLOWS_CPU:
        return precise(a, b)
    return lax.platform_dependent(a, b, cpu=functools.partial(product, precision=_DEFAULT), default=precise)


@functools.partial(jax.jit, inline=True)
def dot(a: Array, b: Array) -> Array:
    return _precisely(jnp.matmul, a, b)


def with_fast_products(closed: Any) -> Any:
    """Return a closed jaxpr whose precise products are lowered as `dot` is, also inside its calls of `jit`."""

    def rewritten(eqn: Any) -> Any:
        if eqn.primitive.name == "jit":
            return eqn.replace(params=eqn.params | {"jaxpr": with_fast_products(eqn.params["jaxpr"])})
        if eqn.primitive is not lax.dot_general_p or eqn.params["precision"] != _HIGHEST:
            return eqn
        product = functools.partial(eqn.primitive.bind, **eqn.params)
        # Under `jit` the choice of platform is one equation, with the same inputs and output as the product.
        call = jax.jit(functools.partial(_precisely, product))
        [traced] = jax.make_jaxpr(call)(*(operand.aval for operand in eqn.invars)).eqns
        return eqn.replace(primitive=traced.primitive, params=traced.params)

    if not PRECISION_SLOWS_CPU:
        return closed
    return closed.map_jaxpr(lambda jaxpr: jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns))))
