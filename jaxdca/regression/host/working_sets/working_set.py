"""The variables being solved for, and their Hessian in a buffer that the compiled core reads in place."""

import functools
import math

import numpy as np

from ....problem.constraints import Box
from ....tracing.checks import aligned_zeros
from ...table.gauge import ColumnGauge
from ...table.inputs import Inputs
from .. import settings
from ..models import Fit, Model


def buckets_for(count: float) -> tuple[int, ...]:
    """The sizes of Gram matrix of the smallest program for `count` variables. It switches among them as it runs."""
    step = 2 ** math.ceil(math.log2(wanted := max(count, settings.SECOND_PROGRAM))) // 8
    capacity = settings.SMALLEST_PROGRAM if count <= settings.SMALLEST_PROGRAM else math.ceil(wanted / step) * step
    n = int(np.clip(capacity // settings.SMALLEST_BUCKET, 1, settings.BUCKETS))
    return tuple(capacity * (i + 1) // n for i in range(n))


class TooManyVariables(Exception):
    """The working set has outgrown the largest Gram matrix."""


@functools.cache
def _unused(size: int, dtype: type) -> np.ndarray:
    return aligned_zeros((size, size), dtype)  # never written, so it takes no memory


class WorkingSet:
    """Slots that hold variables, from the first on. A variable keeps its slot, so only new ones cost Hessian rows.

    The intercepts are eliminated: `gram` is the Schur complement, which for one output is the Gram matrix
    of columns centred by the curvature weights, and `means` tells how the intercepts follow a step.

    The Gram matrix only proposes steps, which are then checked in float64. So it may be rounded to float32,
    unless its entries would leave that range or `insist_on_precision` has been called.
    """

    def __init__(self, model: Model, at: Fit, inputs: Inputs, box: Box | None, gauge: ColumnGauge) -> None:
        self.model, self.fit_intercept = model, inputs.fit_intercept
        self.whole = inputs.penalty, box, gauge.units
        self.extrapolates = inputs.penalty.convex and not model.loss.quadratic
        self.member, self.size = np.zeros(len(at.coef), bool), np.repeat(model.columns.size, len(at.intercept))
        # The curvature along a column of size 1 at the start: the scale of any damping.
        self.bend = float(np.mean(np.diagonal(model.intercept_hessian(at)))) or 1.0
        scales = np.array([self.size.min(), self.size.max(), self.bend, gauge.largest])
        self.precise = bool(np.any((scales < 1 / settings.ROUNDED_RANGE) | (scales > settings.ROUNDED_RANGE)))

        # The first program of a fit depends on the shape of the data alone.
        expected = (settings.SUPPORT_PER_ROW * inputs.X.shape[0] + settings.SMALLEST_PROGRAM) * len(at.intercept)
        self.buckets = buckets_for(min(len(at.coef), expected, settings.FIRST_PROGRAM_UP_TO, settings.LARGEST_PROGRAM))
        self.variables, self.means, self.gram = np.zeros(0, int), np.zeros((0, len(at.intercept))), np.zeros((0, 0))
        self.cost = 0.0  # of the Hessian, in evaluations of the gradient
        self.move_to(at)

    @property
    def capacity(self) -> int:
        """The number of slots of the current program."""
        return self.buckets[-1]

    @property
    def rounded(self) -> bool:
        return self.gram.dtype == np.float32

    def insist_on_precision(self) -> None:
        """Use float64 from the next `update` on, which takes another compiled program."""
        self.precise = self.stale = True

    def move_to(self, at: Fit) -> None:
        """Take the Hessian at another point, from the next `update` on."""
        self.at, self.stale = at, True
        hessian = self.model.intercept_hessian(at)
        if len(hessian) > 1:
            values, vectors = np.linalg.eigh(hessian)
            values, vectors = values[1:], vectors[:, 1:]  # a common shift of all classes changes nothing
        else:
            values, vectors = hessian[0], np.ones((1, 1))
        self.intercept_spectrum = values, vectors = np.maximum(values, 1e-14 * self.bend), vectors
        self.intercept_inverse = vectors / values @ vectors.T * self.fit_intercept

    def tighten(self, wanted: np.ndarray) -> None:
        """Let the next `update` keep only these variables, if they fit into a smaller bucket."""
        self.stale |= any(np.count_nonzero(wanted) <= size < len(self.gram) for size in self.buckets)

    def update(self, wanted: np.ndarray) -> None:
        """Hold the variables of the mask `wanted`. Others stay as long as there is room."""
        new = np.flatnonzero(wanted & ~self.member)
        if not (self.stale or len(new)):
            return
        with np.errstate(over="ignore", invalid="ignore"):
            if not self.stale:
                self._extend(wanted, new)
            else:
                self._rebuild(wanted)
            if self.rounded and not np.isfinite(self.gram.trace()):
                self.insist_on_precision()
                self._rebuild(wanted)
        self._restrict()

    def _rebuild(self, wanted: np.ndarray) -> None:
        self.variables, self.member, self.stale = np.flatnonzero(wanted), wanted.copy(), False
        m = len(self.variables)
        self.gram = self._blank(m)
        block, sums = self.model.hessian(self.at, self.variables, self.variables, self.rounded)
        self.means = sums @ self.intercept_inverse
        self.gram[:m, :m] = self._eliminated(block, sums)
        self.cost = self.model.hessian_cost(self.variables)

    def _extend(self, wanted: np.ndarray, new: np.ndarray) -> None:
        m, count = len(self.variables), int(np.count_nonzero(wanted))
        if count > len(self.gram):
            old, self.gram = self.gram, self._blank(count)
            self.gram[:m, :m] = old[:m, :m]
        total = min(m + len(new), len(self.gram))
        reused = np.flatnonzero(~wanted[self.variables])[: m + len(new) - total]
        self.member[self.variables[reused]], self.member[new] = False, True
        slots = np.concatenate([reused, np.arange(m, total)])
        self.variables = np.concatenate([self.variables, new[len(reused) :]])
        self.means = np.concatenate([self.means, np.zeros((total - m, self.means.shape[1]))])
        self.variables[slots] = new
        block, sums = self.model.hessian(self.at, new, self.variables, self.rounded)
        self.means[slots] = sums @ self.intercept_inverse
        self.gram[slots, :total] = block = self._eliminated(block, sums).astype(self.gram.dtype, copy=False)
        self.gram[:total, reused], self.gram[:total, m:total] = block[: len(reused)].T, block[len(reused) :].T

    def _eliminated(self, block: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return block if self.model.loss.quadratic else block - np.dot(sums, self.means.T)

    def _dtype(self, size: int) -> type:
        return np.float64 if self.precise or size <= settings.FITS_IN_CACHE else np.float32

    def _blank(self, count: int) -> np.ndarray:
        """A Gram matrix of the smallest bucket that holds `count` variables."""
        if count > self.capacity:
            if count > settings.LARGEST_PROGRAM:
                raise TooManyVariables
            self.buckets = buckets_for(min(max(count, 4 * self.capacity), settings.LARGEST_PROGRAM))  # to be rare
        size = next(size for size in self.buckets if size >= count)
        return aligned_zeros((size, size), self._dtype(size))

    def _restrict(self) -> None:
        """The leading arguments of `solve_window`: the Hessian, the penalty and the bounds on the slots."""
        (penalty, box, units), variables, m = self.whole, self.variables, len(self.variables)
        slots, per_slot = np.full(self.capacity, -1), np.ones((3, self.capacity))
        slots[:m] = variables
        if box is not None:
            box = box.replace(lower=box.lower[slots], upper=box.upper[slots])
            box.lower[m:] = box.upper[m:] = 0
        per_slot[1, :m], per_slot[2, :m] = self.size[variables] ** 2, units[variables]
        per_slot[0, :m] = np.maximum(self.gram.diagonal()[:m], 1e-12 * self.bend * per_slot[1, :m])
        grams = tuple(self.gram if n == len(self.gram) else _unused(n, self._dtype(n)) for n in self.buckets)
        self.arguments = grams, np.int32(self.buckets.index(len(self.gram))), penalty.take(slots), box, per_slot
