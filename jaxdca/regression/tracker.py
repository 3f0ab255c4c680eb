"""Following a path on the host: a sliding window of lambdas that share a working set and its Hessian.

One round solves the quadratic model of every lambda in the window in one compiled call, then checks all of
them over all columns with one pass through the data. Certified lambdas leave, and new ones take their place.
"""

import itertools
import math

import numpy as np

from ..solver.result import Status
from .certificate import Outcome, Yardstick
from .entry import joint_entry
from .exchange import can_exchange, first_exchange
from .forecast import Forecast
from .grid import entry_lams
from .inputs import Inputs
from .inspector import Inspector
from .lane import ROUNDED_ITERATIONS, Lane, Trial
from .models import Fit, Model
from .route import Tick
from .stepper import Request, take_steps
from .subproblem import WINDOW, Numbers
from .working_set import WorkingSet

_WORK_PER_CALL = 2e9  # multiplications; it bounds the wait for Ctrl-C
_MOST_EXCHANGES = 5  # for one lambda


class Tracker:
    """Solves decreasing lambdas for the `movable` variables, from a fit that is optimal at `lam_start`."""

    def __init__(
        self, inputs: Inputs, model: Model, yardstick: Yardstick, start: Fit, lam_start: float, movable: np.ndarray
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
            fresh, self.trail = self._admit(stops, self._width() - len(lanes)), self.trail[-3:]
            known, fits = [lane.lam for lane in self.trail], [lane.fit for lane in self.trail]
            forecast = Forecast.of(known, fits, [lane.lam for lane in fresh])
            self.set.update(self._wanted(lanes, fresh, forecast))
            if fresh and not self.model.quadratic:
                fresh[0].shift = joint_entry(self.set, fresh[0].fit, fresh[0].lam, self.inputs, self.box)
            rejected = self._round(lanes := lanes + fresh, forecast)
            self.trail += fresh
            if not self.inputs.penalty.convex:
                self._seek_exchange(lanes)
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
        dampings = {i: caution * (min((last.lam - lams[i]) / self.largest, 1) or 1) for i in near}
        return [Lane(i, lams[i], last.fit, last.objective, damping=dampings[i], shift=last.shift) for i in near]

    def _seek_exchange(self, lanes: list[Lane]) -> None:
        """Reopen the first certified lane that has a better critical point nearby."""
        done = [
            lane
            for lane in itertools.takewhile(lambda lane: lane.on_track, lanes)
            if not lane.passed and lane.status in (None, Status.CONVERGED)
            if lane.exchanges < _MOST_EXCHANGES and 2 * lane.n_iter < self.inputs.max_iter
        ]
        if not (done and can_exchange(self.inputs, self.model)):
            return
        slack = min(self.inputs.tol, 1e-6) * self.largest
        if found := first_exchange(self.set, [lane.fit for lane in done], self.inputs.penalty.factor, self.box, slack):
            lane = done[found[0]]
            lane.status, lane.residual, lane.shift, lane.exchanges = None, math.inf, found[1], lane.exchanges + 1

    def _until_first_failure(self, lanes: list[Lane]) -> list[Lane]:
        """A nonconvex path must be followed in order, so what came after a failed lambda is done again."""
        for lane in itertools.takewhile(lambda lane: lane.on_track, lanes):
            lane.passed = True
        failed = next((lane for lane in lanes if not lane.passed), None)
        self.reach = min(2 * self.reach, WINDOW) if failed is None else max(self.reach // 2, 1)
        if failed is None:
            return lanes
        self.trail = [lane for lane in self.trail if lane.index <= failed.index]
        return [lane for lane in lanes if lane.index <= failed.index]

    def _wanted(self, lanes: list[Lane], fresh: list[Lane], forecast: Forecast | None) -> np.ndarray:
        """The non-zero variables, the violators, and those expected to enter by the window's last lambda."""
        penalty, lam, gradient = self.inputs.penalty, (lanes + fresh)[-1].lam, self.trail[-1].fit.gradient
        vectors = [lane.fit.coef for lane in lanes + fresh[:1]] + [a.shift for a in lanes if a.shift is not None]
        if forecast and penalty.convex:  # a nonconvex path jumps, and has no trend
            gradient = forecast.line[-1] @ [fit.gradient for fit in forecast.fits]
            vectors += [fit.coef for fit in forecast.fits] * self.set.extrapolates
        held = np.any([vector != 0 for vector in vectors], axis=0)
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
        trend = -1.0
        if lane.rounds == 0 and lane.index > self.trail[-1].index + 1:
            trend = min((lams[-1] - lane.lam) / (lams[-2] - lams[-1] or math.inf), 2)
        # A model is only worth solving a little beyond what it gets right.
        gap = (self.trail[-1].lam - lane.lam) / self.largest
        expected = lane.residual if lane.residual < math.inf else min(abs(gap), 0.1) / 10
        flaw = 1e-6 * self.set.rounded if self.model.quadratic else 0.03
        inner_tol = max(self.inputs.tol / 2, flaw * expected, 1e-15)
        budget = min(self.inputs.max_iter - lane.n_iter, max(_WORK_PER_CALL / share / len(self.set.gram) ** 2, 100))
        budget = budget if self.model.quadratic else min(budget, 200 * (1 + lane.rounds // 10))
        budget = min(budget, ROUNDED_ITERATIONS) if self.set.rounded else budget
        return Request(lane.fit, Numbers(lane.lam, lane.damping, inner_tol, budget, trend), lane.shift)

    def _round(self, lanes: list[Lane], forecast: Forecast | None) -> bool:
        """Step every lane, and keep the steps that descend. Returns whether any did not."""
        lams, requests = [lane.lam for lane in self.trail[-2:]], []
        for lane in lanes:
            requests.append(self._request(lane, lams, len(lanes)))
            lams += [lane.lam] * (lane.rounds == 0)
        trials = zip(lanes, self._try(requests, forecast), strict=True)
        accepted = [lane.judge(trial, self.set, self.inputs, self.blur) for lane, trial in trials]
        return not all(accepted)

    def _try(self, requests: list[Request], forecast: Forecast | None = None) -> list[Trial]:
        with np.errstate(all="ignore"):
            steps, coef = take_steps(self.set, requests, forecast), np.tile(self.fixed, (len(requests), 1))
            coef[:, self.set.variables] = steps.coef
            fits, lams = self.model.evaluate(coef, steps.intercept), np.array([r.numbers.lam for r in requests])
            residuals = self.inspector.inspect(self.set, lams, fits, steps.force)
            fields = fits.split(), steps.penalty, *residuals, steps.n_iter, np.isfinite(fits.gradient.sum(axis=1))
        return [Trial(*each) for each in zip(*fields, strict=True)]

    def _record(self, lane: Lane, out: Outcome, i: int) -> None:
        fit = lane.fit
        if lane.residual == math.inf:  # no step was ever accepted, so judge a step that is damped to nothing
            self.set.update(self.set.member | ((fit.coef != 0) & self.movable))
            (trial,) = self._try([Request(fit, Numbers(lane.lam, 1e100 * self.set.bend, 0.0, 0, -1.0))])
            lane.objective, lane.reported = fit.value + trial.penalty, trial.reported
        used = (fit.coef != 0).nonzero()[0]  # so that pages of zeros take no memory
        out.coef[i, used], out.intercept[i], out.loss[i] = fit.coef[used], fit.intercept, fit.value
        out.objective[i], out.residual[i] = lane.objective, lane.reported
        out.n_iter[i], out.status[i] = lane.n_iter, lane.status

    def _renew_hessian(self, lanes: list[Lane], rejected: bool) -> None:
        """Once the rounds since the last Hessian have cost as much as a new one does."""
        if self.model.quadratic:
            return
        struggling = bool(lanes) and (rejected or lanes[0].rounds > 8)
        middle = min(self._width() // 2, len(lanes) - 1)  # of the next window, as nearly as fits are known
        at = (lanes[0 if struggling else middle] if lanes else self.trail[-1]).fit
        if at is not self.set.at and (rejected or self.credit >= self.set.cost):
            self.set.move_to(at)
            self.credit = 0.0
