"""Which variables the lanes of a team solve for, and the Hessian that they share on those."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.constraints import Box
from ...problem.losses.loss import Loss
from ...problem.penalties.embedded import Embedded
from ...problem.problem import Point, Problem
from ...tracing.lanes import largest_of_lanes
from ...tracing.layout import Flat
from ...tracing.types import Array, Module, PyTree
from . import rules, settings
from .covariance import Covariance
from .model import Grams, Quadratic, Subproblem
from .plan import Plan


def urgency(problem: Problem, x: Array, gradient: Array, violates: Array, least: Array) -> Array:
    """Return `rules.urgency` for each penalised variable. The penalty's slope counts as at `least` so much."""
    if isinstance(problem.constraint, Box):
        gradient = problem.constraint.feasible_part(x, gradient)
    pull, level, _ = problem.penalty.sizes(problem.head(gradient))
    level = jnp.maximum(level, problem.head(least) + jnp.finfo(x.dtype).tiny)
    nonzero = problem.penalty.sizes(problem.head(x))[0] > 0
    found = rules.urgency(pull, level, problem.head(violates), nonzero).astype(jnp.float32)
    return found if problem.held is None else jnp.where(problem.held, 0, found)


def bucket_for(plan: Plan, urgencies: Array, n_free: int, settled: Array) -> tuple[Array, Array]:
    """Return the smallest bucket that holds what is due, and whether the support has room.

    Until it has `settled` it may yet shrink, so it needs none to spare.
    """
    least_growth = settings.STAGES[0] if plan.own_loops else settings.LEAST_GROWTH
    held, wanted = rules.slots_wanted(urgencies, n_free, least_growth)
    fits = plan.complete | (held <= jnp.where(settled, int(settings.FULL * plan.slots), plan.slots))
    return jnp.sum(jnp.where(fits, wanted, 0) > jnp.array(plan.buckets[:-1], jnp.int32), dtype=jnp.int32), fits


class WorkingSet(Module):
    """Slots with the most urgent variables first, and then the unpenalised tail, which is always in the set."""

    entries: Array  # (slots,) places in the whole vector
    used: Array  # whether a slot is within the bucket
    bucket: Array
    grams: tuple[Array, ...]  # in float32, since they only propose steps; one for each size of bucket
    diagonal: Array

    @classmethod
    def whole(cls, problem: Problem, z: PyTree) -> Self:
        """Every variable, with the Hessian at the image `z`."""
        size = problem.layout.size
        return cls._of(problem, (size,), jnp.arange(size, dtype=jnp.int32), jnp.int32(0), z)

    @classmethod
    def choose(cls, problem: Problem, buckets: tuple[int, ...], bucket: Array, urgencies: Array, z: Array) -> Self:
        """The most urgent variables, with the Hessian among as many as the `bucket` holds."""
        n, size = problem.layout.n_penalised, problem.layout.size
        entries = jnp.append(lax.top_k(urgencies, buckets[-1] - (size - n))[1], jnp.arange(n, size, dtype=jnp.int32))
        return cls._of(problem, buckets, entries, bucket, z)

    @classmethod
    def _of(cls, problem: Problem, buckets: tuple[int, ...], entries: Array, bucket: Array, z: Array) -> Self:
        lead = problem.layout.size - problem.layout.n_penalised
        # One matrix after another, if there are several: each needs a copy of the set's columns.
        build = jax.custom_batching.sequential_vmap(functools.partial(_gram, buckets))
        if isinstance(problem.loss, Covariance):
            build, bucket = functools.partial(_gram, buckets), largest_of_lanes(bucket)
        gram = build(problem.loss, jnp.roll(entries, lead), bucket, z)
        used = jnp.arange(len(entries), dtype=jnp.int32) < jnp.array(buckets, jnp.int32)[bucket]
        used, diagonal = (jnp.roll(values, -lead) for values in (used, jnp.diagonal(gram)))
        return cls(entries, used, bucket, tuple(gram[:size, :size] for size in buckets), diagonal)

    def restrict(self, vector: Array) -> Array:
        return jnp.where(self.used, vector[self.entries], 0)

    def point(self, problem: Problem, x: Array) -> Point:
        """Return the point of an x whose non-zeros are all in the set."""
        if not isinstance(loss := problem.loss, Covariance):
            return problem.point(x)
        points = [functools.partial(loss.point, x, self.entries[: len(gram)]) for gram in self.grams]
        return lax.switch(largest_of_lanes(self.bucket), points)

    def head(self, problem: Problem) -> tuple[Array, Array]:
        """The penalised entries and their Hessian, which is 0 beyond the bucket."""
        lead = problem.layout.size - problem.layout.n_penalised
        return self.entries[: len(self.entries) - lead], self.grams[-1][lead:, lead:]

    def subproblem(self, problem: Problem) -> Subproblem:
        """The penalty and the bounds on the slots, with a model that is yet to be placed."""
        n, lead = problem.layout.n_penalised, problem.layout.size - problem.layout.n_penalised
        head, box = self.entries[: len(self.entries) - lead], problem.constraint
        penalty = problem.penalty.take(head) or Embedded(whole=problem.penalty, entries=head, size=n)
        held = None if problem.held is None else problem.held[head]
        if type(penalty) is not type(problem.penalty):  # an unknown prox may move the idle slots
            held = ~self.used[: len(head)] | (False if held is None else held)
        zeros = jnp.zeros(len(self.entries))
        # Elsewhere than on a CPU, waiting for a switch takes longer than multiplying the padding.
        largest = jnp.int32(len(self.grams) - 1)
        bucket = lax.platform_dependent(cpu=lambda: largest_of_lanes(self.bucket), default=lambda: largest)
        loss = Quadratic(Grams(self.grams, bucket, lead), zeros, zeros, zeros)
        box = box.part(self.entries) if isinstance(box, Box) else None
        return Subproblem(loss, penalty, box, held, Flat.split(len(head), lead))


def _gram(buckets: tuple[int, ...], loss: Loss, entries: Array, bucket: Array, z: Array) -> Array:
    """The Hessian on as many of `entries` as the bucket holds, padded with zeros."""

    def of_size(size: int) -> Array:
        return jnp.pad(loss.hessian_block(z, entries[:size]), (0, len(entries) - size))

    return lax.switch(bucket, [functools.partial(of_size, size) for size in buckets])
