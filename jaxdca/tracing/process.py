"""What the library must know of the process: whether JAX still works in it, and on which device."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")

_forked_from_jax = False


def _after_fork() -> None:
    global _forked_from_jax
    from jax._src import xla_bridge  # no public call tells this without starting JAX

    _forked_from_jax = bool(getattr(xla_bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_unforked() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had used JAX, whose threads do not survive a fork, so it would "
            'hang. Start workers with multiprocessing.get_context("spawn"), or use joblib'
        )


def default_platform() -> str:
    """Where JAX would put a new array, `jax.default_device` included."""
    chosen = jax.config.jax_default_device
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def double_precision() -> contextlib.AbstractContextManager[Any]:
    """Allow float64 in this thread, inside a `with` block."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax import experimental  # JAX 0.7

    return experimental.enable_x64()  # type: ignore[attr-defined]


def at_full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Users' products that `function` traces get the highest precision, unless they ask for another."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise
