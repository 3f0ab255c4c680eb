"""The forcing term of the inexact Newton method: how accurately each model is minimised, and for how long."""

from typing import Any

import numpy as np

from ...tracing.types import Count, Data, Either, namespace
from . import settings


def inner_tolerance(tol: Data | float, model_error: Data | float) -> Any:
    """Return the residual to reach on a model whose exact minimiser would still leave `model_error` on the data.

    Half of `tol` is kept for what separates the model from the loss.
    """
    return namespace(tol, model_error).maximum(tol / 2, settings.FORCING * model_error)


def inner_budget(n_iter: Either, lasts: bool) -> Either:
    """Return the most iterations for one round, after `n_iter` so far. A model that `lasts` is worth more of them."""
    return late_limit(settings.SLOW if lasts else settings.ROUGH_ITERATIONS, n_iter)


def late_limit(usual: Count, n_iter: Either) -> Either:
    """Return a limit on iterations, raised for a search that has already needed many."""
    raised = settings.LATE_SHARE * n_iter.astype(np.float32)
    return namespace(n_iter).maximum(usual, raised.astype(n_iter.dtype))
