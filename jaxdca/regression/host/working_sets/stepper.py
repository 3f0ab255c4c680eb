"""One proximal step in the metric of the working set's Hessian, for each lambda of a window."""

from typing import NamedTuple

import numpy as np

from ....tracing.arrays import aligned_zeros
from ....tracing.types import Floats
from .. import settings
from ..halves import both
from ..models import Fit
from .forecast import Forecast
from .subproblem import Numbers, Vectors, solve_window
from .working_set import WorkingSet


class Request(NamedTuple):
    """Minimise the model taken at `fit`."""

    fit: Fit
    numbers: Numbers
    shift: Floats | None = None  # from `fit` to the start, if that is another point


class Steps(NamedTuple):
    """The minimisers of the models, one per row. `coef` and `force` cover the working set's variables."""

    coef: Floats
    intercept: Floats
    force: Floats  # a subgradient of the penalty there
    penalty: list[float]
    n_iter: list[int]


def take_steps(ws: WorkingSet, requests: list[Request], forecast: Forecast | None = None) -> Steps:
    """`forecast` belongs to the last of the requests."""
    n, m, outputs = len(requests), len(ws.variables), ws.hessian.means.shape[1]
    stacked = aligned_zeros((len(Vectors._fields), ws.window, ws.hessian.capacity))
    numbers = np.zeros((len(Numbers._fields), ws.window))
    vectors, numbers[:, :n] = Vectors(*stacked[:, :n, :m]), np.transpose([request.numbers for request in requests])

    # Many stops share a fit. Each row of `known` is one fit's coefficients and intercepts, then their gradients.
    fits = {id(fit): fit for fit in [request.fit for request in requests] + (forecast.fits if forecast else [])}
    parts = [(f.coef[ws.variables], f.intercept, f.gradient[ws.variables], f.intercept_gradient) for f in fits.values()]
    known = np.concatenate([part for four in parts for part in four]).reshape(len(fits), -1)
    place = {key: row for row, key in enumerate(fits)}
    here = known[[place[id(request.fit)] for request in requests]]
    vectors.centre[:] = vectors.guess[:] = here[:, :m]
    base = here.copy()
    if forecast:
        past, first = known[[place[id(fit)] for fit in forecast.fits]], n - len(forecast.line)
        vectors.guess[first:] = forecast.line @ past[:, :m]
        # Where the gradient is extrapolated, so is the point that it belongs to. That corrects a stale
        # Hessian along the path, the one direction that matters most.
        if ws.extrapolates:
            base[first:] = forecast.curve @ past
    for i, (_, _, shift) in enumerate(requests):
        if shift is not None:
            vectors.centre[i] = vectors.guess[i] = here[i, :m] + shift[ws.variables]
    pull = base[:, -outputs:] * ws.fit_intercept
    vectors.gradient[:] = base[:, m + outputs : -outputs] - pull @ ws.hessian.means.T
    if len(moved := np.flatnonzero((apart := base[:, :m] - vectors.centre).any(axis=1))):
        vectors.gradient[moved] -= ws.hessian.times(apart[moved])

    damping = numbers[Numbers._fields.index("damping")]
    damping += 0 if ws.model.loss.quadratic else settings.LEAST_DAMPING / 1000 * ws.bend
    curvatures, directions = ws.site.curvatures, ws.site.directions
    fall = (pull @ directions / (curvatures + damping[:n, None])) @ directions.T
    intercept = base[:, m : m + outputs] - fall
    if ws.sampler and any(request.numbers.goal for request in requests):
        level = intercept + base[:, :m] @ ws.hessian.means - ws.sampler.move_to(requests[-1].fit, ws.hessian)
        numbers[Numbers._fields.index("level"), :n] = level[:, 0]
    rows = _solve(ws, (ws.sampler and ws.sampler.sample, stacked, numbers), n)
    coef, force = rows[:, :m], rows[:, ws.hessian.capacity : ws.hessian.capacity + m]
    intercept += rows[:, -1:] - (coef - base[:, :m]) @ ws.hessian.means
    return Steps(coef, intercept, force, rows[:, -3].tolist(), rows[:, -2].astype(int).tolist())


def _solve(ws: WorkingSet, arguments: tuple[object, ...], n: int) -> Floats:
    def strand(first: int, stride: int) -> Floats:
        turns = np.array([first, stride, len(range(first, n, stride))], np.int32)
        return np.asarray(solve_window(*ws.arguments, *arguments, turns))[:n]

    return strand(0, 1) if ws.strands(n) == 1 else np.add(*both(lambda: strand(0, 2), lambda: strand(1, 2)))
