"""The thorough search: further starts for every lambda, the most promising first, as far as a budget allows."""

import heapq
import itertools

import numpy as np

from ...problem.penalties.entrywise import CappedL1, L1MinusL2, LogSum, TopK
from ...tracing.types import Floats
from ..route import Fitter, RawPath
from ..table.grid import entry_lams
from . import settings
from .moves import moves
from .pool import Pool, Start
from .values import LAMS

USE = {"convex", "moves"}


class Thorough:
    """Lowers the fits of `raw`, which cost all of the fitter's effort so far."""

    def __init__(self, fitter: Fitter, raw: RawPath) -> None:
        self.fitter, self.best, self.lams, self.one_path = fitter, raw, raw.descending, fitter.effort
        proportional = type(fitter.penalty) in (L1MinusL2, TopK, CappedL1, LogSum) and self.lams[-1] > 0
        self.pool, self.box = Pool(fitter, raw, proportional), fitter.columns.box(fitter.inputs)
        self.live = np.repeat(fitter.columns.live, fitter.inputs.response.n_outputs)
        self.queue, self.ticket = list[tuple[float, int, int, float, Start]](), itertools.count()
        self.explored = set[bytes]()  # the supports whose moves have been queued

    def run(self) -> None:
        self.pool.settle()
        if "convex" in USE and not self.fitter.penalty.starts_convex and self.fitter.penalty.convex_part() is not None:
            self._from_convex()
        while "moves" in USE and self._paths_left() > 0 and (starts := self._best_moves()):
            self.pool.descend(starts)
            self.pool.settle()

    def _paths_left(self) -> float:
        return settings.BUDGET - (self.fitter.effort + self.pool.effort) / self.one_path

    def _from_convex(self) -> None:
        rows = [0]
        for row, lam in enumerate(self.lams):
            rows += [row] * bool(lam < settings.CONVEX_RATIO * self.lams[rows[-1]])
        convex = self.fitter.follow(self.lams[rows], convex=True)
        starts = list(zip(rows, map(Start.of, convex.coef, convex.intercept), strict=True))
        self.pool.used |= convex.coef.any(axis=0)
        while starts and self._paths_left() > 1:
            self.pool.descend(starts[: settings.STARTS_PER_SWEEP // 2])
            del starts[: settings.STARTS_PER_SWEEP // 2]
        self.pool.settle()

    def _best_moves(self) -> list[tuple[int, Start]]:
        """Queue the moves of fits that are new, sparsest first, and take the best from the queue."""
        stretches, until = dict[bytes, list[int]](), self._paths_left() / 2
        for row, fit in enumerate(self.pool.leaders):
            stretches.setdefault(fit.support, []).append(row)
        for support, rows in stretches.items():
            if support not in self.explored and self._paths_left() > until:
                self.explored.add(support)
                self._queue_moves(rows[len(rows) // 2])
        starts = list[tuple[int, Start]]()
        while self.queue and len(starts) < settings.STARTS_PER_SWEEP:
            *_, row, objective, start = heapq.heappop(self.queue)
            if (row, start.support) not in self.pool.tried and self._gaps(objective, row) < settings.HOPE:
                self.pool.tried.add((row, start.support))
                starts.append((row, start))
        return starts

    def _gaps(self, objectives: Floats | float, rows: np.ndarray | int) -> Floats:
        """Above the best, as a share of what that is above the least loss. A loss may include any constant."""
        best = self.best.objective[rows]
        return (objectives - best) / np.maximum(best - self.best.loss.min(), np.finfo(float).tiny ** 0.5)

    def _queue_moves(self, row: int) -> None:
        """Each at the one of the nearby lambdas where it comes closest to the best fit."""
        x, intercept, inputs = self.best.coef[row], self.best.intercept[row], self.fitter.inputs
        gradient = self.fitter.gradient(x, intercept)
        outside = np.flatnonzero(self.live & (x == 0))
        ranked = outside[np.argsort(-entry_lams(inputs, self.box, gradient)[outside], kind="stable")]
        chosen = x != 0
        chosen[ranked[: settings.OUTSIDERS]] = chosen[ranked[self.pool.used[ranked]][: 2 * settings.OUTSIDERS]] = True
        if not len(variables := np.flatnonzero(chosen)):
            return
        hessian, box = self.fitter.hessian(x, intercept, variables), self.box and self.box.part(variables)
        self.pool.effort += 400 + 0.05 * len(x) + 0.02 * len(variables) ** 2 + 2e-4 * np.count_nonzero(x) ** 3
        with np.errstate(all="ignore"):
            found = moves(x[variables], gradient[variables], hessian, inputs.fit_intercept, box)
            near = np.clip(np.arange(LAMS) - LAMS // 2 + row, 0, len(self.lams) - 1)
            objectives = self.pool.penalties(variables, found.coef, self.lams[near])
            objectives += self.best.loss[row] + found.loss[:, None]
            gaps = np.nan_to_num(self._gaps(objectives, near), nan=np.inf)
        for move in np.argsort(gaps.min(axis=1), kind="stable")[: settings.KEPT_MOVES]:
            at, start = gaps[move].argmin(), Start.of(found.coef[move], intercept + found.intercept[move], variables)
            heapq.heappush(self.queue, (gaps[move, at], next(self.ticket), near[at], objectives[move, at], start))
