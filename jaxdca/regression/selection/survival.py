"""The methods of a fitted Cox model. The estimators have them, and so has each fit that a scorer is shown."""

import functools
from collections.abc import Callable

import numpy as np

from ...arguments.alignment import in_row_order
from ...problem.losses.survival import Cox
from ...problem.losses.times import Times, read_strata
from ...tracing.types import Given
from ..results.baseline import Baseline
from ..results.path import mean_response
from ..table.weights import read_weights
from .concordance import concordance


class SurvivalModel:
    _baseline: Baseline
    _predictors: Callable[..., np.ndarray]

    def _strata(self, X: Given, strata: Given | None) -> Given | None:
        return strata

    def decision_function(self, X: Given, offset: Given | None = None) -> np.ndarray:
        """The logarithm of the relative risk."""
        return self._predictors(X, offset)

    def predict(self, X: Given, offset: Given | None = None) -> np.ndarray:
        """The relative risk."""
        return mean_response(Cox, self._predictors(X, offset))

    def survival(
        self, X: Given, times: Given, *, strata: Given | None = None, offset: Given | None = None
    ) -> np.ndarray:
        """`(n_samples, n_times)`; see `Path.survival`."""
        _, strata, offset = in_row_order(X=X, strata=self._strata(X, strata), offset=offset)
        u = self._predictors(X, offset)
        return self._baseline.survival(u[:, None], times, strata)[:, 0]

    def predict_survival_function(self, X: Given) -> list[Callable[[Given], np.ndarray]]:
        """For each row, `survival` as a function of the times. scikit-survival's Brier scorer asks for this."""
        u = self._predictors(X, None)[:, None]
        strata = self._strata(X, None)

        def curve(i: int, times: Given) -> np.ndarray:
            own = None if strata is None else np.asarray(strata)[[i]]
            return self._baseline.survival(u[[i]], times, own)[0, 0].reshape(np.shape(times))

        return [functools.partial(curve, i) for i in range(len(u))]

    def score(
        self, X: Given, y: Given, sample_weight: Given | None = None, offset: Given | None = None,
        strata: Given | None = None,
    ) -> float:  # fmt: skip
        """The concordance, among rows of the same stratum if `strata` is given."""
        per_row = in_row_order(X=X, y=y, sample_weight=sample_weight, offset=offset, strata=self._strata(X, strata))
        _, y, sample_weight, offset, strata = per_row
        u, times = self._predictors(X, offset), Times.read(y, "y")
        if len(times.stop) != len(u):
            raise ValueError(f"y has {len(times.stop)} rows, but X has {len(u)}")
        codes = np.asarray(read_strata(strata, len(u))[1])
        return float(concordance(times, codes, read_weights(sample_weight, len(u)), u[:, None])[0])
