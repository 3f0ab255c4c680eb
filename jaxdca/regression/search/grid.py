"""The automatic grid, which starts where the model starts to change."""

from dataclasses import replace

import numpy as np

from ...tracing.types import Floats
from ..route import Fitter, RawPath
from ..table.grid import entry_lams, free_variables
from . import settings
from .starts import from_lasso, needs_lasso


def choose_lams(fitter: Fitter) -> Floats:
    """Return the lambdas. If they start below lambda_max, the fitter's scales tighten to solve them as finely."""
    inputs = fitter.inputs
    scales = fitter.null.scales
    if inputs.options.lams is not None:
        return inputs.options.lams
    top = (needs_lasso(fitter) and _last_free(fitter)) or fitter.lam_max
    if top < fitter.lam_max and inputs.options.tol > settings.ROOM_BELOW_TOL * np.finfo(inputs.data.dtype).eps:
        share = max(top / fitter.lam_max, settings.FINEST_SCALES)
        fitter.null = replace(fitter.null, scales=scales.finer(share))
    # The ratio does not depend on the number of rows, so that weights and repeated rows give one grid.
    return top * np.geomspace(1, inputs.options.lam_ratio or 0.01, inputs.options.n_lams)


def _last_free(fitter: Fitter) -> float | None:
    """Return the smallest lambda at which the fit has only coefficients that cost nothing, if the penalty has such.

    Such a fit stays critical down to the lambda at which another column enters. But a start from the lasso may find
    a lower minimum before that, so each guess is put to the test.
    """
    inputs = fitter.inputs
    k = fitter.penalty.n_unpenalised()
    lam = fitter.lam_max / (1 if k else settings.CLOSE)
    low = 0.0
    high = np.inf
    entry = 0.0
    for _ in range(settings.MOST_PROBES):
        fit = fitter.follow(np.array([lam]))
        from_lasso(fitter, fit)
        if _is_free(fitter, fit, k):
            high = lam
            entry = settings.MARGIN * _next_entry(fitter, fit)
            if entry < max(100 * inputs.options.tol, settings.LOWEST) * fitter.lam_max:
                return None  # The free columns leave nothing to explain.
        elif not k and high == np.inf:
            return None
        else:
            low = lam
        if high <= settings.CLOSE * max(low, entry):
            return high
        lam = 2 * lam if high == np.inf else entry if entry > low else np.sqrt(low * high)
        if lam > settings.HIGHEST * fitter.lam_max:
            return None
    return high


def _is_free(fitter: Fitter, fit: RawPath, k: int) -> bool:
    count = int(
        np.count_nonzero(fitter.inputs.options.penalty.companions(fit.coef[0] != 0) & ~free_variables(fitter.inputs))
    )
    if k:
        return count <= k
    # A user's penalty does not say how many are free, but its value shows it.
    return count > 0 and fit.objective[0] - fit.loss[0] <= 1e-9 * fit.lams[0] * abs(fit.coef[0]).max()


def _next_entry(fitter: Fitter, fit: RawPath) -> float:
    inputs = fitter.inputs
    gradient = fitter.gradient(fit.coef[0], fit.intercept[0])
    lams = entry_lams(inputs, fitter.columns.box(inputs), gradient)
    return float(
        np.max(lams, where=np.isfinite(lams) & (fit.coef[0] == 0), initial=0.0) / inputs.options.penalty.l1_ratio
    )
