"""`jax.jit` for the routes of `fit_path`, whose programs outlive the process. JAX's own cache belongs to the user."""

import contextlib
import functools
import pickle
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from ...tracing.process import default_device
from ...tracing.types import PyTree
from . import folder
from .keys import key_of


class Program:
    """A function of pytrees, whose arrays are on the host or on JAX's default device.

    `options` gives those of the compiler. It is called only if there is something to compile, and `name` must tell its
    answers apart.
    """

    def __init__(
        self, function: Callable[..., PyTree], name: str, options: Callable[[], dict[str, Any]] = dict
    ) -> None:
        self.function = function
        self.name = name
        self.options = options
        self.versions: dict[Any, _Version] = {}
        self.lock = threading.Lock()  # It keeps folds from all compiling the same program.

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._run(*jax.tree.flatten(arguments))

    def _run(self, leaves: list[Any], structure: Any) -> PyTree:
        version = self._version(structure, leaves)
        if version.run is None:
            if jax.config.jax_disable_jit:
                return self.function(*structure.unflatten(leaves))
            with self.lock:
                version.run = version.run or version.obtain(leaves)
        return version.run(*leaves)

    def memory(self, *arguments: PyTree) -> int:
        """Return the bytes that a call takes beyond its arguments. That compiles the program, but does not run it."""
        leaves, structure = jax.tree.flatten(arguments)
        version = self._version(structure, leaves)
        with self.lock:
            if version.memory is None:
                sizes = (version.stored or version.compiled(leaves)).memory_analysis()
                version.memory = 0 if sizes is None else sizes.temp_size_in_bytes + sizes.output_size_in_bytes
        return version.memory

    def _version(self, structure: Any, leaves: list[Any]) -> "_Version":
        shapes = tuple([(getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves])
        kind = (structure, shapes, jax.config.jax_default_device)
        return self.versions.get(kind) or self.versions.setdefault(kind, _Version(self, structure, shapes))


class _Version:
    """A program for arguments of one structure and shape, as a function of their leaves."""

    def __init__(self, program: Program, structure: Any, shapes: tuple[Any, ...]) -> None:
        self.program = program
        self.structure = structure
        self.device = default_device()
        self.key = folder.location() and key_of(structure, self.device, program.name, shapes)
        self.run: Callable[..., PyTree] | None = None
        self.memory: int | None = None
        self._compiled: Any = None

    @functools.cached_property
    def stored(self) -> Any:
        """The executable from disk, or `None`."""
        content = folder.read(self.key) if self.key else None
        return content and self._load(content)

    def compiled(self, leaves: list[Any]) -> Any:
        def flat(*leaves: Any) -> PyTree:
            return self.program.function(*self.structure.unflatten(leaves))

        if self._compiled is None:
            self._compiled = jax.jit(flat, compiler_options=self.program.options()).lower(*leaves).compile()
        return self._compiled

    def obtain(self, leaves: list[Any]) -> Callable[..., PyTree]:
        """Return the stored executable if it runs. Otherwise compile one, and store that."""
        with contextlib.suppress(Exception):
            if self.stored:
                jax.block_until_ready(self.stored(*leaves))
                return self.stored
        compiled = self.compiled(leaves)
        place = folder.writable() if self.key else None
        # Not every program can be stored, and each version of JAX says so its way.
        with contextlib.suppress(Exception):
            if self.key and place:
                executable, _, results = serialize_executable.serialize(compiled)
                content = pickle.dumps((executable, results))
                if self._agree(self._load(content)(*leaves), compiled(*leaves)):
                    folder.write(place, self.key, content)
        return compiled

    def _load(self, content: bytes) -> Any:
        arguments = jax.tree.structure(((0,) * self.structure.num_leaves, {}))
        with contextlib.suppress(Exception):
            executable, results = pickle.loads(content)
            device = self.device
            return serialize_executable.deserialize_and_load(executable, arguments, results, device.client, [device])
        return None

    def _agree(self, one: PyTree, other: PyTree) -> bool:
        """Return whether two results are the same. A GPU adds in no fixed order, so there it is enough to have them."""
        jax.block_until_ready((one, other))
        same = functools.partial(np.array_equal, equal_nan=True)
        return self.device.platform != "cpu" or jax.tree.all(jax.tree.map(same, one, other))
