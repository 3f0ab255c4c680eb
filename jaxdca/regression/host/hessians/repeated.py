"""The Hessian of least squares with several outputs: one Gram matrix among the columns serves each of them."""

import numpy as np

from ....solver.newton import cost, settings
from ....tracing.types import Floats
from ..models import Fit, Model
from .base import Anchor, SetHessian
from .gram import Gram
from .kernels import EachOutput


class _FirstOutput(Model):
    def __init__(self, model: Model, outputs: int) -> None:
        self.model = model
        self.loss = model.loss
        self.outputs = outputs

    def hessian(self, at: Fit, new: np.ndarray, old: np.ndarray, rounded: bool) -> tuple[Floats, Floats]:
        variables = new * self.outputs
        block, sums = self.model.hessian(at, variables, variables if new is old else old * self.outputs, rounded)
        return block, 0 * sums  # The columns are centred, or there are no intercepts.


class Repeated(SetHessian):
    """A column brings all its outputs into the set, in slots side by side."""

    def __init__(self, model: Model, outputs: int, expected: float, most: float) -> None:
        """`expected` and `most` count columns."""
        self.copies = outputs
        self.gram = Gram(_FirstOutput(model, outputs), expected, most, growth=2)
        self.capacity = outputs * self.gram.capacity

    def _columns(self, wanted: np.ndarray) -> np.ndarray:
        return wanted.reshape(-1, self.copies).any(axis=1)

    def rebuild(self, anchor: Anchor, wanted: np.ndarray, precise: bool) -> None:
        self.gram.rebuild(anchor, self._columns(wanted), precise)
        self._repeat()

    def extend(self, wanted: np.ndarray, new: np.ndarray) -> None:
        self.gram.extend(self._columns(wanted), np.unique(new // self.copies))
        self._repeat()

    def _repeat(self) -> None:
        gram = self.gram
        C = self.copies
        self.variables = (gram.variables[:, None] * C + np.arange(C)).ravel()
        self.means = np.zeros((len(self.variables), C))
        self.diagonal = np.repeat(gram.diagonal, C)
        self.capacity = C * gram.capacity
        self.rounded = gram.rounded
        self.work = gram.work * cost.block_work(C) + settings.SLOT_WORK * self.capacity

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        C = self.copies
        return np.where(rows[:, None] % C == columns % C, self.gram.block(rows // C, columns // C), 0)

    def times(self, steps: Floats) -> Floats:
        by_output = steps.reshape(len(steps), -1, self.copies).mT
        return self.gram.times(by_output).mT.reshape(steps.shape)

    def operand(self) -> EachOutput:
        return EachOutput(self.gram.operand())
