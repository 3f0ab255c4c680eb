"""The fits of a path again, on their own supports and without the penalty."""

from dataclasses import replace

import numpy as np

from ...problem.penalties.entrywise import L1
from ...solver.loop.result import Status
from ...tracing.types import Floats
from ..route import Fitter, RawPath
from ..table.inputs import Inputs
from .separation import is_separated

_BARRIER = 1e12  # A slope of this many times the largest gradient keeps a variable at 0.


def refit(fitter: Fitter, raw: RawPath, weights: Floats) -> RawPath:
    """Return the refits.

    One that does not exist has the status `NO_REFIT`, and an uncertified one is NaN on its support.
    """
    inputs = fitter.inputs.with_data(weights=weights)
    refits = fitter.blank(raw.lams)
    solved: dict[bytes, RawPath | None] = {}
    separable: list[np.ndarray] = []  # Every support that holds one of these is separable too.
    for i, coef in enumerate(raw.coef):
        support = np.flatnonzero(coef)
        key = support.tobytes()
        if key not in solved:
            hopeless = _leaves_no_row(inputs, support) or any(coef[other].all() for other in separable)
            solved[key] = fit = None if hopeless else _unpenalised(fitter, coef, raw.intercept[i])
            if fit is not None and _runs_off(inputs, fit):
                solved[key] = None
                separable.append(support)
        fit = solved[key]
        if fit is None:
            refits.status[i] = Status.NO_REFIT
            refits.n_iter[i] = 0
        else:
            refits.copy_fit(i, fit, 0)
        if refits.status[i] != Status.CONVERGED:
            refits.coef[i, support] = refits.intercept[i] = refits.objective[i] = refits.loss[i] = np.nan
    return refits


def _leaves_no_row(inputs: Inputs, support: np.ndarray) -> bool:
    """Return whether some output has as many coefficients as there are rows."""
    most = np.bincount(support % inputs.data.response.n_outputs, minlength=1).max()
    return bool(most and most + (1 if inputs.data.centres else 0) >= np.count_nonzero(inputs.data.weights))


def _unpenalised(fitter: Fitter, coef: Floats, intercept: Floats) -> RawPath:
    factor = np.where(coef == 0, _BARRIER * fitter.null.scales.largest, 0.0)
    penalty = L1().replace(lam=np.ones(()), l1_ratio=np.ones(()), factor=factor)
    return fitter.descend(np.ones(1), [coef], [intercept], penalty=penalty)


def _runs_off(inputs: Inputs, fit: RawPath) -> bool:
    coef, intercept = replace(fit, coef=fit.coef.copy(), intercept=fit.intercept.copy()).in_user_units(inputs)
    return bool(np.isfinite(coef).all()) and is_separated(inputs, fit, coef[0], intercept[0])
