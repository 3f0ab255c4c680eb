"""The host route: working sets and Gram matrices, one path per thread."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np

from ...tracing.process import double_precision
from ...tracing.types import Floats
from ..device.route import DeviceRoute
from ..route import RawPath, Route, Tick
from ..runtime import one_blas_thread
from ..table.gauge import ColumnGauge
from ..table.grid import fit_nulls
from ..table.inputs import Inputs
from ..table.matrix import on_host
from .covariance import Covariances
from .design import design_of
from .models import Model, RowModel
from .working_sets.tracker import Tracker
from .working_sets.working_set import TooManyVariables


class HostRoute(Route):
    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.X = inputs, on_host(inputs.X)
        self.covariances = Covariances(self.X, inputs) if Covariances.pay_off(self.X, inputs) else None

    def fit(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        cancelled, device = threading.Event(), jax.config.jax_default_device  # other threads do not inherit it

        def count(n: int) -> None:
            if cancelled.is_set():
                raise KeyboardInterrupt
            tick(n)

        def fit_one(weights: Floats) -> RawPath:
            with double_precision(), jax.default_device(device):
                return self._fit(weights, lams, count)

        if len(weightings) == 1:
            return [fit_one(weightings[0])]
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with one_blas_thread(), ThreadPoolExecutor(min(cores, 8)) as pool:
            try:
                return list(pool.map(fit_one, weightings))
            finally:
                cancelled.set()

    def _model(self, weights: Floats) -> Model:
        if self.covariances is not None and (model := self.covariances.model(weights)) is not None:
            return model
        weights = weights / weights.sum()
        return RowModel(design_of(self.X, weights, self.inputs), weights, self.inputs)

    def _fit(self, weights: Floats, lams: Floats | None, tick: Callable[[int], object]) -> RawPath:
        inputs, columns = self.inputs, (model := self._model(weights)).columns
        inputs = replace(inputs, penalty=inputs.penalty.replace(ridge_gain=inputs.ridge_gain(weights)))
        coef, intercept = self.first_guess(weights, columns)
        with np.errstate(all="ignore"):
            start = model.evaluate(coef[None], intercept[None])[0]
        self.require_finite_start(start.value, start.gradient)

        def refit(movable: np.ndarray, gauges: list[ColumnGauge], tol: float) -> list[np.ndarray]:
            nonlocal start
            tracker = Tracker(replace(inputs, tol=tol, max_iter=10_000), model, gauges[0], start, 1.0, movable)
            start = tracker.follow(np.ones(1), None, lambda n: tick(0))
            return [start.gradient]

        null = fit_nulls(inputs, [columns], [start.gradient], refit)[0]
        raw = RawPath.empty(inputs, columns, null, lams)
        lams, everything = raw.descending, np.ones(inputs.n_variables, bool)
        lam_start = max(null.lam_max(inputs, columns), lams[0])
        try:
            with one_blas_thread():
                Tracker(inputs, model, null.gauge, start, lam_start, everything).follow(lams, raw, tick)
        except TooManyVariables:
            DeviceRoute(self.inputs).finish(weights, raw, start.coef, start.intercept, tick)
        return raw

    def gram(self) -> np.ndarray | None:
        return None if self.covariances is None else self.covariances.whole.gram / self.inputs.weights.sum()
