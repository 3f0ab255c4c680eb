"""Least squares for many targets, on one Gram matrix. Whatever it cannot certify is left to `fit_path`."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from ...solver.newton import settings
from ...solver.newton.predict import nonconvex_width, waypoints, window_width
from ...solver.newton.traced.covariance import roundings
from ...solver.newton.traced.plan import Plan
from ...tracing.arrays import cast
from ...tracing.types import Data, Floats, HostMatrix
from ..host.covariance import Sums
from ..table.columns import columns_of, dense_columns
from ..table.compiled import LEAST_FITS, needs_one_pass, working_dtype
from ..table.grid import entry_lams, free_variables, null_tol
from ..table.inputs import Inputs
from .program import Common, Numbers, Target, compiled, gram_of

# One call on the host returns this many coefficients, which stay in the cache until they are made sparse.
_HOST_CHUNK = 2**19
_DEVICE_CHUNK = 2**26
_LEAD_IN = 10  # Under a nonconvex penalty, this many waypoints lead from a target's lambda_max down to its grid.


def shares_a_gram(inputs: Inputs, n_targets: int, n_weightings: int) -> bool:
    """Return whether the paths are better fitted here than one by one."""
    n_fits = n_targets * n_weightings * inputs.options.path_length
    suits = inputs.data.response.loss.quadratic and inputs.options.max_nonzero is None and needs_one_pass(inputs)
    return suits and n_fits >= LEAST_FITS and Plan.gram_pays(inputs.data.X.shape[1], n_fits, n_weightings)


class Nulls(NamedTuple):
    """The null models of some targets, in the solver's units."""

    level: Floats  # This is the mean that the intercept takes off.
    value: Floats  # This is the loss before any free column is fitted.
    pull: Floats  # This is its gradient there.
    start: Floats
    gradient: Floats
    largest: Floats
    units: Floats
    usable: np.ndarray  # This tells whether there is more than rounding left to explain.


class Fits(NamedTuple):
    """The paths of some targets, in the user's units. Arrays are (targets, lambdas)."""

    lams: Floats
    coef: scipy.sparse.csr_array  # It has a row for each target and lambda.
    intercept: Floats
    objective: Floats
    loss: Floats
    residual: Floats
    n_iter: np.ndarray
    certified: np.ndarray  # There is one flag for each target.


class Squares:
    """The solver's columns under one weighting of the rows, and their Gram matrix."""

    def __init__(self, inputs: Inputs, X: HostMatrix, shift: Floats, weights: Floats, on_cpu: bool) -> None:
        """`X` and `shift` come from `centred`."""
        self.inputs = inputs
        self.shares = weights / weights.sum()
        self.on_cpu = on_cpu
        columns, self.X, self.centre = columns_of(X, self.shares, inputs)
        self.columns = replace(columns, centre=columns.centre + shift)
        self.dtype = working_dtype(inputs, columns.size)
        gram, lost = self._gram()
        self.free = np.flatnonzero(free_variables(inputs))
        self.free_rows = self.pulls(self._columns(self.free).T)
        self.to_free = np.linalg.pinv(self.free_rows[:, self.free], 1e-12, hermitian=True)
        numbers = gram, columns.size**2, lost * roundings(len(weights))
        terms = inputs.options.penalty, columns.box(inputs), inputs.options.tol, inputs.options.slope_share
        common: tuple[Any, ...] = cast((*numbers, *terms), self.dtype)
        common += np.int32(inputs.options.max_iter), Plan.on_gram(*X.shape), self._width()
        self.common = jax.device_put(Common(*common))

    def _columns(self, which: np.ndarray) -> Floats:
        return (dense_columns(self.X, which) - self.centre[which]) * self.columns.gain[which]

    def _gram(self) -> tuple[Data, float]:
        """Return it, and how many times its rounding errors exceed those of a plain product."""
        gain = self.columns.gain
        if not scipy.sparse.issparse(self.X):
            Z = self.X - self.centre
            Z *= gain
            Z *= np.sqrt(self.shares)[:, None]
            return gram_of(cast(Z, self.dtype)), 1.0
        gram = Sums.of(self.X, self.shares, self.shares).gram - np.outer(self.centre, self.centre)
        gram *= np.outer(gain, gain)
        cancelled = np.max(1 + (self.centre * gain / self.columns.size) ** 2)
        return gram, max(cancelled * np.finfo(float).eps / np.finfo(self.dtype).eps, 1.0)

    def pulls(self, rows: Floats) -> Floats:
        """Return the weighted mean product of each of these vectors with each of the solver's columns."""
        weighted = rows * self.shares
        return (weighted @ self.X - np.outer(weighted.sum(axis=1), self.centre)) * self.columns.gain

    @property
    def chunk(self) -> int:
        """The number of targets in one call of the program. It is fixed, so that one compilation serves all."""
        budget, most = (_HOST_CHUNK, 64) if self.on_cpu else (_DEVICE_CHUNK, 256)
        return int(np.clip(budget // (self.inputs.options.path_length * len(self.centre)), 1, most))

    def _ratios(self) -> Floats:
        """Return the decreasing lambdas, up to a factor."""
        inputs = self.inputs
        return (
            np.geomspace(1, inputs.options.lam_ratio or 0.01, inputs.options.n_lams)
            if inputs.options.lams is None
            else -np.sort(-inputs.options.lams)
        )

    def _width(self) -> int:
        """Return how many lambdas share a working set."""
        convex = self.inputs.options.penalty.convex
        ratios = self._ratios()
        along = np.array(waypoints(convex, ratios[0], ratios)[0])
        width = window_width(len(along))
        return width if convex else nonconvex_width(along, width)

    @np.errstate(all="ignore")
    def nulls(self, Y: Floats) -> Nulls:
        """Return them for targets (targets, rows) from which any offset has been taken."""
        size = self.columns.size
        eps = np.finfo(self.inputs.data.dtype).eps
        level = Y @ self.shares if self.inputs.data.fit_intercept else np.zeros(len(Y))
        rest = Y - level[:, None]
        value = np.einsum("ti,ti,i->t", rest, rest, self.shares) / 2
        gradient = pull = -self.pulls(rest)
        start = np.zeros_like(pull)
        scale = abs(pull)
        if len(self.free):
            start[:, self.free] = -pull[:, self.free] @ self.to_free
            gradient = pull + start[:, self.free] @ self.free_rows
            scale = np.where((abs(gradient).max(axis=1) < scale.max(axis=1))[:, None], abs(gradient), scale)
        largest = scale.max(axis=1)
        per_size = (scale / size).max(axis=1)
        # Near these limits `fit_nulls` measures otherwise, so such targets are left to it.
        noise = 1000 * (eps * np.sqrt(value) + np.finfo(float).eps * abs(level))
        left = abs(gradient).max(axis=1) > max(1e-3, null_tol(self.inputs)) * abs(pull).max(axis=1)
        usable = left & (per_size > noise) & (abs(np.log(value)) < np.log(np.finfo(self.dtype).max) / 2)
        units = np.minimum(largest[:, None], per_size[:, None] * size)
        return Nulls(level, value, pull, start, gradient, largest, units, usable)

    def fit(self, nulls: Nulls, lams: Floats | None = None) -> Fits:
        """Return the paths of at most a `chunk` of targets, on the inputs' grid or on such `lams` for each."""
        inputs = self.inputs
        p = len(self.centre)
        count = len(nulls.value)
        entries = entry_lams(inputs, self.columns.box(inputs), nulls.gradient)
        top = np.max(entries, axis=1, where=np.isfinite(entries), initial=0) / inputs.options.penalty.l1_ratio
        usable = nulls.usable & (top > 0)
        top = np.where(usable, top, 1)
        if lams is None:
            lams = (
                np.outer(top, self._ratios())
                if inputs.options.lams is None
                else np.tile(inputs.options.lams, (count, 1))
            )
        along, kept = self._along(lams, top)
        with np.errstate(all="ignore"):
            ridge_gain = 1 / np.sqrt(2 * nulls.value) if inputs.options.scale_y else None
        targets = Target(nulls.pull, nulls.value, nulls.start, nulls.units, along, ridge_gain)
        # Unusable targets and the padding get NaN, at which a search ends at once.
        chunk = jax.tree.map(lambda leaf: _padded(leaf, usable, self.chunk, self.dtype), targets)
        rows = np.asarray(compiled(self.on_cpu)(self.common, chunk))[:count]
        rows = rows if np.array_equal(kept, np.arange(along.shape[1])) else rows[:, kept]
        numbers = Numbers(*np.moveaxis(rows[..., p:], -1, 0).astype(float))
        coef = self._in_user_units(rows.reshape(lams.size, -1)[:, :p])
        intercept = nulls.level[:, None] - (coef @ self.columns.centre).reshape(lams.shape)  # Without one, both are 0.
        with np.errstate(all="ignore"):
            residual = numbers.violation / nulls.largest[:, None]
        certified = usable & numbers.certified.all(axis=1)
        n_iter = numbers.n_iter.astype(np.int32)
        loss = np.maximum(numbers.loss, 0)
        return Fits(
            lams, coef, intercept.astype(inputs.data.dtype), numbers.objective, loss, residual, n_iter, certified
        )

    def _along(self, lams: Floats, top: Floats) -> tuple[Floats, np.ndarray]:
        """Return the decreasing lambdas to solve, and where among them each of `lams` is. Paths set out from `top`."""
        ratios = self._ratios()
        convex = self.inputs.options.penalty.convex
        given = (
            np.arange(len(ratios))
            if self.inputs.options.lams is None
            else np.argsort(-self.inputs.options.lams, kind="stable")
        )
        shares, places = map(np.array, waypoints(convex, ratios[0], ratios))
        first = lams.max(axis=1)
        along = np.outer(first, shares / (ratios[0] or 1))
        kept = np.flatnonzero(places >= 0)[np.argsort(given)]
        along[:, kept] = lams
        if convex:
            return along, kept
        last = np.maximum(first, settings.LAST_WAYPOINT * top)
        lead = np.geomspace(np.maximum(top, last), last, _LEAD_IN, endpoint=False, axis=1)
        return np.hstack([lead, along]), kept + _LEAD_IN

    def _in_user_units(self, x: Floats) -> scipy.sparse.csr_array:
        found = np.flatnonzero(x != 0)
        rows, places = np.divmod(found, x.shape[1])
        values = self.columns.values_in_user_units(x[rows, places, None], places, self.inputs)[:, 0]
        starts = np.searchsorted(rows, np.arange(len(x) + 1)).astype(np.int32)
        return scipy.sparse.csr_array((values.astype(self.inputs.data.dtype), places.astype(np.int32), starts), x.shape)


def _padded(values: Floats, usable: np.ndarray, length: int, dtype: np.dtype) -> Floats:
    padded = np.full((length, *values.shape[1:]), np.nan, dtype)
    padded[np.flatnonzero(usable)] = values[usable]
    return padded
