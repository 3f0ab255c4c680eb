"""The forms that a dense matrix takes on a CPU while a `vmap` of lanes shares it.

The target of the compilation chooses, so a program for another device has none of them.
"""

import functools
from typing import Any

import jax
from jax import lax

from ...tracing.lanes import Product, in_needed_lanes, laid_out, with_lanes_last
from ...tracing.products import dot
from ...tracing.types import Array, PyTree
from .operator import Dense, Operator, Wrapper


def _times_block(matrix: Array, x: Array) -> Array:
    return dot(matrix, x.reshape(len(x), -1)).reshape(len(matrix), *x.shape[1:])


_product = with_lanes_last(_times_block, _times_block)


class DenseBothWays(Dense):
    """Stored again transposed, because on a CPU XLA multiplies 4 to 64 lanes up to twice as fast from the left."""

    transposed: Array

    is_plain_matrix = False

    def apply(self, x: Array) -> Array:
        # Under `jit`, custom rules reject a `vmap` of a NumPy constant.
        return lax.platform_dependent(1 * x, cpu=functools.partial(_product, self.matrix), default=super().apply)

    def adjoint(self, r: Array) -> Array:
        return lax.platform_dependent(1 * r, cpu=functools.partial(_product, self.transposed), default=super().adjoint)


class Skipping(Wrapper):
    """A matrix whose products may skip the lanes that are not `needed`, and give 0 there."""

    needed: Array | None = None  # By default, all lanes are needed.

    def apply(self, x: Array) -> Array:
        return self._product(type(self.inner).apply, x)

    def adjoint(self, r: Array) -> Array:
        return self._product(type(self.inner).adjoint, r)

    def _product(self, product: Product, x: Array) -> Array:
        return lax.platform_dependent(
            cpu=lambda: in_needed_lanes(product, self.inner, x, self.needed), default=lambda: product(self.inner, x)
        )

    def gram_diagonal(self, w: Array) -> Array | None:
        return self.inner.gram_diagonal(w)


def for_lanes(tree: PyTree, lanes: int) -> PyTree:
    """Return `tree`, with its dense matrices in the forms that pay at that many lanes."""

    def prepare(A: Any) -> Any:
        if not isinstance(A, Dense) or not A.is_plain_matrix:
            return A
        size = A.matrix.size * A.matrix.dtype.itemsize
        if lanes <= 64 and 2**21 <= size <= 2e9:
            A = DenseBothWays(A.matrix, lax.platform_dependent(A.matrix.T, cpu=laid_out, default=lambda T: T))
        # Skipping takes about a second to compile, and a product with few lanes waits for memory anyway.
        return Skipping(A) if lanes >= 16 and lanes * size >= 2**29 else A

    if lanes < 4:
        return tree
    return jax.tree.map(prepare, tree, is_leaf=lambda node: isinstance(node, Operator))


def only_if(needed: Array, tree: PyTree) -> PyTree:
    """Return `tree`, for work whose result is discarded in the lanes that are not `needed`."""
    return jax.tree.map(
        lambda node: node.replace(needed=needed) if isinstance(node, Skipping) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Skipping),
    )
