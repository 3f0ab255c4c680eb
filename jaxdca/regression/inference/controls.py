"""The columns that explain y, and their fit without a penalty."""

from typing import NamedTuple

import numpy as np

from ...problem.penalties.entrywise import L1
from ...tracing.types import Floats
from ..fit import troubles_of
from ..host.route import HostRoute
from ..table.grid import free_variables
from .basis import Basis, independent
from .expansion import Expansion
from .forward import Targets, select_forward
from .sample import Sample

MOST_DENSE = 2**26  # The controls are made dense, so they may have only this many entries.
_MOST_CONTROLS = 1000
_FALSE_CONTROLS = 0.25  # A control that only fits the noise of y makes every interval too short, so few may enter.


class Refit(NamedTuple):
    """The unpenalised fit of the basis's columns, at which the basis is taken.

    Attributes:
        coef: For every standardised column.
        null: The loss at the fit without columns.
        troubles: The warnings of the solver.
    """

    coef: Floats
    basis: Basis
    null: Expansion
    troubles: list[Warning]


def has_few_columns(sample: Sample) -> bool:
    """Return whether the fit of all columns is as good as unbiased, so that there is no need to select.

    The bias of a maximum likelihood estimate, in standard errors, grows as the columns over the root of the events.
    """
    events = sample.n_events
    most = events / 10 if sample.data.response.loss.quadratic else min(events / 5, 2 * np.sqrt(events))
    return len(sample.live) <= min(most, _room(sample))


def scale_error(sample: Sample) -> float:
    """Return the relative error that selection leaves in the scale of all coefficients.

    Odds ratios and hazard ratios change when a column joins the model, even if it is independent of the rest. One at
    the threshold, which is in or out by chance, changes them by about the share of the variance that it explains.
    """
    if has_few_columns(sample) or sample.data.response.loss.is_collapsible:
        return 0.0
    return sample.threshold(_FALSE_CONTROLS) / sample.count()


def _room(sample: Sample) -> int:
    return int(min(_MOST_CONTROLS, max(MOST_DENSE, sample.data.X.size) // len(sample.copies)))


def fit_controls(sample: Sample) -> Refit:
    """Select columns on the loss's quadratic model and refit them, in turns, until no other is significant."""
    data = sample.data
    null = Expansion(sample, data.response.offset + data.first_intercept(data.weights))
    if has_few_columns(sample):
        return _refit(null, independent(null, sample.live))
    free = np.intersect1d(np.flatnonzero(free_variables(sample.inputs)), sample.live)
    if 2 * len(free) > sample.count():
        raise ValueError(
            f"penalty_factor keeps {len(free)} columns in the model, which is too many for {sample.count():g} rows"
        )
    fit = _refit(null, independent(null, free))
    most = len(free) + int(min(sample.n_events / 3, _room(sample)))
    while True:
        count = len(fit.basis.columns)
        entrants = _entrants(fit.basis, most - count)
        columns = independent(null, np.union1d(fit.basis.columns, entrants))
        if len(columns) <= count:
            return fit
        fit = _refit(null, columns)


def _entrants(basis: Basis, most: int) -> np.ndarray:
    at = basis.at
    zeros = np.zeros((1, len(at.slopes)))
    is_exact = at.sample.data.response.loss.quadratic and abs(at.slopes).sum() <= 1e-12 * abs(at.u).mean()
    targets = Targets(zeros, at.slopes[None], np.array([-1]), zeros)
    bar = at.sample.threshold(_FALSE_CONTROLS)
    taken = select_forward(basis, targets, bar, 0 if is_exact else most, design_effect=_design_effects(at))[1][0]
    return taken[taken >= 0]


def _design_effects(at: Expansion) -> Floats | float:
    """Return for each column how many times the clusters enlarge the variance of its score."""
    sample = at.sample
    if sample.clusters is None:
        return 1.0
    total = sample.products(at.slopes[None])[0]
    between = sample.squared_sums(at.slopes, sample.clusters) - total**2 / sample.n_units
    within = np.sum(at.slopes**2 / sample.copies) * sample.design.columns.size**2
    return np.maximum(between / np.maximum(within, np.finfo(float).tiny), 1)


def _refit(null: Expansion, columns: np.ndarray) -> Refit:
    """The solver is given orthonormal columns, so that collinear ones cost it neither time nor digits."""
    sample = null.sample
    basis = Basis(null, columns)
    scale = np.sqrt(null.curvature.sum())
    # A column of zeros stands in for none, since the intercept beside an offset is still to be fitted.
    X = np.ascontiguousarray(basis.vectors.T * scale) if len(columns) else np.zeros((len(null.u), 1))
    inputs = sample.inputs.with_data(X=X, names=None, encoding=None, standardize=False)
    penalty = L1().replace(lam=np.ones(()), l1_ratio=np.ones(()))
    inputs = inputs.with_options(penalty=penalty, excluded=np.zeros(X.shape[1], bool))
    if sample.data.response.loss.quadratic:  # The quadratic model is exact.
        whitened = -(null.slopes @ X) / scale**2
        intercept = sample.data.first_intercept(sample.data.weights)
        troubles = []
    else:
        raw = HostRoute(inputs).fit([sample.data.weights], np.zeros(1), lambda n: None)[0]
        whitened, intercept = map(np.ravel, raw.in_user_units(inputs))
        troubles = troubles_of([raw.endings], None, inputs)
    coef = np.zeros(sample.data.X.shape[1])
    coef[columns] = scale * whitened[: len(columns)] @ basis.mixing
    at = Expansion(sample, sample.data.response.offset + intercept + X @ whitened)
    return Refit(coef, Basis(at, columns), null, troubles)
