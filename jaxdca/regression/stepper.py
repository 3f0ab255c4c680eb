"""One proximal step in the metric of the working set's Hessian, for each lambda of a window."""

from typing import NamedTuple

import numpy as np

from .models import Fit
from .subproblem import WINDOW, Numbers, Vectors, solve_window
from .working_set import WorkingSet, aligned_zeros


class Request(NamedTuple):
    """Take the model at `fit`, and expect to move `ahead` times the step that led there from `before`."""

    fit: Fit
    before: Fit
    ahead: float
    numbers: Numbers


class Steps(NamedTuple):
    """The minimisers of the models, one per row. `coef` and `force` cover the working set's variables."""

    coef: np.ndarray
    intercept: np.ndarray
    force: np.ndarray  # a subgradient of the penalty there
    penalty: list[float]
    n_iter: list[int]


def take_steps(ws: WorkingSet, requests: list[Request]) -> Steps:
    n, m, outputs = len(requests), len(ws.variables), ws.means.shape[1]
    stacked, numbers = aligned_zeros((len(Vectors._fields), WINDOW, ws.capacity)), np.zeros((5, WINDOW))
    vectors, numbers[:, :n] = Vectors(*stacked[:, :n, :m]), np.transpose([request.numbers for request in requests])

    # Many lanes share a fit. Each row of `known` is one fit's coefficients and intercepts, then their gradients.
    fits = {id(fit): fit for request in requests for fit in request[:2]}
    known = np.array(
        [
            np.concatenate([f.coef[ws.variables], f.intercept, f.gradient[ws.variables], f.intercept_gradient])
            for f in fits.values()
        ]
    )
    place = {key: row for row, key in enumerate(fits)}
    here, before = known[[place[id(r.fit)] for r in requests]], known[[place[id(r.before)] for r in requests]]
    ahead = here + np.array([request.ahead for request in requests])[:, None] * (here - before)
    # Where the gradient is extrapolated, so is the point that it belongs to. That corrects a stale Hessian
    # along the path, the one direction that matters most.
    base = ahead if ws.extrapolates else here
    pull = base[:, -outputs:] * ws.fit_intercept
    vectors.centre[:], vectors.guess[:] = here[:, :m], ahead[:, :m]
    vectors.gradient[:] = base[:, m + outputs : -outputs] - pull @ ws.means.T
    if ws.extrapolates:
        vectors.gradient[:] -= (base - here)[:, :m].astype(ws.gram.dtype) @ ws.gram[:m, :m]

    damping = Numbers(*numbers).damping
    damping += 0 if ws.model.quadratic else 1e-12 * ws.bend
    coef, force, penalty, n_iter = np.split(
        np.asarray(solve_window(*ws.arguments, stacked, numbers, np.int32(n)))[:n], [ws.capacity, -2, -1], axis=1
    )
    curvatures, directions = ws.intercept_spectrum
    shift = (pull @ directions / (curvatures + damping[:n, None])) @ directions.T
    intercept = base[:, m : m + outputs] - shift - (coef[:, :m] - base[:, :m]) @ ws.means
    return Steps(coef[:, :m], intercept, force[:, :m], penalty[:, 0].tolist(), n_iter[:, 0].astype(int).tolist())
