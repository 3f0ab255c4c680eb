"""The Hessian as a matrix. A variable keeps its slot, so only new ones cost rows."""

import functools

import numpy as np

from ....solver.newton import settings
from ....solver.newton.model import Grams
from ....tracing.arrays import aligned_zeros
from ....tracing.types import Floats
from ...programs.sharing import size_class
from ..models import Model
from .base import Anchor, SetHessian


def buckets_for(count: float) -> tuple[int, ...]:
    """Return the sizes of Gram matrix among which the smallest program for `count` variables switches as it runs."""
    if count <= settings.SMALLEST_SET:
        return (settings.SMALLEST_SET,)
    capacity = size_class(max(count, settings.BUCKETS * settings.SMALLEST_SET), 4)
    n = int(np.clip(capacity // settings.SMALLEST_BUCKET, 1, settings.BUCKETS))
    return tuple(capacity * (i + 1) // n for i in range(n))


@functools.cache
def _unused(size: int, dtype: type) -> np.ndarray:
    return aligned_zeros((size, size), dtype)  # It is never written, so it takes no memory.


class Gram(SetHessian):
    def __init__(self, model: Model, expected: float, most: float, growth: int = 4) -> None:
        """Make room for about `expected` variables, then `growth` times as many, and hardly more than `most`."""
        self.model = model
        self.most = most
        self.growth = growth
        self.buckets = buckets_for(expected)
        self.capacity = self.buckets[-1]
        self.matrix = np.zeros((0, 0))

    def rebuild(self, anchor: Anchor, wanted: np.ndarray, precise: bool) -> None:
        self.anchor = anchor
        self.precise = precise
        self.matrix = np.zeros((0, 0))
        self.variables = np.zeros(0, int)
        self.means = np.zeros((0, len(anchor.inverse)))
        self.extend(wanted, np.flatnonzero(wanted))
        self.cost = self.model.hessian_cost(self.variables)

    def extend(self, wanted: np.ndarray, new: np.ndarray) -> None:
        m = len(self.variables)
        count = int(np.count_nonzero(wanted))
        if count > len(self.matrix) or not len(self.matrix):
            old = self.matrix
            self.matrix = self._blank(count)
            self.matrix[:m, :m] = old[:m, :m]
        for first in range(0, len(new), settings.LARGEST_SET):
            self._add(wanted, new[first : first + settings.LARGEST_SET])
        self.diagonal = self.matrix.diagonal()[: len(self.variables)].astype(float)

    def _add(self, wanted: np.ndarray, new: np.ndarray) -> None:
        m = len(self.variables)
        if not m:
            block, sums = self.model.hessian(self.anchor.fit, new, new, self.rounded)
            self.variables = new
            self.means = self.anchor.means(sums)
            self.matrix[: len(new), : len(new)] = self._eliminated(block, sums)
            return
        total = min(m + len(new), len(self.matrix))
        reused = np.flatnonzero(~wanted[self.variables])[: m + len(new) - total]
        slots = np.concatenate([reused, np.arange(m, total)])
        self.variables = np.concatenate([self.variables, new[len(reused) :]])
        self.means = np.concatenate([self.means, np.zeros((total - m, self.means.shape[1]))])
        self.variables[slots] = new
        block, sums = self.model.hessian(self.anchor.fit, new, self.variables, self.rounded)
        self.means[slots] = self.anchor.means(sums)
        self.matrix[slots, :total] = block = self._eliminated(block, sums).astype(self.matrix.dtype, copy=False)
        self.matrix[:total, reused] = block[: len(reused)].T
        self.matrix[:total, m:total] = block[len(reused) :].T

    def _eliminated(self, block: np.ndarray, sums: np.ndarray) -> np.ndarray:
        return block if self.model.loss.quadratic else block - np.dot(sums, self.means.T)

    def _dtype(self, size: int) -> type:
        return np.float64 if self.precise or size <= settings.FITS_IN_CACHE else np.float32

    def _blank(self, count: int) -> np.ndarray:
        """Return an empty matrix of the smallest bucket that holds `count` variables."""
        if count > self.capacity:
            self.buckets = buckets_for(max(count, min(self.growth * self.capacity, self.most)))
        size = next(size for size in self.buckets if size >= count)
        self.capacity = self.buckets[-1]
        self.rounded = self._dtype(size) == np.float32
        self.work = size**2
        return aligned_zeros((size, size), self._dtype(size))

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        return self.matrix[rows][:, columns]

    def times(self, steps: Floats) -> Floats:
        return steps.astype(self.matrix.dtype) @ self.matrix[: len(self.variables), : len(self.variables)]

    def operand(self) -> Grams:
        grams = tuple(self.matrix if n == len(self.matrix) else _unused(n, self._dtype(n)) for n in self.buckets)
        return Grams(grams, np.int32(self.buckets.index(len(self.matrix))))
