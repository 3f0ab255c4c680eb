"""Compiled products with a Hessian that is not held as one Gram matrix."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from ....problem.losses.rows import RowLoss
from ....problem.operators.sparse import IN_BOUNDS
from ....solver.newton.model import Grams, Hessian
from ....tracing.products import dot
from ....tracing.types import Array, Data, Module
from ..designs.kernels import Blocks, BothStrips


class RowsHessian(Module):
    """A loss's Hessian in the predictors, which are shaped (rows, outputs)."""

    def times(self, z: Array) -> Array:
        raise NotImplementedError

    def beside_intercepts(self, z: Array, inverse: Data) -> Array:
        """Return the product once the intercepts have followed. `inverse` is that of the Hessian among them."""
        return self.times(z - jnp.sum(self.times(z).sum(axis=0, keepdims=True) * inverse, axis=1)[None])


class DiagonalHessian(RowsHessian):
    """The Hessian of each row is `diag(diagonal) - coupling coupling'`."""

    diagonal: Data
    coupling: Data | None

    def times(self, z: Array) -> Array:
        if self.coupling is None:
            return z * self.diagonal
        return z * self.diagonal - jnp.sum(z * self.coupling, axis=1, keepdims=True) * self.coupling


class CoupledHessian(RowsHessian):
    """The Hessian of a `loss` without intercept, at the predictors `u`."""

    loss: RowLoss
    u: Data

    def beside_intercepts(self, z: Array, inverse: Data) -> Array:
        return self.loss.image_hessian(jnp.asarray(self.u))(z[:, 0].astype(self.u.dtype))[:, None].astype(z.dtype)


class Sandwich(Hessian):
    """The Hessian `Z' W Z`, with the intercepts eliminated.

    Attributes:
        places: The place of each slot among the matrix's columns by the outputs.
        gain: The factor of each slot, which is 0 for an empty one.
        middle: The matrix `W`.
        inverse: The inverse of the Hessian among the intercepts.
    """

    matrix: Blocks | BothStrips
    places: Data
    gain: Data
    middle: RowsHessian
    inverse: Data

    def times(self, v: Array) -> Array:
        how: dict[str, Any] = {"mode": IN_BOUNDS, "wrap_negative_indices": False}
        x = jnp.zeros(self.matrix.n_columns * len(self.inverse), self.gain.dtype)
        x = x.at[self.places].add(v.astype(x.dtype) * self.gain, **how)
        z = self.matrix.apply(x.reshape(self.matrix.n_columns, -1))
        r = self.middle.beside_intercepts(z, self.inverse)
        return (self.matrix.adjoint(r).ravel().at[self.places].get(**how) * self.gain).astype(v.dtype)


class EachOutput(Hessian):
    """One Gram matrix among columns, for slots that hold the outputs of each side by side."""

    among: Grams

    def times(self, v: Array) -> Array:
        by_column = v.reshape(len(self.among.grams[-1]), -1)

        def product(gram: Array) -> Callable[[], Array]:
            size = len(gram)
            rest = len(by_column) - len(gram)
            return lambda: jnp.pad(dot(gram, by_column[:size].astype(gram.dtype)).astype(v.dtype), ((0, rest), (0, 0)))

        return lax.switch(self.among.bucket, [product(gram) for gram in self.among.grams]).ravel()
