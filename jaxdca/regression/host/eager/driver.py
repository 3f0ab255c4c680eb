"""One round of proximal Newton for a window of lambdas, which share a working set and its Hessian.

A round minimises the model of every lambda in one compiled call. Then one pass through the data checks all of them
over all columns. Certified lambdas leave the window, and others take their place.
"""

import math
import sys
from typing import NamedTuple

import numpy as np

from ....solver.loop.result import Status
from ....solver.newton import accept, cost, escape, forcing, select, settings
from ....tracing.types import Floats
from ...route import RawPath
from ...table.grid import tolerance_per_lam
from ...table.inputs import Inputs
from ...table.scales import FitScales
from ..models import Fit, Model
from .check import Check, Checker
from .jumps import first_exchange
from .program import Numbers
from .search import Search
from .step import Prediction, take_steps
from .working_set import WorkingSet


class Proposals(NamedTuple):
    """The step of each search, as the data sees it."""

    fits: list[Fit]
    penalty: Floats
    n_iter: np.ndarray
    check: Check


class Window:
    """The eager driver. It solves for the `movable` variables, and the others stay as they are at `start`."""

    def __init__(self, inputs: Inputs, model: Model, scales: FitScales, start: Fit, movable: np.ndarray) -> None:
        self.inputs = inputs
        self.model = model
        self.penalty = inputs.options.penalty
        self.box = model.columns.box(inputs)
        # A dead column that its bounds keep from 0 has no effect on the loss, but counts in the penalty.
        self.movable = movable & (np.repeat(model.columns.live, len(start.intercept)) | (start.coef != 0))
        self.fixed = np.where(self.movable, 0, start.coef)
        self.largest = float(scales.largest)
        self.checker = Checker(inputs, self.box, scales, self.movable)
        self.set = WorkingSet(model, start, inputs, self.box, self.checker.deciding, self.largest)
        self.last_check: Check | None = None
        self.spent = 0.0  # This counts the gradients since the last Hessian.
        # A sum of squares is computed from terms as large as its value at the start, which cancel.
        self.cancellation = 1e-13 * abs(start.value) if model.loss.quadratic else 0.0
        self.tol_per_lam = tolerance_per_lam(inputs, np.asarray(self.checker.deciding.units[: len(movable)]))

    def tolerance(self, lam: float) -> float:
        """Return the residual to reach. It leaves room for a check that sums in another order."""
        tol = self.inputs.options.tol
        if lam:
            tol = min(tol, self.tol_per_lam * lam)
        return max(tol - 16 * sys.float_info.epsilon, tol / 2)

    # Choosing the working set

    def choose(self, held: np.ndarray, entry: Floats, lam: float) -> np.ndarray:
        """Return the mask of the working set, given the variables `held` and the `entry_lams` to expect by `lam`."""
        violates = np.zeros_like(held)
        blocks = np.zeros_like(held)
        if self.last_check is not None:
            violates[self.last_check.violators] = True
            blocks[self.last_check.blocking] = True
        n_free = self.penalty.n_unpenalised()
        if n_free:  # The strongest variables may take the penalty's free places, however large lambda is.
            waiting = np.where(self.movable & ~held & np.isfinite(entry), entry, -1)
            violates[np.argsort(-waiting)[:n_free]] = True
        ratio = entry / max(self.penalty.l1_ratio * lam, math.sqrt(sys.float_info.min))
        ranks = np.where(self.movable, select.priority(ratio, violates, held, blocks), 0)
        wanted = select.screen(ranks)
        candidates = np.flatnonzero(wanted)

        support, size = map(int, select.set_size(ranks[candidates], 0, settings.LEAST_GROWTH))
        if support < self.set.hessian.capacity:  # This program is filled before a larger one is compiled.
            size = min(size, self.set.hessian.capacity)
        if len(candidates) > size:
            wanted[candidates[np.argsort(-ranks[candidates], kind="stable")[size:]]] = False
        return self.penalty.companions(wanted) & self.movable

    def renew_hessian(self, at: Fit, failed: bool) -> None:
        """Take the Hessian at that fit from the next round on, if the present one is stale."""
        if self.model.loss.quadratic or at is self.set.anchor.fit:
            return
        if cost.is_stale(self.spent, self.set.hessian.cost, failed):
            self.set.move_to(at)
            self.spent = 0.0

    # One round

    def step(
        self, searches: list[Search], gaps: Floats, onward: Floats | float = -1.0, prediction: Prediction | None = None
    ) -> None:
        """Make one round. The start of each new search was optimal at a lambda that is one of the `gaps` away.

        `onward` is as in `Numbers`, and the `prediction` belongs to the last of the searches.
        """
        old = accept.Progress(*np.array([search.progress for search in searches]).T)
        numbers = self._numbers(searches, old, gaps, onward)
        with np.errstate(all="ignore"):
            self._judge(searches, old, self._propose(searches, numbers, prediction))
        self.spent += cost.gradients_in_a_round(len(searches))

    def _numbers(
        self, searches: list[Search], progress: accept.Progress, gaps: Floats, onward: Floats | float
    ) -> Numbers:
        """Return what the inner solver is to aim for."""
        quadratic = self.model.loss.quadratic
        lams = np.array([search.lam for search in searches])
        tols = np.array([self.tolerance(search.lam) for search in searches])
        n_iter = np.array([search.n_iter for search in searches])
        # A first step begins at a prediction, whose residual is a small share of the step in lambda.
        expected = settings.FORCING * np.minimum(gaps / self.largest, 1)
        residual = np.where(progress.residual < math.inf, progress.residual, expected)
        inner_tols = np.maximum(forcing.inner_tolerance(tols, 0.0 if quadratic else residual), 1e-15)

        in_one_call = max(settings.WORK_PER_CALL / len(searches) / self.set.hessian.work, settings.ROUGH_ITERATIONS)
        budget = np.minimum(forcing.inner_budget(n_iter, lasts=quadratic), in_one_call)
        budget = np.minimum(budget, self.inputs.options.max_iter - n_iter)

        numbers = Numbers(lams, progress.damping, inner_tols, budget, onward)
        if self.set.chord is None:
            return numbers
        goals = np.maximum(tols, settings.CHORD_GOAL)
        return numbers._replace(goal=np.where((progress.damping == 0) & (progress.residual > goals), goals, 0))

    def _propose(self, searches: list[Search], numbers: Numbers, prediction: Prediction | None = None) -> Proposals:
        steps = take_steps(self.set, searches, numbers, prediction)
        coef = self.fixed[None].repeat(len(searches), axis=0)
        coef[:, self.set.variables] = steps.coef
        self.model.effort.add_round(len(searches), int(steps.n_iter.sum()), self.set.hessian.work)
        fits = self.model.evaluate(coef, steps.intercept)
        self.last_check = self.checker.check(self.set, numbers.lam, fits, steps.force)
        return Proposals(fits, steps.penalty, steps.n_iter, self.last_check)

    def _judge(self, searches: list[Search], old: accept.Progress, proposals: Proposals) -> None:
        """Keep the steps that descend, and damp the others."""
        values = np.array([fit.value for fit in proposals.fits])
        objective = values + proposals.penalty
        residual = proposals.check.residuals
        error = accept.rounding_error(objective, self.model.terms(values), self.model.eps) + self.cancellation
        is_exact = self.model.loss.quadratic and not self.set.hessian.rounded  # Then only rounding can lead uphill.
        accepted = accept.descends(old, objective, residual, math.inf if is_exact else error)
        steps = zip(accepted.tolist(), searches, proposals.fits, strict=True)
        shown = np.array([0.0 if kept else self._shown_curvature(search.fit, fit) for kept, search, fit in steps])
        progress = np.array(accept.after_step(old, accepted, objective, residual, error, shown)).T.tolist()
        is_mild = (accepted & (residual <= settings.MILD) & (not self.model.loss.quadratic)).tolist()

        for i, search in enumerate(searches):
            search.progress = accept.Progress(*progress[i])
            search.n_iter += max(int(proposals.n_iter[i]), 1)
            search.jump = None
            search.rejected = not accepted[i]
            search.is_mild &= is_mild[i]
            if accepted[i]:
                search.fit = proposals.fits[i]
                search.reported = proposals.check.reported[i]
            search.status = self._status(search)
        if len(searches) > 1 and not accepted.all():
            self.set.allow_for_unlike_fits()
        if any(map(self._needs_precision, searches)):
            self._insist_on_precision(searches)

    def _shown_curvature(self, old: Fit, new: Fit) -> float:
        step = np.append(new.coef - old.coef, new.intercept - old.intercept)
        gradient = np.append(old.gradient, old.intercept_gradient)
        return float(accept.shown_curvature(new.value - old.value, gradient, step, self.set.curvature))

    def _status(self, search: Search) -> Status | None:
        if search.progress.residual <= self.tolerance(search.lam):
            return Status.CONVERGED
        if search.n_iter >= self.inputs.options.max_iter:
            return Status.MAX_ITER
        return Status.STALLED if accept.has_stalled(search.progress, sys.float_info.epsilon) else None

    def _needs_precision(self, search: Search) -> bool:
        """Return whether float32 may be the reason that a search has stalled or is slow."""
        is_held_up = search.status == Status.STALLED or (search.status is None and search.n_iter >= settings.SLOW)
        return is_held_up and self.set.is_rounded

    def _insist_on_precision(self, searches: list[Search]) -> None:
        self.set.insist_on_precision()
        for search in searches:
            if search.status == Status.STALLED:
                search.status = None
            search.progress = search.progress._replace(
                idle=0, damping=min(search.progress.damping, settings.FIRST_DAMPING)
            )

    # Before and after the rounds

    def measure(self, searches: list[Search]) -> None:
        """Give each search the objective and the residual of its fit as it stands."""
        lams = np.array([search.lam for search in searches])
        fits = [search.fit for search in searches]
        with np.errstate(all="ignore"):
            steps = take_steps(self.set, searches, Numbers(lams))
            self.last_check = self.checker.check(self.set, lams, fits, steps.force)
        for i, search in enumerate(searches):
            objective = search.fit.value + steps.penalty[i]
            search.progress = search.progress._replace(objective=objective, residual=self.last_check.residuals[i])
            search.reported = self.last_check.reported[i]

    def seek_exchange(self, searches: list[Search]) -> None:
        """Reopen the first certified search that has a lower critical point nearby."""
        options = self.inputs.options
        if not escape.can_exchange(self.model.loss, self.penalty):
            return
        done = [
            search
            for search in searches
            if search.on_track and not search.passed and search.status in (None, Status.CONVERGED)
            if escape.may_exchange(search.exchanges, search.n_iter, options.max_iter)
        ]
        if not done:
            return
        slack = min(options.tol, settings.ON_TRACK) * self.largest
        found = first_exchange(self.set, [search.fit for search in done], self.penalty.factor, self.box, slack)
        if found is not None:
            number, jump = found
            done[number].reopen(jump)

    def record(self, search: Search, out: RawPath, row: int) -> None:
        fit = search.fit
        if search.progress.residual == math.inf:  # No step was ever accepted.
            self.set.update(self.set.member | ((fit.coef != 0) & self.movable))
            self.measure([search])
        used = np.flatnonzero(fit.coef != 0)  # Pages of zeros take no memory as long as they are not written.
        out.coef[row, used] = fit.coef[used]
        out.intercept[row] = fit.intercept
        out.loss[row] = fit.value
        out.objective[row] = search.progress.objective
        out.residual[row] = search.reported
        out.n_iter[row] = search.n_iter
        out.status[row] = search.status
