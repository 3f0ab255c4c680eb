"""The problem of a table on the device: what its folds share, and what each has of its own."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...problem.constraints import Box
from ...problem.losses.loss import Loss
from ...problem.losses.rows import RowLoss
from ...problem.operators.operator import Dense, MatrixSize, Operator, Wrapper
from ...problem.penalties.penalty import Penalty
from ...problem.problem import Point, Problem
from ...solver.curvature import hessian_diagonal, positive
from ...solver.loop.gauge import Gauge
from ...tracing.layout import Layout
from ...tracing.products import dot
from ...tracing.types import Array, Data, Floats, Module, PyTree, Scalar, Taken, static
from ..table.gauge import ColumnGauge


class Fold(Module):
    """What differs between weightings of the rows. Stacked along a first axis, it is a batch of folds."""

    weights: Taken[Floats, Array]  # (rows,)
    centre: Taken[Floats, Array]  # (columns,)
    gain: Taken[Floats, Array]
    ridge_gain: Data | None
    box: Box | None
    gauge: Taken[None, ColumnGauge]  # known once the null model is
    coef: Taken[Floats, Array]  # the start
    intercept: Taken[Floats, Array]
    strength: Scalar = 1.0  # multiplies lambda, so that lanes which are folds can differ in it

    @property
    def x(self) -> Array:
        return jnp.append(self.coef, self.intercept)

    def core_gauge(self, problem: Problem, point: Point) -> Gauge:
        """The gauge as the core takes it, with the curvature at `point`."""
        scales = self.gauge
        # A tenth of the tolerance goes to what the intercept's gradient leaks into uncentred columns.
        intercept_unit = jnp.minimum(scales.intercept_unit, 0.1 * jnp.min(scales.units / scales.leak))
        units = jnp.concatenate([0.9 * scales.units, jnp.full(self.intercept.shape, intercept_unit)])
        return Gauge(positive(hessian_diagonal(problem, point)), units)

    def report(self, problem: Problem, point: Point, violation: Array) -> dict[str, Array]:
        """The fields of a `RawPath`, but for `n_iter` and `status`."""
        residual = self.gauge.measure(problem.head(violation), problem.tail(violation))[0]
        coef, intercept, objective = problem.head(point.x), problem.tail(point.x), problem.objective(point)
        return {"coef": coef, "intercept": intercept, "objective": objective, "loss": point.f, "residual": residual}


class Shared(Module):
    """What all lanes have in common."""

    A: Operator
    rows: RowLoss
    penalty: Penalty
    layout: Layout = static()
    fit_intercept: bool = static()
    slope_share: Scalar | None = None  # as in `Inputs`, once a chain has set it

    def on_rows(self, which: Array) -> "Shared":
        """Return the same for some rows of a dense matrix."""
        assert isinstance(self.A, Dense)
        rows, count = self.rows, len(self.rows.b)
        per_row = {name: each[which] for name in rows.per_row if np.shape(each := getattr(rows, name))[:1] == (count,)}
        A = Dense(self.A.matrix[which])
        return self.replace(A=A, rows=rows.replace(A=A, **per_row))

    def problem(self, fold: Fold, lam: Scalar) -> Problem:
        rows = self.rows.replace(sample_weight=fold.weights)
        loss = Regression(self.A, rows, fold.centre, fold.gain, self.fit_intercept)
        return Problem(
            loss, self.penalty.replace(lam=lam * fold.strength, ridge_gain=fold.ridge_gain), fold.box, None, self.layout
        )


class Regression(Loss):
    """The loss of `x = (coef, intercept)` on the columns `(A - centre) * gain`, which are never formed."""

    A: Operator
    rows: RowLoss
    centre: Array
    gain: Array
    fit_intercept: bool = static()

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.rows.quadratic

    @property
    def strictly_convex(self) -> bool:  # type: ignore[override]
        return self.rows.strictly_convex

    def _per_column(self, values: Array) -> Array:
        return values.reshape(values.shape + (1,) * len(self.rows.outputs))

    def image(self, x: PyTree) -> Array:
        coef = self._per_column(self.gain) * x[0]
        return self.A.apply(coef) + (x[1] * float(self.fit_intercept) - dot(self.centre, coef))[None]

    def evaluate(self, x: PyTree, z: Array) -> tuple[Array, Array]:
        return self.rows.evaluate(x, z)

    def secant(self, dx: PyTree, dz: Array, dslope: Array) -> Array:
        return self.rows.secant(dx, dz, dslope)

    def pullback(self, slope: Array) -> PyTree:
        total = jnp.sum(slope, axis=0)
        raw = self.A.adjoint(slope) - self._per_column(self.centre) * total[None]
        return self._per_column(self.gain) * raw, total * float(self.fit_intercept)

    def hessian_diagonal(self, x: PyTree, z: Array) -> PyTree:
        w, centre = self.rows.row_curvature(z), self._per_column(self.centre)
        total = jnp.sum(w, axis=0)
        raw = jnp.asarray(self.A.gram_diagonal(w)) - 2 * centre * self.A.adjoint(w) + centre**2 * total[None]
        return self._per_column(self.gain**2) * raw, total

    def matrix_size(self) -> MatrixSize | None:
        return self.rows.replace(A=self.A).matrix_size()

    def hessian_block(self, z: Array, entries: Array, dtype: DTypeLike = jnp.float32) -> Array:
        A = _Standardised(self.A, jnp.append(self.centre, -1), jnp.append(self.gain, float(self.fit_intercept)))
        return self.rows.replace(A=A).hessian_block(z, entries, dtype)


class _Standardised(Wrapper):
    """Gives the columns `(inner - centre) * gain`, with one of zeros after the last of `inner`."""

    centre: Array
    gain: Array

    def columns(self, which: Array, dtype: DTypeLike) -> Array:
        raw = jnp.where((which < self.in_shape[0])[None], self.inner.columns(which, self.gain.dtype), 0)
        return ((raw - self.centre[which][None]) * self.gain[which][None]).astype(dtype)
