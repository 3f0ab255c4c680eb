"""Chord iterations: further Newton steps with the same Hessian, made inside the compiled program.

On few rows, a round in Python costs more than all its arithmetic. So the program gets the set's columns, and solves
each model again until the loss's own gradient agrees with it. The driver still certifies every fit, in float64 and over
all columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....problem.losses.rows import RowLoss
from ....solver.certificate import Scales
from ....solver.newton import forcing, settings
from ....tracing.arrays import aligned_zeros, ceil_div
from ....tracing.products import dot
from ....tracing.types import Array, Data, Module
from ...table.inputs import Inputs
from ..hessians.base import SetHessian
from ..models import Fit, Model, RowModel

# The columns are stored in tiles of this shape, which fit in the registers.
_WIDE = 16
_LONG = 128


def _at(array: Data, *index: Array) -> Array:
    rest = array.shape[len(index) :]
    starts = (*index, *[jnp.int32(0)] * len(rest))
    sizes = (1,) * len(index) + rest
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


class ChordData(Module):
    """The data on a working set, seen from one fit. Its entries are the intercept and then the slots.

    Only steps from that fit are multiplied in float32, so the rounding shrinks with them.

    Attributes:
        loss: The formula of the loss, without its data.
        tiles: The columns, centred as in the Hessian, and shaped (blocks of rows, blocks of entries, entries, rows).
        rows: The predictors, targets, weights and weighted slopes, shaped (blocks of rows, 4, rows).
        entries: The fit, its gradient, the units of that, and the correction for a unit of error, shaped (4, entries).
        blocks: How many blocks of rows and of entries are in use.
    """

    loss: RowLoss
    tiles: Data
    rows: Data
    entries: Data
    blocks: Data

    def gradient(self, x: Array) -> Array:
        zero = np.int32(0)
        step = (x - self.entries[0]).astype(jnp.float32)
        step = jnp.pad(step, (0, _WIDE - 1)).reshape(-1, _WIDE)

        def add_rows(i: Array, total: Array) -> Array:
            def forward(j: Array, z: Array) -> Array:
                return z + dot(_at(step, j), _at(self.tiles, i, j))

            def back(j: Array, total: Array) -> Array:
                part = _at(total, j) + dot(_at(self.tiles, i, j), change)
                return lax.dynamic_update_index_in_dim(total, part, j, 0, allow_negative_indices=False)

            u, b, weights, slopes = _at(self.rows, i)
            u += lax.fori_loop(zero, self.blocks[1], forward, jnp.zeros(_LONG, jnp.float32)).astype(u.dtype)
            change = (weights * self.loss.row_and_slope(u, b)[1] - slopes).astype(jnp.float32)
            return lax.fori_loop(zero, self.blocks[1], back, total)

        change = lax.fori_loop(zero, self.blocks[0], add_rows, jnp.zeros_like(step))
        return self.entries[1] + change.ravel()[: len(x)].astype(x.dtype)


class Minimiser(NamedTuple):
    """The minimiser of a model, with the state in which it left the inner solver."""

    x: Array
    image: Array
    L: Array
    k: Array


class _Iterate(NamedTuple):
    solution: Minimiser
    gradient: Array  # The solution belongs to the model with this gradient.
    correction: Array
    unmixed: Array  # This is what `correction` would be without Anderson's mixing.
    error: Array
    size: Array
    tol: Array
    number: Array
    going: Array


def chord_iterations(
    data: ChordData, solve: Callable[..., Minimiser], start: Minimiser, at_centre: Array, correction: Array, asked: Any
) -> tuple[Minimiser, Array, Array]:
    """Solve a model again and again, until the data agrees with it to within `asked.goal`.

    Args:
        data: It is left alone if the goal is 0.
        solve: `solve(start, gradient, tol)` minimises the model that has this gradient at its centre.
        start: Where to begin.
        at_centre: The model's own gradient there.
        correction: A guess at what must be added to the intercept and to that gradient.
        asked: The `Numbers` of this lambda.

    Returns:
        The solution, the gradient of its model, and the improved correction.
    """
    data = data.replace(blocks=jnp.where(asked.goal > 0, data.blocks, 0))

    def iterate(old: _Iterate) -> _Iterate:
        gradient = at_centre + old.correction[1:]
        new = solve(old.solution, gradient, old.tol)
        on_data = data.gradient(jnp.append(asked.level + old.correction[0], new.x))
        error = on_data - jnp.pad(gradient + new.image, (1, 0))
        unmixed = old.correction + error * data.entries[3]
        error /= data.entries[2]
        size = jnp.max(abs(error))
        helps = (asked.goal > 0) & (size < old.size)
        # Anderson's mixing of two iterations makes up for some of the Hessian's age.
        change = error - old.error
        back = jnp.where(old.number > 0, jnp.sum(error * change) / jnp.sum(change**2), 0)
        correction = jnp.where(helps, unmixed - back * (unmixed - old.unmixed), old.correction)
        going = helps & (size + old.tol > asked.goal) & (old.number < settings.CHORD_ITERATIONS)
        tol = forcing.inner_tolerance(asked.goal, size)
        return _Iterate(new, gradient, correction, unmixed, error, size, tol, old.number + 1, going)

    first = _Iterate(
        start,
        at_centre,
        correction,
        correction,
        correction,
        jnp.float64(np.inf),
        asked.tol,
        jnp.int32(0),
        jnp.array(True),
    )
    end = lax.while_loop(lambda last: last.going, iterate, first)
    return end.solution, end.gradient, end.correction


class Chord:
    """The buffers of a `ChordData`. They have one size for any number of rows, which then share a program."""

    def __init__(self, model: RowModel, scales: Scales, capacity: int) -> None:
        self.model = model
        self.scales = scales
        self.capacity = capacity
        self.n = len(model.weights)
        long = settings.CHORD_ROWS // _LONG
        self.tiles = aligned_zeros((long, capacity // _WIDE + 1, _WIDE, _LONG), np.float32)
        self.rows = aligned_zeros((long, 4, _LONG))
        self.entries = np.ones((4, capacity + 1))
        self.blocks = np.array([ceil_div(self.n, _LONG), 0], np.int32)
        formula = model.loss.replace(A=None, b=None, offset=None)
        self.data = ChordData(formula, self.tiles, self.rows, self.entries, self.blocks)

    @classmethod
    def of(cls, model: Model, inputs: Inputs, scales: Scales, capacity: int) -> Self | None:
        """Return `None` unless chord iterations pay, and need no damping."""
        loss = model.loss
        if loss.quadratic or loss.outputs or loss.couples_rows or loss._has_own_formula():
            return None
        if not loss.strictly_convex:
            return None
        n = inputs.data.X.shape[0]
        if n > settings.CHORD_ROWS or n * capacity > settings.CHORD_ENTRIES:
            return None
        return None if model.on_rows is None or model.on_rows.design.is_sparse else cls(model.on_rows, scales, capacity)

    def lay_out(self, hessian: SetHessian, inverse: float) -> None:
        """Copy the set's columns. `inverse` is that of the intercept's curvature, or 0 if there is none to fit."""
        m = len(hessian.variables)
        long = self.blocks[0]
        wide = m // _WIDE + 1
        self.blocks[1] = wide
        columns = np.zeros((wide * _WIDE, long * _LONG), np.float32)
        columns[0, : self.n] = 1
        np.subtract(self.model.design.dense(hessian.variables), hessian.means, out=columns[1 : m + 1, : self.n])
        self.tiles[:long, :wide] = columns.reshape(wide, _WIDE, long, _LONG).transpose(2, 0, 1, 3)
        self.entries[2] = np.inf
        self.entries[2, 1 : m + 1] = self.scales.units[hessian.variables]
        self.entries[3, 0] = -inverse
        if inverse:
            self.entries[2, 0] = self.scales.units[-1]

    def move_to(self, fit: Fit, hessian: SetHessian) -> float:
        """Look at the data from this fit, and return its intercept where the columns are centred."""
        assert fit.predictors is not None
        model = self.model
        slopes = model.response.row_and_slope(fit.predictors)[1] * model.weights
        rows = np.zeros((4, self.blocks[0] * _LONG))
        rows[:, : self.n] = np.where(model.weights > 0, [fit.predictors, model.response.b, model.weights, slopes], 0)
        self.rows[: self.blocks[0]] = rows.reshape(4, -1, _LONG).swapaxes(0, 1)

        means = hessian.means[:, 0]
        coef = fit.coef[hessian.variables]
        pull = fit.intercept_gradient[0]
        self.entries[:2] = 0
        self.entries[0, 1 : len(coef) + 1] = coef
        self.entries[1, 0] = pull
        self.entries[1, 1 : len(coef) + 1] = fit.gradient[hessian.variables] - pull * means
        return float(fit.intercept[0] + coef @ means)
