"""The model of a loss that couples its rows. Its Hessian in the predictors is known by its products."""

import numpy as np

from ...problem.losses.survival import Cox
from ...solver.newton import cost, settings
from ...tracing.types import Data, Floats
from ..table.coupled import DIRECTIONS, Coupled, padded
from ..table.inputs import Inputs
from .designs.design import Design
from .hessians.kernels import CoupledHessian, RowsHessian
from .models import Fit, RowModel


def row_model(design: Design, weights: Floats, inputs: Inputs) -> RowModel:
    return (CoupledModel if inputs.data.response.loss.couples_rows else RowModel)(design, weights, inputs)


class CoupledModel(RowModel):
    loss: Cox

    def __init__(self, design: Design, weights: Floats, inputs: Inputs) -> None:
        super().__init__(design, weights, inputs)
        self.given = weights
        self.coupled = Coupled(self.loss, weights)

    def _totals_and_slopes(self, predictors: Floats) -> tuple[Data, Data]:
        return self.coupled.totals_and_slopes(predictors)

    def curvature(self, at: Fit) -> tuple[Floats, None]:
        """Return a diagonal that bounds the Hessian."""
        if self._curved[0] is not at and at.predictors is not None:
            self._curved = at, self.coupled.expected(at.predictors)[None], None
        return self._curved[1], None

    def _times_rows_hessian(self, at: Fit, z: Floats) -> Floats:
        assert at.predictors is not None
        return self.coupled.hessian_times(at.predictors, z[:, 0])[:, None]

    def rows_hessian(self, at: Fit, rows: int, dtype: np.dtype) -> RowsHessian:
        assert at.predictors is not None
        return CoupledHessian(padded(self.loss, self.given, rows), np.pad(at.predictors, (0, rows - len(self.given))))

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        self.effort.add_hessian(self.hessian_cost(old) * len(new) / max(len(old), 1))
        block = np.empty((len(new), len(old)))
        height = max(settings.AT_ONCE // len(self.given) // DIRECTIONS, 1) * DIRECTIONS
        for first in range(0, len(new), height):
            columns = self.design.dense(new[first : first + height])
            block[first : first + height] = self.design.sums(
                old, self._times_rows_hessian(at, columns[:, None])[:, 0], rounded
            )
        return (block + block.T) / 2 if new is old else block, np.zeros((len(new), 1))

    def hessian_margins(self, at: Fit, variables: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        sums, diagonal = super().hessian_margins(at, variables, rounded)
        return 0 * sums, diagonal

    def hessian_cost(self, variables: np.ndarray) -> float:
        return super().hessian_cost(variables) + len(variables) * self._share_of_a_gradient

    @property
    def _share_of_a_gradient(self) -> float:
        """The share of a gradient that one product with the Hessian in the predictors costs."""
        rows = len(self.given)
        return cost.gradient_price(0, rows) / cost.gradient_price(2 * self.design.entries, 3 * rows)
