"""The problem of a table on the device: what its folds share, and what each has of its own."""

from typing import cast

import jax.numpy as jnp

from ...problem.constraints import Box
from ...problem.losses.rows import RowLoss
from ...problem.operators.operator import Dense, Operator
from ...problem.operators.standardized import Standardized
from ...problem.penalties.penalty import Penalty
from ...problem.problem import Point, Problem
from ...solver.certificate import Scales
from ...solver.curvature import hessian_diagonal, positive
from ...solver.newton.traced.plan import Plan
from ...tracing.layout import Layout
from ...tracing.types import Array, Converted, Data, Floats, Module, Scalar, static
from ..table.scales import FitScales


class Fold(Module):
    """What differs between weightings of the rows. Stacked along a first axis, it is a batch of folds."""

    weights: Converted[Floats, Array]  # (rows,)
    centre: Converted[Floats, Array]  # (columns,)
    gain: Converted[Floats, Array]
    ridge_gain: Data | None
    box: Box | None
    scales: Converted[None, FitScales]  # They are known once the null model is.
    coef: Converted[Floats, Array]  # This is the start.
    intercept: Converted[Floats, Array]
    strength: Scalar = 1.0  # It multiplies lambda, so that lanes which are folds can differ in it

    @property
    def x(self) -> Array:
        return jnp.append(self.coef, self.intercept)

    def scales_at(self, problem: Problem, start: Point) -> Scales:
        """Return the deciding scales, with the curvature at the start."""
        return self.scales.deciding.replace(curvature=positive(hessian_diagonal(problem, start)))

    def report(self, problem: Problem, point: Point, violation: Array) -> dict[str, Array]:
        """Return the fields of a `RawPath`, but for `n_iter` and `status`."""
        residual = self.scales.reported.residual(violation)
        coef = problem.head(point.x)
        intercept = problem.tail(point.x)
        objective = problem.objective(point)
        return {"coef": coef, "intercept": intercept, "objective": objective, "loss": point.f, "residual": residual}


class Shared(Module):
    """What all lanes have in common."""

    A: Operator
    rows: RowLoss
    penalty: Penalty
    layout: Layout = static()
    fit_intercept: bool = static()
    plan: Plan | None = static(default=None)

    def on_rows(self, which: Array) -> "Shared":
        """Return the same for some rows of a dense matrix."""
        per_row = {name: each[which] for name, each in self.rows._row_data(len(self.rows.b)).items()}
        A = Dense(cast(Dense, self.A).matrix[which])
        return self.replace(A=A, rows=self.rows.replace(A=A, **per_row))

    def problem(self, fold: Fold, lam: Scalar) -> Problem:
        A = Standardized(self.A, fold.centre, fold.gain, self.fit_intercept)
        loss = self.rows.replace(A=A, sample_weight=fold.weights)
        return Problem(
            loss, self.penalty.replace(lam=lam * fold.strength, ridge_gain=fold.ridge_gain), fold.box, None, self.layout
        )
