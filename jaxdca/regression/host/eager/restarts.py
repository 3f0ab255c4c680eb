"""Descents for lambdas that each come with a start of their own."""

import math
from collections.abc import Sequence

import numpy as np

from ....solver.loop.result import Status
from ....solver.newton import accept, settings
from ....tracing.types import Floats
from ...route import RawPath, Tick
from ...table.grid import entry_lams
from .driver import Window
from .search import Search


class Restarts(Window):
    def descend(
        self,
        coef: Sequence[Floats],
        intercept: Sequence[Floats],
        out: RawPath,
        tick: Tick,
        allowance: float,
        known: RawPath | None,
    ) -> None:
        """Descend from one start for each lambda of `out`, as `Fitter.descend` describes."""
        lams = out.descending.tolist()
        limit = self.model.effort.total + allowance
        searches: list[Search] = []
        admitted = 0
        while (searches or admitted < len(lams)) and self.model.effort.total <= limit:
            # Starts at neighbouring lambdas move alike, so they can share a Hessian if they set out together.
            room = self.set.widest - len(searches) if self.model.loss.quadratic or not searches else 0
            indices = range(admitted, min(admitted + room, len(lams)))
            admitted += len(indices)
            fresh = self._admit(indices, lams, coef, intercept)
            if fresh:
                self.renew_hessian(fresh[len(fresh) // 2].fit, failed=True)
            searches = searches + fresh
            window = self._that_fit(searches)
            self.set.update(self._wanted(window))
            unmeasured = [search for search in window if not search.n_iter]
            if unmeasured and (self.set.hessian.rounded or not self.model.loss.quadratic):
                self._measure_starts(unmeasured)

            running = [search for search in window if search.status is None]
            if running:
                self.step(running, np.array([search.lam for search in running]))
            self.seek_exchange(window)
            for search in searches:
                if search.status is not None:
                    self.record(search, out, search.index)
            searches = [search for search in searches if search.status is None and not _is_known(search, known)]
            if searches:
                failing = [search for search in searches if search.is_failing] or searches
                self.renew_hessian(failing[len(failing) // 2].fit, failing[0].is_failing)
            tick(0)

    def _admit(
        self, indices: range, lams: list[float], coef: Sequence[Floats], intercept: Sequence[Floats]
    ) -> list[Search]:
        if not indices:
            return []
        self.model.effort.add_round(len(indices), 0, 0)
        fits = self.model.evaluate(np.array([coef[i] for i in indices]), np.array([intercept[i] for i in indices]))
        unknown = accept.Progress(math.inf, math.inf, 0.0)
        return [Search(i, lams[i], fit, unknown) for i, fit in zip(indices, fits, strict=True)]

    def _that_fit(self, searches: list[Search]) -> list[Search]:
        """Return the first searches whose supports fit into the slots together, or all if the slots must grow anyway.

        Unlike fits have few variables in common. Each would pay in every product for those of the others.
        """
        sizes = np.logical_or.accumulate([search.fit.coef != 0 for search in searches]).sum(axis=1)
        return searches[: np.count_nonzero(sizes <= settings.FULL * self.set.hessian.capacity)] or searches

    def _wanted(self, searches: list[Search]) -> np.ndarray:
        vectors = [search.fit.coef for search in searches]
        vectors += [search.jump for search in searches if search.jump is not None]
        held = np.any([vector != 0 for vector in vectors], axis=0)
        lams = np.maximum([search.lam for search in searches], np.finfo(float).tiny)
        entry = entry_lams(self.inputs, self.box, np.array([search.fit.gradient for search in searches]))
        return self.choose(held, np.max(entry * (lams.min() / lams[:, None]), axis=0), lams.min())

    def _measure_starts(self, searches: list[Search]) -> None:
        """Where a step can go uphill, it must be judged against the start. That may be a solution already."""
        self.measure(searches)
        for search in searches:
            damping = accept.first_damping(self.model.loss.strictly_convex, search.progress.residual)
            search.progress = search.progress._replace(damping=damping)
            if search.progress.residual <= self.tolerance(search.lam):
                search.status = Status.CONVERGED


def _is_known(search: Search, known: RawPath | None) -> bool:
    """Return whether a descent is about to end at the known fit: it is close to that, and no lower."""
    row = search.index
    if known is None or known.status[row] != Status.CONVERGED:
        return False
    fit = search.fit
    above = search.progress.objective - known.objective[row]
    # The loss's Bregman divergence measures the distance between the two in the units of the objective.
    along = fit.gradient @ (known.coef[row] - fit.coef)
    along += fit.intercept_gradient @ (known.intercept[row] - fit.intercept)
    distance = known.loss[row] - fit.value - along
    return bool(above >= 0 and max(above, distance) < settings.SAME_MINIMUM * abs(search.progress.objective))
