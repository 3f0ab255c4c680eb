"""Sharing the lambdas of a path, or the lanes of a `vmap`, among devices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from ..tracing.arrays import ceil_div
from ..tracing.mapped import Mapped
from ..tracing.meshes import automatic
from ..tracing.types import Array, PyTree, is_traced
from .loop.result import Solution


def mesh_of(array: Array) -> Mesh | None:
    """Return the mesh that `array` is spread over, if it is."""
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


def lanes_over_devices(run: Callable[[Mapped], PyTree], lanes: Mapped) -> PyTree:
    """Return `run(lanes)`. If they come from arrays on a mesh, each device runs a share of them.

    A traced array tells its mesh, but not which axis is spread. So data of the loss that the lanes have in common must
    not be on the mesh too, or else its rows are taken to be what is spread.
    """
    meshes = _meshes(lanes.arguments, lanes.batched, True)
    if not (meshes and lanes.size) or _meshes(lanes.arguments[0].problem.loss, lanes.batched[0].problem.loss, False):
        return run(lanes)
    mesh = meshes[0]
    share = ceil_div(lanes.size, mesh.size)
    spread = PartitionSpec(mesh.axis_names)
    specs = jax.tree.map(lambda batched: spread if batched else PartitionSpec(), lanes.batched)

    def run_share(*arguments: PyTree) -> PyTree:
        return run(Mapped(arguments, lanes.batched, share))

    padded = lanes.take(jnp.arange(share * mesh.size)) if lanes.size % mesh.size else lanes.arguments
    found = jax.shard_map(run_share, mesh=mesh, in_specs=specs, out_specs=spread, check_vma=False)(*padded)
    return jax.tree.map(lambda leaf: leaf[: lanes.size], found)


def _meshes(tree: PyTree, batched: PyTree, wanted: bool) -> list[AbstractMesh]:
    """Return the automatic meshes of the leaves that are batched, or of those that are not."""
    leaves = zip(jax.tree.leaves(tree), jax.tree.leaves(batched), strict=True)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf, flag in leaves if flag == wanted]
    return [mesh for mesh in meshes if set(mesh.axis_types) == {AxisType.Auto} and mesh.size > 1]
