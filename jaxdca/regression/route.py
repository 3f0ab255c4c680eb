"""What the two routes of `fit_path` share: their interface, and their result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..tracing.types import Floats
from .table.columns import Columns
from .table.grid import Null, choose_lams
from .table.inputs import Inputs

Tick = Callable[[int], object]  # told how many lambdas have just been finished


@dataclass(frozen=True)
class RawPath:
    """A path in the solver's units, as a route fills it in. Its fits are in the order of `descending`."""

    columns: Columns
    null: Null
    lams: Floats  # as given
    coef: Floats  # (lambdas, variables)
    intercept: Floats  # (lambdas, outputs)
    objective: Floats
    loss: Floats
    residual: Floats
    n_iter: np.ndarray
    status: np.ndarray

    @classmethod
    def empty(cls, inputs: Inputs, columns: Columns, null: Null, lams: Floats | None) -> Self:
        n = len(lams := choose_lams(inputs, null, columns) if lams is None else lams)
        coef, intercept = np.zeros((n, inputs.n_variables)), np.zeros((n, inputs.response.n_outputs))
        return cls(columns, null, lams, coef, intercept, *np.full((3, n), np.nan), *np.full((2, n), -1, np.int32))

    @property
    def order(self) -> np.ndarray:
        return np.argsort(-self.lams, kind="stable")

    @property
    def descending(self) -> Floats:
        return self.lams[self.order]

    def in_user_units(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Coefficients (lambdas, columns, outputs) and intercepts. They are converted in place."""
        coef = self.coef.reshape(len(self.lams), -1, inputs.response.n_outputs)
        self.columns.to_user(coef, self.intercept, inputs)
        return coef, self.intercept


class Route:
    inputs: Inputs

    def fit(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        """One path for each weighting of the rows, on `lams` or else on the inputs' grid."""
        raise NotImplementedError

    def first_guess(self, weights: Floats, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients as near 0 as the bounds allow, and intercepts to go with them."""
        inputs, box = self.inputs, columns.box(self.inputs)
        coef = np.zeros(inputs.n_variables) if box is None else np.clip(0.0, box.lower, box.upper)
        return coef, inputs.response.null_intercept(weights)[0] * inputs.fit_intercept + 0.0

    @staticmethod
    def require_finite_start(*values: np.ndarray | float) -> None:
        if not all(np.all(np.isfinite(value)) for value in values):
            raise ValueError("the loss or its gradient is not finite at the null model: check y, offset and bounds")

    def gram(self) -> np.ndarray | None:
        """The weighted mean of `x x'` over all rows, if it is at hand."""
        return None
