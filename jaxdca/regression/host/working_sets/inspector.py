"""The optimality check of the host route, over all columns."""

import numpy as np

from ....problem.constraints import Box
from ....tracing.types import Floats
from ...table.gauge import ColumnGauge
from ...table.grid import entry_lams
from ...table.inputs import Inputs
from ..models import Fit
from .working_set import WorkingSet


class Inspector:
    """Away from 0, the gradient must balance the penalty's subgradient. At 0, it must be too weak to move."""

    def __init__(self, inputs: Inputs, box: Box | None, gauge: ColumnGauge, movable: np.ndarray) -> None:
        self.inputs, self.box, self.movable = inputs, box, movable
        self.gauge = gauge.replace(units=np.where(movable, gauge.units, np.inf), leak=gauge.leak * movable)
        self.violators = np.zeros(0, int)  # outside the working set, at the last inspection
        self.first_violators = self.violators  # those of them that would move at the first fit that has any

    def inspect(self, ws: WorkingSet, lams: Floats, fits: list[Fit], force: Floats) -> list[list[float]]:
        """The residual of each fit to report, and the stricter ones that decide.

        `force` holds the penalty's subgradients on the working set.
        """
        inputs, penalty, m = self.inputs, self.inputs.options.penalty, len(ws.variables)
        gradient = np.array([fit.gradient for fit in fits])
        level, urgency = (penalty.l1_ratio * lams)[:, None], entry_lams(inputs, self.box, gradient)
        if unopposed := penalty.n_unpenalised():
            factor = 1 if penalty.factor is None else penalty.factor
            level = level * np.array([[penalty.companions(fit.coef * factor != 0).sum() >= unopposed] for fit in fits])
        would_move = urgency > level
        self.violators = np.flatnonzero(would_move.any(axis=0) & self.movable & ~ws.member)
        by_fit = would_move[:, self.violators]
        self.first_violators = self.violators[by_fit[np.argmax(by_fit.any(axis=1))]]

        variables = np.concatenate([ws.variables, self.violators])
        coef, violations = np.array([fit.coef[variables] for fit in fits]), gradient[:, variables]
        away = ws.companions(coef[:, :m] != 0)
        share = np.fmax(1 - level / urgency[:, variables], 0)
        violations[:, :m] += away * force
        share[:, :m][away] = 1
        if self.box is not None:
            lower, upper = self.box.lower[variables], self.box.upper[variables]
            share[((coef <= lower) & (violations > 0)) | ((coef >= upper) & (violations < 0))] = 0
        pulls = np.array([fit.intercept_gradient for fit in fits]) * inputs.data.fit_intercept
        residuals = self.gauge.measure(violations * share, pulls, variables)
        # No residual is known to be below the rounding error of the gradient.
        return np.maximum(residuals, np.finfo(inputs.data.dtype).eps).tolist()
