"""The methods of a fitted Cox model. The estimators have them, and so has each fit that a scorer is shown."""

import functools
from collections.abc import Callable

import numpy as np

from ...arguments.alignment import in_row_order
from ...problem.losses.survival import Cox
from ...problem.losses.times import Times, read_strata
from ...tracing.types import ArrayInput
from ..results.baseline import Baseline
from ..results.path import mean_response
from ..table.weights import read_weights
from .concordance import concordance


class SurvivalModel:
    _baseline: Baseline
    _predictors: Callable[..., np.ndarray]

    def _strata(self, X: ArrayInput, strata: ArrayInput | None) -> ArrayInput | None:
        return strata

    def decision_function(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        """Return the logarithm of the relative risk."""
        return self._predictors(X, offset)

    def predict(self, X: ArrayInput, offset: ArrayInput | None = None) -> np.ndarray:
        """Return the relative risk."""
        return mean_response(Cox, self._predictors(X, offset))

    def survival(
        self, X: ArrayInput, times: ArrayInput, *, strata: ArrayInput | None = None, offset: ArrayInput | None = None
    ) -> np.ndarray:
        """Return the survival curves, `(n_samples, n_times)`. See `Path.survival`."""
        _, strata, offset = in_row_order(X=X, strata=self._strata(X, strata), offset=offset)
        u = self._predictors(X, offset)
        return self._baseline.survival(u[:, None], times, strata)[:, 0]

    def predict_survival_function(self, X: ArrayInput) -> list[Callable[[ArrayInput], np.ndarray]]:
        """Return for each row `survival` as a function of the times. scikit-survival's Brier scorer asks for this."""
        u = self._predictors(X, None)[:, None]
        strata = self._strata(X, None)

        def curve(i: int, times: ArrayInput) -> np.ndarray:
            own = None if strata is None else np.asarray(strata)[[i]]
            return self._baseline.survival(u[[i]], times, own)[0, 0].reshape(np.shape(times))

        return [functools.partial(curve, i) for i in range(len(u))]

    def score(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, offset: ArrayInput | None = None,
        strata: ArrayInput | None = None,
    ) -> float:  # fmt: skip
        """Return the concordance, among rows of the same stratum if `strata` is given."""
        per_row = in_row_order(X=X, y=y, sample_weight=sample_weight, offset=offset, strata=self._strata(X, strata))
        _, y, sample_weight, offset, strata = per_row
        u = self._predictors(X, offset)
        times = Times.read(y, "y")
        if len(times.stop) != len(u):
            raise ValueError(f"y has {len(times.stop)} rows, but X has {len(u)}")
        codes = np.asarray(read_strata(strata, len(u))[1])
        return float(concordance(times, codes, read_weights(sample_weight, len(u)), u[:, None])[0])
