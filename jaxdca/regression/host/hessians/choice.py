"""Which form the Hessian of a working set takes: a Gram matrix, until products with the columns cost less."""

import math

import numpy as np

from ....solver.newton import cost, select, settings
from ...table.grid import free_variables
from ...table.inputs import Inputs
from ..models import Model, RowModel
from .base import SetHessian
from .gram import Gram
from .products import Products
from .repeated import Repeated


def first_hessian(model: Model, inputs: Inputs) -> SetHessian:
    """Return the form to begin with. It follows from the size of the data, so data of that size shares a program."""
    n, p = inputs.data.X.shape
    outputs = inputs.data.response.n_outputs
    rows = model.on_rows
    largest = math.inf if rows is None else _largest_gram(rows)
    if model.loss.quadratic and outputs > 1:
        free = free_variables(inputs).reshape(p, outputs)
        if np.all(free == free[:, :1]):
            expected = min(p, settings.SUPPORT_PER_ROW * n, 2 * settings.LARGEST_SET / outputs)
            return Repeated(model, outputs, expected, min(p, largest))
    # A path usually ends with a support of a quarter of the rows.
    if rows is not None and rows.design.is_sparse and min(p, n / 4) * outputs > settings.LARGEST_SET:
        half = settings.LARGEST_SET // 2
        if _products_pay(rows, half, np.linspace(0, p - 1, min(p, half)).astype(int)):
            return Products(rows)
    expected = min(min(p, select.expected_size(n)) * outputs, settings.LARGEST_SET)
    return Gram(model, expected, min(p * outputs, largest))


def next_hessian(hessian: SetHessian, model: Model, wanted: np.ndarray) -> SetHessian:
    """Return the form for the variables `wanted`. A change takes another program, so it waits for full slots."""
    rows = model.on_rows
    count = int(np.count_nonzero(wanted))
    if rows is None or not hessian.is_matrix or hessian.copies * count <= hessian.capacity:
        return hessian
    columns = np.flatnonzero(wanted.reshape(-1, rows.n_outputs).any(axis=1))
    size = len(columns) if hessian.copies > 1 else count
    if size * hessian.copies <= hessian.capacity:
        return hessian
    # Groups can have more columns than there are rows. Those stay in the cache when their Gram matrix does not.
    is_wide = hessian.copies == 1 and len(columns) > max(len(rows.weights), settings.LARGEST_SET)
    if is_wide or size > _largest_gram(rows) or _products_pay(rows, size, columns, hessian.copies):
        return Products(rows)
    return hessian


def _products_pay(model: RowModel, size: float, columns: np.ndarray, copies: int = 1) -> bool:
    times = cost.block_work(copies) if model.loss.quadratic else settings.RENEWED_GRAM
    return times * size**2 > model.design.product_work(columns, model.n_outputs)


def _largest_gram(model: RowModel) -> int:
    """Return the most variables. Their matrix in float32 takes at most half the memory of X, or a fixed amount."""
    return math.isqrt(max(model.design.n_bytes // 8, settings.LARGEST_GRAM // 2))
