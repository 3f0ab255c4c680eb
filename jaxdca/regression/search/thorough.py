"""The thorough search: further starts for every lambda, the most promising first, as far as a budget allows.

Following the path upwards is not among them: it cost more than all the others and found no more.
"""

import heapq
import itertools

import numpy as np

from ...solver.newton.settings import LONGEST_JUMP
from ...tracing.types import Floats
from ..route import Fitter, RawPath
from ..table.grid import entry_lams
from . import settings
from .moves import moves
from .pool import Pool, SparseFit
from .values import LAMS


class Thorough:
    """Lowers the fits of `raw`, which cost all of the fitter's effort so far."""

    def __init__(self, fitter: Fitter, raw: RawPath) -> None:
        self.fitter = fitter
        self.best = raw
        self.lams = raw.descending
        self.one_path = fitter.effort
        proportional = fitter.penalty.proportional and self.lams[-1] > 0
        self.pool = Pool(fitter, raw, proportional=proportional, everywhere=True)
        self.box = fitter.columns.box(fitter.inputs)
        self.live = np.repeat(fitter.columns.live, fitter.inputs.data.response.n_outputs)
        self.queue = list[tuple[float, int, int, float, SparseFit]]()
        self.ticket = itertools.count()
        self.searched = np.zeros(len(self.lams), bool)
        last = np.inf
        for row, lam in enumerate(self.lams):
            if lam < LONGEST_JUMP * last:
                self.searched[row] = True
                last = lam
        self.explored = set[bytes]()  # These are the supports whose moves have been queued.

    def run(self) -> None:
        """Most of the search is on a coarser grid, since lambdas that are close have the same minima."""
        self.pool.settle(self.searched)
        if not self.fitter.penalty.starts_convex and self.fitter.penalty.convex_part() is not None:
            self._from_convex()
        self._by_moves()
        self.searched[:] = True
        self._by_moves()

    def _by_moves(self) -> None:
        self.pool.settle(self.searched)
        while self._paths_left() > 0:
            starts = self._best_moves()
            if not starts:
                return
            self.pool.descend(starts, self._paths_left() * self.one_path)
            self.pool.settle(self.searched)

    def _paths_left(self) -> float:
        """Return the budget that is left, in paths, less what it will take to settle the other lambdas."""
        owed = np.mean(self.pool.beaten() & ~self.searched)
        return float(settings.BUDGET - owed - (self.fitter.effort + self.pool.effort) / self.one_path)

    def _from_convex(self) -> None:
        """Descend from the convex path, by way of a milder penalty, if there is one."""
        fitter = self.fitter
        places = np.flatnonzero(self.searched).tolist()
        found = fitter.follow(self.lams[places], convex=True)
        self.pool.used |= found.coef.any(axis=0)
        milder = fitter.penalty.milder(settings.MILDER)
        if milder is not None:
            allowance = self._paths_left() / 3 * self.one_path
            halfway = fitter.descend(found.lams, list(found.coef), list(found.intercept), allowance, milder)
            for row in np.flatnonzero(halfway.status >= 0).tolist():
                found.copy_fit(row, halfway, row)
        fits = map(SparseFit.of, found.coef, found.intercept)
        self.pool.descend(list(zip(places, fits, strict=True)), self._paths_left() / 2 * self.one_path)

    def _best_moves(self) -> list[tuple[int, SparseFit]]:
        """Queue the moves of the best fits that are new, sparsest first; and of others, if the queue runs low."""
        rows_by_support = dict[bytes, list[int]]()
        until = self._paths_left() / 2
        for row in np.flatnonzero(self.searched).tolist():
            rows_by_support.setdefault(self.pool.leaders[row].support, []).append(row)
        for rows in rows_by_support.values():
            if self._paths_left() > until:
                row = rows[len(rows) // 2]
                self._queue_moves(row, self.best.loss[row], self.pool.leaders[row])
        starts = self._dequeue(settings.STARTS_PER_SWEEP)
        others = self.pool.others
        if len(starts) < settings.STARTS_PER_SWEEP:
            others.sort(key=lambda other: -self._gaps(other[1], other[0]))
        while len(starts) < settings.STARTS_PER_SWEEP and others and self._paths_left() > until:
            row, _, loss, fit = others.pop()
            self._queue_moves(row, loss, fit)
            starts += self._dequeue(settings.STARTS_PER_SWEEP - len(starts))
        return starts

    def _dequeue(self, count: int) -> list[tuple[int, SparseFit]]:
        starts = list[tuple[int, SparseFit]]()
        while self.queue and len(starts) < count:
            *_, row, objective, start = heapq.heappop(self.queue)
            if (row, start.support) not in self.pool.tried and self._gaps(objective, row) < settings.HOPE:
                self.pool.tried.add((row, start.support))
                starts.append((row, start))
        return starts

    def _gaps(self, objectives: Floats | float, rows: np.ndarray | int) -> Floats:
        """Return how far the objectives are above the best, as a share of what that is above the least loss."""
        best = self.best.objective[rows]
        return (objectives - best) / np.maximum(best - self.best.loss.min(), np.finfo(float).tiny ** 0.5)

    def _queue_moves(self, row: int, loss: float, fit: SparseFit) -> None:
        """Queue each move of a fit at the one of the lambdas near `row` where it comes closest to the best fit."""
        if fit.support in self.explored:
            return
        self.explored.add(fit.support)
        x = fit.dense(len(self.live))
        intercept = fit.intercept
        inputs = self.fitter.inputs
        gradient = self.fitter.gradient(x, intercept)
        outside = np.flatnonzero(self.live & (x == 0))
        ranked = outside[np.argsort(-entry_lams(inputs, self.box, gradient)[outside], kind="stable")]
        chosen = x != 0
        chosen[ranked[: settings.OUTSIDERS]] = chosen[ranked[self.pool.used[ranked]][: 2 * settings.OUTSIDERS]] = True
        variables = np.flatnonzero(chosen)
        if not len(variables):
            return
        hessian = self.fitter.hessian(x, intercept, variables)
        box = self.box and self.box.part(variables)
        self.pool.effort += 400 + 0.05 * len(x) + 0.02 * len(variables) ** 2 + 2e-4 * np.count_nonzero(x) ** 3
        with np.errstate(all="ignore"):
            found = moves(x[variables], gradient[variables], hessian, inputs.data.fit_intercept, box)
            places = np.flatnonzero(self.searched)
            near = places[np.argsort(abs(places - row), kind="stable")[:LAMS]]
            objectives = self.pool.penalties(variables, found.coef, self.lams[near])
            objectives += loss + found.loss[:, None]
            gaps = np.nan_to_num(self._gaps(objectives, near), nan=np.inf)
        sizes = np.repeat(self.fitter.columns.size, len(intercept))[variables]
        longest = settings.LONGEST_MOVE * (abs(x[variables] * sizes).max() or np.inf)
        gaps[~(abs(found.coef * sizes).max(axis=1) <= longest)] = np.inf
        for move in np.argsort(gaps.min(axis=1), kind="stable")[: settings.STARTS_PER_SWEEP]:
            start = SparseFit.of(found.coef[move], intercept + found.intercept[move], variables)
            at = gaps[move].argmin()
            heapq.heappush(self.queue, (gaps[move, at], next(self.ticket), near[at], objectives[move, at], start))
