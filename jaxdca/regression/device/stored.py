"""The device route's functions as programs in the cache on disk."""

from collections.abc import Callable
from typing import Any

import jax

from ...tracing.process import at_full_precision
from ...tracing.types import PyTree
from ..programs.options import for_the_device
from ..programs.program import Program


class DeviceProgram(Program):
    """A decorator for a function whose arguments begin with the matrix.

    If that is spread over several devices, the call is left to `jax.jit`, which follows its layout.
    """

    def __init__(self, function: Callable[..., PyTree]) -> None:
        super().__init__(at_full_precision(function), f"{function.__module__}.{function.__name__}", for_the_device)
        self.jitted = jax.jit(self.function)

    def _run(self, leaves: list[Any], structure: Any) -> PyTree:
        return self.jitted(*structure.unflatten(leaves)) if _is_spread(leaves[0]) else super()._run(leaves, structure)

    def memory(self, *arguments: PyTree) -> int:
        is_unknown = _is_spread(jax.tree.leaves(arguments)[0]) or jax.config.jax_disable_jit
        return 0 if is_unknown else super().memory(*arguments)


def _is_spread(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.devices()) > 1
