"""One proximal step in the metric of the working set's Hessian, for each lambda of a window."""

from typing import NamedTuple

import numpy as np

from .models import Fit
from .subproblem import WINDOW, Numbers, Vectors, solve_window
from .working_set import WorkingSet


class Request(NamedTuple):
    """Take the model at `fit`, and expect to move `ahead` times the step that led there from `before`."""

    fit: Fit
    before: Fit
    ahead: float
    numbers: Numbers


def take_steps(ws: WorkingSet, requests: list[Request]) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The minimisers of the models, as coefficients and intercepts, and the iterations that each took."""
    n, size, slots, held = len(requests), len(ws.gram), ws.slots, ws.slots >= 0
    stacked, numbers = (
        np.zeros((len(Vectors._fields), WINDOW, len(slots))),
        np.zeros((len(Numbers._fields), WINDOW)),
    )
    vectors, numbers[:, :n] = (
        Vectors(*stacked[:, :n]),
        np.transpose([request.numbers for request in requests]),
    )
    intercept, pull = np.zeros((2, n, ws.means.shape[1]))
    for i, (fit, before, ahead, _) in enumerate(requests):
        vectors.centre[i] = vectors.guess[i] = fit.coef[slots]
        vectors.gradient[i], intercept[i], pull[i] = (
            fit.gradient[slots],
            fit.intercept,
            fit.intercept_gradient,
        )
        if ahead:
            vectors.guess[i] += ahead * (vectors.centre[i] - before.coef[slots])
            if ws.extrapolates:
                vectors.gradient[i] += ahead * (vectors.gradient[i] - before.gradient[slots])
                intercept[i] += ahead * (fit.intercept - before.intercept)
                pull[i] += ahead * (fit.intercept_gradient - before.intercept_gradient)
    stacked[:, :n] *= held
    pull *= ws.fit_intercept
    vectors.gradient[:] -= pull @ ws.means.T
    # Where the gradient was extrapolated, so was the point that it belongs to. That corrects a stale
    # Hessian along the path, the one direction that matters most.
    base = vectors.guess if ws.extrapolates else vectors.centre
    if ws.extrapolates:
        vectors.gradient[:, :size] -= (base - vectors.centre)[:, :size] @ ws.gram

    damping = Numbers(*numbers).damping
    damping += 0 if ws.model.quadratic else 1e-12 * ws.bend
    result = np.asarray(solve_window(*ws.arguments, stacked, numbers, np.int32(n)))[:n]

    coef = np.array([request.fit.coef for request in requests])
    coef[:, slots[held]] = result[:, :-1][:, held]
    curvatures, directions = ws.intercept_spectrum
    shift = (pull @ directions / (curvatures + damping[:n, None])) @ directions.T
    intercept -= shift + (result[:, :-1] - base) @ ws.means
    return coef, intercept, result[:, -1].astype(int).tolist()
