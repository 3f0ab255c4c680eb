"""Following a path on the host: a sliding window of lambdas that share a working set and its Hessian.

One round solves the quadratic model of every lambda in the window in one compiled call, then checks all of
them over all columns with one pass through the data. Certified lambdas leave, and new ones take their place.
"""

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..solver.result import Status
from .certificate import Outcome, Yardstick
from .grid import entry_lams
from .inputs import Inputs
from .inspector import Inspector
from .models import Fit, Model
from .route import Tick
from .stepper import Request, take_steps
from .subproblem import WINDOW, Numbers
from .working_set import WorkingSet

_PATIENCE = 12  # rounds without progress before a lambda counts as stalled
_WORK_PER_CALL = 2e9  # multiplications; it bounds the wait for Ctrl-C


@dataclass
class Lane:
    """A lambda in the window. Until it is first solved, its fit is that of the last lambda before it."""

    index: int
    lam: float
    fit: Fit
    objective: float = sys.float_info.max
    reported: float = np.inf
    residual: float = np.inf
    best: float = np.inf
    damping: float = 0.0
    rounds: int = 0
    idle: int = 0
    n_iter: int = 0
    status: Status | None = None


class Trial(NamedTuple):
    """A proposed step, as the data sees it."""

    fit: Fit
    penalty: float
    reported: float
    residual: float
    n_iter: int
    finite: bool


class Tracker:
    """Solves decreasing lambdas for the `movable` variables, from a fit that is optimal at `lam_start`."""

    def __init__(
        self,
        inputs: Inputs,
        model: Model,
        yardstick: Yardstick,
        start: Fit,
        lam_start: float,
        movable: np.ndarray,
    ) -> None:
        self.inputs, self.model, self.box = inputs, model, model.columns.box(inputs)
        self.movable = movable & np.repeat(model.columns.live, len(start.intercept))
        self.inspector = Inspector(inputs, self.box, yardstick, self.movable)
        self.set = WorkingSet(model, start, inputs, self.box, self.inspector.yardstick)
        self.trail = [Lane(-1, lam_start, start)]  # the latest lanes to have been solved, in order
        self.credit, self.reach = 0.0, WINDOW
        self.fixed, self.largest = start.coef * ~self.movable, float(yardstick.largest)
        self.blur = 1e-13 * abs(start.value) * model.quadratic  # from sums of squares, which cancel

    def follow(self, lams: np.ndarray, out: Outcome, tick: Tick) -> Fit:
        """Write the fits into `out`, and return the last."""
        (stops, places), lanes = self._waypoints(lams), list[Lane]()
        while lanes or self.trail[-1].index + 1 < len(stops):
            fresh = self._admit(stops, self._width() - len(lanes))
            self.set.update(self._wanted(lanes, fresh))
            rejected = self._round(lanes := lanes + fresh)
            self.trail = self.trail[-2:] + fresh
            if not self.inputs.penalty.convex:
                lanes = self._until_first_failure(lanes)
            asked = [lane for lane in lanes if lane.status is not None and places[lane.index] >= 0]
            for lane in asked:
                self._record(lane, out, places[lane.index])
            self.credit += len(lanes) + 1
            lanes = [lane for lane in lanes if lane.status is None]
            self._renew_hessian(lanes, rejected)
            tick(len(asked))
        return self.trail[-1].fit

    def _waypoints(self, lams: np.ndarray) -> tuple[list[float], list[int]]:
        """The lambdas to solve, and the place of each in `lams`, or -1.

        A nonconvex fit that jumps to a small lambda lands in a poor basin, so long jumps get stops between.
        """
        stops, at = list[tuple[float, int]](), self.trail[-1].lam
        least = np.inf if self.inputs.penalty.convex else 1e-3 * at
        for place, lam in enumerate(lams.tolist()):
            while 0.7 * at > max(lam, least):
                stops.append((at := 0.8 * at, -1))
            stops.append((at := lam, place))
        return [lam for lam, _ in stops], [place for _, place in stops]

    def _width(self) -> int:
        """A wide window saves rounds, but needs a larger working set and a model that sees further."""
        if self.model.quadratic:
            return min(self.reach, WINDOW if len(self.set.gram) < 320 else WINDOW // 2)
        return self.model.width if self.inputs.penalty.convex else 1

    def _admit(self, lams: list[float], room: int) -> list[Lane]:
        last = self.trail[-1]
        indices = range(last.index + 1, min(last.index + 1 + room, len(lams)))
        near = [i for i in indices if i == indices[0] or lams[i] >= 0.4 * last.lam]
        # Where the Hessian may be singular, an undamped model can be unbounded.
        caution = 0.0 if self.model.strictly_convex else 0.1 * self.set.bend
        gaps = [min((last.lam - lams[i]) / self.largest, 1) or 1 for i in near]
        return [Lane(i, lams[i], last.fit, last.objective, damping=caution * gap) for i, gap in zip(near, gaps, strict=True)]

    def _until_first_failure(self, lanes: list[Lane]) -> list[Lane]:
        """A nonconvex path must be followed in order, so what came after a failed lambda is done again."""
        failed = next((lane for lane in lanes if lane.status is None), None)
        self.reach = min(2 * self.reach, WINDOW) if failed is None else max(self.reach // 2, 1)
        if failed is None:
            return lanes
        self.trail = [lane for lane in self.trail if lane.index <= failed.index]
        return [lane for lane in lanes if lane.index <= failed.index]

    def _ahead(self, lam: float) -> float:
        """How many of the path's latest steps lie between its end and `lam`."""
        before, last = self.trail[-2:] if len(self.trail) > 1 else self.trail * 2
        return min((last.lam - lam) / (before.lam - last.lam), WINDOW) if before.lam > last.lam else 0.0

    def _wanted(self, lanes: list[Lane], fresh: list[Lane]) -> np.ndarray:
        """The non-zero variables, the violators, and those expected to enter by the window's last lambda."""
        penalty, last, lam = self.inputs.penalty, self.trail[-1].fit, (lanes + fresh)[-1].lam
        held = np.any([lane.fit.coef for lane in lanes + fresh[:1]], axis=0)
        gradient = last.gradient
        if fresh and len(self.trail) > 1 and penalty.convex:  # a nonconvex path jumps, and has no trend
            gradient = gradient + self._ahead(lam) * (gradient - self.trail[-2].fit.gradient)
        urgency = np.where(self.movable, entry_lams(self.inputs, self.box, gradient), -1)
        violators, count = np.zeros_like(held), int(np.count_nonzero(held))
        violators[self.inspector.violators] = True
        near = (urgency > (0.97 if penalty.convex else 0.85) * penalty.l1_ratio * lam) | violators
        if unopposed := penalty.n_unpenalised():
            waiting = np.where(held | np.isinf(urgency), -1, urgency)
            near[np.argsort(-waiting)[:unopposed]] = True
        candidates = np.flatnonzero(near & self.movable & ~held)

        # Grow by steps, so that a long jump in lambda does not take in every column; and fill the current
        # program before asking for a larger one.
        room, spare = max(count // 2, 100), self.set.capacity - count
        room = min(room, spare) if spare > self.set.capacity // 32 else room
        if len(candidates) > room:
            candidates = candidates[np.lexsort((-urgency[candidates], ~violators[candidates]))[:room]]
        held[candidates] = True
        return penalty.companions(held) & self.movable

    def _request(self, lane: Lane, lams: list[float], share: int) -> Request:
        """What to ask of the core. `lams` are those of the lanes before this one along the path."""
        fit, tol, trend = lane.fit, self.inputs.tol, -1.0
        ahead = self._ahead(lane.lam) if lane.rounds == 0 else 0.0
        if lane.rounds == 0 and lane.index > self.trail[-1].index + 1:
            trend = min((lams[-1] - lane.lam) / (lams[-2] - lams[-1] or np.inf), 2)
        # The model of a curved loss is only worth solving a little beyond what it gets right.
        gap = (self.trail[-1].lam - lane.lam) / self.largest
        expected = lane.residual if lane.residual < math.inf else min(abs(gap), 0.1) / 10
        inner_tol = max(tol / 2, 0.0 if self.model.quadratic else 0.01 * expected, 1e-15)
        budget = min(self.inputs.max_iter - lane.n_iter, max(_WORK_PER_CALL / share / len(self.set.gram) ** 2, 100))
        budget = budget if self.model.quadratic else min(budget, 200 * (1 + lane.rounds // 10))
        numbers = Numbers(lane.lam, lane.damping, inner_tol, budget, trend)
        return Request(fit, self.trail[-2].fit if ahead else fit, ahead, numbers)

    def _round(self, lanes: list[Lane]) -> bool:
        """Step every lane, and keep the steps that descend. Returns whether any did not."""
        lams, requests = [lane.lam for lane in self.trail[-2:]], []
        for lane in lanes:
            requests.append(self._request(lane, lams, len(lanes)))
            lams += [lane.lam] * (lane.rounds == 0)
        return not all([self._judge(lane, trial) for lane, trial in zip(lanes, self._try(requests), strict=True)])

    def _try(self, requests: list[Request]) -> list[Trial]:
        steps, coef = take_steps(self.set, requests), np.tile(self.fixed, (len(requests), 1))
        coef[:, self.set.variables] = steps.coef
        with np.errstate(all="ignore"):
            fits, lams = self.model.evaluate(coef, steps.intercept), np.array([r.numbers.lam for r in requests])
            residuals = self.inspector.inspect(self.set, lams, fits, steps.force)
            fields = fits.split(), steps.penalty, *residuals, steps.n_iter, np.isfinite(fits.gradient.sum(axis=1))
        return [Trial(*each) for each in zip(*fields, strict=True)]

    def _judge(self, lane: Lane, trial: Trial) -> bool:
        """The descent test of the outer step, and the lane's status."""
        fit, penalty, reported, residual, count, finite = trial
        lane.rounds, lane.idle, lane.n_iter = lane.rounds + 1, lane.idle + 1, lane.n_iter + max(count, 1)
        objective, rounding = fit.value + penalty, self.model.rounding(fit) + 1e-14 * abs(penalty)
        exact = self.model.quadratic and not self.set.rounded
        accepted = finite and math.isfinite(objective) and (exact or objective <= lane.objective + rounding + self.blur)
        if accepted:
            if residual < 0.9 * lane.best or objective < lane.objective - rounding:
                lane.idle, lane.best = 0, min(lane.best, residual)
            lane.fit, lane.objective, lane.damping = fit, objective, lane.damping / 5
            lane.reported, lane.residual = reported, residual
        elif not self.model.quadratic or exact:
            with np.errstate(all="ignore"):
                lane.damping = self._more_damping(lane, fit)
            lane.idle -= lane.rounds < 5 * _PATIENCE
        if self.set.rounded and self._rounding_hinders(lane, accepted):
            self.set.insist_on_precision()

        if lane.residual <= self.inputs.tol:
            lane.status = Status.CONVERGED
        elif lane.n_iter >= self.inputs.max_iter:
            lane.status = Status.MAX_ITER
        elif lane.idle >= _PATIENCE:
            lane.status = Status.STALLED
        return bool(accepted)

    def _rounding_hinders(self, lane: Lane, accepted: bool) -> bool:
        """Whether the Hessian may be too ill-conditioned for float32."""
        stuck = lane.idle >= _PATIENCE // 2 or lane.n_iter >= max(self.inputs.max_iter // 3, 1000)
        return lane.residual > self.inputs.tol and (stuck or (self.model.quadratic and not accepted))

    def _more_damping(self, lane: Lane, fit: Fit) -> float:
        """After a step that went uphill: a share of the curvature that the loss showed along it."""
        step, shift = fit.coef - lane.fit.coef, fit.intercept - lane.fit.intercept
        gap = fit.value - lane.fit.value - lane.fit.gradient @ step - lane.fit.intercept_gradient @ shift
        shown = gap / (np.sum((self.set.size * step) ** 2) + shift @ shift)
        return max(
            4 * lane.damping,
            np.fmin(shown, max(100 * lane.damping, 10 * self.set.bend)),
            1e-9 * self.set.bend,
        )

    def _record(self, lane: Lane, out: Outcome, i: int) -> None:
        if np.isinf(lane.residual):  # no step was ever accepted
            self.set.update(self.set.member | ((lane.fit.coef != 0) & self.movable))
            (trial,) = self._try([Request(lane.fit, lane.fit, 0.0, Numbers(lane.lam, 1e100, 0.0, 0, -1.0))])
            lane.objective, lane.reported = lane.fit.value + trial.penalty, trial.reported
        used = (lane.fit.coef != 0).nonzero()[0]  # so that pages of zeros take no memory
        out.coef[i, used], out.intercept[i], out.loss[i] = (
            lane.fit.coef[used],
            lane.fit.intercept,
            lane.fit.value,
        )
        out.objective[i], out.residual[i] = lane.objective, lane.reported
        out.n_iter[i], out.status[i] = lane.n_iter, lane.status

    def _renew_hessian(self, lanes: list[Lane], rejected: bool) -> None:
        """Once the rounds since the last Hessian have cost as much as a new one does."""
        if self.model.quadratic:
            return
        struggling = bool(lanes) and (rejected or lanes[0].rounds > 8)
        at = (lanes[0 if struggling else len(lanes) // 2] if lanes else self.trail[-1]).fit
        if at is not self.set.at and (rejected or self.credit >= self.set.cost):
            self.set.move_to(at)
            self.credit = 0.0
