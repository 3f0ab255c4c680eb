"""The variables being solved for, and their Hessian in a buffer that the compiled core reads in place."""

import functools

import numpy as np

from ..problem.constraints import Box
from .certificate import Yardstick
from .inputs import Inputs
from .models import Fit, Model

# Each row is one compiled program, which switches between its bucket sizes as it runs. The first program
# of a fit depends on the shape of the data alone.
PROGRAMS = ((32,), (144,), (144, 304, 512), (192, 384, 576, 768, 1024), (1472, 2048, 2880, 4096))


class TooManyVariables(Exception):
    """The working set has outgrown the largest Gram matrix."""


def _aligned_zeros(size: int) -> np.ndarray:
    """JAX on a CPU takes an array without copying it if it is aligned to 64 bytes."""
    raw = np.zeros(size * size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size * size].reshape(size, size)


@functools.cache
def _unused(size: int) -> np.ndarray:
    return _aligned_zeros(size)  # never written, so it takes no memory


class WorkingSet:
    """Slots that hold variables. A variable keeps its slot, so only new ones cost Hessian rows.

    The intercepts are eliminated: `gram` is the Schur complement, which for one output is the Gram matrix
    of columns centred by the curvature weights, and `means` tells how the intercepts follow a step.
    """

    def __init__(self, model: Model, at: Fit, inputs: Inputs, box: Box | None, yardstick: Yardstick) -> None:
        self.model, self.fit_intercept, self.whole = (
            model,
            inputs.fit_intercept,
            (inputs.penalty, box, yardstick.units),
        )
        self.extrapolates = inputs.penalty.convex and not model.quadratic
        self.member, self.size = (
            np.zeros(len(at.coef), bool),
            np.repeat(model.columns.size, len(at.intercept)),
        )
        expected = min(len(at.coef), (3 * inputs.X.shape[0] // 2 + 32) * len(at.intercept), 1024)
        self.buckets = next(buckets for buckets in PROGRAMS if buckets[-1] >= min(expected, PROGRAMS[-1][-1]))
        self.slots = np.full(self.buckets[-1], -1)  # the variable in each, or -1
        self.gram, self.means = (
            _aligned_zeros(self.buckets[0]),
            np.zeros((len(self.slots), len(at.intercept))),
        )
        # The curvature along a column of size 1 at the start: the scale of any damping.
        self.bend = np.mean(np.diagonal(model.intercept_hessian(at))) or 1.0
        self.cost = 0.0  # of the Hessian, in evaluations of the gradient
        self.move_to(at)

    def move_to(self, at: Fit) -> None:
        """Take the Hessian at another point, from the next `update` on."""
        self.at, self.stale = at, True
        values, vectors = np.linalg.eigh(self.model.intercept_hessian(at))
        if len(values) > 1:
            values, vectors = values[1:], vectors[:, 1:]  # a common shift of all classes changes nothing
        self.intercept_spectrum = values, vectors = np.maximum(values, 1e-14 * self.bend), vectors
        self.intercept_inverse = vectors / values @ vectors.T * self.fit_intercept

    def update(self, wanted: np.ndarray) -> None:
        """Hold the variables of the mask `wanted`. Others stay as long as there is room."""
        new = np.flatnonzero(wanted & ~self.member)
        if (count := int(np.count_nonzero(wanted))) > len(self.gram):
            self._grow(count)
        slots = self.slots[: len(self.gram)]
        empty = np.flatnonzero(slots < 0)
        if self.stale or len(empty) < len(new):
            dropped = np.flatnonzero((slots >= 0) & ~wanted[slots])[: None if self.stale else len(new) - len(empty)]
            self.member[slots[dropped]], slots[dropped] = False, -1
            empty = np.flatnonzero(slots < 0)
        changed = empty[: len(new)]
        slots[changed], self.member[new] = new, True
        if self.stale:
            self.gram[:], self.means[:] = 0, 0
        if self.stale or len(changed):
            self._fill(None if self.stale else changed)
        self.stale = False
        self._restrict()

    def _restrict(self) -> None:
        """The penalty and the bounds on the slots, and the leading arguments of `solve_window`."""
        (penalty, box, units), slots, held, size = self.whole, self.slots, self.slots >= 0, len(self.gram)
        self.penalty = penalty.take(slots)
        self.box = box and box.replace(
            lower=np.where(held, box.lower[slots], 0), upper=np.where(held, box.upper[slots], 0)
        )
        per_slot = np.where(held, [self.size[slots] ** 2] * 2 + [units[slots]], 1)
        per_slot[0, :size] = np.maximum(np.diagonal(self.gram), 1e-12 * self.bend * per_slot[0, :size])
        grams = tuple(self.gram if n == size else _unused(n) for n in self.buckets)
        self.arguments = grams, np.int32(self.buckets.index(size)), self.penalty, self.box, per_slot

    def _grow(self, count: int) -> None:
        if count > len(self.slots):
            if count > PROGRAMS[-1][-1]:
                raise TooManyVariables
            self.buckets = next(buckets for buckets in PROGRAMS if buckets[-1] >= count)
            extra = self.buckets[-1] - len(self.slots)
            self.slots = np.pad(self.slots, (0, extra), constant_values=-1)
            self.means = np.pad(self.means, ((0, extra), (0, 0)))
        old, self.gram = self.gram, _aligned_zeros(next(size for size in self.buckets if size >= count))
        self.gram[: len(old), : len(old)] = old

    def _fill(self, changed: np.ndarray | None) -> None:
        """Compute the Hessian's rows for some slots, or for all."""
        held = np.flatnonzero(self.slots >= 0)
        old = self.slots[held]
        rows, new = (held, old) if changed is None else (changed, self.slots[changed])
        block, sums = self.model.hessian(self.at, new, old)
        self.means[rows] = sums @ self.intercept_inverse
        full = np.zeros((len(rows), len(self.gram)))
        full[:, held] = block if self.model.quadratic else block - sums @ self.means[held].T
        self.gram[rows] = full
        if changed is None:
            self.cost = self.model.hessian_cost(old)
        else:
            self.gram[:, rows] = full.T
