"""The device route: the matrix stays on the device, and lambdas and folds run in `vmap`ped batches."""

from typing import Self

import jax
import numpy as np

from ...problem.penalties.penalty import Penalty
from ...tracing.arrays import cast, ceil_div
from ...tracing.layout import Layout
from ...tracing.types import Floats
from ..route import RawPath, Route, Tick
from ..search.grid import choose_lams
from ..search.starts import finish
from ..table.columns import Columns
from ..table.grid import NULL_MAX_ITER, fit_nulls
from ..table.inputs import CheckedOptions, Inputs, refuse_tracing
from ..table.scales import FitScales
from .fitter import DeviceFitter
from .folds import Fold
from .lanes import Lanes
from .memory import Needs
from .padding import Padding, allows_columns
from .table import DeviceTable


class DeviceRoute(Route):
    side_by_side = True

    def __init__(self, inputs: Inputs, pads: bool = True) -> None:
        super().__init__(inputs)
        self.table = DeviceTable(inputs, Padding.of(inputs, pads))

    def with_options(self, options: CheckedOptions) -> Self:
        other = super().with_options(options)
        if self.table.padding.adds_columns and not allows_columns(other.inputs):
            other.table = DeviceTable(other.inputs, Padding.of(other.inputs))
        return other

    @property
    def penalty(self) -> Penalty:
        """The penalty, ready to be evaluated on a vector of all variables."""
        data = self.inputs.data
        coef = jax.ShapeDtypeStruct((data.X.shape[1], *data.response.loss.outputs), data.dtype)
        layout = Layout.of(coef)
        penalty = self.inputs.options.penalty.trace(layout, coef)
        refuse_tracing(penalty)
        if not self.inputs.options.has_working_sets:
            penalty = penalty.replace(factor=None).bind(layout).replace(factor=penalty.factor)
        return jax.device_put(cast(penalty, data.dtype))

    def fit(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        n_groups = ceil_div(len(weightings), Needs.of(self.inputs).most_folds())
        raw: list[RawPath] = []
        for group in np.array_split(np.arange(len(weightings)), n_groups):
            raw += self._fit_together([weightings[i] for i in group], raw[0].lams if raw else lams, tick)
        return raw

    def _fit_together(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        inputs = self.inputs
        lanes = Lanes(inputs, self.table, self.penalty)
        width = lanes.width(len(weightings)) if lanes.penalty.convex else 1
        columns, folds = map(list, zip(*map(self._prepare, weightings), strict=True))

        def refit(movable: np.ndarray, scales: list[FitScales], tol: float) -> list[np.ndarray]:
            on = movable.reshape(inputs.data.X.shape[1], -1).any(axis=1)
            masked = [
                f.replace(gain=f.gain * (on | f.coef.reshape(len(on), -1).any(axis=1)), scales=own)
                for f, own in zip(folds, scales, strict=True)
            ]
            found = lanes.chain(masked, tick).solve(np.ones(width), tol, NULL_MAX_ITER)
            for i, fold in enumerate(folds):
                folds[i] = fold.replace(coef=found["coef"][i, 0, : len(fold.coef)], intercept=found["intercept"][i, 0])
            return gradients()

        def gradients() -> list[np.ndarray]:
            value, gradient = lanes.gradients(folds)
            self.require_finite_start(value, gradient)
            return list(gradient)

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
        mean, variance = self.table.moments(weights / weights.sum())
        columns = Columns.of(mean + self.table.shift, variance, self.inputs)
        return columns, self.fold(weights, columns, self.inputs.data.centre(mean))

    def fold(self, weights: Floats, columns: Columns, centre: Floats) -> Fold:
        box = columns.box(self.inputs)
        C = self.inputs.data.response.n_outputs
        if box is not None:
            box = box.replace(lower=np.append(box.lower, [-np.inf] * C), upper=np.append(box.upper, [np.inf] * C))
        ridge_gain = self.inputs.ridge_gain(weights)
        coef, intercept = self.first_guess(weights, columns)
        # Cox's value has the scale of the weights.
        shares = weights if self.inputs.data.response.loss.couples_rows else weights / weights.sum()
        return Fold(shares, centre, columns.gain, ridge_gain, box, None, coef, intercept - self.table.level)
