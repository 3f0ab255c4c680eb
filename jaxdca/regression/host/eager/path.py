"""Following a path: a window that slides along the lambdas, each of which starts from those before it."""

import itertools
import math

import numpy as np

from ....solver.newton import accept, escape, predict, settings
from ....tracing.types import Floats
from ...route import RawPath, Tick
from ...table.grid import entry_lams
from ...table.inputs import Inputs
from ...table.scales import FitScales
from ..models import Fit, Model
from .driver import Window
from .jumps import joint_entry
from .search import Search
from .step import Prediction


class PathFollower(Window):
    """It solves decreasing lambdas for the `movable` variables, from a fit that is optimal at `lam_start`."""

    def __init__(
        self, inputs: Inputs, model: Model, scales: FitScales, start: Fit, lam_start: float, movable: np.ndarray
    ) -> None:
        super().__init__(inputs, model, scales, start, movable)
        self.set.in_order = predict.goes_in_order(model.loss, self.penalty)
        # Under a loss that is not its own model, even a first step must descend.
        objective = math.inf if model.loss.quadratic or start.coef.any() else start.value
        # These are the latest searches to have had a round, in order.
        self.trail = [Search(-1, lam_start, start, accept.Progress(objective, math.inf, 0.0))]
        # A nonconvex path tries this many lambdas in a round. Where the grid was placed by fitting its first lambda
        # alone, that goes alone here too: on a wider set it could end in another basin.
        self.trusted = 1 if self.penalty.starts_convex and not self.penalty.convex else self.set.n_models

    def follow(self, lams: Floats, out: RawPath | None, tick: Tick, max_nonzero: int | None = None) -> Fit:
        """Write the fits into `out`, and return the last. The path ends at a fit with over `max_nonzero` variables."""
        along, places = predict.waypoints(self.penalty.convex, self.trail[-1].lam, lams)
        searches: list[Search] = []
        while searches or self.trail[-1].index + 1 < len(along):
            fresh = self._admit(along, searches)
            self._round(searches, fresh)
            searches = searches + fresh
            self.trail = self.trail[-3:] + fresh
            if self.set.in_order:
                self.seek_exchange(list(itertools.takewhile(lambda search: search.on_track, searches)))
                searches = self._until_first_failure(searches)
                # The window halves in each round, and gains two places for each lambda that took only that round.
                self.trusted = max(self._width() // 2 + 2 * sum(search.passed for search in fresh), 1)
            else:
                self.trusted = self.set.n_models

            finished = [search for search in searches if search.status is not None and places[search.index] >= 0]
            for search in finished:
                if out is not None:
                    self.record(search, out, places[search.index])
                if max_nonzero is not None and np.count_nonzero(search.fit.coef) > max_nonzero:
                    del along[search.index + 1 :]
            searches = [search for search in searches if search.status is None and search.index < len(along)]
            self._renew_hessian(searches)
            tick(len(finished))
        return self.trail[-1].fit

    def _width(self) -> int:
        """Return the most lambdas in one round, apart from those that are only settling."""
        return min(self.trusted, self.set.widest)

    def _admit(self, lams: list[float], running: list[Search]) -> list[Search]:
        """Return searches for the next lambdas. They all start at the last fit, whose objective is no higher there."""
        last = self.trail[-1]
        unsettled = sum(not search.is_settling for search in running)
        if unsettled and self.set.in_order and not self.model.loss.quadratic:
            return []  # A search that is still on its way needs the Hessian for itself.
        room = min(self._width() - unsettled, self.set.widest - len(running))
        least = settings.WINDOW_REACH * (running[0] if running else last).lam
        fresh: list[Search] = []
        for index in range(last.index + 1, min(last.index + 1 + room, len(lams))):
            if (running or fresh) and lams[index] < least:
                break
            distance = (last.lam - lams[index]) / self.largest or 1.0
            damping = accept.first_damping(self.model.loss.strictly_convex, distance)
            progress = accept.Progress(last.progress.objective, math.inf, damping)
            fresh.append(Search(index, lams[index], last.fit, progress, jump=last.jump))
        return fresh

    def _round(self, running: list[Search], fresh: list[Search]) -> None:
        prediction = self._prediction(fresh)
        self.set.update(self._wanted(running, fresh, prediction))
        if fresh and escape.can_enter_jointly(self.model.loss, self.penalty):
            fresh[0].jump = joint_entry(self.set, fresh[0].fit, fresh[0].lam, self.inputs, self.box)
        searches = running + fresh
        gaps = abs(self.trail[-1].lam - np.array([search.lam for search in searches]))
        self.step(searches, gaps, self._onward(len(running), fresh), prediction)

    def _prediction(self, fresh: list[Search]) -> Prediction | None:
        if not fresh or len(self.trail) < 2:
            return None
        past = self.trail[-3:]
        lams = np.array([search.lam for search in fresh])
        known = [search.lam for search in past]
        ratios = predict.step_ratio(lams, known[-1], known[-2])
        # An extrapolated gradient corrects a stale Hessian along the path, which is the direction that matters most.
        weights = None if self.set.in_order or self.model.loss.quadratic else predict.gradient_weights(lams, known)
        return Prediction([search.fit for search in past], ratios, weights)

    def _onward(self, n_running: int, fresh: list[Search]) -> Floats:
        """Return `Numbers.onward`. Each core takes the models in turn, and starts a new one from its own last two."""
        stride = self.set.n_calls(n_running + len(fresh))
        lams = np.array([self.trail[-1].lam] * stride + [search.lam for search in fresh])
        onward = np.full(n_running + len(fresh), -1.0)
        if len(fresh) > stride:
            ratios = predict.step_ratio(lams[2 * stride :], lams[stride:-stride], lams[: -2 * stride])
            onward[n_running + stride :] = ratios
        return onward

    def _wanted(self, running: list[Search], fresh: list[Search], prediction: Prediction | None) -> np.ndarray:
        """Return the mask of the working set, screened by the gradient to expect at the window's last lambda."""
        vectors = [search.fit.coef for search in running + fresh[:1]]
        vectors += [search.jump for search in running if search.jump is not None]
        gradient = self.trail[-1].fit.gradient
        if prediction is not None and not self.set.in_order:
            gradient = predict.extrapolate(gradient, gradient - prediction.fits[-2].gradient, prediction.ratios[-1])
            if prediction.weights is not None:
                vectors += [fit.coef for fit in prediction.fits]
        held = np.any([vector != 0 for vector in vectors], axis=0)
        entry = entry_lams(self.inputs, self.box, gradient)
        return self.choose(held, entry, (running + fresh)[-1].lam)

    def _until_first_failure(self, searches: list[Search]) -> list[Search]:
        """Drop whatever came after a lambda that is not yet on track, since a nonconvex path is followed in order."""
        for search in searches:
            if not search.on_track:
                self.trail = [other for other in self.trail if other.index <= search.index]
                return [other for other in searches if other.index <= search.index]
            search.passed = True
        return searches

    def _renew_hessian(self, searches: list[Search]) -> None:
        """Take a new Hessian at the first lambda that the old one fails, or else where the next round most needs it."""
        failing = [search for search in searches if search.is_failing]
        if failing:
            self.renew_hessian(failing[0].fit, failed=True)
        elif searches and self.set.in_order:
            waited_for = next((search for search in searches if not search.is_settling), searches[-1])
            self.renew_hessian(waited_for.fit, failed=False)
        elif searches:
            self.renew_hessian(searches[min(self._width() // 2, len(searches) - 1)].fit, failed=False)
        else:
            self.renew_hessian(self.trail[-1].fit, failed=False)
