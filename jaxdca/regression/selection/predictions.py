"""What the folds of a cross-validation predict for their held-out rows."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ...tracing.types import Floats
from ..table.inputs import Inputs
from ..table.matrix import on_host, predictors

_MOST_ENTRIES = 2**23  # With more rows times lambdas, only the predictions at the two chosen lambdas are kept.


class FoldFits(NamedTuple):
    """The fits of one fold in the user's units and in the order of the path, on only the columns that they use."""

    rows: np.ndarray  # These are held out.
    columns: np.ndarray
    coef: Floats
    intercept: Floats

    @classmethod
    def of(cls, rows: np.ndarray, coef: Floats, intercept: Floats, order: np.ndarray) -> Self:
        columns = np.flatnonzero(coef.any(axis=(0, 2)))
        return cls(rows, columns, coef[:, columns][order], intercept[order])


@dataclass(frozen=True)
class HeldOutPredictions:
    """The mean responses (rows, places, ...) at some `places` on the path. No file holds them, since they reveal X."""

    places: np.ndarray
    means: Floats

    @classmethod
    def of(cls, inputs: Inputs, blends: list[tuple[float, list[FoldFits]]], chosen: list[int]) -> Self:
        """Each of the `blends` is a share in the model, and the fits of all folds that have it."""
        response = inputs.data.response
        n_lams = len(blends[0][1][0].coef)
        places = np.arange(n_lams) if n_lams * response.b.size <= _MOST_ENTRIES else np.unique(chosen)
        X = on_host(inputs.data.X)
        totals = np.zeros((len(response.b), len(places), *response.loss.outputs))
        times = np.zeros(len(totals))
        for k, fold in enumerate(blends[0][1]):
            some = X[fold.rows]
            u = response.offset[fold.rows, None]
            for share, folds in blends:
                own = predictors(some[:, folds[k].columns], folds[k].coef[places], folds[k].intercept[places])
                u = u + share * own.reshape(len(fold.rows), *totals.shape[1:])
            with np.errstate(all="ignore"):
                totals[fold.rows] += response.loss.inverse_link(u)
            times[fold.rows] += 1
        totals /= np.where(times > 0, times, np.nan).reshape(-1, *[1] * (totals.ndim - 1))
        return cls(places, totals)

    def at(self, place: int) -> Floats:
        if place not in self.places:
            raise ValueError("of so large a table, only the held-out predictions at 'best' and at '1se' are kept")
        return self.means[:, np.searchsorted(self.places, place)].copy()
