"""What the device route computes apart from its fits: the moments of the columns, gradients and Hessians."""

import jax
import jax.numpy as jnp

from ...tracing.types import Array
from .folds import Fold, Shared
from .stored import DeviceProgram


@DeviceProgram
def centred(X: Array, weights: Array) -> tuple[Array, Array]:
    """Return X less nearly its column means, and those. A constant column becomes exactly 0."""
    row = X[jnp.argmax(weights)]
    shift = row + jnp.sum(weights[:, None] * (X - row[None]), axis=0)
    return X - shift[None], shift


@DeviceProgram
def moments(X: Array, weights: Array) -> Array:
    """Return each column's mean and variance, without cancellation, and 1 if it varies among the weighted rows."""
    rest, mean = centred.function(X, weights)
    varies = jnp.any((weights[:, None] > 0) & (rest != 0), axis=0)
    return jnp.array([mean, jnp.sum(weights[:, None] * rest**2, axis=0), varies.astype(mean.dtype)])


@DeviceProgram
def gradients(shared: Shared, folds: Fold) -> tuple[Array, Array]:
    """Return the loss and the gradient of the coefficients at each fold's start."""

    def one(fold: Fold) -> tuple[Array, Array]:
        problem = shared.problem(fold, 0.0)
        point = problem.point(fold.x)
        return point.f, problem.head(problem.gradient(point))

    return jax.vmap(one)(folds)


@DeviceProgram
def hessian(shared: Shared, fold: Fold, entries: Array) -> Array:
    """Return the Hessian among some entries of the fold's start."""
    problem = shared.problem(fold, 0.0)
    if problem.loss.matrix_size() is not None:
        return problem.loss.hessian_block(problem.image(fold.x), entries)
    return jax.lax.map(lambda j: problem.hessian_times(fold.x, jnp.zeros_like(fold.x).at[j].set(1))[entries], entries)
