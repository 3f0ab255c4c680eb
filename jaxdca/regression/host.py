"""The host route: working sets and Gram matrices, one path per thread."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np

from ..problem.process import double_precision
from .certificate import Outcome, Yardstick
from .covariance import Covariances
from .design import design_of
from .device import DeviceRoute
from .grid import Null, fit_nulls, gradient_noise
from .inputs import Inputs, on_host
from .models import Model, model_of
from .route import Fitted, Route, Tick
from .runtime import one_blas_thread
from .tracker import Tracker
from .working_set import TooManyVariables


class HostRoute(Route):
    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.X = inputs, on_host(inputs.X)
        self.covariances = Covariances(self.X, inputs) if Covariances.pay_off(self.X, inputs) else None

    def fit(self, weightings: list[np.ndarray], lams: np.ndarray | None, tick: Tick) -> list[Fitted]:
        cancelled, device = threading.Event(), jax.config.jax_default_device  # other threads do not inherit it

        def count(n: int) -> None:
            if cancelled.is_set():
                raise KeyboardInterrupt
            tick(n)

        def fit_one(weights: np.ndarray) -> Fitted:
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

    def _model(self, weights: np.ndarray) -> Model:
        if self.covariances is not None and (model := self.covariances.model(weights)) is not None:
            return model
        weights = weights / weights.sum()
        return model_of(design_of(self.X, weights, self.inputs), weights, self.inputs)

    def _fit(self, weights: np.ndarray, lams: np.ndarray | None, tick: Callable[[int], object]) -> Fitted:
        inputs, model = self.inputs, self._model(weights)
        inputs = replace(inputs, penalty=inputs.penalty.replace(ridge_gain=inputs.ridge_gain(weights)))
        columns, shape = model.columns, (inputs.n_variables, inputs.response.n_outputs)
        coef, intercept = self.first_guess(weights, columns)
        start = model.evaluate(coef[None], intercept[None]).split()[0]
        self.require_finite_start(start.value, start.gradient)

        def refit(movable: np.ndarray, yardsticks: list[Yardstick], tol: float) -> list[np.ndarray]:
            nonlocal start
            tracker = Tracker(replace(inputs, tol=tol, max_iter=10_000), model, yardsticks[0], start, 1.0, movable)
            start = tracker.follow(np.ones(1), Outcome.empty(1, *shape), lambda n: tick(0))
            return [start.gradient]

        null: Null = fit_nulls(inputs, [columns], [start.gradient], gradient_noise(inputs), refit)[0]
        fitted = Fitted.begin(inputs, columns, null, lams)
        lams, out = fitted.descending, fitted.outcome
        lam_start = max(null.lam_max(inputs, columns), lams[0])
        try:
            with one_blas_thread():
                Tracker(inputs, model, null.yardstick, start, lam_start, np.ones(shape[0], bool)).follow(
                    lams, out, tick
                )
        except TooManyVariables:
            DeviceRoute(self.inputs).finish(weights, fitted, start.coef, start.intercept, tick)
        return fitted

    def gram(self) -> np.ndarray | None:
        return None if self.covariances is None else self.covariances.whole.gram / self.inputs.weights.sum()

    def predictors(self, rows: np.ndarray, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        used = np.flatnonzero(coef.any(axis=(0, 2)))
        by_column = coef[:, used].transpose(1, 0, 2).reshape(len(used), intercept.size)
        return (self.X[rows][:, used] @ by_column).reshape(len(rows), *intercept.shape) + intercept
