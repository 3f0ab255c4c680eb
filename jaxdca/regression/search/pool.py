"""The fits that a search has found, and which of them beats the best one at another lambda."""

from typing import NamedTuple, Self

import numpy as np

from ...solver.loop.result import Status
from ...solver.newton.escape import may_carry, to_beat
from ...tracing.types import Floats
from ..route import Fitter, RawPath
from .values import penalty_values


class SparseFit(NamedTuple):
    """A fit by its non-zero coefficients."""

    variables: np.ndarray
    values: Floats
    intercept: Floats

    @classmethod
    def of(cls, coef: Floats, intercept: Floats, variables: np.ndarray | None = None) -> Self:
        used = np.flatnonzero(coef)
        return cls(used if variables is None else variables[used], coef[used], intercept.copy())

    @property
    def support(self) -> bytes:
        return self.variables.tobytes()

    def dense(self, n_variables: int) -> Floats:
        coef = np.zeros(n_variables)
        coef[self.variables] = self.values
        return coef


class Pool:
    """Keeps the lowest fit for each lambda in `best`.

    Attributes:
        proportional: Whether the penalty is taken as proportional to lambda, which spares evaluating it.
        everywhere: Whether a fit challenges all others. If not, `may_carry` says which.
        leaders: The same fits, by their non-zeros.
        challengers: For each lambda, the fit of another that is lowest there and has not been descended from.
        challenges: Their objectives.
        others: The place, objective and loss of each fit that ended above the best, and the fit.
        used: The variables that some fit has used.
        tried: The places on the path and the supports that have been a start or an end.
    """

    def __init__(self, fitter: Fitter, best: RawPath, *, proportional: bool, everywhere: bool) -> None:
        self.proportional = proportional
        self.everywhere = everywhere
        self.fitter = fitter
        self.best = best
        self.lams = best.descending
        self.effort = 0.0
        self.leaders = list(map(SparseFit.of, best.coef, best.intercept))
        self.challengers = list(self.leaders)
        self.challenges = np.full(len(self.lams), np.inf)
        self.others = list[tuple[int, float, float, SparseFit]]()
        self.used = np.zeros(fitter.inputs.data.n_variables, bool)
        self.tried = {(row, fit.support) for row, fit in enumerate(self.leaders)}
        self._challenge(self.leaders, best, list(range(len(self.lams))))

    def penalties(self, variables: np.ndarray, coef: Floats, lams: Floats) -> Floats:
        values, effort = penalty_values(self.fitter.penalty, len(self.used), variables, coef, lams)
        self.effort += effort
        return values

    def take(self, rows: np.ndarray, found: RawPath) -> None:
        """Take in fits for those places on the path. One that is the best over again is left aside."""
        fits = list(map(SparseFit.of, found.coef, found.intercept))
        least = self._least()
        self.effort += len(rows) * (20 + 1e-3 * len(self.used))
        new = []
        for i, (row, fit) in enumerate(zip(rows, fits, strict=True)):
            if found.status[i] < 0:
                continue
            same = fit.support == self.leaders[row].support and self.best.status[row] == found.status[i]
            if not (same and found.objective[i] >= least[row]):
                new.append(i)
                self.tried.add((row, fit.support))
                if _keep_better(self.best, row, found, i):
                    self.leaders[row] = fit
                elif found.status[i] == Status.CONVERGED:
                    self.others.append((row, found.objective[i], found.loss[i], fit))
        self._challenge(fits, found, new)

    def descend(self, starts: list[tuple[int, SparseFit]], allowance: float = np.inf) -> None:
        """Descend from each start at its place on the path, as far as the `allowance` of effort goes."""
        rows, fits = zip(*sorted(starts, key=lambda pair: pair[0]), strict=True)
        coef = [fit.dense(len(self.used)) for fit in fits]
        intercept = [fit.intercept for fit in fits]
        self.take(np.array(rows), self.fitter.descend(self.lams[list(rows)], coef, intercept, allowance))

    def beaten(self) -> np.ndarray:
        return self.challenges < self._least()

    def settle(self, where: np.ndarray | bool = True) -> None:
        """Descend until no fit there is beaten at its lambda. Each turn lowers an objective, or spends a challenger."""
        while np.any(self.beaten() & where):
            rows = np.flatnonzero(self.beaten() & where)
            self.challenges[rows] = np.inf
            self.descend([(row, self.challengers[row]) for row in rows.tolist()])

    def _least(self) -> Floats:
        """Return what an objective must be below to count as lower than the best."""
        return to_beat(self.best.objective, self.fitter.inputs.data.dtype)

    def _challenge(self, fits: list[SparseFit], found: RawPath, which: list[int]) -> None:
        """Let certified fits challenge the best ones. Going on from the others would put `max_iter` out of force."""
        which = [i for i in which if found.status[i] == Status.CONVERGED]
        if not which:
            return
        variables = np.unique(np.concatenate([fits[i].variables for i in which]))
        loss = found.loss[which, None]
        self.used[variables] = True
        penalties: Floats
        with np.errstate(all="ignore"):
            if self.proportional:
                penalties = (found.objective[which, None] - loss) * (self.lams / found.descending[which, None])
            else:
                penalties = self.penalties(variables, found.coef[np.ix_(which, variables)], self.lams)
        objectives = np.nan_to_num(loss + penalties, nan=np.inf)
        if not self.everywhere:
            objectives[~may_carry(found.descending[which, None], self.lams, self.lams[0])] = np.inf
        for row in np.flatnonzero(objectives.min(axis=0) < np.fmin(self.challenges, self._least())):
            winner = objectives[:, row].argmin()
            self.challenges[row] = objectives[winner, row]
            self.challengers[row] = fits[which[winner]]


def _keep_better(best: RawPath, row: int, found: RawPath, their: int) -> bool:
    """Let a fit of `found` replace one of `best`, if it is better. No certificate is given up for that."""
    had = best.status[row] == Status.CONVERGED
    has = found.status[their] == Status.CONVERGED
    old = best.objective[row]
    new = found.objective[their]
    better = (has >= had and new < old) or (has > had and not new > old + 1e-9 * abs(old))
    if better:
        best.copy_fit(row, found, their)
    return bool(better)
