"""Following a path on the host: a sliding window of lambdas that share a working set and its Hessian.

One round solves the quadratic model of every lambda in the window in one compiled call, then checks all of
them over all columns with one pass through the data. Certified lambdas leave, and new ones take their place.
"""

import itertools
import math

import numpy as np

from ....solver.loop.result import Status
from ....tracing.types import Floats
from ...route import RawPath, Tick
from ...table.gauge import ColumnGauge
from ...table.grid import entry_lams, waypoints
from ...table.inputs import Inputs
from .. import settings
from ..models import Fit, Model
from .entry import joint_entry
from .exchange import can_exchange, first_exchange
from .forecast import Forecast
from .inspector import Inspector
from .stepper import Request, take_steps
from .stop import Proposal, Stop
from .subproblem import Numbers
from .working_set import WorkingSet


class Tracker:
    """Solves decreasing lambdas for the `movable` variables, from a fit that is optimal at `lam_start`."""

    def __init__(
        self, inputs: Inputs, model: Model, gauge: ColumnGauge, start: Fit, lam_start: float, movable: np.ndarray
    ) -> None:
        self.inputs, self.model, self.box = inputs, model, model.columns.box(inputs)
        self.movable = movable & np.repeat(model.columns.live, len(start.intercept))
        self.inspector = Inspector(inputs, self.box, gauge, self.movable)
        self.set = WorkingSet(model, start, inputs, self.box, self.inspector.gauge)
        self.trail = [Stop(-1, lam_start, start)]  # the latest stops to have been solved, in order
        self.credit, self.reach = 0.0, settings.WINDOW
        self.fixed, self.largest = start.coef * ~self.movable, float(gauge.largest)
        self.blur = 1e-13 * abs(start.value) * model.loss.quadratic  # from sums of squares, which cancel

    def follow(self, lams: Floats, out: RawPath | None, tick: Tick) -> Fit:
        """Write the fits into `out`, and return the last."""
        (lams_along, places), stops = waypoints(self.inputs, self.trail[-1].lam, lams), list[Stop]()
        while stops or self.trail[-1].index + 1 < len(lams_along):
            fresh, self.trail = self._admit(lams_along, self._width() - len(stops)), self.trail[-3:]
            known, fits = [stop.lam for stop in self.trail], [stop.fit for stop in self.trail]
            forecast = Forecast.of(known, fits, [stop.lam for stop in fresh])
            self.set.update(self._wanted(stops, fresh, forecast))
            if fresh and not self.model.loss.quadratic:
                fresh[0].shift = joint_entry(self.set, fresh[0].fit, fresh[0].lam, self.inputs, self.box)
            rejected = self._round(stops := stops + fresh, forecast)
            self.trail += fresh
            if not self.inputs.penalty.convex:
                self._seek_exchange(stops)
                stops = self._until_first_failure(stops)
            asked = [stop for stop in stops if stop.status is not None and places[stop.index] >= 0]
            for stop in asked:
                if out is not None:
                    self._record(stop, out, places[stop.index])
            self.credit += len(stops) + 1
            stops = [stop for stop in stops if stop.status is None]
            self._renew_hessian(stops, rejected)
            tick(len(asked))
        return self.trail[-1].fit

    def _width(self) -> int:
        """A wide window saves rounds, but needs a larger working set and a model that sees further."""
        if self.model.loss.quadratic:
            return min(self.reach, settings.WINDOW // (1 + (len(self.set.gram) > settings.WIDE_UP_TO)))
        return self.model.width if self.inputs.penalty.convex else 1

    def _admit(self, lams: list[float], room: int) -> list[Stop]:
        last = self.trail[-1]
        indices = range(last.index + 1, min(last.index + 1 + room, len(lams)))
        near = [i for i in indices if i == indices[0] or lams[i] >= settings.REACH * last.lam]
        # Where the Hessian may be singular, an undamped model can be unbounded.
        caution = 0.0 if self.model.loss.strictly_convex else settings.FIRST_DAMPING * self.set.bend
        dampings = {i: caution * (min((last.lam - lams[i]) / self.largest, 1) or 1) for i in near}
        return [Stop(i, lams[i], last.fit, last.objective, damping=dampings[i], shift=last.shift) for i in near]

    def _seek_exchange(self, stops: list[Stop]) -> None:
        """Reopen the first certified stop that has a better critical point nearby."""
        done = [
            stop
            for stop in itertools.takewhile(lambda stop: stop.on_track, stops)
            if not stop.passed and stop.status in (None, Status.CONVERGED)
            if stop.exchanges < settings.MOST_EXCHANGES and 2 * stop.n_iter < self.inputs.max_iter
        ]
        if not (done and can_exchange(self.inputs, self.model)):
            return
        slack = min(self.inputs.tol, settings.ON_TRACK) * self.largest
        if found := first_exchange(self.set, [stop.fit for stop in done], self.inputs.penalty.factor, self.box, slack):
            stop = done[found[0]]
            stop.status, stop.residual, stop.shift, stop.exchanges = None, math.inf, found[1], stop.exchanges + 1

    def _until_first_failure(self, stops: list[Stop]) -> list[Stop]:
        """A nonconvex path must be followed in order, so what came after a failed lambda is done again."""
        for stop in itertools.takewhile(lambda stop: stop.on_track, stops):
            stop.passed = True
        failed = next((stop for stop in stops if not stop.passed), None)
        self.reach = min(2 * self.reach, settings.WINDOW) if failed is None else max(self.reach // 2, 1)
        if failed is None:
            return stops
        self.trail = [stop for stop in self.trail if stop.index <= failed.index]
        return [stop for stop in stops if stop.index <= failed.index]

    def _wanted(self, stops: list[Stop], fresh: list[Stop], forecast: Forecast | None) -> np.ndarray:
        """The non-zero variables, the violators, and those expected to enter by the window's last lambda."""
        penalty, lam, gradient = self.inputs.penalty, (stops + fresh)[-1].lam, self.trail[-1].fit.gradient
        vectors = [stop.fit.coef for stop in stops + fresh[:1]] + [a.shift for a in stops if a.shift is not None]
        if forecast and penalty.convex:  # a nonconvex path jumps, and has no trend
            gradient = forecast.line[-1] @ [fit.gradient for fit in forecast.fits]
            vectors += [fit.coef for fit in forecast.fits] * self.set.extrapolates
        held = np.any([vector != 0 for vector in vectors], axis=0)
        urgency = np.where(self.movable, entry_lams(self.inputs, self.box, gradient), -1)
        violators, count = np.zeros_like(held), int(np.count_nonzero(held))
        violators[self.inspector.violators] = True
        soon = settings.SOON_CONVEX if penalty.convex else settings.SOON_NONCONVEX
        near = (urgency > soon * penalty.l1_ratio * lam) | violators
        if unopposed := penalty.n_unpenalised():
            waiting = np.where(held | np.isinf(urgency), -1, urgency)
            near[np.argsort(-waiting)[:unopposed]] = True
        candidates = np.flatnonzero(near & self.movable & ~held)
        # Grow by steps, so that a long jump does not take in every column; and fill this program before a larger one.
        room = min(max(count // 2, settings.LEAST_GROWTH), max(self.set.capacity - count, 0) or len(held))
        if len(candidates) > room:
            candidates = candidates[np.lexsort((-urgency[candidates], ~violators[candidates]))[:room]]
        held[candidates] = True
        return penalty.companions(held) & self.movable

    def _request(self, stop: Stop, lams: list[float], share: int) -> Request:
        """What to ask of the core. `lams` are those of the stops before this one along the path."""
        trend = -1.0
        if stop.rounds == 0 and stop.index > self.trail[-1].index + 1:
            trend = min((lams[-1] - stop.lam) / (lams[-2] - lams[-1] or math.inf), 2)
        # A model is only worth solving a little beyond what it gets right.
        gap, quadratic = abs(self.trail[-1].lam - stop.lam) / self.largest, self.model.loss.quadratic
        residual = stop.residual if stop.residual < math.inf else min(gap, first := settings.FIRST_RESIDUAL) * first
        inner_tol = max(self.inputs.tol / 2, 0 if quadratic else settings.CURVED_FLAW * residual, 1e-15)
        budget = min(
            self.inputs.max_iter - stop.n_iter,
            max(settings.WORK_PER_CALL / share / len(self.set.gram) ** 2, settings.LEAST_ITERATIONS),
            math.inf if quadratic else settings.CURVED_ITERATIONS * (1 + stop.rounds // settings.PATIENCE),
            settings.ROUNDED_ITERATIONS if self.set.rounded else math.inf,
        )
        return Request(stop.fit, Numbers(stop.lam, stop.damping, inner_tol, budget, trend), stop.shift)

    def _round(self, stops: list[Stop], forecast: Forecast | None) -> bool:
        """Step every stop, and keep the steps that descend. Returns whether any did not."""
        lams, requests = [stop.lam for stop in self.trail[-2:]], []
        for stop in stops:
            requests.append(self._request(stop, lams, len(stops)))
            lams += [stop.lam] * (stop.rounds == 0)
        proposals = zip(stops, self._try(requests, forecast), strict=True)
        with np.errstate(all="ignore"):
            accepted = [stop.judge(proposal, self.set, self.inputs, self.blur) for stop, proposal in proposals]
        return not all(accepted)

    def _try(self, requests: list[Request], forecast: Forecast | None = None) -> list[Proposal]:
        with np.errstate(all="ignore"):
            steps, coef = take_steps(self.set, requests, forecast), np.tile(self.fixed, (len(requests), 1))
            coef[:, self.set.variables] = steps.coef
            fits, lams = self.model.evaluate(coef, steps.intercept), np.array([r.numbers.lam for r in requests])
            residuals = self.inspector.inspect(self.set, lams, fits, steps.force)
            return list(map(Proposal, fits, steps.penalty, *residuals, steps.n_iter))

    def _record(self, stop: Stop, out: RawPath, i: int) -> None:
        fit = stop.fit
        if stop.residual == math.inf:  # no step was ever accepted, so judge a step that is damped to nothing
            self.set.update(self.set.member | ((fit.coef != 0) & self.movable))
            (proposal,) = self._try([Request(fit, Numbers(stop.lam, 1e100 * self.set.bend, 0.0, 0, -1.0))])
            stop.objective, stop.reported = fit.value + proposal.penalty, proposal.reported
        used = (fit.coef != 0).nonzero()[0]  # so that pages of zeros take no memory
        out.coef[i, used], out.intercept[i], out.loss[i] = fit.coef[used], fit.intercept, fit.value
        out.objective[i], out.residual[i] = stop.objective, stop.reported
        out.n_iter[i], out.status[i] = stop.n_iter, stop.status

    def _renew_hessian(self, stops: list[Stop], rejected: bool) -> None:
        """Once the rounds since the last Hessian have cost as much as a new one does."""
        if self.model.loss.quadratic:
            return
        middle = min(self._width() // 2, len(stops) - 1)  # of the next window, as nearly as fits are known
        at = (stops[0 if rejected else middle] if stops else self.trail[-1]).fit
        if at is not self.set.at and (rejected or self.credit >= self.set.cost):
            self.set.move_to(at)
            self.credit = 0.0
