"""The device route: the matrix stays on the device, and lambdas and folds run in `vmap`ped batches."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...problem.operators.matrices import as_operator
from ...tracing.checks import cast, memory_limit
from ...tracing.layout import Layout
from ...tracing.types import Floats
from ..route import RawPath, Route, Tick
from ..table.columns import Columns, moments, require_finite, require_no_underflow, shifted, variances
from ..table.gauge import ColumnGauge
from ..table.grid import fit_nulls, waypoints
from ..table.inputs import Inputs, refuse_tracing
from ..table.matrix import on_host
from . import batches
from .chain import Chain
from .folds import Fold, Shared

FINENESS = 2  # stops for each of the host's; with as few, correlated columns end in higher basins than there


class DeviceRoute(Route):
    def __init__(self, inputs: Inputs) -> None:
        self.inputs, X = inputs, inputs.X
        weights = inputs.weights / inputs.weights.sum()
        self.shift = np.zeros(X.shape[1])
        if not isinstance(X, jax.Array):
            mean, square = moments(X, weights)
            require_finite(X, square, inputs.names)
        # Near the mean, so that centring inside the products does not cancel.
        if inputs.fit_intercept and scipy.sparse.issparse(X):
            self.shift = variances(X, weights, mean, square)[1]
            X = shifted(X, self.shift)
        elif not scipy.sparse.issparse(X):
            X = jnp.asarray(X)
            shares = weights.astype(inputs.dtype)
            centred, shift = batches.centred(X, shares) if inputs.fit_intercept else (X, self.shift)
            if np.all(np.isfinite(shift)):
                X, self.shift = centred, np.asarray(shift, float)
        self.X, self.A = X, cast(as_operator(X), inputs.dtype)
        coef = jax.ShapeDtypeStruct((X.shape[1], *inputs.response.loss.outputs), inputs.dtype)
        layout = Layout.of((coef, jax.ShapeDtypeStruct(coef.shape[1:], inputs.dtype)), ("1",))
        alone = Layout.of(coef)
        penalty = inputs.penalty.trace(alone, coef)
        refuse_tracing(penalty)
        if penalty.take(np.zeros(0, int)) is None:
            penalty = penalty.replace(factor=None).bind(alone).replace(factor=penalty.factor)
        loss, self.level = inputs.response.loss, np.zeros(inputs.response.n_outputs)
        if loss.of_residuals:  # float32 cannot resolve a large intercept, so y is shifted
            self.level += inputs.response.null_intercept(weights)[0] * inputs.fit_intercept
            loss = loss.replace(b=loss.b - inputs.response.offset - self.level, offset=None)
        loss, penalty = jax.device_put(cast((loss, penalty), inputs.dtype))
        self.shared = Shared(self.A, loss, penalty, layout, inputs.fit_intercept)

    def fit(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        inputs, width = self.inputs, self._width(len(weightings))
        columns, folds = map(list, zip(*map(self._prepare, weightings), strict=True))

        def refit(movable: np.ndarray, gauges: list[ColumnGauge], tol: float) -> list[np.ndarray]:
            on = movable.reshape(len(self.shift), -1).any(axis=1)
            masked = [
                f.replace(gain=f.gain * (on | f.coef.reshape(len(on), -1).any(axis=1)), gauge=y)
                for f, y in zip(folds, gauges, strict=True)
            ]
            found = self._chain(masked, tick).solve(np.ones(width), tol, 10_000)
            for i, fold in enumerate(folds):
                folds[i] = fold.replace(coef=found["coef"][i, 0], intercept=found["intercept"][i, 0])
            return gradients()

        def gradients() -> list[np.ndarray]:
            value, gradient = jax.device_get(batches.gradients(self.shared, self._stack(folds)))
            self.require_finite_start(value, gradient)
            return list(gradient.astype(float))

        nulls = fit_nulls(inputs, columns, gradients(), refit)
        raw = [RawPath.empty(inputs, c, null, lams) for c, null in zip(columns, nulls, strict=True)]
        self._follow([f.replace(gauge=n.gauge) for f, n in zip(folds, nulls, strict=True)], raw, 0, tick)
        return raw

    def finish(self, weights: Floats, raw: RawPath, coef: Floats, intercept: Floats, tick: Tick) -> None:
        """Complete a path whose working set grew too large for the host route."""
        if first := int(np.argmax(raw.status < 0)):
            coef, intercept = raw.coef[first - 1], raw.intercept[first - 1]
        fold = self._fold(weights, raw.columns).replace(gauge=raw.null.gauge)
        fold = fold.replace(coef=coef, intercept=intercept - self.level)
        self._follow([fold], [raw], first, tick)

    def _prepare(self, weights: Floats) -> tuple[Columns, Fold]:
        inputs, shares = self.inputs, weights / weights.sum()
        if scipy.sparse.issparse(self.X):
            mean, square = moments(self.X, shares)
            variance = variances(self.X, shares, mean, square)[0]
        else:
            mean, variance, varies = np.asarray(batches.moments(self.X, shares.astype(inputs.dtype)), float)
            if not np.all((square := variance + mean**2) < np.finfo(inputs.dtype).max / 1e8):
                require_finite(on_host(inputs.X), square, inputs.names)
            require_no_underflow(np.flatnonzero(varies * (variance == 0)))
        columns = Columns.of(mean + self.shift, variance, inputs)
        return columns, self._fold(weights, columns, mean * inputs.fit_intercept)

    def _fold(self, weights: Floats, columns: Columns, centre: Floats | None = None) -> Fold:
        box, C = columns.box(self.inputs), self.inputs.response.n_outputs
        if box is not None:
            box = box.replace(lower=np.append(box.lower, [-np.inf] * C), upper=np.append(box.upper, [np.inf] * C))
        centre = columns.centre - self.shift if centre is None else centre
        ridge_gain, (coef, intercept) = self.inputs.ridge_gain(weights), self.first_guess(weights, columns)
        return Fold(weights / weights.sum(), centre, columns.gain, ridge_gain, box, None, coef, intercept - self.level)

    def _stack(self, folds: list[Fold]) -> Fold:
        return jax.device_put(cast(jax.tree.map(lambda *leaves: np.stack(leaves), *folds), self.inputs.dtype))

    def _width(self, n_folds: int) -> int:
        """Lambdas per batch. A nonconvex path is followed one by one, since a jump may end in a poor basin."""
        inputs, device = self.inputs, next(iter(jax.tree.leaves(self.A)[0].devices()))
        stats = device.memory_stats() or {}
        free = stats.get("bytes_limit", memory_limit()) - stats.get("bytes_in_use", 0)
        per_lane = 32 * (inputs.response.loss.b.size + inputs.n_variables) * inputs.dtype.itemsize
        if n_folds * per_lane > free:
            raise MemoryError(
                f"{n_folds} paths at once need {n_folds * per_lane / 1e9:.1f} GB, over the device's limit of "
                f"{free / 1e9:.1f} GB; use fewer folds, or route='host'"
            )
        most = (10 if device.platform == "cpu" else 100) if inputs.penalty.convex else 1
        return int(np.clip(free / 2 // (n_folds * per_lane), 1, min(most, inputs.path_length)))

    def _follow(self, folds: list[Fold], raw: list[RawPath], first: int, tick: Tick) -> None:
        inputs, asked, width = self.inputs, raw[0].descending, self._width(len(folds))
        at = asked[first - 1] if first else max(asked[0], *(path.null.lam_max(inputs, path.columns) for path in raw))
        (lams, places), chain = waypoints(inputs, at, asked[first:], FINENESS), self._chain(folds, tick)
        for start in range(0, len(lams), width):
            some, rows = lams[start : start + width], np.array(places[start : start + width])
            found = chain.solve(np.pad(some, (0, width - len(some)), mode="edge"), inputs.tol, inputs.max_iter)
            kept = np.flatnonzero(rows >= 0)
            for name, values in (found | {"intercept": found["intercept"] + self.level}).items():
                for path, lanes in zip(raw, values, strict=True):
                    getattr(path, name)[first + rows[kept]] = lanes[kept]
            tick(len(kept) * len(folds))

    def _chain(self, folds: list[Fold], tick: Tick) -> Chain:
        return Chain(self.shared, self._stack(folds), tick)
