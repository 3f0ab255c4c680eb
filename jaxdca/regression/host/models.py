"""The loss on a table as the host sees it: values and gradients for several lambdas at once, and Hessian blocks."""

from dataclasses import dataclass

import numpy as np

from ...problem.losses.rows import RowLoss
from ...solver.newton import settings
from ...tracing.arrays import aligned_zeros
from ...tracing.types import Data, Floats
from ..effort import Effort
from ..table.columns import Columns
from ..table.inputs import Inputs
from .designs.design import Design
from .hessians.kernels import DiagonalHessian, RowsHessian
from .threads import in_parts


@dataclass
class Fit:
    """Coefficients in the solver's units, and the loss there."""

    coef: Floats  # (variables,)
    intercept: Floats  # (outputs,)
    value: float
    gradient: Floats
    intercept_gradient: Floats
    predictors: Floats | None = None  # They are shaped like the targets, if the Hessian depends on them.


class Model:
    """A loss on a design."""

    columns: Columns
    loss: RowLoss
    effort: Effort
    eps = float(np.finfo(float).eps)

    def evaluate(self, coef: Floats, intercept: Floats) -> list[Fit]:
        """Return the fits for coefficients (fits, variables) and intercepts (fits, outputs)."""
        raise NotImplementedError

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        """Return the Hessian's rows for the variables `new`: the part against `old`, and that against the intercepts.

        If the result is to be `rounded`, float32 will do for computing it.
        """
        raise NotImplementedError

    def intercept_hessian(self, at: Fit) -> Floats:
        return np.eye(len(at.intercept))

    def terms(self, values: Floats) -> Floats:
        """Return the size of the terms whose rounding errors are in these values of the loss."""
        # However small a softmax loss is, it is off by a few roundings of 1 in float64.
        is_softmax = bool(self.loss.outputs) and not self.loss.quadratic
        return abs(values) + (0.2 * np.finfo(float).eps / self.eps if is_softmax else 0.0)

    @property
    def on_rows(self) -> "RowModel | None":
        """The model itself, if it can still read the rows of X."""
        return None

    def hessian_cost(self, variables: np.ndarray) -> float:
        """Return the cost of the Hessian among these variables, in gradients."""
        return np.inf


class RowModel(Model):
    """The model of any family, on any design."""

    def __init__(self, design: Design, weights: Floats, inputs: Inputs) -> None:
        self.design = design
        self.columns = design.columns
        self.weights = weights / weights.sum()
        self.response = inputs.data.response
        self.loss = inputs.data.response.loss
        self.n_outputs = inputs.data.response.n_outputs
        self.eps = float(np.finfo(inputs.data.dtype).eps)
        self.effort = Effort.of(inputs, design.entries, self.response.b.size)
        # This is the latest fit that `curvature` was asked for, and the answer.
        self._curved: tuple[Fit | None, Floats, Floats | None] = None, np.tile(self.weights, (self.n_outputs, 1)), None

    def evaluate(self, coef: Floats, intercept: Floats) -> list[Fit]:
        by_output = coef.reshape(len(coef), -1, self.n_outputs).transpose(0, 2, 1).reshape(intercept.size, -1)
        used = np.flatnonzero((by_output != 0).any(axis=0))
        z = self.design.times(used, by_output[:, used], intercept.ravel())
        predictors = z.reshape(len(coef), *self.response.b.T.shape).swapaxes(1, -1)
        if self.loss.offset is not None:
            predictors += self.response.offset
        values = np.empty(len(coef))
        slopes = np.empty(z.shape)
        by_fit = slopes.reshape(len(coef), *self.response.b.T.shape).swapaxes(1, -1)

        def fill(some: slice) -> None:
            values[some], by_fit[some] = self._totals_and_slopes(predictors[some])

        work = settings.SLOT_WORK * z.size  # A row's loss and slope take about as long as a slot's vectors.
        in_parts(fill, len(coef), work / 3 if self.loss.quadratic else 2 * work)
        pull = slopes.sum(axis=1)
        gradient = self.design.adjoint(slopes, pull).reshape(*intercept.shape, -1).mT.reshape(coef.shape)
        return list(map(Fit, coef, intercept, values.tolist(), gradient, pull.reshape(intercept.shape), predictors))

    @property
    def on_rows(self) -> "RowModel":
        return self

    def _totals_and_slopes(self, predictors: Floats) -> tuple[Data, Data]:
        return self.response.totals_and_slopes(predictors, self.weights)

    def curvature(self, at: Fit) -> tuple[Floats, Floats | None]:
        """Return `d` and `v`, shaped (outputs, rows), of each row's weighted Hessian `diag(d) - v v'`."""
        if self._curved[0] is not at and not self.loss.quadratic and at.predictors is not None:
            diagonal = np.where(self.weights > 0, np.maximum(self.response.curvature(at.predictors).T, 0), 0)
            v = self.loss.coupling(at.predictors)
            self._curved = at, np.atleast_2d(diagonal * self.weights), None if v is None else v.T * self.weights**0.5
        return self._curved[1:]

    def _times_rows_hessian(self, at: Fit, z: Floats) -> Floats:
        """Multiply the Hessian in the predictors by a stack of (outputs, rows)."""
        d, v = self.curvature(at)
        return d * z - (0 if v is None else v * np.sum(v * z, axis=1, keepdims=True))

    def rows_hessian(self, at: Fit, rows: int, dtype: np.dtype) -> RowsHessian:
        """Return that Hessian for the compiled program, padded to so many rows."""

        def padded(by_output: Floats) -> np.ndarray:
            array = aligned_zeros((rows, len(by_output)), dtype)
            array[: by_output.shape[1]] = by_output.T
            return array

        d, v = self.curvature(at)
        return DiagonalHessian(padded(d), None if v is None else padded(v))

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        self.effort.add_hessian(self.hessian_cost(old) * len(new) / max(len(old), 1))
        d, v = self.curvature(at)
        C = self.n_outputs
        if C == 1:
            block, sums = self.design.gram(new, old, d[0], rounded)
            return block, sums[:, None]
        block = np.zeros((len(new), len(old)))
        sums = np.zeros((len(new), C))
        if v is not None:
            block, sums = map(np.negative, self.design.coupled_gram(new, old, v, rounded))
        for c in np.unique(new % C):
            rows = np.flatnonzero(new % C == c)
            others = np.flatnonzero(old % C == c)
            columns = new[rows] // C
            part = self.design.gram(columns, columns if new is old else old[others] // C, d[c], rounded)
            block[np.ix_(rows, others)] += part[0]
            sums[rows, c] += part[1]
        return block, sums

    def hessian_margins(self, at: Fit, variables: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        """Return the Hessian's rows for these variables against the intercepts, and its diagonal."""
        self.effort.add_hessian(1)
        d, v = self.curvature(at)
        C = self.n_outputs
        sums = np.zeros((len(variables), C))
        diagonal = np.zeros(len(variables))
        for c in range(C):
            rows = np.flatnonzero(variables % C == c)
            w = np.zeros_like(d) if v is None else -v * v[c]
            w[c] += d[c]
            columns = variables[rows] // C
            sums[rows] = self.design.sums(columns, w, rounded).T
            diagonal[rows] = self.design.squares(columns, w[c], sums[rows, c], rounded)
        return sums, diagonal

    def hessian_times(self, at: Fit, variables: np.ndarray, steps: Floats, shifts: Floats, rounded: bool) -> Floats:
        """Multiply the Hessian on these variables by `steps` in them, which come with `shifts` of the intercepts."""
        C = self.n_outputs
        columns, places = np.unique(variables // C, return_inverse=True)
        by_output = np.zeros((len(steps), C, len(columns)))
        by_output[:, variables % C, places] = steps
        z = self.design.times(columns, by_output.reshape(shifts.size, -1), shifts.ravel(), rounded)
        slopes = self._times_rows_hessian(at, z.reshape(*shifts.shape, -1))
        sums = self.design.sums(columns, slopes.reshape(shifts.size, -1), rounded)
        return sums.reshape(by_output.shape)[:, variables % C, places]

    def intercept_hessian(self, at: Fit) -> Floats:
        d, v = self.curvature(at)
        return np.diag(d.sum(axis=1)) - (0 if v is None else v @ v.T)

    def hessian_cost(self, variables: np.ndarray) -> float:
        return self.design.cost_ratio(variables // self.n_outputs) / self.n_outputs
