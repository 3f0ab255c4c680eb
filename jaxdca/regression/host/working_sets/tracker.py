"""Following a path on the host: a window that slides along the lambdas."""

import itertools
import math

import numpy as np

from ....tracing.types import Floats
from ...route import RawPath, Tick
from ...table.gauge import ColumnGauge
from ...table.grid import entry_lams, waypoints
from ...table.inputs import Inputs
from .. import settings
from ..models import Fit, Model
from .entry import joint_entry
from .forecast import Forecast
from .stop import Stop
from .window import Window


class Tracker(Window):
    """Solves decreasing lambdas for the `movable` variables, from a fit that is optimal at `lam_start`."""

    def __init__(
        self, inputs: Inputs, model: Model, gauge: ColumnGauge, start: Fit, lam_start: float, movable: np.ndarray
    ) -> None:
        super().__init__(inputs, model, gauge, start, movable)
        self.trail = [Stop(-1, lam_start, start)]  # the latest stops to have been solved, in order
        if not (model.loss.quadratic or start.coef.any()):  # a first step, too, must descend
            self.trail[0].objective = start.value
        self.sight = settings.WINDOW if model.loss.quadratic else settings.STRETCH  # in lambdas; failures shorten it
        self.misled = False  # by the last forecast, so that the next is a line and no parabola

    def follow(self, lams: Floats, out: RawPath | None, tick: Tick, max_nonzero: int | None = None) -> Fit:
        """Write the fits into `out`, and return the last."""
        (lams_along, places), stops = (
            waypoints(self.inputs.options.penalty.convex, self.trail[-1].lam, lams),
            list[Stop](),
        )
        while stops or self.trail[-1].index + 1 < len(lams_along):
            fresh, self.trail = self._admit(lams_along, self._width() - len(stops)), self.trail[-3:]
            past = self.trail[-2:] if self.misled else self.trail
            known, fits = [stop.lam for stop in past], [stop.fit for stop in past]
            forecast = Forecast.of(known, fits, [stop.lam for stop in fresh])
            self.set.update(self._wanted(stops, fresh, forecast))
            if fresh and not self.model.loss.quadratic:
                fresh[0].shift = joint_entry(self.set, fresh[0].fit, fresh[0].lam, self.inputs, self.box)
            rejected = self._round(stops + fresh, forecast)
            if self.set.extrapolates:
                self.misled = self._went_astray(fresh) if fresh else self.misled
                fresh = self._within_sight(fresh)
            stops, self.trail = stops + fresh, self.trail + fresh
            if not self.inputs.options.penalty.convex:
                self._seek_exchange(list(itertools.takewhile(lambda stop: stop.on_track, stops)))
                stops = self._until_first_failure(stops)
            asked = [stop for stop in stops if stop.status is not None and places[stop.index] >= 0]
            for stop in asked:
                if out is not None:
                    self._record(stop, out, places[stop.index])
                if max_nonzero is not None and np.count_nonzero(stop.fit.coef) > max_nonzero:
                    del lams_along[stop.index + 1 :]
            stops = [stop for stop in stops if stop.status is None and stop.index < len(lams_along)]
            self._renew_hessian(self._middle(stops, rejected), rejected)
            tick(len(asked))
        return self.trail[-1].fit

    def _width(self) -> int:
        return min(self.sight, self._widest()) if self.model.loss.quadratic or self.inputs.options.penalty.convex else 1

    def _admit(self, lams: list[float], room: int) -> list[Stop]:
        last = self.trail[-1]
        indices = range(last.index + 1, min(last.index + 1 + room, len(lams)))
        near = [i for i in indices if i == indices[0] or lams[i] >= settings.REACH * last.lam]
        # Where the Hessian may be singular, an undamped model can be unbounded.
        caution = 0.0 if self.model.loss.strictly_convex else settings.FIRST_DAMPING * self.set.bend
        dampings = {i: caution * (min((last.lam - lams[i]) / self.largest, 1) or 1) for i in near}
        return [Stop(i, lams[i], last.fit, last.objective, damping=dampings[i], shift=last.shift) for i in near]

    def _went_astray(self, fresh: list[Stop]) -> bool:
        """Whether rough fits, whose errors a parabola magnifies, left a new stop worse off than standing still.

        Unless the loss is strictly convex, first steps are damped, and their residuals say little of the forecast.
        """
        if self.inputs.options.tol < settings.ROUGH or not self.model.loss.strictly_convex:
            return False
        origin = self.trail[-1].lam
        return any(stop.status is None and stop.residual * self.largest > origin - stop.lam for stop in fresh)

    def _within_sight(self, fresh: list[Stop]) -> list[Stop]:
        """New stops, up to the first that is no better than the one before: there the model has lost the loss.

        That stop starts again from the one before it, and the window is narrowed.
        """
        for count, (before, stop) in enumerate(itertools.pairwise(fresh), 1):
            if stop.status is None and (stop.residual == math.inf or stop.objective > before.objective):
                stop.start_from(before)
                self.sight = max(count, settings.LEAST_SIGHT)
                return fresh[: count + 1]
        self.sight = min(2 * self.sight, settings.STRETCH)
        return fresh

    def _until_first_failure(self, stops: list[Stop]) -> list[Stop]:
        """A nonconvex path must be followed in order, so what came after a failed lambda is done again."""
        for stop in itertools.takewhile(lambda stop: stop.on_track, stops):
            stop.passed = True
        failed = next((stop for stop in stops if not stop.passed), None)
        self.sight = min(2 * self.sight, settings.WINDOW) if failed is None else max(self.sight // 2, 1)
        if failed is None:
            return stops
        self.trail = [stop for stop in self.trail if stop.index <= failed.index]
        return [stop for stop in stops if stop.index <= failed.index]

    def _wanted(self, stops: list[Stop], fresh: list[Stop], forecast: Forecast | None) -> np.ndarray:
        """The non-zero variables, the violators, and those expected to enter by the window's last lambda."""
        penalty, lam, gradient = self.inputs.options.penalty, (stops + fresh)[-1].lam, self.trail[-1].fit.gradient
        vectors = [stop.fit.coef for stop in stops + fresh[:1]] + [a.shift for a in stops if a.shift is not None]
        if forecast and penalty.convex:  # a nonconvex path jumps, and has no trend
            gradient = forecast.line[-1] @ [fit.gradient for fit in forecast.fits]
            vectors += [fit.coef for fit in forecast.fits] * self.set.extrapolates
        held = np.any([vector != 0 for vector in vectors], axis=0)
        return self._with_entrants(held, entry_lams(self.inputs, self.box, gradient), lam)

    def _round(self, stops: list[Stop], forecast: Forecast | None) -> bool:
        origin, stride, requests = self.trail[-1].lam, self.set.strands(len(stops)), []
        lams = [origin] * stride  # from the last one solved, along the new stops
        for stop in stops:
            trend = -1.0
            if stop.rounds == 0 and len(lams) >= 2 * stride:
                trend = min((lams[-stride] - stop.lam) / (lams[-2 * stride] - lams[-stride] or math.inf), 2)
            requests.append(self._request(stop, len(stops), abs(origin - stop.lam), trend))
            lams += [stop.lam] * (stop.rounds == 0)
        return self._step(stops, requests, forecast)

    def _middle(self, stops: list[Stop], rejected: bool) -> Fit:
        """Where to take a new Hessian: in the middle of the next window, as nearly as fits are known.

        A lambda that makes no progress comes first: the Hessian of a distant one may send its steps too far.
        """
        if stops and (idlest := max(stops, key=lambda stop: stop.idle)).idle >= settings.LAGGING:
            return idlest.fit
        middle = min(self._width() // 2, len(stops) - 1)
        return (stops[0 if rejected else middle] if stops else self.trail[-1]).fit
