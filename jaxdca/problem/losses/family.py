"""What `fit_path` asks of a loss on rows, beyond what the solver does."""

from typing import Any, ClassVar

import numpy as np

from ...arguments.checks import read_numbers, require
from ...tracing.types import Data, Either, Floats


class Family:
    """The statistical side of a `RowLoss`. Only `row` is required, and each default fits any smooth, convex one.

    Formulas take predictors `u` and targets `b` of NumPy or JAX alike, with any classes along the last axis.
    """

    family: ClassVar[str] = "custom"  # This is its name as `loss=`.
    keywords: ClassVar[dict[str, str]] = {}  # This maps each field to the keyword of `fit_path` that sets it.
    most_classes: ClassVar[float] = 0  # Above 0, y holds labels.
    has_ratios: ClassVar[bool] = False  # Its link is the log or the logit, so a coefficient is the log of a ratio.
    is_collapsible: ClassVar[bool] = True  # Leaving out an independent column changes no other coefficient.
    gives_probabilities: ClassVar[bool] = True  # If y holds labels, the mean response is their probability.
    default_score: ClassVar[str] = "deviance"
    of_residuals: ClassVar[bool] = False  # It depends on `u - b` alone.
    has_dispersion: ClassVar[bool] = False  # The size of the noise is unknown, so a likelihood must estimate it.
    is_likelihood: ClassVar[bool] = False  # It is a negative log likelihood.
    weights_are_trials: ClassVar[bool] = False  # A row's target is a proportion of that many trials.
    written_as_row: ClassVar[bool] = False  # It has no `row_and_slope`, so its derivatives come from autodiff.
    # It has `evaluate` in place of `row`, y has several columns, and a common shift of `u` changes nothing.
    couples_rows: ClassVar[bool] = False

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        """Return the loss of each row and its derivative.

        Given in place of `row`, with `curvature`, it spares compiling.
        """
        raise NotImplementedError

    def totals_and_slopes(self, u: Floats, b: Floats, weights: Floats) -> tuple[Data, Data]:
        """Return the weighted sums of the losses and the weighted slopes for a stack of `u`, in NumPy.

        It may overflow.
        """
        values, slopes = self.row_and_slope(u, b)
        return values @ weights, slopes * weights.reshape(-1, *[1] * (b.ndim - 1))

    def curvature(self, u: Data, b: Data) -> Data:
        """Return the second derivative. With several outputs, that is the `d` of the Hessian `diag(d) - v v'`."""
        raise NotImplementedError

    def coupling(self, u: Either) -> Either | None:
        """Return the `v` of the Hessian `diag(d) - v v'`, if there is one."""
        return None

    @staticmethod
    def inverse_link(u: Either) -> Either:
        return u

    def least_loss(self, b: Floats) -> Floats | float:
        """Return the loss of a perfect fit. The deviance is twice the loss above it."""
        return 0.0

    def for_criteria(self, mean_loss: Floats, least: float) -> Floats:
        """Return what the information criteria take for a mean loss, given the `least` one.

        If the loss has a dispersion, that is half of the dispersion's estimate.
        """
        return mean_loss - least if self.has_dispersion else mean_loss

    @classmethod
    def read_y(cls, y: Any) -> tuple[Floats, np.ndarray | None]:
        """Return the targets `b`, checked, and any classes."""
        b = read_numbers(y, "y").ravel()
        require(b, "y", lambda b: abs(b) < 1e150, "below 1e150 in size, or its squares overflow")
        return b, None

    def needed_rows(self, b: Floats, classes: Any, fit_intercept: bool) -> dict[str, np.ndarray]:
        """Return masks of rows that must each hold some weight for an optimum to exist, keyed by what is amiss
        otherwise.
        """
        return {}

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        """Return the fit without columns, one number per output, and whether it is exact rather than a guess."""
        return np.zeros(b[0].size), False

    def usual_curvature(self, mean: Floats) -> Floats | None:
        """Return about the curvature of a row at the mean target, or `None` if the loss never goes flat."""
        return None

    def slope_per_error(self, mean: Floats) -> Floats | float:
        """Return the slope over `mean - b`, at the mean target."""
        return 1.0

    def score_variance_holds(self, convex_penalty: bool) -> bool:
        """Return whether the Fisher information gives false discovery rates that hold in `bench.discoveries`."""
        return False

    def advice(self, b: Floats) -> str | None:
        """Return the cause and remedy of fits that fail, if they lie in a setting that does not suit these targets."""
        return None

    def steepest(self) -> float:
        """Return a bound on the slope."""
        return np.inf
