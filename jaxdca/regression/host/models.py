"""The loss on a table as the host sees it: values and gradients for several lambdas at once, and Hessian blocks."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...problem.losses.rows import RowLoss
from ...tracing.types import Floats
from ..table.columns import Columns
from ..table.inputs import Inputs
from . import settings
from .design import Design
from .effort import Effort


@dataclass
class Fit:
    """Coefficients in the solver's units, and the loss there."""

    coef: Floats  # (variables,)
    intercept: Floats  # (outputs,)
    value: float
    gradient: Floats
    intercept_gradient: Floats
    predictors: Floats | None = None  # shaped like the targets, if the Hessian depends on them


class Model:
    """A loss on a design."""

    columns: Columns
    loss: RowLoss
    effort: Effort
    width = 1  # how many lambdas of a convex path to solve at once, if the loss is curved
    eps = float(np.finfo(float).eps)

    def evaluate(self, coef: Floats, intercept: Floats) -> list[Fit]:
        """For coefficients (fits, variables) and intercepts (fits, outputs)."""
        raise NotImplementedError

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        """Its rows for the variables `new`: the part against `old`, and that against the intercepts.

        If the result is to be `rounded`, float32 will do for computing it.
        """
        raise NotImplementedError

    def intercept_hessian(self, at: Fit) -> Floats:
        return np.ones((1, 1))

    def rounding(self, at: Fit) -> float:
        """How far off the value may be. A softmax is only exact to the rounding of 1."""
        return 30 * self.eps * abs(at.value) + 1e-15 * (len(at.intercept) > 1)

    def hessian_cost(self, variables: np.ndarray) -> float:
        """In gradient evaluations."""
        return np.inf


class RowModel(Model):
    """Any family, on any design."""

    def __init__(self, design: Design, weights: Floats, inputs: Inputs) -> None:
        self.design, self.columns, self.weights = design, design.columns, weights
        self.response, self.loss = inputs.response, inputs.response.loss
        self.n_outputs, self.eps = inputs.response.n_outputs, float(np.finfo(inputs.dtype).eps)
        self.effort = Effort.of(inputs, design.entries, self.response.b.size)
        affordable = settings.PREDICTORS_PER_ROUND // self.response.b.size
        self.width = min(max(affordable, design.least_width), settings.WIDEST_CURVED)
        self._curved: tuple[Fit | None, Floats, Floats | None] = None, weights, None  # the latest `_curvature`

    def evaluate(self, coef: Floats, intercept: Floats) -> list[Fit]:
        by_output = coef.reshape(len(coef), -1, self.n_outputs).transpose(0, 2, 1).reshape(intercept.size, -1)
        used = np.flatnonzero(by_output.any(axis=0))
        z = self.design.times(used, by_output[:, used], intercept.ravel())
        predictors = np.moveaxis(z.reshape(len(coef), *self.response.b.T.shape), -1, 1)
        if self.loss.offset is not None:
            predictors += self.response.offset
        values, slopes = self.response.totals_and_slopes(predictors, self.weights)
        slopes = np.moveaxis(np.asarray(slopes), 1, -1).reshape(z.shape)
        pull = slopes.sum(axis=1)
        gradient = self.design.adjoint(slopes, pull).reshape(*intercept.shape, -1).mT.reshape(coef.shape)
        return list(map(Fit, coef, intercept, values.tolist(), gradient, pull.reshape(intercept.shape), predictors))

    def _curvature(self, at: Fit, c: int = 0, d: int = 0) -> Floats:
        """Each row's weighted second derivative in the outputs `c` and `d`."""
        if self.loss.quadratic or at.predictors is None:
            return self.weights
        if self._curved[0] is not at:
            diagonal = np.where(self.weights > 0, np.maximum(self.response.curvature(at.predictors).T, 0), 0)
            self._curved = at, np.atleast_2d(diagonal * self.weights), self.loss.coupling(at.predictors)
        _, diagonal, v = self._curved
        return diagonal[c] * (c == d) - (0 if v is None else self.weights * v[:, c] * v[:, d])

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        self.effort.add_hessian(self.hessian_cost(old) * len(new) / max(len(old), 1))
        if (C := self.n_outputs) == 1:
            block, sums = self.design.gram(new, old, self._curvature(at), rounded)
            return block, sums[:, None]
        block, sums = np.zeros((len(new), len(old))), np.zeros((len(new), C))
        for c, d in itertools.product(np.unique(new % C), range(C)):
            rows, others = np.flatnonzero(new % C == c), np.flatnonzero(old % C == d)
            part = self.design.gram(new[rows] // C, old[others] // C, self._curvature(at, c, d), rounded)
            block[np.ix_(rows, others)], sums[rows, d] = part
        return block, sums

    def intercept_hessian(self, at: Fit) -> Floats:
        outputs = range(self.n_outputs)
        return np.array([[self._curvature(at, c, d).sum() for d in outputs] for c in outputs])

    def hessian_cost(self, variables: np.ndarray) -> float:
        return self.design.cost_ratio(variables // self.n_outputs) / self.n_outputs
