"""The variables being solved for, and the choice of the form of their Hessian."""

import math
from typing import cast

import numpy as np
import scipy.sparse

from ....problem.constraints import Box
from ....problem.penalties.penalty import Penalty
from ...table.gauge import ColumnGauge
from ...table.grid import free_variables
from ...table.inputs import Inputs
from .. import settings
from ..halves import worth_halving
from ..hessians.form import Form, Site
from ..hessians.gram import Gram
from ..hessians.products import Products
from ..hessians.repeated import Repeated
from ..models import Fit, Model, RowModel
from .stretch import Sampler


class WorkingSet:
    """Slots that hold variables. Their Hessian is a Gram matrix until products with the columns cost less.

    It may be rounded to float32, unless its entries would leave that range or `insist_on_precision` has been called.
    """

    def __init__(self, model: Model, at: Fit, inputs: Inputs, box: Box | None, gauge: ColumnGauge) -> None:
        self.model, self.fit_intercept = model, inputs.data.fit_intercept
        self.whole = inputs.options.penalty.shared_form(len(at.coef)), box, gauge.units
        self.extrapolates = inputs.options.penalty.convex and not model.loss.quadratic
        self.member, self.size = np.zeros(len(at.coef), bool), np.repeat(model.columns.size, len(at.intercept))
        # The curvature along a column of size 1 at the start: the scale of any damping.
        self.bend = float(np.mean(np.diagonal(model.intercept_hessian(at)))) or 1.0
        scales = np.array([self.size.min(), self.size.max(), self.bend, gauge.largest])
        self.precise = bool(np.any((scales < 1 / settings.ROUNDED_RANGE) | (scales > settings.ROUNDED_RANGE)))
        self.hessian = first_form(model, inputs)
        self.sampler = None if self.precise else Sampler.of(model, inputs, gauge, self.hessian.capacity)
        self.window = settings.STRETCH if self.sampler else settings.WINDOW
        self.move_to(at)

    @property
    def variables(self) -> np.ndarray:
        return self.hessian.variables

    def strands(self, count: int) -> int:
        """Among how many calls so many models are dealt out in turn. A nonconvex path is followed by one."""
        work = count * settings.SOLVE_PRODUCTS * self.hessian.work
        return 2 if self.whole[0].convex and worth_halving(count, work / 2) else 1

    def companions(self, chosen: np.ndarray) -> np.ndarray:
        """The penalty's, for a stack of masks on the slots in use."""
        padded = np.zeros((len(chosen), self.hessian.capacity), bool)
        padded[:, : chosen.shape[1]] = chosen
        return self.penalty.companions(padded)[:, : chosen.shape[1]]

    def insist_on_precision(self) -> None:
        """Use float64 from the next `update` on, which takes another compiled program."""
        self.precise = self.stale = True

    def move_to(self, at: Fit) -> None:
        """Take the Hessian at another point, from the next `update` on."""
        self.site, self.stale = Site.of(self.model, at, self.fit_intercept, 1e-14 * self.bend), True

    def tighten(self, wanted: np.ndarray) -> None:
        """Let the next `update` keep only these variables, if that makes products cheaper."""
        self.stale = self.stale or self.hessian.could_shrink(int(np.count_nonzero(wanted)))

    def update(self, wanted: np.ndarray) -> None:
        """Hold the variables of the mask `wanted`. Others stay as long as there is room."""
        new = np.flatnonzero(wanted & ~self.member)
        if not (self.stale or len(new)):
            return
        if isinstance(self.model, RowModel) and self._outgrown(self.model, wanted):
            self.hessian, self.stale = Products(self.model), True
        with np.errstate(over="ignore", invalid="ignore"):
            if self.stale:
                self.hessian.rebuild(self.site, wanted, self.precise)
            else:
                self.hessian.extend(wanted, new)
            if self.hessian.rounded and not np.isfinite(self.hessian.diagonal.sum()):
                self.insist_on_precision()
                self.hessian.rebuild(self.site, wanted, self.precise)
        self.stale, self.member = False, np.zeros_like(wanted)
        self.member[self.variables] = True
        self._restrict()
        if self.sampler and self.sampler.capacity == self.hessian.capacity and not self.precise:
            with np.errstate(over="ignore"):  # the core ignores a sample that is not finite
                self.sampler.lay_out(self.hessian, self.site.inverse[0, 0])
        else:
            self.sampler = None

    def _outgrown(self, model: RowModel, wanted: np.ndarray) -> bool:
        """Another form takes another program, so the change waits until this one's slots are full."""
        copies = self.hessian.copies
        if isinstance(self.hessian, Products) or copies * np.count_nonzero(wanted) <= self.hessian.capacity:
            return False
        columns = np.flatnonzero(wanted.reshape(-1, model.n_outputs).any(axis=1))
        size = len(columns) if copies > 1 else int(np.count_nonzero(wanted))
        if size * copies <= self.hessian.capacity:
            return False
        # Groups can have more columns than there are rows. Those stay in the cache when their Gram matrix does not.
        wide = copies == 1 and len(columns) > max(len(model.weights), settings.FIRST_PROGRAM_UP_TO)
        return wide or size > _largest_gram(model) or _products_pay(model, size, columns, copies)

    def _restrict(self) -> None:
        """The leading arguments of `solve_window`: the Hessian, the penalty and the bounds on the slots."""
        (penalty, box, units), variables, m = self.whole, self.variables, len(self.variables)
        slots, per_slot = np.full(self.hessian.capacity, -1), np.ones((3, self.hessian.capacity))
        slots[:m] = variables
        if box is not None:
            box = box.replace(lower=box.lower[slots], upper=box.upper[slots])
            box.lower[m:] = box.upper[m:] = 0
        per_slot[1, :m], per_slot[2, :m] = self.size[variables] ** 2, units[variables]
        per_slot[0, :m] = np.maximum(self.hessian.diagonal, 1e-12 * self.bend * per_slot[1, :m])
        self.penalty = cast(Penalty, penalty.take(slots))
        if self.hessian.copies > 1:
            self.penalty = self.penalty.in_whole_rows(self.hessian.copies)
        self.arguments = self.hessian.operand(), self.penalty, box, per_slot


def first_form(model: Model, inputs: Inputs) -> Form:
    """It depends on the size of the data alone, so that other data of that size needs no other program."""
    (n, p), C = inputs.data.X.shape, inputs.data.response.n_outputs
    expected = min(p * C, (settings.SUPPORT_PER_ROW * n + settings.SMALLEST_PROGRAM) * C, settings.FIRST_PROGRAM_UP_TO)
    if model.loss.quadratic and C > 1 and not np.ptp(1 * free_variables(inputs).reshape(p, C), axis=1).any():
        most = min(p, _largest_gram(model)) if isinstance(model, RowModel) else p
        return Repeated(model, C, min(p, settings.SUPPORT_PER_ROW * n, settings.FIRST_SLOTS / C), most)
    if not isinstance(model, RowModel):
        return Gram(model, expected, p * C)
    if scipy.sparse.issparse(inputs.data.X) and min(p, n * settings.USUAL_SUPPORT) * C > settings.FIRST_PROGRAM_UP_TO:
        half = settings.FIRST_PROGRAM_UP_TO // 2
        if _products_pay(model, half, np.linspace(0, p - 1, min(p, half)).astype(int)):
            return Products(model)
    return Gram(model, expected, min(p * C, _largest_gram(model)))


def _products_pay(model: RowModel, count: float, columns: np.ndarray, copies: int = 1) -> bool:
    """Under a curved loss a Gram matrix must also be taken anew again and again."""
    price = 1 + (copies - 1) / 4 if model.loss.quadratic else settings.CURVED_GRAM
    return price * count**2 > model.design.product_work(columns, model.n_outputs)


def _largest_gram(model: RowModel) -> int:
    """In float32 it takes at most half as much memory as X, or a fixed amount."""
    X = model.design.X
    return math.isqrt(max((X.data if scipy.sparse.issparse(X) else X).nbytes // 2, settings.GRAM_BYTES) // 4)
