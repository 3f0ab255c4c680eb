"""Whether working sets pay on a problem, and of which sizes. It follows from the shapes alone."""

import math
from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp

from ...problem.constraints import Simplex
from ...problem.problem import Problem
from ...tracing.types import Array
from . import settings
from .basins import can_enter_jointly, can_exchange


@dataclass(frozen=True)
class Plan:
    """The static shapes of a program with working sets.

    Attributes:
        buckets: The sizes of Gram matrix that it switches among. The last is the number of slots.
        rows: The number of predictors.
        work: What a product with the whole matrix costs, in entries of a dense one.
        complete: Whether there is a slot for every variable.
        explores: Whether a nonconvex search also tries the jumps of `basins`. Small problems then get a plan too.
        own_loops: How many of the first buckets get loops of their own, in which the vectors are that short too.
    """

    buckets: tuple[int, ...]
    rows: int
    work: int
    complete: bool
    explores: bool
    own_loops: int = 0

    @classmethod
    def of(cls, problem: Problem, n_lams: int, explores: bool = False) -> Self | None:
        """For so many lambdas, which share the cost of a Hessian. `None` if the whole matrix serves better."""
        loss, variables = problem.loss, problem.layout.size
        if (size := loss.matrix_size()) is None or not problem.penalty.has_zeros:
            return None
        work = size.entries * (settings.SPARSE_PRICE if size.sparse else 1) * size.outputs
        explores &= can_exchange(problem) or can_enter_jointly(problem)
        if (work < settings.LEAST_WORK and not explores) or isinstance(problem.constraint, Simplex):
            return None
        rows, price = size.rows * size.outputs, settings.HESSIAN_SHARE * n_lams * work / size.rows
        most = min(_most_slots(rows), settings.SPARSE_GROWTH * size.entries / size.rows if size.sparse else math.inf)
        if loss.quadratic and variables <= min(most, _affordable(settings.ONLY_HESSIAN * price)):
            return cls((variables,), rows, work, True, explores)
        most, least = min(most, _affordable(price)), settings.SMALLEST_BUCKET + variables - problem.layout.n_penalised
        slots = variables if variables <= most else _rounded(most)
        if slots < min(variables, least):
            return None
        smaller = {bucket for share in settings.BUCKET_SHARES if (bucket := _rounded(share * slots)) >= least}
        return cls((*sorted(smaller), slots), rows, work, slots == variables, explores)

    @classmethod
    def with_gram(cls, problem: Problem, n_lanes: int, n_lams: int) -> Self | None:
        """For lanes of so many lambdas each, which share a Gram matrix of all columns. `None` if that would not pay."""
        size, variables = problem.loss.matrix_size(), problem.layout.size
        if size is None or size.sparse or size.outputs > 1 or not problem.loss.quadratic:
            return None
        if not problem.penalty.has_zeros or isinstance(problem.constraint, Simplex):
            return None
        if not cls.gram_pays(variables, n_lanes * n_lams) or size.entries * n_lanes < settings.LEAST_SHARED_WORK:
            return None
        return cls.on_gram(size.rows, variables)

    @staticmethod
    def gram_pays(variables: int, n_fits: int, n_grams: int = 1) -> bool:
        """Return whether so many Gram matrices fit in memory, and each is repaid by its share of the fits."""
        return n_grams * variables**2 <= settings.LARGEST_GRAM and n_grams * variables <= settings.PASSES * n_fits

    @classmethod
    def on_gram(cls, rows: int, variables: int) -> Self:
        """For least squares of that shape, whose Gram matrix is at hand."""
        most = _most_slots(rows)
        slots = variables if variables <= most else _rounded(most)
        own = [stage for stage in settings.STAGES if stage < slots]
        rest = {bucket for share in settings.BUCKET_SHARES if (bucket := _rounded(share * slots)) > settings.STAGES[-1]}
        return cls((*own, *sorted(rest), slots), rows, rows * variables, slots == variables, False, len(own))

    @classmethod
    def for_supports(cls, rows: int, variables: int, most: int) -> Self:
        """For a dense path that ends after the `most` non-zeros. The last lambdas of a team go some way past that."""
        slots = min(_rounded(min(4 * most + settings.SMALLEST_BUCKET, _most_slots(rows))), variables)
        own = [stage for stage in settings.STAGES if stage < slots]
        return cls((*own, slots), rows, rows * variables, slots == variables, False, len(own))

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
        """The rounds for which a Hessian must serve."""
        one_round = settings.ENTRY_PRICE * self.work * (1 + lanes / 4) + settings.ROW_PRICE * self.rows * lanes
        prices = [
            self.rows * k * (k + settings.GATHER_PRICE) / (one_round + settings.ROUND_PRICE) for k in self.buckets
        ]
        return jnp.array([min(settings.RENEWAL * price, settings.OLDEST) for price in prices], jnp.float32)[bucket]


def _most_slots(rows: int) -> float:
    return min(settings.LARGEST_SET, settings.SUPPORT_PER_ROW * rows + settings.SPARE_SLOTS)


def _rounded(count: float) -> int:
    return int(count) // settings.SIZE_STEP * settings.SIZE_STEP


def _affordable(price: float) -> float:
    """The `k` whose Hessian has that price for each row: `k (k + GATHER_PRICE)`."""
    return math.sqrt(price + settings.GATHER_PRICE**2 / 4) - settings.GATHER_PRICE / 2
