"""The violations of the first-order conditions over all columns, in NumPy, and the residuals that they give."""

from typing import NamedTuple

import numpy as np

from ....problem.constraints import Box
from ....solver.certificate import unless_broken
from ....tracing.types import Floats
from ...table.grid import entry_lams
from ...table.inputs import Inputs
from ...table.scales import FitScales
from ..models import Fit
from .working_set import WorkingSet


class Check(NamedTuple):
    """What a check has found for some fits.

    Attributes:
        residuals: The residual of each fit that decides.
        reported: The one to show to the user.
        violators: The variables outside the working set that would move from 0 in some fit.
        blocking: Those of them that would move in the first fit that has any.
    """

    residuals: Floats
    reported: Floats
    violators: np.ndarray
    blocking: np.ndarray


class Checker:
    """Away from 0, the gradient must balance the penalty's subgradient. At 0, it must be too weak to move."""

    def __init__(self, inputs: Inputs, box: Box | None, scales: FitScales, movable: np.ndarray) -> None:
        self.inputs = inputs
        self.box = box
        self.movable = movable
        self.intercepts = np.arange(len(movable), len(scales.deciding.units))
        units = np.array(scales.deciding.units)
        units[np.flatnonzero(~movable)] = np.inf
        self.deciding = scales.deciding.replace(units=units)
        self.reported = scales.reported

    def check(self, ws: WorkingSet, lams: Floats, fits: list[Fit], force: Floats) -> Check:
        """Check one fit for each of `lams`. `force` holds the penalty's subgradients on the working set."""
        gradient = np.array([fit.gradient for fit in fits])
        level = self._levels(lams, fits)
        entry = entry_lams(self.inputs, self.box, gradient)
        would_move = entry > level
        violators = np.flatnonzero(would_move.any(axis=0) & self.movable & ~ws.member)
        by_fit = would_move[:, violators]
        blocking = violators[by_fit[by_fit.any(axis=1).argmax()]]

        # No other variable has a violation.
        variables = np.concatenate([ws.variables, violators])
        m = len(ws.variables)
        coef = np.array([fit.coef[variables] for fit in fits])
        pull = gradient[:, variables]
        violations = pull * np.fmax(1 - level / entry[:, variables], 0)
        violations[:, :m] = np.where(ws.companions(coef[:, :m] != 0), pull[:, :m] + force, violations[:, :m])
        if self.box is not None:
            violations = self.box.part(variables).feasible_part(coef, violations)  # type: ignore[arg-type]
        of_intercepts = np.zeros((len(fits), len(self.intercepts)))
        if self.inputs.data.fit_intercept:
            of_intercepts[:] = [fit.intercept_gradient for fit in fits]
        violations = np.concatenate([violations, of_intercepts], axis=1)
        entries = np.concatenate([variables, self.intercepts])

        least = np.finfo(self.inputs.data.dtype).eps  # No residual is known to be below the gradient's rounding error.
        residuals = np.maximum(self.deciding.take(entries).residual(violations), least)
        reported = np.maximum(self.reported.take(entries).residual(violations), least)
        return Check(unless_broken(residuals, gradient), reported, violators, blocking)

    def _levels(self, lams: Floats, fits: list[Fit]) -> Floats:
        """Return each fit's penalty slope at 0, as a column. It is 0 while the penalty has free places to give."""
        penalty = self.inputs.options.penalty
        levels = penalty.l1_ratio * lams
        n_free = penalty.n_unpenalised()
        if n_free:
            factor = 1 if penalty.factor is None else penalty.factor
            counts = np.array([np.count_nonzero(penalty.companions(fit.coef * factor != 0)) for fit in fits])
            levels = np.where(counts >= n_free, levels, 0)
        return np.asarray(levels)[:, None]
