"""The degrees of freedom of fits with a ridge term: the trace of the hat matrix on their non-zero columns."""

import numpy as np
import scipy.linalg

from ...tracing.process import on_the_host
from ...tracing.types import Floats
from ..table.columns import dense_columns
from ..table.matrix import on_host
from .held import HeldFits

MOST_ENTRIES = 2**28  # The non-zero columns of one fit, made dense, may have this many entries.


def work_for(fits: HeldFits) -> float:
    """Return about how many multiplications `degrees_of_freedom` takes; infinity if its matrices are too large."""
    n = len(fits.inputs.data.weights)
    outputs = fits.inputs.data.response.n_outputs
    counts = np.count_nonzero(fits.coef.reshape(len(fits.lams), -1), axis=1).astype(float)
    if fits.inputs.data.response.loss.quadratic:  # The outputs go one at a time, and equal supports share their work.
        counts = np.unique(counts) / outputs
        repeats = outputs
        outputs = 1
    else:
        repeats = 1
    sizes = np.minimum(counts, n * outputs)
    if np.max(np.maximum(n * counts, sizes**2)) > MOST_ENTRIES:
        return np.inf
    return float(repeats * np.sum(sizes * (n * counts + 4 * sizes**2)))


def degrees_of_freedom(fits: HeldFits) -> Floats:
    """Return one number for each lambda. The intercepts do not count, and nor does a coefficient on a bound."""
    inputs = fits.inputs
    response = fits.inputs.data.response
    outputs = list(range(response.n_outputs))
    blocks = [[c] for c in outputs] if response.loss.quadratic else [outputs]
    degrees = np.zeros(len(fits.lams))
    spectra: dict[tuple[int, bytes], tuple[int, Floats]] = {}
    for i, lam in enumerate(fits.lams):
        coef = fits.coef[i].reshape(inputs.data.X.shape[1], -1)
        active = coef != 0
        if inputs.options.box is not None:
            lower, upper = (
                bound[:, None].astype(coef.dtype) for bound in (inputs.options.box.lower, inputs.options.box.upper)
            )
            active &= (lower < coef) & (coef < upper)
        for block in blocks:
            key = block[0], np.packbits(active[:, block]).tobytes()
            if key not in spectra or not response.loss.quadratic:
                with on_the_host(), np.errstate(all="ignore"):
                    spectra[key] = _spectrum(fits, i, active, block)
            n_free, values = spectra[key]
            degrees[i] += n_free + np.sum(values / (values + lam))
    return degrees


def _spectrum(fits: HeldFits, i: int, active: np.ndarray, outputs: list[int]) -> tuple[int, Floats]:
    """Return the number of free variables, and the Hessian's eigenvalues among the rest, relative to the ridge."""
    inputs = fits.inputs
    columns = fits.columns
    n = len(fits.inputs.data.weights)
    penalty = inputs.options.penalty.replace(ridge_gain=inputs.ridge_gain(inputs.data.weights))
    ridge = np.broadcast_to(penalty.ridge, inputs.data.n_variables).reshape(active.shape)
    bases = []
    is_free = []
    for c in outputs:
        used = np.flatnonzero(active[:, c])
        Z = (dense_columns(on_host(inputs.data.X), used) - columns.centre[used]) * columns.gain[used]
        held = ridge[used, c] > 0
        shrunk = Z[:, held] / np.sqrt(ridge[used[held], c])
        if shrunk.shape[1] > n:  # Any matrix with the same products among its rows has the same hat matrix.
            shrunk = np.linalg.qr(shrunk.T, mode="r").T
        bases.append(np.hstack([np.ones((n, int(inputs.data.fit_intercept))), Z[:, ~held], shrunk]))
        is_free.append(np.arange(bases[-1].shape[1]) < bases[-1].shape[1] - shrunk.shape[1])
    hessian = _hessian(fits, i, bases)
    free = np.concatenate(is_free)
    n_free = int(free.sum()) - len(outputs) * inputs.data.n_intercepts
    if free.all() or not np.isfinite(hessian).all():
        return n_free, np.zeros(0)
    across = hessian[np.ix_(free, ~free)]
    rest = hessian[np.ix_(~free, ~free)] - across.T @ np.linalg.pinv(hessian[np.ix_(free, free)], 1e-12) @ across
    values = scipy.linalg.eigvalsh(rest)
    return n_free, values[values > 1e-14 * max(values[-1], 0)]


def _hessian(fits: HeldFits, i: int, bases: list[Floats]) -> Floats:
    """Return the Hessian of the mean loss at one fit, along the columns of one matrix for each output."""
    response = fits.inputs.data.response
    shares = fits.shares[:, None]
    if response.loss.quadratic:
        return bases[0].T @ (shares * bases[0])
    u = fits.predictors(np.array([i]))[0]
    if response.loss.couples_rows:
        return response.coupled(fits.inputs.data.weights).hessian_times(u, bases[0].T) @ bases[0]
    diagonal = np.where(shares > 0, shares * response.curvature(u).reshape(len(u), -1), 0)
    hessian = scipy.linalg.block_diag(*(Z.T @ (diagonal[:, [c]] * Z) for c, Z in enumerate(bases)))
    v = response.loss.coupling(u)
    if v is None:
        return hessian
    coupled = np.hstack([v[:, [c]] * Z for c, Z in enumerate(bases)])
    return hessian - coupled.T @ (shares * coupled)
