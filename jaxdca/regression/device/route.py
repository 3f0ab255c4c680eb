"""The device route: the matrix stays on the device, and lambdas and folds run in `vmap`ped batches."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ...problem.operators.matrices import as_operator
from ...tracing.arrays import cast
from ...tracing.layout import Layout, Stacked
from ...tracing.types import Floats
from ..route import RawPath, Route, Tick
from ..search.grid import choose_lams
from ..search.starts import finish
from ..table.columns import Columns, moments, require_finite, require_no_underflow, shifted, variances
from ..table.grid import fit_nulls
from ..table.inputs import Inputs, refuse_tracing
from ..table.matrix import on_host
from ..table.scales import FitScales
from . import measures
from .fitter import DeviceFitter
from .folds import Fold, Shared
from .lanes import Lanes


class DeviceRoute(Route):
    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        X = inputs.data.X
        weights = inputs.data.weights / inputs.data.weights.sum()
        self.shift = np.zeros(X.shape[1])
        if not isinstance(X, jax.Array):
            mean, square = moments(X, weights)
            require_finite(X, square, inputs.data.names)
        # Near the mean, so that centring inside the products does not cancel.
        if inputs.data.centres and scipy.sparse.issparse(X):
            self.shift = variances(X, weights, mean, square)[1]
            X = shifted(X, self.shift)
        elif not scipy.sparse.issparse(X):
            X = jnp.asarray(X)
            shares = weights.astype(inputs.data.dtype)
            centred, shift = measures.centred(X, shares) if inputs.data.centres else (X, self.shift)
            if np.all(np.isfinite(shift)):
                X = centred
                self.shift = np.asarray(shift, float)
        self.X = X
        self.A = cast(as_operator(X), inputs.data.dtype)
        loss = inputs.data.response.loss
        self.level = np.zeros(inputs.data.response.n_outputs)
        if loss.of_residuals:  # float32 cannot resolve a large intercept, so y is shifted.
            self.level += inputs.data.first_intercept(weights)
            loss = loss.replace(b=loss.b - inputs.data.response.offset - self.level, offset=None)
        self.loss = jax.device_put(cast(loss, inputs.data.dtype))

    @property
    def shared(self) -> Shared:
        inputs = self.inputs
        coef = jax.ShapeDtypeStruct((self.X.shape[1], *inputs.data.response.loss.outputs), inputs.data.dtype)
        layout = Stacked.of_rows(coef.shape[0], coef.shape[1:])
        alone = Layout.of(coef)
        penalty = inputs.options.penalty.trace(alone, coef)
        refuse_tracing(penalty)
        if not inputs.options.has_working_sets:
            penalty = penalty.replace(factor=None).bind(alone).replace(factor=penalty.factor)
        return Shared(
            self.A, self.loss, jax.device_put(cast(penalty, inputs.data.dtype)), layout, inputs.data.fit_intercept
        )

    def fit(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        inputs = self.inputs
        lanes = Lanes(self.inputs, self.shared, self.level)
        width = lanes.width(len(weightings))
        columns, folds = map(list, zip(*map(self._prepare, weightings), strict=True))

        def refit(movable: np.ndarray, scales: list[FitScales], tol: float) -> list[np.ndarray]:
            on = movable.reshape(len(self.shift), -1).any(axis=1)
            masked = [
                f.replace(gain=f.gain * (on | f.coef.reshape(len(on), -1).any(axis=1)), scales=own)
                for f, own in zip(folds, scales, strict=True)
            ]
            found = lanes.chain(masked, tick).solve(np.ones(width), tol, 10_000)
            for i, fold in enumerate(folds):
                folds[i] = fold.replace(coef=found["coef"][i, 0], intercept=found["intercept"][i, 0])
            return gradients()

        def gradients() -> list[np.ndarray]:
            value, gradient = jax.device_get(measures.gradients(lanes.shared, lanes.stack(folds)))
            self.require_finite_start(value, gradient)
            return list(gradient.astype(float))

        nulls = fit_nulls(inputs, columns, gradients(), refit)
        lanes.inputs = inputs.with_options(slope_share=max(null.slope_share(inputs) for null in nulls))
        if lams is None:
            first = DeviceFitter(
                lanes, columns[0], nulls[0], folds[0].replace(scales=nulls[0].scales), lambda n: tick(0)
            )
            lams = choose_lams(first)
            nulls[0] = first.null
        folds = [fold.replace(scales=null.scales) for fold, null in zip(folds, nulls, strict=True)]
        known = list(zip(columns, nulls, folds, strict=True))
        raw = [RawPath.empty(inputs, c, null, lams) for c, null, _ in known]
        lanes.follow(folds, raw, tick, max_nonzero=inputs.options.max_nonzero)
        fitters = (DeviceFitter(lanes, *about, lambda n: tick(0)) for about in known)
        return list(map(finish, fitters, raw, weightings))

    def _prepare(self, weights: Floats) -> tuple[Columns, Fold]:
        inputs = self.inputs
        shares = weights / weights.sum()
        if scipy.sparse.issparse(self.X):
            mean, square = moments(self.X, shares)
            variance = variances(self.X, shares, mean, square)[0]
        else:
            mean, variance, varies = np.asarray(measures.moments(self.X, shares.astype(inputs.data.dtype)), float)
            square = variance + mean**2
            if not np.all(square < np.finfo(inputs.data.dtype).max / 1e8):
                require_finite(on_host(inputs.data.X), square, inputs.data.names)
            require_no_underflow(np.flatnonzero((varies > 0) & (variance == 0)))
        columns = Columns.of(mean + self.shift, variance, inputs)
        return columns, self.fold(weights, columns, inputs.data.centre(mean))

    def fold(self, weights: Floats, columns: Columns, centre: Floats) -> Fold:
        box = columns.box(self.inputs)
        C = self.inputs.data.response.n_outputs
        if box is not None:
            box = box.replace(lower=np.append(box.lower, [-np.inf] * C), upper=np.append(box.upper, [np.inf] * C))
        ridge_gain = self.inputs.ridge_gain(weights)
        coef, intercept = self.first_guess(weights, columns)
        # Cox's value has the scale of the weights.
        shares = weights if self.inputs.data.response.loss.couples_rows else weights / weights.sum()
        return Fold(shares, centre, columns.gain, ridge_gain, box, None, coef, intercept - self.level)
