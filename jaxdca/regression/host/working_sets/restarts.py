"""Lambdas on the host that each come with a start of their own."""

from collections.abc import Sequence

import numpy as np

from ....solver.loop.result import Status
from ....tracing.types import Floats
from ...route import RawPath, Tick
from ...table.grid import entry_lams
from .. import settings
from .stepper import Request, take_steps
from .stop import Stop
from .subproblem import Numbers
from .window import Window


class Restarts(Window):
    def descend(
        self,
        coef: Sequence[Floats],
        intercept: Sequence[Floats],
        out: RawPath,
        tick: Tick,
        allowance: float,
        known: Floats | None,
    ) -> None:
        """From one start for each lambda of `out`, which gets the fits that end within the `allowance` of effort."""
        lams, stops, admitted, toil = out.descending.tolist(), list[Stop](), 0, 0
        limit = self.model.effort.total + allowance
        while (stops or admitted < len(lams)) and self.model.effort.total <= limit:
            width = self._widest() if self.model.loss.quadratic else min(self._widest(), settings.WIDEST_APART)
            width = int(np.clip(settings.ITERATIONS_PER_ROUND // max(toil, 1), 1, width))
            indices = range(admitted, admitted := min(admitted + max(width - len(stops), 0), len(lams)))
            fresh = []
            if indices:
                self.model.effort.add_round(len(indices), 0, 0)
                fits = self.model.evaluate(*(np.array([rows[i] for i in indices]) for rows in (coef, intercept)))
                fresh = [Stop(i, lams[i], fit) for i, fit in zip(indices, fits, strict=True)]
                self._renew_hessian(fresh[0].fit, rejected=not stops)
            wanted = self._wanted(stops := stops + fresh)
            if fresh and toil * self.set.hessian.work > settings.WORTH_A_SMALLER_SET:
                self.set.tighten(wanted)
            self.set.update(wanted)
            if fresh and (self.set.hessian.rounded or not self.model.loss.quadratic):
                self._take_stock(fresh)
            running, rejected = [stop for stop in stops if stop.status is None], False
            if running:
                rejected = self._step(running, [self._request(stop, len(running), stop.lam) for stop in running])
            self._seek_exchange(stops)
            toil = max(stop.n_iter for stop in stops)
            for stop in stops:
                if stop.status is not None:
                    self._record(stop, out, stop.index)
            if stops := [stop for stop in stops if stop.status is None and not _is_known(stop, known)]:
                self._renew_hessian(max(stops, key=lambda stop: stop.damping).fit, rejected)
            tick(0)

    def _wanted(self, stops: list[Stop]) -> np.ndarray:
        vectors = [stop.fit.coef for stop in stops] + [stop.shift for stop in stops if stop.shift is not None]
        lams = np.maximum([stop.lam for stop in stops], np.finfo(float).tiny)
        entry = entry_lams(self.inputs, self.box, np.array([stop.fit.gradient for stop in stops]))
        entry = np.max(entry * (lams.min() / lams[:, None]), axis=0)
        return self._with_entrants(np.any([vector != 0 for vector in vectors], axis=0), entry, lams.min())

    def _take_stock(self, stops: list[Stop]) -> None:
        """Where a step can go uphill, it must be judged against the start. That may be a solution already."""
        steps = take_steps(self.set, [Request(stop.fit, Numbers(stop.lam)) for stop in stops])
        lams, fits = np.array([stop.lam for stop in stops]), [stop.fit for stop in stops]
        with np.errstate(all="ignore"):
            found = zip(stops, steps.penalty, *self.inspector.inspect(self.set, lams, fits, steps.force), strict=True)
        for stop, penalty, stop.reported, stop.residual in found:
            stop.objective = stop.fit.value + penalty
            if not self.model.loss.quadratic:  # the Hessian may come from a fit at which some columns are flat
                stop.damping = settings.FIRST_DAMPING * self.set.bend * min(stop.residual, 1)
            stop.status = Status.CONVERGED if stop.residual <= self._tol(stop.lam) else None


def _is_known(stop: Stop, known: Floats | None) -> bool:
    return known is not None and 0 <= stop.objective - known[stop.index] <= settings.SAME_MINIMUM * abs(stop.objective)
