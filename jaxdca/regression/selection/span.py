"""Whether a cross-validation's grid reached the useful lambdas, and a wider one if it did not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arguments.notices import FitWarning
from ...problem.penalties.penalty import LEAST_L1_RATIO
from ..results.path import Path
from ..route import RawPath, Route
from .leftover import Leftover
from .predictions import FoldFits
from .scores import Curve

_MOST_GRIDS = 12
HELD_BACK = 0.05  # This share of the gradient is five times what the lasso leaves at the end of its grid.


@dataclass(frozen=True)
class ScoredGrid:
    """One cross-validation on one grid."""

    route: Route
    raw: RawPath
    path: Path
    curves: dict[float, Curve]  # They are keyed by the refits' share.
    troubles: list[Warning]
    folds: list[tuple[FoldFits, FoldFits | None]]  # Each has its fits, and any refits.

    @property
    def curve(self) -> Curve:
        return self.curves[0]


def widen(first: ScoredGrid, validate: Callable[[np.ndarray, float], ScoredGrid]) -> ScoredGrid:
    """Try wider grids while there is reason to. One replaces the grid before it only if it scores clearly better."""
    route = first.route
    inputs = route.inputs
    best = first
    latest = first
    gained = True
    # `tol` is relative to the first gradient, so small lambdas need a finer one. Separable classes would only run on.
    finest = (
        inputs.options.tol
        if inputs.data.dtype == np.float32 or inputs.data.response.classes is not None
        else min(inputs.options.tol, 1e-11)
    )
    for _ in range(_MOST_GRIDS):
        if len(latest.path.lams) < inputs.options.path_length:  # `max_nonzero` has ended it
            return best
        lams = latest.path.lams
        left = Leftover(route, latest.raw, latest.path, -1)
        goes_on = (gained and latest.curve.still_improves()) or left.share > HELD_BACK
        has_room = left.share > min(100 * finest, 2 * inputs.options.tol) and not left.all_sure
        below = has_room and (goes_on or left.is_signal())
        # Only a pure ridge has no lambda_max, so only its grid can start too low.
        above = (
            inputs.options.penalty.l1_ratio < LEAST_L1_RATIO
            and 0 < Leftover(route, latest.raw, latest.path, 0).share < 0.5
        )
        if not (below or above):
            return best
        # With more columns than rows, each decade near the end costs more than all before it.
        costly = inputs.data.n_variables >= left.n and left.share <= HELD_BACK
        decades = 1 if costly else 3 if left.share > 0.9 else 2
        wider = np.geomspace(lams[0] * (1e3 if above else 1), lams[-1] / (10**decades if below else 1), len(lams))
        latest = validate(wider, float(np.clip(left.share / 10 ** (decades + 1.5), finest, inputs.options.tol)))
        gained = latest.curve.beats(best.curve)
        if gained:
            best = latest
    best.troubles.extend(too_narrow(best) if best is latest else [])
    return best


def too_narrow(done: ScoredGrid) -> list[Warning]:
    """Return a warning, if smaller lambdas than those of this grid would score better."""
    route = done.route
    lams = done.path.lams
    last = lams.min()
    if last in (0, lams.max()) or len(lams) < route.inputs.options.path_length:
        return []
    left = Leftover(route, done.raw, done.path, int(np.argmin(lams)))
    at_end = lams[done.curve.best] == last
    if left.share <= 10 * route.inputs.options.tol or left.all_sure:
        return []
    if done.curve.still_improves(clearly=True) or (at_end and left.share > 10 * HELD_BACK):
        cause = "the held-out score is still improving there"
    elif left.is_signal():
        cause = "the fit there leaves effects unexplained that are clearly not noise"
    else:
        return []
    remedy = "add smaller lambdas, or leave out lams and lam_ratio (alphas and eps) to have the grid widened as needed"
    return [FitWarning(f"the grid ends too soon, at lambda = {last:.3g}: {cause}; {remedy}")]
