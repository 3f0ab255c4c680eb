"""A stretch of a path in one compiled call: on few rows, the core corrects its models against the data itself.

A round on the host costs more than all its arithmetic then. So the core gets the set's columns, and solves each model
again until the loss's own gradient agrees with it. The host still certifies every fit, in float64 and over all columns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ....problem.losses.rows import RowLoss
from ....tracing.arrays import aligned_zeros
from ....tracing.products import dot
from ....tracing.types import Array, Data, Module
from ...table.gauge import ColumnGauge
from ...table.inputs import Inputs
from ...table.response import LOSSES
from .. import settings
from ..designs.dense import DenseDesign
from ..hessians.form import Form
from ..models import Fit, Model, RowModel

_WIDE, _LONG = settings.TILE


def _at(array: Data, *index: Array) -> Array:
    rest = array.shape[len(index) :]
    starts, sizes = (*index, *[jnp.int32(0)] * len(rest)), (1,) * len(index) + rest
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


class Sample(Module):
    """The data on a working set, seen from one fit. Its entries are the intercept and then the slots.

    Only steps from that fit are multiplied in float32, so the rounding shrinks with them.
    """

    loss: RowLoss  # its formula only
    tiles: Data  # (blocks of rows, blocks of entries, *TILE): the columns, centred as in the Hessian
    rows: Data  # (blocks of rows, 4, rows): predictors, targets, weights and weighted slopes
    entries: Data  # (4, entries): the fit, its gradient, the units of that, and the correction for a unit of error
    blocks: Data  # of rows and of entries, that are in use

    def gradient(self, x: Array) -> Array:
        step, zero = (x - self.entries[0]).astype(jnp.float32), np.int32(0)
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
    """Of a model."""

    x: Array
    image: Array
    force: Array  # a subgradient of the penalty
    penalty: Array
    L: Array
    k: Array


class _Pass(NamedTuple):
    solution: Minimiser
    shift: Array
    plain: Array  # what `shift` would be without a look back
    error: Array
    size: Array
    tol: Array
    done: Array
    going: Array


def corrected(
    sample: Sample, solve: Callable[..., Minimiser], start: Minimiser, model: Array, shift: Array, asked: Any
) -> tuple[Minimiser, Array]:
    """The solution of a model whose gradient at its centre is `model`, once the data agrees to within `asked.goal`.

    `shift` is a guess at what must be added to the intercept and to that gradient, and is returned improved.
    `solve(start, gradient, tol, again)` minimises a model. A goal of 0 leaves the data alone.
    """
    sample = sample.replace(blocks=jnp.where(asked.goal > 0, sample.blocks, 0))

    def attempt(old: _Pass) -> _Pass:
        gradient = model + old.shift[1:]
        new = solve(old.solution, gradient, old.tol, old.done > 0)
        error = sample.gradient(jnp.append(asked.level + old.shift[0], new.x)) - jnp.pad(gradient + new.image, (1, 0))
        plain, error = old.shift + error * sample.entries[3], error / sample.entries[2]
        size, change = jnp.max(abs(error)), error - old.error
        helps = (asked.goal > 0) & (size < old.size)
        # Anderson's mixing of two passes makes up for some of the Hessian's age.
        back = jnp.where(old.done > 0, jnp.sum(error * change) / jnp.sum(change**2), 0)
        shift = jnp.where(helps, plain - back * (plain - old.plain), old.shift)
        going = helps & (size + old.tol > asked.goal) & (old.done < settings.MOST_CORRECTIONS)
        tol = jnp.maximum(asked.goal / 2, settings.CURVED_FLAW * size)
        return _Pass(new, shift, plain, error, size, tol, old.done + 1, going)

    first = _Pass(start, shift, shift, shift, jnp.float64(np.inf), asked.tol, jnp.int32(0), jnp.array(True))
    return lax.while_loop(lambda last: last.going, attempt, first)[:2]


class Sampler:
    """Fills the buffers of a `Sample`. They have one size for any number of rows, which then share a program."""

    def __init__(self, model: RowModel, design: DenseDesign, gauge: ColumnGauge, capacity: int) -> None:
        self.model, self.design, self.gauge, self.capacity, self.n = model, design, gauge, capacity, len(model.weights)
        long = settings.STRETCH_ROWS // _LONG
        self.tiles = aligned_zeros((long, capacity // _WIDE + 1, _WIDE, _LONG), np.float32)
        self.rows, self.entries = aligned_zeros((long, 4, _LONG)), np.ones((4, capacity + 1))
        self.blocks = np.array([-(-self.n // _LONG), 0], np.int32)
        formula = model.loss.replace(A=None, b=None, offset=None)
        self.sample = Sample(formula, self.tiles, self.rows, self.entries, self.blocks)

    @classmethod
    def of(cls, model: Model, inputs: Inputs, gauge: ColumnGauge, capacity: int) -> Self | None:
        """`None` unless stretches pay, and need neither damping nor the host's help in following a nonconvex path."""
        loss, n = model.loss, inputs.data.X.shape[0]
        curved = (
            type(loss) in LOSSES.values()
            and loss.strictly_convex
            and not (loss.quadratic or loss.outputs or loss.couples_rows)
        )
        small = n <= settings.STRETCH_ROWS and n * capacity <= settings.STRETCH_ENTRIES
        if not (curved and small and inputs.options.penalty.convex and isinstance(model, RowModel)):
            return None
        return cls(model, model.design, gauge, capacity) if isinstance(model.design, DenseDesign) else None

    def lay_out(self, hessian: Form, inverse: float) -> None:
        """`inverse` is that of the intercept's curvature, or 0 if there is none to fit."""
        m, gauge = len(hessian.variables), self.gauge
        long, wide = self.blocks[:] = self.blocks[0], m // _WIDE + 1
        columns = np.zeros((wide * _WIDE, long * _LONG), np.float32)
        columns[0, : self.n] = 1
        np.subtract(self.design.dense(hessian.variables), hessian.means, out=columns[1 : m + 1, : self.n])
        self.tiles[:long, :wide] = columns.reshape(wide, _WIDE, long, _LONG).transpose(2, 0, 1, 3)
        self.entries[2], self.entries[3, 0] = np.inf, -inverse
        self.entries[2, 1 : m + 1] = gauge.units[hessian.variables]
        if inverse:
            self.entries[2, 0] = 1 / (1 / gauge.intercept_unit + np.max(gauge.leak / gauge.units))

    def move_to(self, fit: Fit, hessian: Form) -> float:
        """Returns the fit's intercept where the columns are centred."""
        assert fit.predictors is not None
        model, rows, means = self.model, np.zeros((4, self.blocks[0] * _LONG)), hessian.means[:, 0]
        slopes = model.response.row_and_slope(fit.predictors)[1] * model.weights
        rows[:, : self.n] = np.where(model.weights > 0, [fit.predictors, model.response.b, model.weights, slopes], 0)
        self.rows[: self.blocks[0]] = rows.reshape(4, -1, _LONG).swapaxes(0, 1)
        coef, pull = fit.coef[hessian.variables], fit.intercept_gradient[0]
        self.entries[:2], self.entries[1, 0] = 0, pull
        self.entries[:2, 1 : len(coef) + 1] = coef, fit.gradient[hessian.variables] - pull * means
        return float(fit.intercept[0] + coef @ means)
