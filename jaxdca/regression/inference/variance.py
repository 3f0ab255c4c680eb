"""The sandwich variance of a score, and the degrees of freedom of that estimate."""

import numpy as np

from ...tracing.types import Floats
from .basis import Basis
from .line import Line

_FEW = 10  # With fewer effective rows or clusters than this, the plain sandwich is far too small.
_LEAST_LEFT = 1e-6  # A row with a leverage of 1 has no residual to scale up.


def score_variance(fitted: Basis, line: Line, is_fitted: np.ndarray, is_plain: bool) -> tuple[Floats, Floats]:
    """Return both for each direction of the line. If it `is_fitted`, the basis accounts for its leverage.

    The plain sandwich, which other packages report, is too small if the fit has used up a fair share of the rows, or if
    few of them carry the direction. Then the scores are scaled up for their leverage (HC2), and the variance is no less
    than the one for equal variances. The degrees of freedom are Satterthwaite's.
    """
    at = fitted.at
    sample = at.sample
    directions = line.directions
    n_units = sample.n_units
    scores = at.scores(directions) + directions * (line.slopes - at.slopes)
    weighted = directions * line.curvature
    parts = directions * weighted
    if sample.clusters is None:
        copies = sample.copies
        leverage = np.square(fitted.vectors).sum(axis=0) * at.curvature / copies
    else:
        copies = np.ones(sample.clusters.shape[1])
        scores = scores @ sample.clusters
        parts = parts @ sample.clusters
        # This is the share of the direction's part in a cluster that the fitted columns span.
        spanned = sum(np.square((weighted * vector) @ sample.clusters) for vector in fitted.vectors)
        leverage = spanned / np.maximum(parts, np.finfo(float).tiny)
    leverage = leverage + np.where(is_fitted[:, None], 0, parts / copies / parts.sum(axis=1, keepdims=True))
    terms = scores**2 / copies * n_units / (n_units - 1)
    effective = parts.sum(axis=1) ** 2 / (parts**2 @ (1 / copies))

    used = (len(fitted.columns) + sample.data.n_intercepts) / sample.count()
    pooled = line.squares * at.dispersion(at.slopes) / (1 - used)
    corrected = np.maximum(np.sum(terms / np.maximum(1 - leverage, _LEAST_LEFT), axis=1), pooled)
    suffices = is_plain & (effective >= _FEW)
    variance = np.where(suffices, terms.sum(axis=1) * (1 - 1 / sample.count()) / (1 - used), corrected)
    return variance, np.where(suffices, n_units - 1, np.minimum(effective, n_units - 1))
