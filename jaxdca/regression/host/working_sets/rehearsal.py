"""Compiling the core while a large X is still being read."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from ....tracing.process import double_precision
from ...table.columns import Columns
from ...table.gauge import ColumnGauge
from ...table.inputs import Inputs
from .. import settings
from ..coupled import row_model
from ..designs.dense import DenseDesign
from ..models import Fit
from .stepper import Request, take_steps
from .subproblem import Numbers
from .working_set import WorkingSet


def rehearse(inputs: Inputs) -> None:
    """Take a step with an empty working set. That reads nothing of X, and calls the program that the fit will need."""
    p, response, none = inputs.X.shape[1], inputs.response, np.zeros(inputs.n_variables)
    columns, weights = Columns(np.zeros(p), np.ones(p), np.ones(p), np.ones(p, bool)), inputs.weights
    inputs = replace(inputs, penalty=inputs.penalty.replace(ridge_gain=inputs.ridge_gain(weights)))
    model = row_model(DenseDesign(inputs.X, columns, columns.centre), weights, inputs)
    at = Fit(none, np.zeros(response.n_outputs), 0.0, none, np.zeros(response.n_outputs), np.zeros_like(response.b))
    ws = WorkingSet(model, at, inputs, columns.box(inputs), ColumnGauge.of(none + 1, 0.0, model.eps, columns))
    ws.update(none != 0)
    take_steps(ws, [Request(at, Numbers(lam=1.0))])


@contextlib.contextmanager
def rehearsing(inputs: Inputs) -> Iterator[None]:
    """In another thread, while the block runs. A sparse X must be read to choose its program."""
    device = jax.config.jax_default_device

    def quietly() -> None:
        # Whatever is wrong will be raised by the fit itself.
        with contextlib.suppress(Exception), np.errstate(all="ignore"), double_precision(), jax.default_device(device):
            rehearse(inputs)

    if not (isinstance(inputs.X, np.ndarray) and inputs.X.size >= settings.WORTH_A_REHEARSAL):
        yield
        return
    (thread := threading.Thread(target=quietly)).start()
    try:
        yield
    finally:
        thread.join()
