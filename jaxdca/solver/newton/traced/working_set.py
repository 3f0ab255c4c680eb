"""The working set in a fixed number of slots, with the Hessian that the lanes of a batch share on it."""

import functools
from typing import Self, cast

import jax
import jax.numpy as jnp
from jax import lax

from ....problem.losses.loss import Loss
from ....problem.penalties.embedded import Embedded
from ....problem.problem import Point, Problem
from ....tracing.lanes import largest_of_lanes
from ....tracing.layout import Flat
from ....tracing.types import Array, Module, PyTree
from .. import select, settings
from ..model import Grams, Quadratic, Subproblem
from .covariance import Covariance
from .plan import Plan


def entry_ratio(problem: Problem, x: Array, gradient: Array, least: Array) -> Array:
    """Return each penalised variable's gradient over the penalty's slope, which counts as at `least` so much."""
    pull, level = problem.penalty.pull(problem.head(problem.feasible_part(x, gradient)))
    return pull * (1 / jnp.maximum(level, problem.head(least) + jnp.finfo(x.dtype).tiny))


def priorities(problem: Problem, x: Array, gradient: Array, violates: Array, least: Array) -> Array:
    """Return `select.priority` for each penalised variable."""
    nonzero = problem.penalty.sizes(problem.head(x))[0] > 0
    ratio = entry_ratio(problem, x, gradient, least).astype(jnp.float32)
    found = select.priority(ratio, problem.head(violates), nonzero)
    return found if problem.held is None else jnp.where(problem.held, 0, found)


def bucket_for(plan: Plan, priorities: Array, n_free: int, settled: Array) -> tuple[Array, Array]:
    """Return the smallest bucket that holds the set, and whether the support has room.

    Until the support has `settled` it may yet shrink, so it needs no room to spare.
    """
    least_growth = settings.SMALLEST_SET if plan.own_loops else settings.LEAST_GROWTH
    support, wanted = select.set_size(priorities, n_free, least_growth)
    fits = plan.complete | (support <= jnp.where(settled, int(settings.FULL * plan.slots), plan.slots))
    too_small = jnp.where(fits, wanted, 0) > jnp.array(plan.buckets[:-1], jnp.int32)
    return jnp.count_nonzero(too_small).astype(jnp.int32), fits


class WorkingSet(Module):
    """Slots that hold the variables in order of priority, and then the unpenalised tail, which is always in the set.

    Attributes:
        entries: The place of each slot's variable in the whole vector.
        used: Whether each slot is within the bucket.
        bucket: The number of the bucket in use.
        grams: The Hessian, cut to each size of bucket. It is in float32, since it only proposes steps.
    """

    entries: Array
    used: Array
    bucket: Array
    grams: tuple[Array, ...]
    diagonal: Array

    @classmethod
    def whole(cls, problem: Problem, plan: Plan, z: PyTree) -> Self:
        """Return the set of all variables, with the Hessian at the image `z`."""
        size = problem.layout.size
        return cls._of(problem, plan, (size,), jnp.arange(size, dtype=jnp.int32), jnp.int32(0), z)

    @classmethod
    def choose(
        cls, problem: Problem, plan: Plan, buckets: tuple[int, ...], bucket: Array, priorities: Array, z: Array
    ) -> Self:
        """Return the variables of highest priority, with the Hessian among as many as the `bucket` holds."""
        tail = jnp.arange(problem.layout.n_penalised, problem.layout.size, dtype=jnp.int32)
        _, head = lax.top_k(priorities, buckets[-1] - len(tail))
        return cls._of(problem, plan, buckets, jnp.append(head, tail), bucket, z)

    @classmethod
    def _of(
        cls, problem: Problem, plan: Plan, buckets: tuple[int, ...], entries: Array, bucket: Array, z: Array
    ) -> Self:
        lead = problem.layout.n_free
        build = functools.partial(_gram, buckets)
        if plan.has_gram:
            bucket = largest_of_lanes(bucket)
            gram = build(problem.loss, jnp.roll(entries, lead), bucket, z)
        else:
            # Several matrices are made one after another, since each needs a copy of the set's columns.
            gram = jax.custom_batching.sequential_vmap(build)(problem.loss, jnp.roll(entries, lead), bucket, z)
        used = jnp.arange(len(entries), dtype=jnp.int32) < jnp.array(buckets, jnp.int32)[bucket]
        grams = tuple(gram[:size, :size] for size in buckets)
        return cls(entries, jnp.roll(used, -lead), bucket, grams, jnp.roll(jnp.diagonal(gram), -lead))

    def restrict(self, vector: Array) -> Array:
        return jnp.where(self.used, vector[self.entries], 0)

    def point(self, problem: Problem, plan: Plan, x: Array) -> Point:
        """Return the point of an x whose non-zeros are all in the set."""
        if not plan.has_gram:
            return problem.point(x)
        loss = cast(Covariance, problem.loss)
        entries = jnp.roll(self.entries, problem.layout.n_free)
        points = [functools.partial(loss.point, x, entries[: len(gram)]) for gram in self.grams]
        return lax.switch(largest_of_lanes(self.bucket), points)

    def head(self, problem: Problem) -> tuple[Array, Array]:
        """Return the penalised entries and their Hessian, which is 0 beyond the bucket."""
        lead = problem.layout.n_free
        return self.entries[: len(self.entries) - lead], self.grams[-1][lead:, lead:]

    def subproblem(self, problem: Problem, plan: Plan) -> Subproblem:
        """Return the penalty and the bounds on the slots, with a model that is yet to be placed."""
        lead = problem.layout.n_free
        head = self.entries[: len(self.entries) - lead]
        penalty = problem.penalty.take(head)
        if penalty is None:
            penalty = Embedded(whole=problem.penalty, entries=head, size=problem.layout.n_penalised)
        held = None if problem.held is None else problem.held[head]
        if not penalty.weighted_l1:  # Another prox might move the slots beyond the bucket.
            idle = ~self.used[: len(head)]
            held = idle if held is None else idle | held
        hessian = Grams(self.grams, largest_of_lanes(self.bucket), lead)
        if plan.accelerated:  # Waiting for a switch would take longer than multiplying the padding.
            hessian = Grams((jnp.roll(self.grams[-1], (-lead, -lead), (0, 1)),), jnp.int32(0))
            if lead and penalty.weighted_l1 and penalty.separable_h and held is None:
                # With a factor of 0 the tail joins the head, which saves a kernel wherever the two would be joined.
                factor = jnp.ones(len(head), self.diagonal.dtype) if penalty.factor is None else penalty.factor
                penalty = penalty.replace(factor=jnp.pad(factor, (0, lead)))
                lead = 0
        zeros = jnp.zeros(len(self.entries))
        box = None if problem.box is None else problem.box.part(self.entries)
        layout = Flat.split(len(self.entries) - lead, lead)
        return Subproblem(Quadratic(hessian, zeros, zeros, zeros), penalty, box, held, layout, plan.accelerated)


def _gram(buckets: tuple[int, ...], loss: Loss, entries: Array, bucket: Array, z: Array) -> Array:
    """Return the Hessian on as many of `entries` as the bucket holds, padded with zeros."""

    def of_size(size: int) -> Array:
        return jnp.pad(loss.hessian_block(z, entries[:size]), (0, len(entries) - size))

    return lax.switch(bucket, [functools.partial(of_size, size) for size in buckets])
