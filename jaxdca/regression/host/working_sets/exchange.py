"""Better critical points for least squares: a coefficient may move to a similar column that fits better."""

import numpy as np

from ....problem.constraints import Box
from ....problem.penalties.entrywise import L1Minus
from ...table.inputs import Inputs
from .. import settings
from ..models import Fit, Model
from .working_set import WorkingSet


def can_exchange(inputs: Inputs, model: Model) -> bool:
    """The loss must be its own model, and the penalty indifferent to which entry holds a value."""
    return model.loss.quadratic and isinstance(inputs.options.penalty, L1Minus) and not inputs.options.penalty.convex


def first_exchange(
    ws: WorkingSet, fits: list[Fit], factor: np.ndarray | None, box: Box | None, slack: float
) -> tuple[int, np.ndarray] | None:
    """The first of `fits` that an exchange improves, and the change to its coefficients.

    A nonconvex path keeps whichever of two similar columns entered first, even when the other has become
    the better one. Moving the value across leaves the penalty as it is, so the Gram matrix tells the gain.
    Gradients count as uncertain by `slack`.
    """
    variables, diagonal = ws.variables, ws.hessian.diagonal
    coef, gradient = np.array([[fit.coef[variables], fit.gradient[variables]] for fit in fits]).swapaxes(0, 1)
    used, idle = np.flatnonzero(coef.any(axis=0)), np.flatnonzero(~coef.all(axis=0))
    if len(idle) * len(used) > settings.MOST_PAIRS:
        idle = idle[np.argsort(-abs(gradient[:, idle]).max(axis=0))[: settings.MOST_PAIRS // len(used)]]
    gram = ws.hessian.block(idle, used).T
    root = np.sqrt(np.maximum(diagonal, np.finfo(gram.dtype).tiny)).astype(gram.dtype)
    similarity = abs(gram) / root[used, None] / root[idle]
    least = np.array(settings.SIMILAR, gram.dtype)
    if np.count_nonzero(similarity > least) > settings.MOST_TARGETS * len(used):
        least = np.maximum(np.partition(similarity, -settings.MOST_TARGETS, axis=1)[:, [-settings.MOST_TARGETS]], least)
    source, target = np.nonzero(similarity > least)
    shared, source, target = gram[source, target], used[source], idle[target]
    if factor is not None:
        alike = factor[variables[source]] == factor[variables[target]]
        shared, source, target = shared[alike], source[alike], target[alike]

    both = diagonal[source] + diagonal[target]
    old = coef[:, source] * (coef[:, target] == 0)
    new = old * np.sign(shared)
    change = gradient[:, target] * new - gradient[:, source] * old + old**2 * (both / 2 - abs(shared))
    change += slack * abs(old) + 1e-6 * old**2 * both  # so that rounding cannot pass for a gain
    if box is not None:
        lower, upper = box.lower[variables], box.upper[variables]
        change *= (lower[source] <= 0) & (upper[source] >= 0) & (lower[target] <= new) & (upper[target] >= new)
    for i in np.flatnonzero((change < 0).any(axis=1))[:1]:
        best, shift = np.argmin(change[i]), np.zeros_like(fits[i].coef)
        shift[variables[source[best]]], shift[variables[target[best]]] = -old[i, best], new[i, best]
        return int(i), shift
    return None
