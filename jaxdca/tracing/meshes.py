"""Device meshes. The solver leaves placement to the compiler, so it works on automatic axes."""

import jax
from jax.sharding import AxisType, Mesh, NamedSharding

from .types import Array, is_traced

_REMEDY = (
    "make the mesh with automatic axes: jax.make_mesh(shape, names, axis_types=(jax.sharding.AxisType.Auto,) "
    "* len(names))"
)


def automatic(mesh: Mesh) -> Mesh:
    """Return the same devices under automatic axes."""
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def on_auto_axes(array: Array) -> Array:
    """Return an array that is sharded over explicit axes, on automatic ones. No data moves."""
    if not isinstance(array, jax.Array):
        return array
    sharding = jax.typeof(array).sharding if is_traced(array) else array.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    require_auto_context()
    if is_traced(array):
        raise ValueError(f"a traced array is sharded over explicit mesh axes; {_REMEDY}")
    return jax.device_put(array, NamedSharding(automatic(sharding.mesh), sharding.spec))  # type: ignore[arg-type]


def require_auto_context() -> None:
    if AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types:
        raise ValueError(f"jaxdca cannot run under jax.set_mesh with explicit axes; leave that block, or {_REMEDY}")
