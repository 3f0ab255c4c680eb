"""Following a path on the host: a sliding window of lambdas that share a working set and its Hessian.

One round solves the quadratic model of every lambda in the window in one compiled call, then checks all of
them over all columns with one pass through the data. Certified lambdas leave, and new ones take their place.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from ..problem.constraints import Box
from ..problem.layout import Layout
from ..problem.module import Array
from ..problem.penalty import Penalty
from ..problem.problem import Problem
from ..solver.result import Status
from .certificate import Outcome, Yardstick
from .grid import entry_lams
from .inputs import Inputs
from .models import Fit, Model
from .subproblem import WINDOW, Numbers, Vectors, solve_window
from .working_set import WorkingSet

_PATIENCE = 12  # rounds without progress before a lambda counts as stalled
_WORK_PER_CALL = 2e8  # multiplications per lambda; it bounds the wait for Ctrl-C


def window_width(inputs: Inputs) -> int:
    """A nonconvex path has to be followed, and a model of a curved loss does not see far ahead."""
    return WINDOW if inputs.response.name == "squared" or inputs.penalty.convex else 1


@dataclass
class Lane:
    """A lambda in the window. It is fresh until it has been solved once."""

    index: int
    lam: float
    fit: Fit
    guess: np.ndarray | None = None
    trend: float = -1.0
    objective: float = np.inf
    reported: float = np.inf
    residual: float = np.inf
    best: float = np.inf
    damping: float = 0.0
    rounds: int = 0
    idle: int = 0
    n_iter: int = 0


class Tracker:
    """Solves decreasing lambdas from the fit `start`, which must solve the problem at `lam_start`."""

    def __init__(
        self, inputs: Inputs, model: Model, yardstick: Yardstick, start: Fit, lam_start: float, tol: float,
        max_iter: int, movable: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.inputs, self.model, self.tol, self.max_iter = inputs, model, tol, max_iter
        self.width, self.box, C = window_width(inputs), model.columns.box(inputs), len(start.intercept)
        self.movable = np.repeat(model.columns.live, C) & (True if movable is None else movable)
        self.size = np.repeat(model.columns.size, C)
        self.yardstick = yardstick.replace(units=np.where(self.movable, yardstick.units, np.inf))
        self.resident = jax.device_put((inputs.penalty, self.box, self.yardstick))
        self.set = WorkingSet(model, start, inputs.X.shape[0], inputs.fit_intercept)
        self.bend = np.trace(self.set.intercept_hessian) / C or 1.0  # of a column of size 1, at the start
        self.trail = [Lane(-1, lam_start, start)]  # the last two lambdas that entered
        self.violators, self.credit = np.zeros_like(self.movable), 0.0

    def follow(self, lams: np.ndarray, out: Outcome, tick: Callable[[int], object]) -> Fit:
        """Write the fits into `out`, and return the last."""
        lanes: list[Lane] = []
        entered = 0
        while lanes or entered < len(lams):
            fresh = self._admit(lams, entered, self.width - len(lanes))
            lanes, entered = lanes + fresh, entered + len(fresh)
            self.set.update(self._wanted(lanes, fresh))
            rejected = self._round(lanes)
            ended = [lane for lane in lanes if self._record(lane, out)]
            lanes = [lane for lane in lanes if out.status[lane.index] < 0]
            self.trail = (self.trail + fresh)[-2:]
            self._age_hessian(lanes, len(lanes) + len(ended), rejected)
            tick(len(ended))
        return self.trail[-1].fit

    def _admit(self, lams: np.ndarray, first: int, room: int) -> list[Lane]:
        """New lanes. The first is extrapolated along the path here, the others by the core in their turn."""
        before, last = self.trail[0], self.trail[-1]
        known, fresh = [before.lam, last.lam], list[Lane]()
        for index in range(first, min(first + room, len(lams))):
            lam, step = lams[index], known[-2] - known[-1]
            if fresh and lam < 0.5 * last.lam:
                break  # too far ahead for one working set
            trend = np.clip((known[-1] - lam) / step, 0, 2) if step > 0 else 0.0
            guess = None if fresh else last.fit.coef + trend * (last.fit.coef - before.fit.coef)
            fresh.append(Lane(index, lam, last.fit, guess, trend if fresh else -1.0))
            known.append(lam)
        return fresh

    def _wanted(self, lanes: list[Lane], fresh: list[Lane]) -> np.ndarray:
        """The non-zero variables, the violators, and those expected to enter by the window's last lambda."""
        held = np.any([lane.fit.coef != 0 for lane in lanes[: len(lanes) - len(fresh) + 1]], axis=0)
        before, last = self.trail[0], self.trail[-1]
        gradient, lam = last.fit.gradient, lanes[-1].lam
        if fresh and before.lam > last.lam:
            ahead = min((last.lam - lam) / (before.lam - last.lam), WINDOW)
            gradient = gradient + ahead * (gradient - before.fit.gradient)
        urgency = entry_lams(self.inputs, self.box, gradient)
        near = (urgency > 0.95 * self.inputs.penalty.l1_ratio * lam) | self.violators
        candidates = np.flatnonzero(near & self.movable & ~held)

        # Grow by steps, so that a long jump in lambda does not take in every column; and fill the current
        # program before asking for a larger one.
        count = np.count_nonzero(held)
        spare = len(self.set.slots) - count
        room = max(count, 100)
        room = min(room, spare) if spare > len(self.set.slots) // 32 else room
        if len(candidates) > room:
            order = np.lexsort((-urgency[candidates], ~self.violators[candidates]))
            candidates = candidates[order[:room]]
        held[candidates] = True
        return self.inputs.penalty.companions(held & self.movable)

    def _round(self, lanes: list[Lane]) -> bool:
        """Step every lane, and keep the steps that descend. Returns whether any did not."""
        coef, intercept, predicted = self._step(lanes)
        with np.errstate(all="ignore"):
            fits = self.model.evaluate(coef, intercept)
        penalty, reported, residual, self.violators = self._check(lanes, fits)
        rejected = False
        for i, (lane, fit) in enumerate(zip(lanes, fits, strict=True)):
            if lane.rounds == 0:  # its fit is still that of the last lambda, whose penalty is no smaller
                lane.objective = min(self.trail[-1].objective, np.finfo(float).max)
            lane.rounds, lane.idle, lane.guess, lane.trend = lane.rounds + 1, lane.idle + 1, None, -1.0
            objective = fit.value + penalty[i]
            rounding = 30 * np.finfo(self.inputs.dtype).eps * (abs(fit.value) + penalty[i])
            if np.isfinite(objective) and (self.model.quadratic or objective <= lane.objective + rounding):
                if residual[i] < 0.9 * lane.best or objective < lane.objective - rounding:
                    lane.idle, lane.best = 0, min(lane.best, residual[i])
                lane.fit, lane.objective, lane.damping = fit, objective, lane.damping / 5
                lane.reported, lane.residual = reported[i], residual[i]
                continue
            # The descent test failed: add to the model the curvature that this step showed to be missing.
            distance = np.sum((self.size * (fit.coef - lane.fit.coef)) ** 2) + np.sum(
                (fit.intercept - lane.fit.intercept) ** 2
            )
            missing = 2 * (fit.value - lane.fit.value - predicted[i]) / distance if distance > 0 else 0.0
            most = max(100 * lane.damping, 10 * self.bend)
            lane.damping, rejected = max(4 * lane.damping, np.fmin(missing, most), 1e-9 * self.bend), True
            lane.idle -= lane.rounds < 5 * _PATIENCE
        return rejected

    def _step(self, lanes: list[Lane]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The minimisers of the lanes' models, and the change in the loss that the models predict."""
        ws, n = self.set, len(lanes)
        slots, held, size = ws.slots, ws.slots >= 0, len(ws.gram)
        stacked = np.zeros((len(Vectors._fields), WINDOW, len(slots)))
        numbers = np.zeros((len(Numbers._fields), WINDOW))
        vectors = Vectors(*stacked[:, :n])
        budget = max(_WORK_PER_CALL // size**2, 100)
        for i, lane in enumerate(lanes):
            vectors.centre[i], vectors.gradient[i] = lane.fit.coef[slots], lane.fit.gradient[slots]
            vectors.guess[i] = vectors.centre[i] if lane.guess is None else lane.guess[slots]
            # A model of a curved loss is only worth solving a little beyond what it gets right.
            loose = 0.0 if self.model.quadratic else 0.02 * min(lane.residual, self._reach(lane))
            damping = lane.damping + (0 if self.model.quadratic else 1e-12 * self.bend)
            tol = max(0.5 * self.tol, loose, 1e-15)
            numbers[:, i] = Numbers(
                lane.lam, damping, tol, min(self.max_iter - lane.n_iter, budget), lane.trend
            )
        pull = np.array([lane.fit.intercept_gradient for lane in lanes]) * self.inputs.fit_intercept
        vectors.gradient[:] -= pull @ ws.means.T
        stacked[:, :n] *= held
        vectors.image[:, :size] = vectors.centre[:, :size] @ ws.gram

        spread = np.where(held, self.size[slots] ** 2, 1)
        diagonal = np.ones(len(slots))
        diagonal[:size] = np.maximum(np.diagonal(ws.gram), 1e-12 * self.bend * spread[:size])
        units = np.where(held, self.yardstick.units[slots], np.inf)
        box = self.box and self.box.replace(
            lower=np.where(held, self.box.lower[slots], 0), upper=np.where(held, self.box.upper[slots], 0)
        )
        per_slot = np.stack([diagonal, spread, units])
        result = solve_window(
            *ws.buffers(), self.inputs.penalty.take(slots), box, per_slot, stacked, numbers, np.int32(n)
        )
        result = np.asarray(result)[:n]

        coef = np.array([lane.fit.coef for lane in lanes])
        coef[:, slots[held]] = result[:, :-1][:, held]
        step = result[:, :-1] - vectors.centre
        damped = ws.intercept_hessian + (
            Numbers(*numbers).damping[:n, None, None] + 1e-13 * self.bend
        ) * np.eye(pull.shape[1])
        shift = -np.linalg.solve(damped, pull[..., None])[..., 0]
        if pull.shape[1] > 1:
            shift -= shift.mean(axis=1, keepdims=True)  # a common shift of all classes changes nothing
        for lane, count in zip(lanes, result[:, -1], strict=True):
            lane.n_iter += max(int(count), 1)
        predicted = np.sum(vectors.gradient * step, axis=1) + np.sum(pull * shift, axis=1) / 2
        return coef, np.array([lane.fit.intercept for lane in lanes]) + shift - step @ ws.means, predicted

    def _reach(self, lane: Lane) -> float:
        """About the residual that a fresh lane starts from."""
        return (
            np.clip((self.trail[-1].lam - lane.lam) / self.yardstick.largest, 0, 0.1)
            if lane.rounds == 0
            else 1.0
        )

    def _check(self, lanes: list[Lane], fits: list[Fit]) -> tuple[np.ndarray, ...]:
        """The penalty and both residuals of each fit, and the variables that violate in any of them."""
        padding = [-1] * (self.width - len(lanes))
        rows = [*range(len(lanes)), *padding]
        vectors = np.array([(fits[i].coef, fits[i].gradient) for i in rows])
        numbers = np.array(
            [
                (lanes[i].lam, np.max(abs(fits[i].intercept_gradient)) * self.inputs.fit_intercept)
                for i in rows
            ]
        )
        measured, worst = map(np.asarray, _measure(*self.resident, vectors, numbers))
        # No residual is known to be below the rounding error of the gradient.
        blur = np.finfo(self.inputs.dtype).eps
        return measured[0], np.maximum(measured[1], blur), np.maximum(measured[2], blur), worst > self.tol / 2

    def _record(self, lane: Lane, out: Outcome) -> bool:
        """Write the lane's result if it has ended."""
        if lane.residual <= self.tol:
            status = Status.CONVERGED
        elif lane.n_iter >= self.max_iter:
            status = Status.MAX_ITER
        elif lane.idle >= _PATIENCE:
            status = Status.STALLED if np.isfinite(lane.fit.value) else Status.NOT_FINITE
        else:
            return False
        if np.isinf(lane.residual):  # no step was ever accepted
            penalty, reported, *_ = self._check([lane], [lane.fit])
            lane.objective, lane.reported = lane.fit.value + penalty[0], reported[0]
        i, used = lane.index, np.flatnonzero(lane.fit.coef)
        out.coef[i, used], out.intercept[i], out.loss[i] = (
            lane.fit.coef[used],
            lane.fit.intercept,
            lane.fit.value,
        )
        out.objective[i], out.residual[i], out.n_iter[i], out.status[i] = (
            lane.objective,
            lane.reported,
            lane.n_iter,
            status,
        )
        return True

    def _age_hessian(self, lanes: list[Lane], n_evaluated: int, rejected: bool) -> None:
        """Renew the Hessian once the rounds since the last one have cost as much as it does."""
        if self.model.quadratic:
            return
        self.credit += n_evaluated + 2
        at = self.trail[-1] if not lanes else lanes[0 if rejected or lanes[0].rounds > 8 else len(lanes) // 2]
        if at.fit is not self.set.at and (
            rejected or self.credit >= self.model.hessian_cost(self.set.variables)
        ):
            self.set.move_to(at.fit)
            self.credit = 0.0


@jax.jit
def _measure(
    penalty: Penalty, box: Box | None, yardstick: Yardstick, vectors: Array, numbers: Array
) -> tuple[Array, Array]:
    def lane(vectors: Array, numbers: Array) -> tuple[Array, Array]:
        (coef, gradient), (lam, intercept_gradient) = vectors, numbers
        problem = Problem(None, penalty.replace(lam=lam), box, None, Layout.of(coef))
        g, h = problem.g_and_h(coef)
        violation = jax.numpy.where(
            yardstick.units < np.inf, problem.violation(coef, gradient, coef, None), 0
        )
        reported, residual, shares = yardstick.measure(violation, intercept_gradient)
        return jax.numpy.stack([g - h, reported, residual]), shares

    measured, shares = jax.vmap(lane, out_axes=(1, 0))(vectors, numbers)
    return measured, shares.max(axis=0)
