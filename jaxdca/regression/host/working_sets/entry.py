"""Better critical points for MCP on a flat loss: coefficients that are due to enter do so together."""

import numpy as np

from ....problem.constraints import Box
from ....problem.penalties.entrywise import MCP
from ...table.grid import entry_lams
from ...table.inputs import Inputs
from .. import settings
from ..models import Fit
from .working_set import WorkingSet


def joint_entry(ws: WorkingSet, fit: Fit, lam: float, inputs: Inputs, box: Box | None) -> np.ndarray | None:
    """The change to `fit` from which to start on `lam`, if several coefficients are due to jump away from 0.

    Where the loss curves less than `1 / gamma`, a coefficient that leaves 0 runs on to where the penalty is
    flat. In small steps the strongest would get there first and push back the others, though they too would
    lower the objective. So each starts at its own minimiser, unless a stronger one is similar to it.
    """
    penalty, variables = inputs.options.penalty, ws.variables
    if not isinstance(penalty, MCP):
        return None
    urgency = entry_lams(inputs, box, fit.gradient)[variables]
    diagonal = ws.hessian.diagonal
    ridge = np.broadcast_to(penalty.replace(lam=lam).ridge, fit.coef.shape)[variables]
    due = (fit.coef[variables] == 0) & (urgency > penalty.l1_ratio * lam)
    slots = np.flatnonzero(due & (diagonal > 0) & ((diagonal + ridge) * penalty.gamma < 1))
    if len(slots) < 2:
        return None
    slots = slots[np.argsort(-urgency[slots])[: settings.ROWS_AT_ONCE]]
    root = np.sqrt(diagonal[slots])
    similar = abs(ws.hessian.block(slots, slots)) > settings.SIMILAR * np.outer(root, root)
    slots = slots[~np.tril(similar, -1).any(axis=1)]
    shift, entering = np.zeros_like(fit.coef), variables[slots]
    shift[entering] = -fit.gradient[entering] / (diagonal + ridge)[slots]
    if box is not None:
        shift[entering] = np.clip(shift[entering], box.lower[entering], box.upper[entering])
    return shift
