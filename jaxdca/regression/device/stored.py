"""The device route's functions as programs in the cache on disk."""

from collections.abc import Callable

import jax

from ...tracing.process import at_full_precision
from ...tracing.types import PyTree
from ..programs.options import for_the_device
from ..programs.program import Program


class DeviceProgram(Program):
    """A decorator. Arguments that are spread over several devices are left to `jax.jit`, which follows their layout."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        super().__init__(at_full_precision(function), f"{function.__module__}.{function.__name__}", for_the_device)
        self.jitted = jax.jit(self.function)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.jitted(*arguments) if _is_spread(arguments) else super().__call__(*arguments)

    def memory(self, *arguments: PyTree) -> int:
        return 0 if _is_spread(arguments) or jax.config.jax_disable_jit else super().memory(*arguments)


def _is_spread(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.Array) and len(leaf.devices()) > 1 for leaf in jax.tree.leaves(tree))
