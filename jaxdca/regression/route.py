"""What the routes of `fit_path` share: their interface, and their result."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..problem.penalties.penalty import Penalty
from ..solver.loop.result import Status
from ..tracing.types import Floats
from .table.columns import Columns
from .table.grid import Null
from .table.inputs import CheckedOptions, Inputs

Tick = Callable[[int], object]  # It is told how many lambdas have just been finished.
Endings = tuple[np.ndarray, Floats]  # These are the statuses and residuals of some fits.
_NUMBERS = "intercept", "objective", "loss", "residual", "n_iter", "status"


@dataclass(frozen=True)
class RawPath:
    """A path in the solver's units, as a route fills it in. Its fits are in the order of `descending`."""

    columns: Columns
    null: Null
    lams: Floats  # They are in the order as given.
    coef: Floats  # (lambdas, variables)
    intercept: Floats  # (lambdas, outputs)
    objective: Floats
    loss: Floats
    residual: Floats
    n_iter: np.ndarray
    status: np.ndarray
    refits: "RawPath | None" = None

    @classmethod
    def empty(cls, inputs: Inputs, columns: Columns, null: Null, lams: Floats) -> Self:
        n = len(lams)
        coef = np.zeros((n, inputs.data.n_variables))
        intercept = np.zeros((n, inputs.data.response.n_outputs))
        objective, loss, residual = np.full((3, n), np.nan)
        n_iter, status = np.full((2, n), -1, np.int32)
        return cls(columns, null, lams, coef, intercept, objective, loss, residual, n_iter, status)

    @property
    def order(self) -> np.ndarray:
        return np.argsort(-self.lams, kind="stable")

    @property
    def descending(self) -> Floats:
        return self.lams[self.order]

    @property
    def endings(self) -> Endings:
        """With those of the refits that exist."""
        refits = self.refits
        if refits is None:
            return self.status, self.residual
        exist = refits.status != Status.NO_REFIT
        return np.append(self.status, refits.status[exist]), np.append(self.residual, refits.residual[exist])

    def up_to(self, max_nonzero: int | None) -> "RawPath":
        """Return the path without the first fit that has more non-zeros, and all after it."""
        if max_nonzero is None:
            return self
        end = next((i for i, coef in enumerate(self.coef) if np.count_nonzero(coef) > max_nonzero), len(self.lams))
        kept = {name: getattr(self, name)[:end] for name in ("coef", *_NUMBERS)}
        return replace(self, lams=self.lams[np.sort(self.order[:end])], **kept)

    def copy_fit(self, row: int, other: "RawPath", their: int) -> None:
        # Pages of zeros take no memory as long as they are not written.
        changed = np.flatnonzero(self.coef[row] != other.coef[their])
        self.coef[row, changed] = other.coef[their, changed]
        for name in _NUMBERS:
            getattr(self, name)[row] = getattr(other, name)[their]

    def in_user_units(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Return coefficients (lambdas, columns, outputs) and intercepts. They are converted in place."""
        coef = self.coef.reshape(len(self.lams), inputs.data.X.shape[1], inputs.data.response.n_outputs)
        self.columns.to_user(coef, self.intercept, inputs)
        return coef, self.intercept


class Fitter:
    """What a route can do for one weighting of the rows, once it has the null model. Lambdas come in decreasing order.

    Attributes:
        penalty: Ready to be evaluated on a vector of all variables.
        effort: The work so far, counted rather than timed so that it is the same in every run.
    """

    inputs: Inputs
    columns: Columns
    null: Null
    penalty: Penalty
    effort: float
    pulse: Tick  # It counts nothing, but lets Ctrl-C in.

    @property
    def lam_max(self) -> float:
        return self.null.lam_max(self.inputs, self.columns)

    def blank(self, lams: Floats) -> RawPath:
        return RawPath.empty(self.inputs, self.columns, self.null, lams)

    def fill(self, raw: RawPath, tick: Tick, convex: bool = False, max_nonzero: int | None = None) -> RawPath:
        """Follow the path into a blank one. It may stay blank after a fit with more than `max_nonzero` variables."""
        raise NotImplementedError

    def follow(self, lams: Floats, convex: bool = False) -> RawPath:
        """Follow the path down from the null model, under the penalty's `convex_part` if `convex` is set."""
        return self.fill(self.blank(lams), self.pulse, convex)

    def descend(
        self,
        lams: Floats,
        coef: Sequence[Floats],
        intercept: Sequence[Floats],
        allowance: float = np.inf,
        penalty: Penalty | None = None,
        known: RawPath | None = None,
    ) -> RawPath:
        """Solve each lambda from a start of its own, above which it does not end.

        What is unfinished when the `allowance` of effort has been spent stays blank.
        A `penalty` stands in for the fitter's own. A descent that settles just above the `known` fit at its lambda
        has found nothing new, and may stay blank too.
        """
        raise NotImplementedError

    def gradient(self, coef: Floats, intercept: Floats) -> Floats:
        """Return the gradient of the loss at one fit."""
        raise NotImplementedError

    def hessian(self, coef: Floats, intercept: Floats, variables: np.ndarray) -> Floats:
        """Return the Hessian of the loss among some variables, and after them the intercepts."""
        raise NotImplementedError


class Route:
    """It holds X in the form that it works on."""

    side_by_side = False  # Whether the weightings of one `fit` are lanes of one program.

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs

    @property
    def inputs(self) -> Inputs:
        return self._inputs

    def with_options(self, options: CheckedOptions) -> Self:
        """Return a route for other options, which shares whatever has been made of the table."""
        other = copy.copy(self)
        other._inputs = Inputs(self.inputs.data, options)
        return other

    def fit(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        """Return one path for each weighting of the rows, on `lams` or else on the inputs' grid."""
        raise NotImplementedError

    def first_guess(self, weights: Floats, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        """Return coefficients as near 0 as the bounds allow, and intercepts to go with them."""
        inputs = self.inputs
        box = columns.box(self.inputs)
        coef = np.zeros(inputs.data.n_variables) if box is None else np.clip(0.0, box.lower, box.upper)
        return coef, inputs.data.first_intercept(weights)

    @staticmethod
    def require_finite_start(*values: np.ndarray | float) -> None:
        if not all(np.all(np.isfinite(value)) for value in values):
            raise ValueError("the loss or its gradient is not finite at the null model: check y, offset and bounds")

    def gram(self) -> np.ndarray | None:
        """Return the weighted mean of `x x'` over all rows, if it is at hand."""
        return None
