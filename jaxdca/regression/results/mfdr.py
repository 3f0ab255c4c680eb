"""Marginal false discovery rates: how many of a fit's columns would have entered had they been pure noise."""

import numpy as np
import scipy.special

from ...tracing.process import on_the_host
from ...tracing.types import Floats
from ..table.inputs import Inputs
from ..table.matrix import pieces
from .held import AT_ONCE, HeldFits

WHERE_DEFINED = (
    "it needs one output, a likelihood as the loss (not huber or your own), and l1, mcp, scad, capped-l1 or log-sum as "
    "the penalty; refits and paths stored by version 0.1.0 have none"
)
LOW_RATE = 0.1  # This is the usual level at which to choose a model.


def has_rates(inputs: Inputs) -> bool:
    """A column must enter just when its score passes the penalty's level, and the loss must be a likelihood."""
    return (
        inputs.data.response.n_outputs == 1
        and inputs.data.response.loss.is_likelihood
        and inputs.options.penalty.separable_h
    )


def needs_table(inputs: Inputs) -> bool:
    """Only least squares without weights, or with counts of repeated rows, can do without X."""
    return not (inputs.data.response.loss.quadratic and inputs.data.weight_types == ("frequency",))


def last_within(rates: Floats, lams: Floats) -> int | None:
    """Return the place of the smallest lambda down to which the rate stays low."""
    order = np.argsort(-lams, kind="stable")
    count = int(np.cumprod(rates[order] <= LOW_RATE).sum())
    return int(order[count - 1]) if count else None


def false_discovery_rates(fits: HeldFits, mean_loss: Floats, repeated: bool) -> Floats:
    """Return the rate at each lambda. If the rows are `repeated`, each unit of weight is an observation of its own."""
    inputs = fits.inputs
    live = fits.columns.live
    box = fits.inputs.options.box
    factor = np.ones(len(live)) if inputs.options.penalty.factor is None else inputs.options.penalty.factor
    tested = live & (factor > 0)
    tails = 2 if box is None else np.count_nonzero([box.lower < 0, box.upper > 0], axis=0)[tested]
    rates = []
    for some in pieces(np.arange(len(fits.lams)), max(AT_ONCE // max(inputs.data.X.shape), 1)):
        level = inputs.options.penalty.l1_ratio * np.outer(fits.lams[some], factor[tested])
        with on_the_host(), np.errstate(all="ignore"):
            if _model_holds(inputs, repeated):
                variance = _variance_by_model(fits, some, mean_loss[some], repeated)
            else:
                variance = _variance_by_rows(fits, some, repeated)
            z = np.nan_to_num(level / np.sqrt(np.maximum(variance[:, tested], 0)), nan=0)
        expected = np.sum(tails * scipy.special.ndtr(-z), axis=1)
        selected = np.count_nonzero(fits.coef[some][:, tested], axis=1)
        rates.append(np.minimum(expected, selected) / np.maximum(selected, 1))
    return np.concatenate(rates)


def _model_holds(inputs: Inputs, repeated: bool) -> bool:
    """Return whether the model's own variance of a score, which is ncvreg's, holds in `bench.discoveries`."""
    loss = inputs.data.response.loss
    if not repeated and np.ptp(inputs.data.weights[inputs.data.weights > 0]):
        return False
    return loss.score_variance_holds(inputs.options.penalty.convex)


def _variance_by_model(fits: HeldFits, some: np.ndarray, mean_loss: Floats, repeated: bool) -> Floats:
    """Return the variance of each column's score as the Fisher information, times any dispersion."""
    inputs = fits.inputs
    n = inputs.data.weights.sum() if repeated else np.count_nonzero(inputs.data.weights)
    if not inputs.data.response.loss.quadratic:
        return fits.mean_squares(_curvatures(fits, fits.predictors(some))) / n
    left = n - np.count_nonzero(fits.coef[some], axis=1) - inputs.data.n_intercepts
    return np.outer(np.where(left > 0, 2 * np.maximum(mean_loss, 0) / left, np.inf), fits.columns.size**2)


def _variance_by_rows(fits: HeldFits, some: np.ndarray, repeated: bool) -> Floats:
    """Return the variance of each column's score from the rows' slopes, of which a noise column is independent."""
    inputs = fits.inputs
    u = fits.predictors(some)
    # The trials of a binomial row share its slope, since only their proportion is known.
    copies = (
        np.maximum(inputs.data.weights, 1e-300)
        if repeated and not inputs.data.response.loss.weights_are_trials
        else 1.0
    )
    terms = fits.shares * np.array([inputs.data.response.slopes(each, inputs.data.weights) for each in u])
    # A fit has shrunk its own residuals. Dividing by 1 less the mean leverage undoes that, as in generalised
    # cross-validation; the leverage is higher where a few rows carry most of the curvature.
    curvature = _curvatures(fits, u)
    effective_rows = curvature.sum(axis=1) ** 2 / np.sum(curvature**2 / copies, axis=1)
    leverage = (np.count_nonzero(fits.coef[some], axis=1) + inputs.data.n_intercepts) / effective_rows
    return np.outer(np.sum(terms**2 / copies, axis=1) / np.maximum(1 - leverage, 0) ** 2, fits.columns.size**2)


def _curvatures(fits: HeldFits, u: Floats) -> Floats:
    """Return each row's share of the curvature of the mean loss, for a stack of predictors."""
    response = fits.inputs.data.response
    weights = fits.inputs.data.weights
    if response.loss.couples_rows:
        return np.array(list(map(response.coupled(weights).expected, u)))
    return np.array([np.where(weights > 0, fits.shares * response.curvature(each), 0) for each in u])
