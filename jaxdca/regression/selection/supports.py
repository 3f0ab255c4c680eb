"""The supports along many short paths, one for each weighting of the rows.

A path that ends after a few columns costs the host route mostly its Python. So where they can, these paths run as one
compiled program each, on the traced working sets.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from ...solver.loop.result import Status
from ...solver.newton import settings
from ...solver.newton.predict import window_width
from ...solver.newton.traced.driver import ProximalNewton
from ...solver.newton.traced.plan import Plan
from ...solver.newton.traced.start import Start
from ...solver.paths import down_the_lambdas
from ...tracing.arrays import cast
from ...tracing.lanes import Batch
from ...tracing.process import at_full_precision
from ...tracing.types import Array, Converted, Floats, Module, static
from ..device.folds import Fold, Shared
from ..device.route import DeviceRoute
from ..host.route import HostRoute
from ..programs.options import for_small_loops
from ..programs.program import Program
from ..route import Endings, Route
from ..runtime import cores, on_threads
from ..table.columns import LEAST_VARIANCE, Columns, variances
from ..table.compiled import AIM, LEAST_FITS, centred, needs_one_pass, working_dtype
from ..table.grid import free_variables, gradient_noise
from ..table.inputs import Inputs
from ..table.matrix import pieces
from ..table.scales import FitScales
from .folds import fits_of

# These are a mask (lambdas, variables) up to the end of the path, and how its fits ended.
Supports = tuple[np.ndarray, Endings]
_TOGETHER = 20  # The moments of this many weightings are one product.


def supports_of(route: Route, weightings: list[Floats], lams: Floats) -> Iterator[Supports]:
    """Yield them for decreasing `lams`. Each path ends before it has more than the inputs' `max_nonzero` variables."""

    def on_route(some: list[Floats]) -> Iterator[Supports]:
        return ((raw.coef != 0, raw.endings) for raw in fits_of(route, some, lams, lambda n: None))

    compiled = _Compiled(route.inputs, weightings, lams) if _suits(route, len(weightings) * len(lams)) else None
    if compiled is None:
        yield from on_route(weightings)
        return
    for some in pieces(np.arange(len(weightings)), _TOGETHER):
        found = compiled.fit(np.array([weightings[i] for i in some]))
        rest = on_route([weightings[i] for i, each in zip(some, found, strict=True) if each is None])
        yield from (each or next(rest) for each in found)


def _suits(route: Route, n_fits: int) -> bool:
    """The paths must be convex, and start from a null model in closed form. On a sparse X they would gain nothing."""
    inputs = route.inputs
    response = route.inputs.data.response
    if not isinstance(route, HostRoute) or inputs.options.route != "auto" or n_fits < LEAST_FITS:
        return False
    if scipy.sparse.issparse(inputs.data.X) or inputs.data.X.size < settings.LEAST_WORK:
        return False
    if response.n_outputs > 1 or response.loss.couples_rows or response.loss._has_own_formula():
        return False
    has_null = response.null_intercept(inputs.data.weights)[1] or not inputs.data.fit_intercept
    return has_null and inputs.options.penalty.convex and needs_one_pass(inputs) and not free_variables(inputs).any()


class _Common(Module):
    shared: Shared
    lams: Converted[Floats, Array]
    tol: Converted[float, Array]
    slope_share: Converted[float, Array]
    max_iter: Converted[np.int32, Array]
    max_nonzero: Converted[np.int32, Array]
    plan: Plan = static()


class _Compiled:
    def __init__(self, inputs: Inputs, weightings: list[Floats], lams: Floats) -> None:
        self.inputs = inputs
        self.X = centred(inputs)[0]
        self.squares = self.X**2
        self.n_rows = int(max(map(np.count_nonzero, weightings)))
        self.dtype = working_dtype(inputs, np.sqrt(inputs.data.weights @ self.squares / inputs.data.weights.sum()))
        self.route = DeviceRoute(inputs.with_data(X=self.X.astype(self.dtype, copy=False)), pads=False)
        self.noise = gradient_noise(self.route.inputs)
        most = inputs.options.max_nonzero or inputs.data.n_variables
        plan = Plan.for_supports(self.n_rows, inputs.data.n_variables + 1, most)
        options = inputs.options
        shared = self.route.table.shared(self.route.penalty)
        common = _Common(
            shared, lams, options.tol, options.slope_share, np.int32(options.max_iter), np.int32(most), plan
        )
        self.common = jax.device_put(cast(common, self.dtype))

    def fit(self, weightings: Floats) -> list[Supports | None]:
        """Return `None` for each path that is not certified to its end."""
        inputs = self.inputs
        response = self.inputs.data.response
        shares = weightings / weightings.sum(axis=1, keepdims=True)
        levels = [inputs.data.first_intercept(weights) for weights in weightings]
        slopes = [response.slopes(response.offset + level, w) for level, w in zip(levels, weightings, strict=True)]
        pulls = shares * np.array(slopes)
        sums = zip(weightings, shares @ self.X, shares @ self.squares, pulls @ self.X, pulls.sum(axis=1), strict=True)
        return list(on_threads(lambda each: self._fit(*each), list(sums), cores()))

    def _fit(self, weights: Floats, mean: Floats, square: Floats, pull: Floats, total: float) -> Supports | None:
        inputs = self.inputs
        variance = variances(self.X, weights / weights.sum(), mean, square)[0]
        columns = Columns.of(mean, variance, inputs)
        gradient = (pull - total * columns.centre) * columns.gain
        scales = FitScales.of(gradient, self.noise, float(np.finfo(self.dtype).eps), columns)
        if np.max(abs(gradient) / columns.size) <= self.noise:
            return None
        if inputs.data.centres and np.any(columns.live & (variance < LEAST_VARIANCE * square)):
            return None
        centre = inputs.data.centre(mean - self.route.table.shift)
        fold = self.route.fold(weights, columns, centre).replace(scales=scales)
        which = np.argsort(weights == 0, kind="stable")[: self.n_rows].astype(np.int32)
        rows = np.asarray(_program(self.common, cast(fold, self.dtype), which))
        end = np.argmax(np.append(rows[:, -1] != _KEPT, True))
        if end < len(rows) and rows[end, -1] != _TOO_MANY:
            return None
        return rows[:end, :-1] != 0, (np.full(end, Status.CONVERGED), np.zeros(end))


_UNCERTIFIED, _KEPT, _TOO_MANY = range(3)


@at_full_precision
def _path(common: _Common, fold: Fold, rows: Array) -> Array:
    """Return a row for each lambda: whether each variable is in the fit, and then the verdict on that fit."""
    shared = common.shared.on_rows(rows)
    fold = fold.replace(weights=fold.weights[rows])
    problem = shared.problem(fold, 0.0)
    point = problem.point(problem.project(fold.x))
    scales = fold.scales_at(problem, point)

    def solve(start: Start, lam: Array, batch: Batch) -> tuple[Array, Start]:
        problem = shared.problem(fold, lam)
        tol = scales.tolerance(problem, common.tol, common.slope_share)
        newton = ProximalNewton(problem, scales, AIM * tol, common.max_iter, start, common.plan, batch)
        end = newton.advance(newton.first())
        # The rounding of the predictors grows with x.
        scale = jnp.sqrt(problem.head(scales.curvature))
        rounding = jnp.finfo(scale.dtype).eps * jnp.linalg.norm(problem.head(end.point.x) * scale)
        certified = newton.certifies(end) & (rounding * jnp.max(scale / problem.head(scales.units)) <= (1 - AIM) * tol)
        support = problem.head(end.point.x) != 0
        verdict = jnp.where(certified, jnp.where(support.sum() > common.max_nonzero, _TOO_MANY, _KEPT), _UNCERTIFIED)
        row = jnp.append(support.astype(jnp.int8), verdict.astype(jnp.int8))
        return row, newton.next_start(end, certified)

    def unless_ended(carry: tuple[Start, Array], lam: Array, batch: Batch) -> tuple[Array, tuple[Start, Array]]:
        blank = jnp.zeros(problem.layout.n_penalised + 1, jnp.int8)
        row, start = lax.cond(carry[1], lambda: (blank, carry[0]), lambda: solve(carry[0], lam, batch))
        return row, (start, batch.any(row[-1] != _KEPT))

    first = Start.at(problem, common.plan, point, None, True), jnp.array(False)
    return down_the_lambdas(unless_ended, first, common.lams, window_width(len(common.lams)))


_program = Program(_path, "supports", functools.partial(for_small_loops, False))
