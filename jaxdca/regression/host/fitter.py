"""The host's work for one weighting of the rows."""

from collections.abc import Sequence

import numpy as np

from ...problem.penalties.penalty import Penalty
from ...tracing.types import Floats
from ..route import Fitter, RawPath, Route, Tick
from ..table.grid import NULL_MAX_ITER, fit_nulls
from ..table.scales import FitScales
from .eager.path import PathFollower
from .eager.restarts import Restarts
from .models import Fit, Model


class HostFitter(Fitter):
    def __init__(self, route: Route, model: Model, weights: Floats, tick: Tick) -> None:
        self.model = model
        self.columns = model.columns
        self.penalty = route.inputs.options.penalty.replace(ridge_gain=route.inputs.ridge_gain(weights))
        self.inputs = route.inputs.with_options(penalty=self.penalty)
        self.pulse = lambda n: tick(0)
        self.everything = np.ones(self.inputs.data.n_variables, bool)
        self.start = self._at(*route.first_guess(weights, self.columns))
        route.require_finite_start(self.start.value, self.start.gradient)
        self.null = fit_nulls(self.inputs, [self.columns], [self.start.gradient], self._refit)[0]
        self.inputs = self.inputs.with_options(slope_share=self.null.slope_share(self.inputs))

    @property
    def effort(self) -> float:  # type: ignore[override]
        return self.model.effort.total

    def _at(self, coef: Floats, intercept: Floats) -> Fit:
        self.model.effort.add_round(1, 0, 0)
        with np.errstate(all="ignore"):
            return self.model.evaluate(coef[None], intercept[None])[0]

    def _refit(self, movable: np.ndarray, scales: list[FitScales], tol: float) -> list[np.ndarray]:
        inputs = self.inputs.with_options(tol=tol, slope_share=np.inf, max_iter=NULL_MAX_ITER)
        self.start = PathFollower(inputs, self.model, scales[0], self.start, 1.0, movable).follow(
            np.ones(1), None, self.pulse
        )
        return [self.start.gradient]

    def fill(self, raw: RawPath, tick: Tick, convex: bool = False, max_nonzero: int | None = None) -> RawPath:
        inputs = self.inputs.with_options(penalty=(self.penalty.convex_part() if convex else None) or self.penalty)
        lams = raw.descending
        follower = PathFollower(
            inputs, self.model, self.null.scales, self.start, max(self.lam_max, lams[0]), self.everything
        )
        follower.follow(lams, raw, tick, max_nonzero)
        return raw

    def descend(
        self,
        lams: Floats,
        coef: Sequence[Floats],
        intercept: Sequence[Floats],
        allowance: float = np.inf,
        penalty: Penalty | None = None,
        known: RawPath | None = None,
    ) -> RawPath:
        raw = self.blank(lams)
        inputs = self.inputs.with_options(penalty=penalty or self.penalty)
        restarts = Restarts(inputs, self.model, self.null.scales, self.start, self.everything)
        restarts.descend(coef, intercept, raw, self.pulse, allowance, known)
        return raw

    def gradient(self, coef: Floats, intercept: Floats) -> Floats:
        return self._at(coef, intercept).gradient

    def hessian(self, coef: Floats, intercept: Floats, variables: np.ndarray) -> Floats:
        at = self.start if self.model.loss.quadratic else self._at(coef, intercept)
        block, sums = self.model.hessian(at, variables, variables, False)
        return np.block([[block, sums], [sums.T, self.model.intercept_hessian(at)]])
