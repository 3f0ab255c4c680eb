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

ASKING_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
_HIGHEST, _DEFAULT = (lax.Precision.HIGHEST,) * 2, (lax.Precision.DEFAULT,) * 2


def _precisely(product: Callable[..., Array], a: Array, b: Array) -> Array:
    plain, precise = (functools.partial(product, precision=precision) for precision in (_DEFAULT, _HIGHEST))
    return lax.platform_dependent(a, b, cpu=plain, default=precise) if ASKING_IS_SLOW else precise(a, b)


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
        call = jax.jit(functools.partial(_precisely, functools.partial(eqn.primitive.bind, **eqn.params)))
        [traced] = jax.make_jaxpr(call)(*(operand.aval for operand in eqn.invars)).eqns
        return eqn.replace(primitive=traced.primitive, params=traced.params)

    if not ASKING_IS_SLOW:
        return closed
    return closed.map_jaxpr(lambda jaxpr: jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns))))
