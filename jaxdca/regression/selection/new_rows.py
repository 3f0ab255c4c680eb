"""The score of a fitted model on rows that it has not seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments.alignment import in_row_order, order_of
from ...arguments.containers import column_names, read_labels, take_columns
from ...arguments.labels import KnownLabels
from ...tracing.process import on_the_host
from ...tracing.types import ArrayInput
from ..results.path import Path, with_offset
from ..table.inputs import Inputs, TrainingData, with_targets
from ..table.matrix import fitted_columns, predictors, read_new_rows
from ..table.options import Options
from ..table.response import Response
from ..table.weights import read_weights
from .held_out import HeldOut
from .scores import read_score


def score_rows(model: Path, scoring: Any, X: ArrayInput, y: ArrayInput, options: Options) -> float:
    """Return the score of a path of one fit. The `options` have its loss, and the arguments for each new row."""
    X, y, *per_row = in_row_order(X=X, y=y, **options.per_row)
    options = replace(options, **dict(zip(options.per_row, per_row, strict=True)))
    encoding = model._encoding
    matrix = read_new_rows(
        fitted_columns(X, model.feature_names, encoding), model.coef.shape[1], model.feature_names, encoding
    )
    if encoding is not None and encoding.takes_raw_rows:
        y, options, _ = with_targets(y, options, getattr(encoding, "marks", ()))
    u = with_offset(predictors(matrix, model.coef, model.intercept), options.offset, model._labels, model._had_offset)
    with on_the_host():
        response = _response(model, y, len(u), options)
        weights = read_weights(options.sample_weight, len(u))
        data = TrainingData(matrix, model.feature_names, encoding, None, response, weights, ("frequency",), True, True)
        inputs = Inputs(data, None)  # type: ignore[arg-type]
        rows = np.flatnonzero(weights)
        coef = model.coef.reshape(1, matrix.shape[1], -1)
        held = HeldOut(inputs, 0 * weights, rows, model.lams, coef, model.intercept.reshape(1, -1), u[rows])
        return float(read_score(scoring, X, inputs).measure(held)[0])


def _response(model: Path, y: Any, n_rows: int, options: Options) -> Response:
    """Return the targets. They may lack some classes of the fit, and have its outputs in another order."""
    names = column_names(y, "y")
    if names is not None and model._outputs is not None and sorted(names) == sorted(model._outputs):
        y = take_columns(y, order_of(list(names), model._outputs, "y", "the outputs").tolist())
    if model.classes is None:
        response = Response.read(y, n_rows, options.offset, options)
        if response.n_outputs != model.intercept[0].size:
            raise ValueError(f"y has {response.n_outputs} outputs, but the fit had {model.intercept[0].size}")
        return response
    labels, codes = read_labels(y, "y")
    if codes.size != n_rows:
        raise ValueError(f"y has shape {codes.shape}, but X has {n_rows} rows")
    codes = KnownLabels(model.classes).places(labels, "y has the class")[codes.ravel()]
    each = Response.read(np.arange(len(model.classes)), len(model.classes), None, options)
    b = each.b[codes]
    strata = np.zeros(n_rows, np.int32)
    return replace(each, y=model.classes[codes], b=b, offset=0 * b, classes=model.classes, strata=strata)
