"""The jumps of `escape` on an eager working set. Only the part of the Hessian that can matter is looked at."""

import numpy as np

from ....problem.constraints import Box
from ....solver.newton import escape, settings
from ....tracing.types import Floats
from ...table.grid import entry_lams
from ...table.inputs import Inputs
from ..models import Fit
from .working_set import WorkingSet


def first_exchange(
    ws: WorkingSet, fits: list[Fit], factor: np.ndarray | None, box: Box | None, slack: float
) -> tuple[int, Floats] | None:
    """Return the number of the first fit that an exchange improves, and the change to its coefficients."""
    variables = ws.variables
    diagonal = np.maximum(ws.hessian.diagonal, 0)
    coef = np.array([fit.coef[variables] for fit in fits])
    gradient = np.array([fit.gradient[variables] for fit in fits])
    slots = escape.Slots(coef, gradient, diagonal, np.full(len(variables), slack))
    if factor is not None:
        slots = slots._replace(factor=factor[variables])
    if box is not None:
        slots = slots._replace(lower=box.lower[variables], upper=box.upper[variables])

    used = np.flatnonzero(coef.any(axis=0))
    idle = np.flatnonzero(~coef.all(axis=0))
    if len(idle) * len(used) > settings.AT_ONCE:
        idle = idle[np.argsort(-abs(gradient[:, idle]).max(axis=0))[: settings.AT_ONCE // len(used)]]
    cross = ws.hessian.block(idle, used)
    rows, columns = np.nonzero(escape.are_similar(cross, diagonal[idle, None], diagonal[used]))
    if not len(rows):
        return None
    pairs = used[columns], idle[rows], cross[rows, columns]
    gains = escape.exchange_gains(slots, *pairs)
    improved = np.flatnonzero(gains.max(axis=1) > 0)
    if not len(improved):
        return None
    number = int(improved[0])
    jump = np.zeros_like(fits[number].coef)
    jump[variables] = escape.best_exchange(coef[number], *pairs, gains[number])
    return number, jump


def joint_entry(ws: WorkingSet, fit: Fit, lam: float, inputs: Inputs, box: Box | None) -> Floats | None:
    """Return the change to `fit` from which to start on `lam`, if several coefficients are due to run on."""
    penalty = inputs.options.penalty.replace(lam=lam)
    assert penalty.concavity is not None
    variables = ws.variables
    with np.errstate(all="ignore"):
        ratio = entry_lams(inputs, box, fit.gradient)[variables] / (penalty.l1_ratio * lam)
    ridge = np.broadcast_to(penalty.ridge, fit.coef.shape)[variables]
    due = escape.runs_on(fit.coef[variables], ratio, ws.hessian.diagonal, ridge, penalty.concavity)
    slots = np.flatnonzero(due)
    if len(slots) < 2:
        return None
    slots = slots[np.argsort(-ratio[slots])[: settings.LARGEST_SET]]
    entering = variables[slots]
    hessian = ws.hessian.block(slots, slots)
    np.fill_diagonal(hessian, ws.hessian.diagonal[slots])
    jump = np.zeros_like(fit.coef)
    jump[entering] = escape.joint_entry(due[slots], ratio[slots], fit.gradient[entering], hessian, ridge[slots])
    if box is not None:
        jump[entering] = np.clip(jump[entering], box.lower[entering], box.upper[entering])
    return jump
