"""Whether the traced driver pays on a problem, and the sizes of its working sets. Both follow from the shapes alone."""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp

from ....problem.problem import Problem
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
    """

    buckets: tuple[int, ...]
    rows: int
    work: int
    complete: bool
    escapes: bool = False
    own_loops: int = 0
    has_gram: bool = False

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
        most = select.expected_size(rows)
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
        small = _small_sets(slots)
        buckets = small + _buckets(slots, max(small, default=0) + 1)
        return cls(buckets, rows, rows * variables, slots == variables, own_loops=len(small), has_gram=True)

    @classmethod
    def for_supports(cls, rows: int, variables: int, most: int) -> Self:
        """Return the plan for a dense path that ends after `most` non-zeros. Its last batch goes some way past that."""
        slots = _slots(min(4 * most + 2 * settings.SMALLEST_SET, select.expected_size(rows)), variables)
        small = _small_sets(slots)
        return cls((*small, slots), rows, rows * variables, slots == variables, own_loops=len(small))

    def most_lanes(self, width: int) -> int:
        """Return how many lanes of `width` lambdas fit side by side on a Gram matrix. Each gathers its set's rows."""
        return max(settings.SCRATCH // ((self.slots + 8 * width) * (self.work // self.rows)), 1)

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
    return problem.penalty.has_zeros and problem.coupling is None


def _rounded(count: float) -> int:
    return int(count) // settings.SMALLEST_SET * settings.SMALLEST_SET


def _slots(most: float, variables: int) -> int:
    return variables if variables <= most else _rounded(most)


def _buckets(slots: int, least: int) -> tuple[int, ...]:
    """Return evenly spaced sizes up to `slots`, without those below `least`."""
    smaller = {_rounded(slots * i / settings.BUCKETS) for i in range(1, settings.BUCKETS)}
    return (*sorted(size for size in smaller if size >= least), slots)


def _small_sets(slots: int) -> tuple[int, ...]:
    """Return the sizes that get loops of their own, where most supports are small. Each takes time to compile."""
    return tuple(size for size in (settings.SMALLEST_SET * times for times in (1, 2, 4)) if size < slots)
