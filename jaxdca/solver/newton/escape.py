"""Jumps by which a nonconvex path escapes to lower critical points. They change the answer, and not only the time.

An exchange moves a coefficient to a similar column. A joint entry lets several coefficients leave 0 together. A fit may
also be carried over to another lambda, as a further start.
"""

from typing import Any, NamedTuple

import numpy as np

from ...problem.losses.loss import Loss
from ...problem.penalties.penalty import Penalty
from ...tracing.types import Data, Either, Scalar, namespace
from . import settings


class Slots(NamedTuple):
    """What a jump needs to know about the variables of a working set. The last axis runs over them."""

    x: Any
    gradient: Any
    diagonal: Any  # This is the diagonal of the Hessian.
    slack: Any  # The gradient is uncertain by this much.
    factor: Any = None
    lower: Any = None
    upper: Any = None

    def take(self, which: Data) -> "Slots":
        return Slots(*(None if field is None else field[..., which] for field in self))


def can_exchange(loss: Loss, penalty: Penalty) -> bool:
    """Return whether the loss is its own model, and the penalty indifferent to which entry holds a value."""
    return loss.quadratic and penalty.weighted_l1 and penalty.working_sets and not penalty.convex


def may_exchange(exchanges: Any, n_iter: Any, max_iter: Any) -> Any:
    """Return whether a search has exchanges left, and enough iterations to be certified again after one."""
    return (exchanges < settings.MOST_EXCHANGES) & (n_iter < max_iter // 2)


def can_enter_jointly(loss: Loss, penalty: Penalty) -> bool:
    return not loss.quadratic and penalty.concavity is not None


def are_similar(cross: Any, diagonal: Data, other_diagonal: Data) -> Any:
    """Return whether two columns can stand in for each other, given their entries of the Hessian."""
    return abs(cross) > settings.SIMILAR * diagonal**0.5 * other_diagonal**0.5


def exchange_gains(slots: Slots, sources: Data, targets: Data, cross: Either) -> Either:
    """Return by how much the exchange within each pair of slots lowers the objective, or 0 if it is not allowed.

    A nonconvex path keeps whichever of two similar columns entered first, even when the other has become the better
    one. Moving the value across leaves the penalty as it is, so the Hessian tells the gain exactly.

    Args:
        slots: The working set. Its `x` and `gradient` may have a first axis, for several fits.
        sources: The slots from which a value may move.
        targets: The slots to which it may move. They broadcast against `sources`, with as many axes.
        cross: The Hessian's entry for each such pair.
    """
    xp = namespace(slots.x, cross)
    source = slots.take(sources)
    target = slots.take(targets)
    moved = source.x * xp.sign(cross)
    both = source.diagonal + target.diagonal
    change = target.gradient * moved - source.gradient * source.x + source.x**2 * (both / 2 - abs(cross))
    # Neither the gradient's error nor the rounding of a float32 Hessian may pass for a gain.
    change += source.slack * abs(source.x) + 1e-6 * source.x**2 * both

    allowed = (target.x == 0) & are_similar(cross, source.diagonal, target.diagonal)
    if slots.factor is not None:
        allowed &= source.factor == target.factor
    if slots.lower is not None:
        allowed &= (source.lower <= 0) & (source.upper >= 0) & (target.lower <= moved) & (moved <= target.upper)
    return xp.where(allowed, -change, 0)


def best_exchange(x: Either, sources: Data, targets: Data, cross: Either, gains: Either) -> Either:
    """Return the change to one fit's `x` that makes the exchange of most gain, or 0 if none gains."""
    xp = namespace(x, gains)
    best = xp.unravel_index(xp.argmax(gains), gains.shape)
    places = xp.arange(len(x))
    leaves = places == xp.broadcast_to(sources, gains.shape)[best]
    enters = places == xp.broadcast_to(targets, gains.shape)[best]
    value = xp.where(leaves, x, 0).sum()
    jump = xp.where(enters, value * xp.sign(cross[best]), xp.where(leaves, -value, 0))
    return xp.where(gains.max() > 0, jump, 0)


def runs_on(x: Either, ratio: Data, diagonal: Data, ridge: Data | Scalar, concavity: Scalar) -> Either:
    """Return which coefficients are about to leave 0 and then run on to where the penalty is flat.

    That happens where the loss curves less than the penalty does. `ratio` is as in `select.priority`.
    """
    return (x == 0) & (ratio > 1) & (diagonal > 0) & (diagonal + ridge < concavity)


def joint_entry(due: Either, ratio: Data, gradient: Data, hessian: Data, ridge: Data | Scalar) -> Either:
    """Return the change to x by which the coefficients that are `due` to run on do so together.

    In small steps the strongest would get there first and push back the others, though they too would lower the
    objective. So each starts at its own minimiser, unless a stronger one is similar to it.
    """
    xp = namespace(due, hessian)
    diagonal = hessian.diagonal()
    rank = xp.where(due, xp.argsort(xp.argsort(-ratio)), len(due))
    outdone = are_similar(hessian, diagonal[:, None], diagonal[None]) & (rank[None] < rank[:, None])
    enters = due & ~xp.any(outdone, axis=1) & (xp.count_nonzero(due) > 1)
    return xp.where(enters, -gradient / xp.where(enters, diagonal + ridge, np.inf), 0)


def may_carry(source: Either, target: Either, first: Scalar) -> Either:
    """Return whether a fit at the lambda `source` may be a start at `target`, on a path that begins at `first`.

    It is not carried up over a long jump, nor to the first lambda, by which the grid was placed.
    """
    return (settings.LONGEST_JUMP * target <= source) & (target < first)


def to_beat(objective: Either, dtype: np.dtype) -> Either:
    """Return what another objective must be below, to be lower by more than rounding in that `dtype`."""
    return objective - max(1e-11, 10 * float(np.finfo(dtype).eps)) * abs(objective)
