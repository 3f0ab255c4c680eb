"""`jax.jit` for the host route, whose programs outlive the process. JAX's own cache belongs to the user."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from ...tracing.types import Array
from . import folder
from .keys import key_of


class Program:
    """A function from pytrees of arrays on the host to one array.

    `options` gives those of the compiler. It is called only if there is something to compile, and `name` must tell its
    answers apart.
    """

    def __init__(self, function: Callable[..., Array], name: str, options: Callable[[], dict[str, Any]] = dict) -> None:
        self.function = function
        self.name = name
        self.options = options
        self.ready: dict[Any, Callable[..., Array]] = {}
        self.lock = threading.Lock()  # It keeps folds from all compiling the same program.

    def __call__(self, *arguments: Any) -> Array:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = tuple([(getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves])
        kind = (structure, shapes, jax.config.jax_default_device)
        run = self.ready.get(kind)
        if run is None:
            if jax.config.jax_disable_jit:
                return self.function(*arguments)
            with self.lock:
                run = self.ready[kind] = self.ready.get(kind) or self._obtain(structure, shapes, leaves)
        return run(*leaves)

    def _obtain(self, structure: Any, shapes: object, leaves: list[Any]) -> Callable[..., Array]:
        device = next(iter(jax.device_put(False).devices()))
        key = folder.location() and key_of(structure, device, self.name, shapes)
        stored = folder.read(key) if key else None
        loaded = _load(stored, device, leaves) if stored else None
        if loaded:
            return loaded
        flat = jax.jit(lambda *leaves: self.function(*structure.unflatten(leaves)), compiler_options=self.options())
        place = folder.writable() if key else None
        if not (key and place):
            flat(*leaves)  # It is compiled now, while other threads wait for it.
            return flat
        compiled = flat.lower(*leaves).compile()
        with contextlib.suppress(Exception):
            # Not every program can be stored, and each version of JAX says so its way.
            stored = serialize_executable.serialize(compiled)[0]
            loaded = _load(stored, device, leaves)
            if loaded and np.array_equal(loaded(*leaves), compiled(*leaves), True):
                folder.write(place, key, stored)
        return compiled


def _load(stored: bytes, device: Any, leaves: list[Any]) -> Callable[..., Array] | None:
    """Return the stored program, or `None` unless it loads and runs."""
    trees = jax.tree.structure((tuple(leaves), {})), jax.tree.structure(0)
    try:
        loaded = serialize_executable.deserialize_and_load(stored, *trees, device.client, [device])
        loaded(*leaves).block_until_ready()
    except Exception:
        return None
    return loaded
