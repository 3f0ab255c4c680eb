"""One lambda on its way to a certificate: the descent test of the outer step, its damping, and the status."""

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....solver.loop.result import Status
from ....tracing.types import Floats
from .. import settings
from ..models import Fit
from .working_set import WorkingSet


class Proposal(NamedTuple):
    """A proposed step, as the data sees it."""

    fit: Fit
    penalty: float
    reported: float
    residual: float
    n_iter: int


@dataclass
class Stop:
    """A lambda in the window. Until it is first solved, its fit is that of the last lambda before it."""

    index: int
    lam: float
    fit: Fit
    objective: float = sys.float_info.max
    reported: float = math.inf
    residual: float = math.inf
    best: float = math.inf
    damping: float = 0.0
    rounds: int = 0
    idle: int = 0
    n_iter: int = 0
    status: Status | None = None
    passed: bool = False  # a nonconvex path has gone on from here
    exchanges: int = 0
    shift: Floats | None = None  # from `fit` to where the next round is to start

    def judge(self, proposal: Proposal, ws: WorkingSet, tol: float, max_iter: int, blur: float) -> bool:
        """Take the proposal if it descends. `blur` is how far off any objective may be."""
        fit, penalty, reported, residual, count = proposal
        self.rounds, self.idle, self.n_iter = self.rounds + 1, self.idle + 1, self.n_iter + max(count, 1)
        objective, rounding = fit.value + penalty, ws.model.rounding(fit) + 1e-14 * abs(penalty)
        exact = ws.model.loss.quadratic and not ws.hessian.rounded
        finite = math.isfinite(objective + fit.gradient.sum())
        accepted = finite and (exact or objective <= self.objective + rounding + blur)
        self.shift = None
        if accepted:
            if residual < settings.PROGRESS * self.best or objective < self.objective - rounding:
                self.idle, self.best = 0, min(self.best, residual)
            self.fit, self.objective, self.damping = fit, objective, self.damping / settings.DAMPING_DOWN
            self.reported, self.residual = reported, residual
        elif exact or not ws.model.loss.quadratic:
            self.damping = self._more_damping(fit, ws)
            self.idle -= self.rounds < 5 * settings.PATIENCE

        if self.residual <= tol:
            self.status = Status.CONVERGED
        elif self.n_iter >= max_iter:
            self.status = Status.MAX_ITER
        elif self.idle >= settings.PATIENCE:
            self.status = Status.STALLED
        elif ws.hessian.rounded and self._rounding_hinders(ws.model.loss.quadratic and not accepted):
            ws.insist_on_precision()
        return bool(accepted)

    def start_from(self, other: "Stop") -> None:
        """Take the fit of a larger lambda, whose objective is no higher here."""
        self.fit, self.objective, self.residual, self.best = other.fit, other.objective, math.inf, math.inf

    @property
    def on_track(self) -> bool:
        """Whether the path may go on from here."""
        return self.passed or self.status is not None or self.residual <= settings.ON_TRACK

    def _rounding_hinders(self, went_uphill: bool) -> bool:
        """Whether the Hessian may be too ill-conditioned for float32."""
        return went_uphill or self.idle >= settings.PATIENCE // 2 or self.n_iter >= settings.ROUNDED_ITERATIONS

    def _more_damping(self, fit: Fit, ws: WorkingSet) -> float:
        """After a step that went uphill: a share of the curvature that the loss showed along it."""
        step, shift = fit.coef - self.fit.coef, fit.intercept - self.fit.intercept
        gap = fit.value - self.fit.value - self.fit.gradient @ step - self.fit.intercept_gradient @ shift
        shown = gap / (np.sum((ws.size * step) ** 2) + shift @ shift)
        most = settings.DAMPING_LEAP * max(self.damping, settings.FIRST_DAMPING * ws.bend)
        return max(settings.DAMPING_UP * self.damping, float(np.fmin(shown, most)), settings.LEAST_DAMPING * ws.bend)
