"""Some lambdas that share a working set and its Hessian.

One round solves the quadratic model of every lambda in the window in one compiled call, then checks all of
them over all columns with one pass through the data. Certified lambdas leave, and new ones take their place.
"""

import math
import sys

import numpy as np

from ....solver.loop.result import Status
from ....tracing.types import Floats
from ...route import RawPath
from ...table.gauge import ColumnGauge
from ...table.grid import tolerance_per_lam
from ...table.inputs import Inputs
from .. import settings
from ..models import Fit, Model
from .exchange import can_exchange, first_exchange
from .forecast import Forecast
from .inspector import Inspector
from .stepper import Request, take_steps
from .stop import Proposal, Stop
from .subproblem import Numbers
from .working_set import WorkingSet


class Window:
    """Rounds on the `movable` variables. The others stay as they are at `start`."""

    def __init__(self, inputs: Inputs, model: Model, gauge: ColumnGauge, start: Fit, movable: np.ndarray) -> None:
        self.inputs, self.model, self.box = inputs, model, model.columns.box(inputs)
        # A dead column that its bounds keep from 0 has no effect on the loss, but counts in the penalty.
        self.movable = movable & (np.repeat(model.columns.live, len(start.intercept)) | (start.coef != 0))
        self.inspector = Inspector(inputs, self.box, gauge, self.movable)
        self.set = WorkingSet(model, start, inputs, self.box, self.inspector.gauge)
        self.fixed, self.largest = start.coef * ~self.movable, float(gauge.largest)
        self.blur = 1e-13 * abs(start.value) * model.loss.quadratic  # from sums of squares, which cancel
        self.credit = 0.0  # evaluations of the gradient since the last Hessian
        self.tol_per_lam = tolerance_per_lam(inputs, np.asarray(self.inspector.gauge.units))

    def _tol(self, lam: float) -> float:
        """It leaves room for rounding, so that a check which sums in another order also finds `tol` met."""
        tol = min(self.inputs.options.tol, self.tol_per_lam * lam) if lam else self.inputs.options.tol
        return max(tol - 16 * sys.float_info.epsilon, tol / 2)

    def _widest(self) -> int:
        """A wide window saves rounds, but needs a larger working set and a model that sees further."""
        if self.model.loss.quadratic:
            return settings.WINDOW // (1 + (self.set.hessian.work > settings.WIDE_UP_TO**2))
        return self.set.window if self.set.sampler else self.model.width

    def _with_entrants(self, held: np.ndarray, entry: Floats, lam: float) -> np.ndarray:
        """The mask `held`, the violators, and the variables whose `entry_lams` say that they are due by `lam`."""
        penalty = self.inputs.options.penalty
        urgency = np.where(self.movable, entry, -1)
        violators, count = np.zeros_like(held), int(np.count_nonzero(held))
        violators[self.inspector.violators] = True
        soon = settings.SOON_CONVEX if penalty.convex and not self.set.sampler else settings.SOON_GENEROUS
        near = (urgency > soon * penalty.l1_ratio * lam) | violators
        if unopposed := penalty.n_unpenalised():
            waiting = np.where(held | np.isinf(urgency), -1, urgency)
            near[np.argsort(-waiting)[:unopposed]] = True
        candidates = np.flatnonzero(near & self.movable & ~held)
        # Grow by steps, so that a long jump does not take in every column; and fill this program before a larger one.
        room = min(max(count // 2, settings.LEAST_GROWTH), max(self.set.hessian.capacity - count, 0) or len(held))
        if len(candidates) > room:
            ranked = candidates[np.lexsort((-urgency[candidates], ~violators[candidates]))]
            # The many violators of later lambdas could keep out those of the first for good, and so stall it.
            candidates = np.union1d(ranked[:room], ranked[np.isin(ranked, self.inspector.first_violators)][:room])
        held[candidates] = True
        return penalty.companions(held) & self.movable

    def _request(self, stop: Stop, share: int, gap: float, trend: float = -1.0) -> Request:
        """What to ask of the core for one of `share` stops, whose start was optimal at a lambda `gap` away."""
        # A model is only worth solving a little beyond what it gets right.
        tol = self._tol(stop.lam)
        gap, quadratic = gap / self.largest, self.model.loss.quadratic
        residual = stop.residual if stop.residual < math.inf else min(gap, first := settings.FIRST_RESIDUAL) * first
        inner_tol = max(tol / 2, 0 if quadratic else settings.CURVED_FLAW * residual, 1e-15)
        budget = min(
            self.inputs.options.max_iter - stop.n_iter,
            max(settings.WORK_PER_CALL / share / self.set.hessian.work, settings.LEAST_ITERATIONS),
            math.inf if quadratic else settings.CURVED_ITERATIONS * (1 + stop.rounds // settings.PATIENCE),
            settings.ROUNDED_ITERATIONS if self.set.hessian.rounded else math.inf,
        )
        goal = max(tol, settings.STRETCH_GOAL)
        goal *= self.set.sampler is not None and not stop.damping and stop.residual > settings.WORTH_A_STRETCH * goal
        return Request(stop.fit, Numbers(stop.lam, stop.damping, inner_tol, budget, trend, goal), stop.shift)

    def _step(self, stops: list[Stop], requests: list[Request], forecast: Forecast | None = None) -> bool:
        """Step every stop, and keep the steps that descend. Returns whether any did not."""
        proposals = zip(stops, self._try(requests, forecast), strict=True)
        self.credit += len(stops) + 1
        with np.errstate(all="ignore"):
            accepted = [
                stop.judge(proposal, self.set, self._tol(stop.lam), self.inputs.options.max_iter, self.blur)
                for stop, proposal in proposals
            ]
        return not all(accepted)

    def _seek_exchange(self, stops: list[Stop]) -> None:
        """Reopen the first certified stop that has a better critical point nearby."""
        done = [
            stop
            for stop in stops
            if stop.on_track and not stop.passed and stop.status in (None, Status.CONVERGED)
            if stop.exchanges < settings.MOST_EXCHANGES and 2 * stop.n_iter < self.inputs.options.max_iter
        ]
        if not (done and can_exchange(self.inputs, self.model)):
            return
        slack = min(self.inputs.options.tol, settings.ON_TRACK) * self.largest
        if found := first_exchange(
            self.set, [stop.fit for stop in done], self.inputs.options.penalty.factor, self.box, slack
        ):
            stop = done[found[0]]
            stop.status, stop.residual, stop.shift, stop.exchanges = None, math.inf, found[1], stop.exchanges + 1

    def _try(self, requests: list[Request], forecast: Forecast | None = None) -> list[Proposal]:
        with np.errstate(all="ignore"):
            steps, coef = take_steps(self.set, requests, forecast), np.tile(self.fixed, (len(requests), 1))
            coef[:, self.set.variables] = steps.coef
            self.model.effort.add_round(len(requests), sum(steps.n_iter), self.set.hessian.work)
            fits, lams = self.model.evaluate(coef, steps.intercept), np.array([r.numbers.lam for r in requests])
            residuals = self.inspector.inspect(self.set, lams, fits, steps.force)
            return list(map(Proposal, fits, steps.penalty, *residuals, steps.n_iter))

    def _record(self, stop: Stop, out: RawPath, i: int) -> None:
        fit = stop.fit
        if stop.residual == math.inf:  # no step was ever accepted, so judge a step that is damped to nothing
            self.set.update(self.set.member | ((fit.coef != 0) & self.movable))
            (proposal,) = self._try([Request(fit, Numbers(stop.lam, damping=1e100 * self.set.bend))])
            stop.objective, stop.reported = fit.value + proposal.penalty, proposal.reported
        used = (fit.coef != 0).nonzero()[0]  # so that pages of zeros take no memory
        out.coef[i, used], out.intercept[i], out.loss[i] = fit.coef[used], fit.intercept, fit.value
        out.objective[i], out.residual[i] = stop.objective, stop.reported
        out.n_iter[i], out.status[i] = stop.n_iter, stop.status

    def _renew_hessian(self, at: Fit, rejected: bool) -> None:
        """Once the rounds since the last Hessian have cost as much as a new one does."""
        if (
            not self.model.loss.quadratic
            and at is not self.set.site.fit
            and (rejected or self.credit >= self.set.hessian.cost)
        ):
            self.set.move_to(at)
            self.credit = 0.0
