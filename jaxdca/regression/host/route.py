"""The host route: working sets and Gram matrices, one path per thread."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.sparse

from ...tracing.types import Floats, HostMatrix
from ..route import Fitter, RawPath, Route, Tick
from ..runtime import cores, for_any_thread, free_cores, one_blas_thread
from ..search.grid import choose_lams
from ..search.starts import finish
from ..table.columns import columns_of
from ..table.inputs import Inputs
from ..table.matrix import on_host
from .coupled import row_model
from .covariance import Covariances
from .designs.dense import DenseDesign
from .designs.design import Design
from .designs.sparse import SparseDesign
from .fitter import HostFitter
from .models import Model
from .threads import on_cores


def design_of(X: HostMatrix, weights: Floats, inputs: Inputs) -> Design:
    """Return X with its columns centred and scaled under these weights of the rows."""
    columns, X, centre = columns_of(X, weights / weights.sum(), inputs)
    return (SparseDesign if scipy.sparse.issparse(X) else DenseDesign)(X, columns, centre)


class HostRoute(Route):
    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs)
        self.X = on_host(inputs.data.X)
        self.covariances = Covariances(self.X, inputs) if Covariances.pay_off(self.X, inputs) else None

    def fit(self, weightings: list[np.ndarray], lams: Floats | None, tick: Tick) -> list[RawPath]:
        cancelled = threading.Event()

        def count(n: int) -> None:
            if cancelled.is_set():
                raise KeyboardInterrupt
            tick(n)

        @for_any_thread
        def fit_one(weights: Floats) -> RawPath:
            return self._fit(weights, lams, count)

        if len(weightings) == 1:
            return [fit_one(weightings[0])]
        with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
            try:
                return list(pool.map(fit_one, weightings))
            finally:
                cancelled.set()

    def _model(self, weights: Floats) -> Model:
        model = None if self.covariances is None else self.covariances.model(weights, self.inputs)
        if model is not None:
            return model
        return row_model(design_of(self.X, weights, self.inputs), weights, self.inputs)

    def _fitter(self, weights: Floats, tick: Tick) -> Fitter:
        return HostFitter(self, self._model(weights), weights, tick)

    def _fit(self, weights: Floats, lams: Floats | None, tick: Callable[[int], object]) -> RawPath:
        with on_cores(free_cores()), one_blas_thread():
            fitter = self._fitter(weights, tick)
            lams = choose_lams(fitter) if lams is None else lams
            return finish(
                fitter, fitter.fill(fitter.blank(lams), tick, max_nonzero=self.inputs.options.max_nonzero), weights
            )

    def gram(self) -> np.ndarray | None:
        return None if self.covariances is None else self.covariances.whole.gram / self.inputs.data.weights.sum()
