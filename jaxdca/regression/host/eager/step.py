"""The proximal Newton step of each lambda in a window: its model is placed, and handed to the compiled program.

The intercepts are eliminated from the model, and follow the step in closed form.
"""

import functools
from typing import NamedTuple

import numpy as np

from ....solver.newton import accept, predict
from ....tracing.arrays import aligned_zeros
from ....tracing.types import Floats
from ..models import Fit
from ..threads import side_by_side
from .program import Numbers, Results, Vectors, solve_window
from .search import Search
from .working_set import View, WorkingSet


class Prediction(NamedTuple):
    """The last fits of a path, and how to extrapolate them to each lambda to come.

    Attributes:
        ratios: The `predict.step_ratio` of each, which gives its warm start.
        weights: Its `predict.gradient_weights`, if its model is to get an extrapolated gradient.
    """

    fits: list[Fit]
    ratios: Floats
    weights: Floats | None


class Steps(NamedTuple):
    """The minimisers of the models, one in each row. `coef` and `force` cover the working set's variables."""

    coef: Floats
    intercept: Floats
    force: Floats  # This is a subgradient of the penalty.
    penalty: Floats
    n_iter: np.ndarray


def take_steps(ws: WorkingSet, searches: list[Search], numbers: Numbers, prediction: Prediction | None = None) -> Steps:
    """Minimise the model at the fit of each search. The `prediction` belongs to the last of them."""
    n = len(searches)
    m = len(ws.variables)
    stacked = aligned_zeros((len(Vectors._fields), ws.n_models, ws.hessian.capacity))
    Vectors(*stacked).scale[:n] = 1
    vectors = Vectors(*stacked[:, :n, :m])

    # `base` is the point to which the model's gradient belongs.
    base = _on_set(ws, [search.fit for search in searches])
    vectors.centre[:] = base[:, :m]
    vectors.guess[:] = base[:, :m]
    if prediction is not None:
        first = n - len(prediction.ratios)
        past = _on_set(ws, prediction.fits)
        vectors.guess[first:] = predict.extrapolate(
            past[-1, :m], past[-1, :m] - past[-2, :m], prediction.ratios[:, None]
        )
        if prediction.weights is not None:
            base[first:] = prediction.weights @ past
    for i, search in enumerate(searches):
        if search.jump is not None:
            vectors.centre[i] += search.jump[ws.variables]
            vectors.guess[i] = vectors.centre[i]
    outputs = ws.hessian.means.shape[1]
    coef = base[:, :m]
    intercept = base[:, m : m + outputs]
    gradient = base[:, m + outputs : -outputs]
    pull = base[:, -outputs:] if ws.fit_intercept else np.zeros_like(intercept)

    damping = accept.model_damping(np.zeros(n) + numbers.damping, ws.model.loss.quadratic)
    numbers = numbers._replace(damping=damping)
    views = _views(ws, searches if np.any(numbers.max_iter) else [])
    for some, view in views:
        vectors.scale[some] = view.scale
        vectors.gradient[some] = gradient[some] - pull[some] @ view.means.T
        intercept[some] -= view.anchor.newton_step(pull[some], damping[some] * ws.unit_curvature)
    apart = (coef - vectors.centre) * vectors.scale
    if apart.any():
        moved = apart.any(axis=1)
        vectors.gradient[moved] -= ws.hessian.times(apart[moved]) * vectors.scale[moved]
    if ws.chord is not None and np.any(numbers.goal):
        level = intercept + coef @ ws.hessian.means - ws.chord.move_to(searches[-1].fit, ws.hessian)
        numbers = numbers._replace(level=level[:, 0])

    results = _solve(ws, stacked, numbers, n)
    ws.iterations = max(results.n_iter.mean(), 1)
    for some, view in views:
        intercept[some] += results.rise[some, None] - (results.x[some, :m] - coef[some]) @ view.means
    return Steps(results.x[:, :m], intercept, results.force[:, :m], results.penalty, results.n_iter.astype(int))


def _views(ws: WorkingSet, moving: list[Search]) -> list[tuple[slice | list[int], View]]:
    """Return each view of the Hessian, after the places of the searches that take it."""
    if not (ws.own_diagonals and moving):
        return [(slice(None), ws.view_from(ws.anchor.fit))]
    places: dict[int, list[int]] = {}
    for i, search in enumerate(moving):
        places.setdefault(id(search.fit), []).append(i)
    return [(some, ws.view_from(moving[some[0]].fit)) for some in places.values()]


def _on_set(ws: WorkingSet, fits: list[Fit]) -> Floats:
    """Return a row for each fit: its coefficients on the set and its intercepts, and then the gradients of both."""
    rows: dict[int, Floats] = {}  # Many searches share a fit.
    for fit in fits:
        if id(fit) not in rows:
            parts = fit.coef[ws.variables], fit.intercept, fit.gradient[ws.variables], fit.intercept_gradient
            rows[id(fit)] = np.concatenate(parts)
    return np.array([rows[id(fit)] for fit in fits])


def _solve(ws: WorkingSet, vectors: Floats, numbers: Numbers, n: int) -> Results:
    """Deal the models out in turn to one call of the program on each core."""
    stacked = np.zeros((len(numbers), ws.n_models))
    for i, values in enumerate(numbers):
        stacked[i, :n] = values
    data = None if ws.chord is None else ws.chord.data
    stride = ws.n_calls(n)

    def call(first: int) -> Floats:
        turns = np.array([first, stride, len(range(first, n, stride))], np.int32)
        return np.asarray(solve_window(*ws.arguments, data, vectors, stacked, turns))[:n]

    rows = side_by_side([functools.partial(call, first) for first in range(stride)])
    return Results.of(functools.reduce(np.add, rows))
