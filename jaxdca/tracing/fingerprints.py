"""Telling whether two traced functions compute the same, derivatives included."""

import hashlib
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The parameters that hold a custom derivative. They are new objects in every trace, so what they compute is compared.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
# This many orders of derivatives are compared, since second ones of a solution need third ones of the loss.
_ORDERS = 3
_JAX = os.path.dirname(jax.__file__) + os.sep


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def fingerprint(value: Any, orders: int = _ORDERS) -> Any:
    """Return a hashable summary of a jaxpr. What it cannot see into, it compares by identity."""
    if isinstance(value, tuple | list):
        return tuple(fingerprint(each, orders) for each in value)
    if not hasattr(value, "eqns"):
        try:
            hash(value)
        except TypeError:
            return _Same(value)
        return value
    jaxpr = getattr(value, "jaxpr", value)
    names = dict[Any, int]()

    def atom(v: Any) -> Any:
        if isinstance(v, core.Literal):
            return str(v.aval), np.asarray(v.val).tobytes()
        return str(v.aval), names.setdefault(v, len(names))

    def equation(eqn: Any) -> Any:
        params = [(k, fingerprint(v, orders)) for k, v in eqn.params.items() if k not in _RULES]
        return eqn.primitive, tuple(params), tuple(map(atom, (*eqn.invars, *eqn.outvars))), _rule(eqn, orders)

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    constants = tuple(map(_constant, getattr(value, "consts", ())))
    return inputs, constants, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _constant(value: Any) -> Any:
    """Return an array that is part of the program, such as one that only a custom derivative closes over."""
    if isinstance(value, jax.core.Tracer) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return _Same(value)
    if not getattr(value, "is_fully_addressable", True):
        return _Same(value)
    return hashlib.blake2b(np.ascontiguousarray(value).ravel().view(np.uint8).data).digest()


def _rule(eqn: Any, orders: int) -> Any:
    """Return what the custom derivative of an equation computes, if it has one."""
    rules = [eqn.params[name] for name in _RULES if name in eqn.params]
    if not rules or not orders:
        return None
    if all(map(_is_part_of_jax, (rules[0], eqn.params["call_jaxpr"]))):  # It cannot change, and tracing takes time.
        return _source(rules[0])
    avals = [v.aval for v in eqn.invars]
    n_fixed = eqn.params["num_consts"]
    moving = [i for i, aval in enumerate(avals) if i >= n_fixed and jnp.issubdtype(aval.dtype, jnp.inexact)]

    def call(inputs: list[Any], values: list[Any]) -> list[Any]:
        inputs = [dict(zip(moving, values, strict=True)).get(i, value) for i, value in enumerate(inputs)]
        outputs = _bind(eqn, inputs)
        return [out for out in outputs if jnp.issubdtype(out.dtype, jnp.inexact)]

    def derivative(*inputs: Any) -> Any:
        outputs, backward = jax.vjp(lambda values: call(list(inputs), values), [inputs[i] for i in moving])
        return outputs, backward(outputs)

    try:
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
        return fingerprint(jax.make_jaxpr(derivative)(*shapes), orders - 1)
    except Exception as error:  # A rule that cannot be traced cannot run either, and says so if it is ever needed.
        return type(error), str(error)


def _bind(eqn: Any, inputs: list[Any]) -> list[Any]:
    found = eqn.primitive.get_bind_params(eqn.params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # The form depends on JAX's version.
    return eqn.primitive.bind(*functions, *inputs, **params)


def _source(function: Any) -> str:
    """Return words such as "name at file:line"."""
    return getattr(getattr(getattr(function, "jaxpr", function), "debug_info", None), "func_src_info", None) or ""


def _is_part_of_jax(function: Any) -> bool:
    """`defjvps` wraps a user's rules in a function of JAX's, which does not count."""
    return _JAX in _source(function) and "custom_derivatives" not in _source(function)
