"""The baseline hazard of a Cox path, and survival curves from it."""

from dataclasses import dataclass, fields
from typing import Any, Self, cast

import numpy as np

from ...arguments.checks import read_numbers
from ...arguments.labels import KnownLabels
from ...problem.losses.survival import Cox
from ...problem.losses.times import Times, read_strata
from ...tracing.types import ArrayInput, Floats
from ..table.coupled import FITS
from ..table.inputs import Inputs
from ..table.matrix import on_host, pieces, predictors

_PREDICTORS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Baseline:
    """The steps of the cumulative hazard at a predictor of 0, by stratum and then by time.

    Attributes:
        labels: Of the strata, or `None` without any.
        strata: The number of each step's stratum.
        times: Of each step.
        logs: `(n_lams, steps)`, the logarithms of their heights.
    """

    labels: np.ndarray | None
    strata: np.ndarray
    times: Floats
    logs: Floats

    @classmethod
    def of(cls, inputs: Inputs, coef: Floats) -> Self:
        response = inputs.data.response
        loss = cast(Cox, inputs.data.response.loss)
        X = on_host(inputs.data.X)
        places = np.flatnonzero((loss.b * inputs.data.weights)[loss.sets.order] > 0)
        stop, strata = (
            np.asarray(a)[loss.sets.order][places] for a in (Times.read(response.y, "y").stop, response.strata)
        )
        order = np.lexsort((stop, strata))
        coupled = response.coupled(inputs.data.weights)
        logs = []
        height = FITS * max(_PREDICTORS_AT_ONCE // (FITS * X.shape[0]), 1)
        for some in pieces(coef, height):
            u = predictors(X, some.astype(float), np.zeros(len(some))).T + response.offset
            logs.append(coupled.log_hazards(u)[:, places[order]])
        return cls(response.strata_labels, strata[order], stop[order], np.vstack(logs))

    def survival(self, u: Floats, times: ArrayInput, strata: ArrayInput | None) -> Floats:
        """Return an array (rows, lambdas, times) for predictors (rows, lambdas)."""
        times = np.atleast_1d(read_numbers(times, "times"))
        codes = self._codes(strata, len(u))
        if times.ndim != 1:
            raise ValueError(f"times must be a number or a 1-D array, but has shape {times.shape}")
        curves = np.empty((*u.shape, len(times)))
        for code in np.unique(codes):
            steps = slice(*np.searchsorted(self.strata, [code, code + 1]))
            logs = np.logaddexp.accumulate(
                np.pad(self.logs[:, steps], ((0, 0), (1, 0)), constant_values=-np.inf), axis=1
            )
            passed = np.searchsorted(self.times[steps], times, side="right")
            with np.errstate(over="ignore"):
                curves[codes == code] = np.exp(-np.exp(u[codes == code, :, None] + logs[:, passed]))
        return curves

    def _codes(self, strata: ArrayInput | None, n: int) -> np.ndarray:
        if self.labels is None:
            if strata is not None:
                raise ValueError("strata was given, but the fit had none")
            return np.zeros(n, int)
        if strata is None:
            raise ValueError("the fit had strata, each with its own baseline hazard; pass strata= for the new rows")
        labels, codes = read_strata(np.full(n, strata) if np.isscalar(strata) else strata, n)
        assert labels is not None
        return KnownLabels(self.labels).places(labels, "strata has the label")[codes]

    def _record(self) -> tuple[str, dict[str, Any]]:
        return "baseline", {field.name: getattr(self, field.name) for field in fields(self)}
