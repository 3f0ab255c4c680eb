"""What the two routes of `fit_path` share: their interface, and their result."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .certificate import Outcome
from .columns import Columns
from .grid import Null, choose_lams
from .inputs import Inputs

Tick = Callable[[int], object]  # told how many lambdas have just been finished


@dataclass(frozen=True)
class Fitted:
    """A path in the solver's units. `outcome` is in the order of `descending`."""

    columns: Columns
    null: Null
    lams: np.ndarray
    outcome: Outcome

    @classmethod
    def begin(cls, inputs: Inputs, columns: Columns, null: Null, lams: np.ndarray | None) -> Self:
        lams = choose_lams(inputs, null, columns) if lams is None else lams
        return cls(columns, null, lams, Outcome.empty(len(lams), inputs.n_variables, inputs.response.n_outputs))

    @property
    def order(self) -> np.ndarray:
        return np.argsort(-self.lams, kind="stable")

    @property
    def descending(self) -> np.ndarray:
        return self.lams[self.order]


class Route:
    inputs: Inputs

    def fit(self, weightings: list[np.ndarray], lams: np.ndarray | None, tick: Tick) -> list[Fitted]:
        """One path for each weighting of the rows, on `lams` or else on the inputs' grid."""
        raise NotImplementedError

    def first_guess(self, weights: np.ndarray, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients as near 0 as the bounds allow, and intercepts to go with them."""
        inputs, box = self.inputs, columns.box(self.inputs)
        coef = np.zeros(inputs.n_variables) if box is None else np.clip(0.0, box.lower, box.upper)
        return coef, inputs.response.first_intercept(weights / weights.sum()) if inputs.fit_intercept else np.zeros(
            inputs.response.n_outputs
        )

    @staticmethod
    def require_finite_start(*values: np.ndarray | float) -> None:
        if not all(np.all(np.isfinite(value)) for value in values):
            raise ValueError("the loss or its gradient is not finite at the null model: check y, offset and bounds")

    def gram(self) -> np.ndarray | None:
        """The weighted mean of `x x'` over all rows, if it is at hand."""
        return None

    def predictors(self, rows: np.ndarray, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """Shaped (rows, lambdas, outputs), for coefficients in the user's units."""
        raise NotImplementedError
