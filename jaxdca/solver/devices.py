"""Sharing the lambdas of a path among devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..tracing.meshes import automatic
from ..tracing.types import Array, is_traced
from .loop.result import Solution


def mesh_of(array: Array) -> Mesh | None:
    """The mesh that `array` is spread over, if it is."""
    sharding = None if is_traced(array) else getattr(array, "sharding", None)
    spread = isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated
    return sharding.mesh if spread else None  # type: ignore[union-attr]


def over_devices(path: Callable[..., Solution], task: Any, lams: Array, batch_size: int | None, mesh: Mesh) -> Solution:
    """Run `path(task, lams, batch_size)` with each device of `mesh` taking a share of `lams`."""
    if any(mesh_of(leaf) is not None for leaf in jax.tree.leaves(task.loss)):
        raise ValueError("shard either the rows or the lambdas, not both: drop `mesh`, or drop `shard_rows`")
    return _over_devices(path, task, lams, batch_size, automatic(mesh))


@functools.partial(jax.jit, static_argnums=(0, 3, 4))
def _over_devices(
    path: Callable[..., Solution], task: Any, lams: Array, batch_size: int | None, mesh: Mesh
) -> Solution:
    shares = PartitionSpec(mesh.axis_names)
    # Each device runs a loop of its own, so none waits for another and nothing is communicated.
    own = functools.partial(path, batch_size=batch_size)
    run = jax.shard_map(own, mesh=mesh, in_specs=(PartitionSpec(), shares), out_specs=shares, check_vma=False)
    solutions = run(task, jnp.pad(lams, (0, -len(lams) % mesh.size), mode="edge"))
    return jax.tree.map(lambda field: field[: len(lams)], solutions)
