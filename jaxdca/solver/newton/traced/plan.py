"""Whether the traced driver pays on a problem, and the sizes of its working sets. Both follow from the shapes alone."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax.numpy as jnp

from ....problem.problem import Problem
from ....tracing.process import on_accelerator
from ....tracing.types import Array
from .. import cost, select, settings
from ..escape import can_enter_jointly, can_exchange


@dataclass(frozen=True)
class Plan:
    """The static shapes of a program with working sets.

    Attributes:
        buckets: The sizes of Gram matrix that it switches among. The last is the number of slots.
        rows: The number of predictors.
        work: What a product with the whole matrix costs, in entries of a dense one.
        complete: Whether there is a slot for every variable.
        escapes: Whether a nonconvex search also tries the jumps of `escape`. Small problems then get a plan too.
        own_loops: How many of the first buckets get loops of their own, in which the vectors are that short too.
        has_gram: Whether the loss is a `Covariance`, which holds the Gram matrix of all columns.
        accelerated: Whether the program is for an accelerator, which waits for the host at each test of a loop and at
            each branch. Such a program does some idle work instead. Either form is correct on any device.
    """

    buckets: tuple[int, ...]
    rows: int
    work: int
    complete: bool
    escapes: bool = False
    own_loops: int = 0
    has_gram: bool = False
    accelerated: bool = field(default_factory=on_accelerator)

    @classmethod
    def of(cls, problem: Problem, n_lams: int, escapes: bool = False) -> Self | None:
        """Return the plan for so many lambdas, which share a Hessian, or `None` if the whole matrix is better."""
        size = problem.loss.matrix_size()
        if size is None or not _can_be_restricted(problem):
            return None
        work = size.entries * size.outputs * (settings.SPARSE_PRICE if size.sparse else 1)
        escapes &= can_exchange(problem.loss, problem.penalty) or can_enter_jointly(problem.loss, problem.penalty)
        if work < settings.LEAST_WORK and not escapes:
            return None

        variables = problem.layout.size
        rows = size.rows * size.outputs
        budget = settings.HESSIAN_SHARE * n_lams * work
        most = select.expected_size(rows, select.largest_traced_set())
        if size.sparse:
            most = min(most, settings.SPARSE_GROWTH * size.entries / size.rows)
        lasting = min(most, cost.affordable_size(size.rows, settings.ONLY_HESSIAN * budget))
        if problem.loss.quadratic and variables <= lasting:
            return cls((variables,), rows, work, True, escapes)

        slots = _slots(min(most, cost.affordable_size(size.rows, budget)), variables)
        least = 2 * settings.SMALLEST_SET + variables - problem.layout.n_penalised
        if slots < min(variables, least):
            return None
        return cls(_buckets(slots, least), rows, work, slots == variables, escapes)

    @classmethod
    def with_gram(cls, problem: Problem, n_lanes: int, n_lams: int) -> Self | None:
        """Return the plan for lanes that share a Gram matrix of all columns, or `None` if that would not pay."""
        size = problem.loss.matrix_size()
        if size is None or size.sparse or size.outputs > 1:
            return None
        if not (problem.loss.quadratic and _can_be_restricted(problem)):
            return None
        variables = problem.layout.size
        if not cls.gram_pays(variables, n_lanes * n_lams) or size.entries * n_lanes < settings.LEAST_SHARED_WORK:
            return None
        return cls.on_gram(size.rows, variables)

    @staticmethod
    def gram_pays(variables: int, n_fits: int, n_grams: int = 1) -> bool:
        """Return whether so many Gram matrices fit in memory, and each is repaid by its share of the fits."""
        return n_grams * variables**2 <= settings.LARGEST_GRAM and n_grams * variables <= settings.PASSES * n_fits

    @classmethod
    def on_gram(cls, rows: int, variables: int) -> Self:
        """Return the plan for least squares of that shape, whose Gram matrix is at hand."""
        slots = _slots(select.expected_size(rows), variables)
        if slots == variables and on_accelerator():  # All lanes then share the Gram matrix, and a trial is one product.
            return cls((variables,), rows, rows * variables, True, has_gram=True)
        small = _small_sets(slots)
        buckets = small + _buckets(slots, max(small, default=0) + 1)
        return cls(buckets, rows, rows * variables, slots == variables, own_loops=len(small), has_gram=True)

    @classmethod
    def for_supports(cls, rows: int, variables: int, most: int) -> Self:
        """Return the plan for a dense path that ends after `most` non-zeros. Its last batch goes some way past that."""
        slots = _slots(min(4 * most + 2 * settings.SMALLEST_SET, select.expected_size(rows)), variables)
        small = _small_sets(slots)
        return cls((*small, slots), rows, rows * variables, slots == variables, own_loops=len(small))

    def halved(self) -> Self | None:
        """Return the plan with half of the slots, for want of memory, or `None` if too few would be left."""
        slots = _rounded(self.slots / 2)
        if slots <= 2 * settings.SMALLEST_SET:
            return None
        return replace(self, buckets=(slots,), complete=False, own_loops=0)

    def most_lanes(self, width: int, variables: int) -> int:
        """Return how many problems of `width` lambdas an accelerator solves side by side."""
        own_set = self.slots * (self.slots + (variables if self.has_gram else 0))
        shares_set = self.has_gram and self.fixed
        lane = width * cost.numbers_in_a_lane(self.rows, variables) + (0 if shares_set else own_set)
        return max(settings.SCRATCH // lane, 1)

    @property
    def stages(self) -> list[tuple[int, ...]]:
        """The buckets, grouped by the loop that serves them."""
        return [*((size,) for size in self.buckets[: self.own_loops]), self.buckets[self.own_loops :]]

    @property
    def slots(self) -> int:
        return self.buckets[-1]

    @property
    def fixed(self) -> bool:
        """Whether the set always holds every variable."""
        return self.complete and len(self.buckets) == 1

    def hessian_price(self, bucket: Array, lanes: int) -> Array:
        """Return the price of the bucket's Hessian in rounds. It is capped, since so many rounds are evidently slow."""
        one_round = cost.gradients_in_a_round(lanes) * cost.gradient_price(self.work, self.rows) + settings.ROUND_PRICE
        prices = [min(cost.hessian_price(self.rows, size) / one_round, settings.PATIENCE) for size in self.buckets]
        return jnp.array(prices, jnp.float32)[bucket]


def _can_be_restricted(problem: Problem) -> bool:
    """Return whether some variables can be solved for while the others stay at 0."""
    return problem.penalty.has_zeros and problem.coupling is None and not problem.needs_multipliers


def _rounded(count: float) -> int:
    return int(count) // settings.SMALLEST_SET * settings.SMALLEST_SET


def _slots(most: float, variables: int) -> int:
    return variables if variables <= most else _rounded(most)


def _buckets(slots: int, least: int) -> tuple[int, ...]:
    """Return evenly spaced sizes up to `slots`, without those below `least`.

    On an accelerator only the Hessian's price depends on the bucket, so the first and the last are enough.
    """
    steps = range(1, 2 if on_accelerator() else settings.BUCKETS)
    smaller = {_rounded(slots * i / settings.BUCKETS) for i in steps}
    return (*sorted(size for size in smaller if size >= least), slots)


def _small_sets(slots: int) -> tuple[int, ...]:
    """Return the sizes that get loops of their own, where most supports are small. Each takes time to compile."""
    return tuple(size for size in (settings.SMALLEST_SET * times for times in (1, 2, 4)) if size < slots)
