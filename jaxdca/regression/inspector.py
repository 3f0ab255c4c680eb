"""The optimality check of the host route, over all columns."""

import jax
import jax.numpy as jnp
import numpy as np

from ..problem.constraints import Box
from ..problem.layout import Layout
from ..problem.module import Array
from ..problem.penalty import Penalty
from ..problem.problem import Problem
from .certificate import Yardstick
from .grid import entry_lams
from .inputs import Inputs
from .models import Fit
from .subproblem import WINDOW
from .working_set import WorkingSet


class Inspector:
    """Inside the working set it asks the penalty. Outside, coefficients are 0 and a comparison will do."""

    def __init__(self, inputs: Inputs, box: Box | None, yardstick: Yardstick, movable: np.ndarray) -> None:
        self.inputs, self.box, self.movable = inputs, box, movable
        self.yardstick = yardstick.replace(
            units=np.where(movable, yardstick.units, np.inf), leak=yardstick.leak * movable
        )
        self.violators = np.zeros_like(movable)  # outside the working set, at the last inspection

    def inspect(self, ws: WorkingSet, lams: list[float], fits: list[Fit]) -> list[list[float]]:
        """For each fit: its penalty, the residual to report, and the stricter one that decides."""
        inputs, n, held = self.inputs, len(fits), ws.slots >= 0
        inside = np.zeros((2, WINDOW, len(ws.slots) + 1))
        inside[:, :n, :-1] = np.swapaxes([(fit.coef[ws.slots], fit.gradient[ws.slots]) for fit in fits], 0, 1) * held
        inside[0, :n, -1] = lams
        pending = _violations(ws.penalty, ws.box, inside)  # runs while the host looks at the other columns

        outside, missed = self.movable & ~ws.member, []
        for lam, fit in zip(lams, fits, strict=True):
            urgency, level = entry_lams(inputs, self.box, fit.gradient), inputs.penalty.l1_ratio * lam
            late = (urgency > level).nonzero()[0]
            late = late[outside[late]]
            missed.append((late, abs(fit.gradient[late]) * (1 - level / urgency[late])))
        variables = np.concatenate([ws.slots[held], *(late for late, _ in missed)])
        violations, start = np.zeros((n, len(variables))), np.count_nonzero(held)
        for row, (late, amounts) in zip(violations, missed, strict=True):
            row[start : (start := start + len(late))] = amounts
        result = np.asarray(pending)[:n]
        violations[:, : np.count_nonzero(held)] = result[:, :-1][:, held]

        self.violators = np.zeros_like(self.movable)
        self.violators[variables[np.count_nonzero(held) :]] = True
        pulls = np.array([fit.intercept_gradient for fit in fits]) * inputs.fit_intercept
        residuals = self.yardstick.measure(violations, pulls, variables)
        # No residual is known to be below the rounding error of the gradient.
        return np.column_stack([result[:, -1], *np.maximum(residuals, np.finfo(inputs.dtype).eps)]).tolist()


@jax.jit
def _violations(penalty: Penalty, box: Box | None, inside: Array) -> Array:
    """From rows of coefficients that end in lambda, and of gradients, to violations that end in the penalty."""

    def lane(row: Array, gradient: Array) -> Array:
        coef = row[:-1]
        problem = Problem(None, penalty.replace(lam=row[-1]), box, None, Layout.of(coef))
        g, h = problem.g_and_h(coef)
        return jnp.append(problem.violation(coef, gradient[:-1], coef, None), g - h)

    return jax.vmap(lane)(*inside)
