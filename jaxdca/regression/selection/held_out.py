"""What a score is computed from."""

from dataclasses import dataclass

import numpy as np

from ...tracing.types import Floats
from ..table.inputs import Inputs
from ..table.response import Response


@dataclass(frozen=True)
class HeldOut:
    """The fits of one fold, in the user's units, and what they predict for its held-out rows."""

    inputs: Inputs
    training: Floats  # These are the weights of all rows in the fits.
    rows: np.ndarray
    lams: Floats
    coef: Floats  # (lambdas, columns, outputs)
    intercept: Floats
    predictors: Floats  # They include the offset, and are shaped (rows, lambdas), with a last axis for several outputs.

    @property
    def response(self) -> Response:
        return self.inputs.data.response

    @property
    def b(self) -> Floats:
        return self.response.b[self.rows]

    @property
    def weights(self) -> Floats:
        return self.inputs.data.weights[self.rows]
