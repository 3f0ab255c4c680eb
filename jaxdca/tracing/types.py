"""The types in signatures: kinds of array, and `Module`, the base of every loss, penalty, solver and result."""

import dataclasses
from typing import Any, ClassVar, Protocol, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = jax.Array  # It is in a compiled program, or coming out of one.
Floats: TypeAlias = NDArray[np.floating]  # It is on the host.
Data: TypeAlias = jax.Array | np.ndarray  # It is on either side.
Scalar: TypeAlias = jax.Array | float  # It is of shape ().
Count: TypeAlias = jax.Array | np.int32 | int
HostMatrix: TypeAlias = Any  # It is NumPy's or SciPy's CSR, shaped (rows, columns). SciPy ships no types.
PyTree: TypeAlias = Any  # No type can describe one.


class Shaped(Protocol):
    """A data frame, a series, or a sparse matrix of SciPy or JAX."""

    @property
    def shape(self) -> tuple[int, ...]: ...


ArrayInput: TypeAlias = ArrayLike | Shaped  # This is whatever users may pass as an array.


In = TypeVar("In", contravariant=True)
Out = TypeVar("Out", covariant=True)
Either = TypeVar("Either", jax.Array, np.ndarray)  # What comes out is on the side of what went in.
ABSENT: Any = None  # This is the default of an optional `Converted` field.


class Converted(Protocol[In, Out]):
    """To a type checker, a field that is given as `In` and read as `Out`."""

    def __get__(self, instance: object, owner: object) -> Out: ...
    def __set__(self, instance: object, value: In) -> None: ...


def namespace(*arrays: object) -> Any:
    """Return `jax.numpy` if any of `arrays` is JAX's, and otherwise `numpy`."""
    for array in arrays:
        # The first test is only a shortcut. The eager driver calls this a dozen times in each round.
        if type(array) not in (np.ndarray, float) and isinstance(array, jax.Array):
            return jnp
    return np


def is_complex(array: Any) -> bool:
    """Return whether anything that has a dtype is complex."""
    return bool(jnp.issubdtype(array.dtype, jnp.complexfloating))


def inner(a: Array, b: Array) -> Array:
    """Return the inner product of two arrays, for which a complex number is a pair of real ones."""
    return jnp.sum(jnp.real(jnp.conj(a) * b))


def static(**kwargs: Any) -> Any:
    """Declare a field that belongs to the compiled program rather than to its inputs."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Module:
    """Subclasses become frozen dataclasses and pytrees.

    `__post_init__` runs for the user's call alone. JAX rebuilds pytrees with tracers and placeholders as
    leaves, so unflattening and `replace` go around it.
    """

    # These are the labels of the fields that were given as a series. They are not part of the pytree.
    _labels: ClassVar[dict[str, list[Any]]] = {}

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [f.name for f in fields if f.metadata.get("static")]
        traced = [f.name for f in fields if not f.metadata.get("static")]

        def flatten(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, n) for n in traced], tuple(getattr(self, n) for n in fixed)

        def flatten_with_keys(self: Module) -> tuple[list[Any], tuple[Any, ...]]:
            leaves, aux = flatten(self)
            return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), aux

        def unflatten(aux: Any, leaves: Any) -> Module:
            new = object.__new__(cls)
            new.__dict__.update(zip(fixed + traced, (*aux, *leaves), strict=True))
            return new

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed. The new values are not validated."""
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **changes)
        if "_labels" in self.__dict__ and "_labels" not in changes:  # Those of a field go with its value.
            new._set(_labels={name: labels for name, labels in self._labels.items() if name not in changes})
        return new

    def _set(self, **values: Any) -> None:
        """Normalise fields from `__post_init__`."""
        self.__dict__.update(values)

    def __repr__(self) -> str:
        fields = [f for f in dataclasses.fields(self) if f.repr]  # type: ignore[arg-type]
        shown = [(f.name, getattr(self, f.name), f.default) for f in sorted(fields, key=lambda f: bool(f.kw_only))]
        parts = [f"{name}={_brief(value)}" for name, value, default in shown if value is not default]
        return f"{type(self).__name__}({', '.join(parts)})"


def _brief(value: Any) -> str:
    if not isinstance(value, np.ndarray | jax.Array):
        return repr(value)
    return f"{value.dtype}{list(value.shape)}" if value.ndim or is_traced(value) else f"{value:.6g}"


def is_traced(tree: PyTree) -> bool:
    """Return whether any value in `tree` is unknown until the program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
