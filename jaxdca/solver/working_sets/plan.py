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
        newton: Whether to offer Newton steps. A single lambda does not repay their compilation.
        explores: Whether a nonconvex search also tries the jumps of `basins`. Small problems then get a plan too.
    """

    buckets: tuple[int, ...]
    rows: int
    work: int
    complete: bool
    newton: bool
    explores: bool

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
        most = min(
            settings.LARGEST_SET,
            settings.SUPPORT_PER_ROW * size.rows * size.outputs + settings.SPARE_SLOTS,
            math.sqrt(settings.HESSIAN_SHARE * n_lams * work / size.rows),
            settings.SPARSE_GROWTH * size.entries / size.rows if size.sparse else math.inf,
        )
        slots = variables if variables <= most else _rounded(most)
        if slots < min(variables, settings.SMALLEST_SET + variables - problem.layout.n_penalised):
            return None
        smaller = {_rounded(share * slots) for share in settings.BUCKET_SHARES}
        least = settings.SMALLEST_BUCKET + variables - problem.layout.n_penalised
        once = slots == variables and loss.quadratic and n_lams > 1
        buckets = [] if once else sorted(bucket for bucket in smaller if bucket >= least)
        return cls((*buckets, slots), size.rows * size.outputs, work, slots == variables, n_lams > 1, explores)

    @property
    def slots(self) -> int:
        return self.buckets[-1]

    @property
    def fixed(self) -> bool:
        """Whether the set always holds every variable."""
        return self.complete and len(self.buckets) == 1

    def hessian_price(self, bucket: Array, lanes: int) -> Array:
        """In rounds."""
        one_round = settings.ENTRY_PRICE * self.work * (1 + lanes / 4) + settings.ROW_PRICE * self.rows * lanes
        prices = [
            self.rows * k * (k + settings.GATHER_PRICE) / (one_round + settings.ROUND_PRICE) for k in self.buckets
        ]
        return jnp.array(prices, jnp.float32)[bucket]


def _rounded(count: float) -> int:
    return int(count) // settings.SMALLEST_SET * settings.SMALLEST_SET
