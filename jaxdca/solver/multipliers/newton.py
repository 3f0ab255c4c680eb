"""A semismooth Newton step on the augmented Lagrangian, among the variables that are off their kinks and bounds."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from ...problem.problem import Point
from ...problem.split import Split
from ...tracing.lanes import in_any_lane, largest_of_lanes, select, when
from ...tracing.products import dot
from ...tracing.types import Array, Module, static
from ..curvature import noise
from ..newton import settings as prices
from ..newton.subspace import confine
from . import settings
from .hessians import Banded, Dense, Map, block_of, weighted_gram
from .lagrangian import Lagrangian
from .scaling import Scaling

_NEGLIGIBLE = 1e-3  # A row whose weight is below this share of its first `rho` is left out of the Hessian.


class Memory(NamedTuple):
    """What one step tells the next.

    Attributes:
        estimates: Of the multipliers. While one lags inside its bounds, the row keeps some of its curvature. Otherwise
            a step would free whole runs of rows at once, and each of the next steps would win back only one.
        uses_h: Whether to include the curvature of `h`, which can make the Hessian indefinite.
    """

    estimates: tuple[Array, ...]
    damping: Array
    uses_h: Array


class Newton(Module):
    """Which factorisations a problem can have.

    Attributes:
        sizes: Those of the dense matrices that the program switches among.
        is_banded: Whether the Hessian is banded, or `None` if that is not worth finding out.
        constant: The Hessian of a plain function that has proved quadratic, and otherwise NaN.
    """

    scaling: Scaling
    sizes: tuple[int, ...] = static()
    is_banded: Array | None
    constant: Array | None

    @classmethod
    def of(cls, split: Split, scaling: Scaling, x: Array) -> Self | None:
        """Return `None` if the penalty does not show where its kinks are."""
        if not split.penalty.has_signed_violation:
            return None
        size = split.loss.matrix_size()
        longest = max(len(x), *(term.rows for term in split.terms), 0 if size is None else size.rows * size.outputs)
        most = min(len(x), settings.LARGEST_SUPPORT, max(settings.LARGEST_BLOCK // longest, 1))
        sizes = (*(most // share for share in (8, 4, 2) if most // share >= 48), most)
        # Only a penalty has a row for about each variable, and on a few variables nothing is gained.
        may_be_banded = split.moved and len(sizes) > 1 and settings.BANDWIDTH
        is_banded = _is_banded(split, scaling, x) if may_be_banded else None
        may_be_constant = split.loss.opaque and len(sizes) > 1 and most == len(x) and not may_be_banded
        return cls(scaling, sizes, is_banded, _constant_hessian(split, scaling, x) if may_be_constant else None)

    def kind(self, problem: Split, x: Array) -> Array:
        """Return the number of the smallest size that holds the free variables.

        After those comes the number for the banded matrix, and then the one for no step at all.
        """
        count = jnp.sum(_room(problem, x) > 0)
        kind = jnp.where(count > self.sizes[-1], len(self.sizes) + 1, jnp.sum(count > jnp.array(self.sizes)))
        return (kind if self.is_banded is None else jnp.where(self.is_banded, len(self.sizes), kind)).astype(jnp.int32)

    def can_step(self, problem: Split, x: Array) -> Array:
        return self.kind(problem, x) <= len(self.sizes)

    def run_length(self, split: Split, x: Array) -> Array:
        """Return how many iterations of SPDCAe are to come before the next step."""
        entries = sum(leaf.size for leaf in jax.tree.leaves((split.loss, [term.K for term in split.terms])))
        vectors = prices.SLOT_WORK * (len(x) + sum(term.rows for term in split.terms))
        iteration = 3 * prices.ENTRY_PRICE * (entries + vectors) + prices.ROUND_PRICE / 30
        steps = [size**3 + size * (min(entries, 2 * size**2) + vectors) for size in self.sizes]
        runs = [min(max(int(step / iteration / 2), settings.SHORTEST_RUN), settings.LONGEST_RUN) for step in steps]
        return jnp.array([*runs, settings.SHORTEST_RUN, settings.PLAIN_RUN], jnp.int32)[self.kind(split, x)]

    @jax.named_scope("newton")
    def step(self, problem: Lagrangian, point: Point, gradient: Array, memory: Memory) -> tuple[Point, Memory]:
        """Return the point after the step. It is the same if the step does not descend."""
        x = point.x
        loss = problem.loss
        weights = self._row_weights(problem, point, memory)
        step = self._direction(problem, point, gradient, weights, memory)
        is_definite = jnp.all(jnp.isfinite(step))
        end = confine(problem, x + jnp.where(is_definite, step, 0), x)
        step = jnp.where(end == x + step, step, end - x)  # The images then move by digits that x cannot hold.
        moves = loss.split.image(step), loss.moves(step)

        def at(length: Array) -> Point:
            z = jax.tree.map(lambda z, move: z + length * move, point.z, moves)
            return problem.point(jnp.where(length == 1, end, problem.project(x + length * step)), z)

        def slope(length: Array) -> Array:
            there = at(length)
            before = x + length * (1 - 2**-10) * step  # The end itself may be a kink.
            of_penalty = jnp.sum(step * problem.violation(before, jnp.zeros_like(x), 1 / loss.diagonal, None))
            of_loss = loss.secant(step, moves, there.slope) - jnp.sum(step * loss.tilt)
            return jnp.where(jnp.isfinite(there.f), of_loss + of_penalty, jnp.inf)

        length = _line_search(slope, x.dtype)
        new = at(length)
        if not problem.is_convex:  # A search by slopes can then cross a hill.
            old = problem.objective(point)
            is_lower = problem.objective(new) <= old + 30 * jnp.finfo(x.dtype).eps * (abs(old) + abs(point.f))
            new = select(is_lower, new, point)
            length = jnp.where(is_lower, length, 0)

        blames_h = ~is_definite & memory.uses_h & (not problem.is_convex)
        factor = jnp.where(blames_h, 1, jnp.where(length > 0.5, 1 / prices.DAMPING_FACTOR, prices.DAMPING_FACTOR))
        damping = jnp.clip(memory.damping * factor, prices.LEAST_DAMPING, 1 / prices.LEAST_DAMPING)
        estimates = _estimates(problem, point, weights, moves[1], memory.estimates)
        return new, Memory(estimates, damping, ~blames_h & (memory.uses_h | (length == 1)))

    def _loss_block(self, split: Split, point: Point, entries: Array) -> Array:
        """Return the Hessian of the smooth loss among some entries."""
        size = split.loss.matrix_size()
        if size is not None and not size.sparse:
            return split.loss.hessian_block(point.z[0], entries, point.x.dtype)
        by_products = functools.partial(block_of, functools.partial(split.hessian_times, point.x), entries, point.x)
        constant = self.constant
        if constant is None:
            return by_products()
        return lax.cond(in_any_lane(jnp.isnan(constant[0, 0])), by_products, lambda: constant[entries][:, entries])

    def _row_weights(self, problem: Lagrangian, point: Point, memory: Memory) -> list[Array | None]:
        """Return the curvature in each row of each term that is a sum over rows."""
        loss = problem.loss

        def of_term(i: int, move: Array) -> Array:
            pair, change = jax.jvp(functools.partial(loss.pair, i), (move,), (jnp.ones_like(move),))
            lag = abs(pair.multipliers - memory.estimates[i])
            secant = jnp.where(lag > 0, loss.rho[i] * lag / (lag + loss.rho[i] * pair.slack), 0)
            return jnp.maximum(change.multipliers, jnp.where(secant > _NEGLIGIBLE * self.scaling.rho[i], secant, 0))

        terms = loss.split.terms
        return [of_term(i, move) if terms[i].outer.is_separable else None for i, move in enumerate(point.z[1])]

    def _direction(
        self, problem: Lagrangian, point: Point, gradient: Array, weights: list[Array | None], memory: Memory
    ) -> Array:
        """Return the step, which is NaN if the Hessian is not positive definite."""
        x = point.x
        split = problem.loss.split
        room = _room(problem, x)
        free = room > 0
        gradient = problem.violation(x, gradient, 1 / problem.loss.diagonal, None)
        # As in affine scaling, an entry close to a kink is held back, or else many would cross at once.
        root = jnp.sqrt(self.scaling.curvature)
        usual = jnp.sum(jnp.where(free, abs(gradient) / root, 0)) / jnp.maximum(jnp.sum(free, dtype=x.dtype), 1)
        caution = jnp.where(free, settings.CAUTION * usual * root / room, 0)
        damping = memory.damping * self.scaling.curvature + jnp.minimum(caution, jnp.finfo(x.dtype).max / 4)
        curved = problem.replace(h_share=jnp.where(memory.uses_h, problem.h_share, 0))

        def of_rows(i: int) -> Map:
            own = weights[i]
            if own is not None:
                return functools.partial(jnp.multiply, own)
            return lambda v: jax.jvp(lambda z: problem.loss.pair(i, z).multipliers, (point.z[1][i],), (v,))[1]

        def dense(size: int) -> Array:
            entries = lax.top_k(free.astype(jnp.float32), size)[1]
            known = self._loss_block(split, point, entries)
            others = {}
            for i, (term, own) in enumerate(zip(split.terms, weights, strict=True)):
                if not term.is_dense_matrix:
                    others[i] = of_rows(i)
                elif own is not None:
                    known += weighted_gram(term, entries, own)
                else:
                    columns = term.columns(entries, x.dtype)
                    known += dot(jax.vmap(of_rows(i))(columns.T), columns)
            times = _hessian(split, curved, x, others, with_loss=False)
            return _within_kinks(problem, Dense.of(entries, known, times, damping), x, free, gradient)

        def banded() -> Array:
            times = _hessian(split, curved, x, {i: of_rows(i) for i in range(len(weights))})
            return _within_kinks(problem, Banded.of(times, damping), x, free, gradient)

        branches = [functools.partial(dense, size) for size in self.sizes]
        kind = largest_of_lanes(jnp.where(self.can_step(problem, x), self.kind(problem, x), 0))
        return lax.switch(kind, branches if self.is_banded is None else [*branches, banded])


def _room(problem: Split, x: Array) -> Array:
    """Return the distance of each entry from the nearest kink or bound. The free entries are those that have any."""
    head = problem.head(x)
    room = jnp.where(problem.penalty.slopes(head) == 0, jnp.inf, abs(head))
    room = room if problem.held is None else jnp.where(problem.held, 0, room)
    room = jnp.pad(room, (0, problem.layout.n_free), constant_values=jnp.inf)
    return room if problem.box is None else jnp.minimum(room, jnp.minimum(x - problem.box.lower, problem.box.upper - x))


def _hessian(split: Split, penalties: Split, x: Array, of_rows: dict[int, Map], with_loss: bool = True) -> Map:
    """Return the product with the Hessian of the penalties and of some terms, given their Hessians in their rows."""

    def times(v: Array) -> Array:
        total = jax.jvp(lambda x: penalties.violation(x, jnp.zeros_like(x), jnp.ones_like(x), None), (x,), (v,))[1]
        if with_loss:
            total += split.hessian_times(x, v)
        for i, in_rows in of_rows.items():
            total += split.terms[i].adjoint(in_rows(split.terms[i].apply(v)), len(x))
        return total

    return times


def _is_banded(split: Split, scaling: Scaling, x: Array) -> Array:
    """Return whether a band reproduces the Hessian at a point off all kinks, where every row has some weight."""
    way = noise(x.shape, x.dtype) / jnp.sqrt(scaling.curvature)

    def of_rows(i: int) -> Map:
        outer = split.terms[i].outer
        rho = scaling.rho[i]
        if outer.is_separable:
            return functools.partial(jnp.multiply, rho)
        far = scaling.reach[i] * scaling.length * noise(rho.shape, rho.dtype)
        return lambda v: rho * v + jax.jvp(lambda z: outer.pair(z, 0 * z, rho).multipliers, (far,), (v,))[1]

    off = jnp.where(x == 0, scaling.length * way, x)
    times = _hessian(
        split, split.replace(constraint=None, moved=()), off, {i: of_rows(i) for i in range(len(split.terms))}
    )
    products = jnp.stack([times(way), Banded.of(times, jnp.zeros_like(x)).times(way)])
    return ~in_any_lane(~_agree(*products / jnp.sqrt(scaling.curvature)[None]))


def _constant_hessian(split: Split, scaling: Scaling, x: Array) -> Array:
    """Return the Hessian of the smooth loss if it is the same at x and some way off, and otherwise NaN."""
    way = noise(x.shape, x.dtype) / jnp.sqrt(scaling.curvature)
    both = jnp.stack([x, split.project(x + scaling.length * way)])
    here, there = jax.vmap(lambda x: split.hessian_times(x, way) / jnp.sqrt(scaling.curvature))(both)
    whole = functools.partial(block_of, functools.partial(split.hessian_times, x), jnp.arange(len(x)), x)
    return when(_agree(here, there), whole, jnp.full((len(x), len(x)), jnp.nan, x.dtype))


def _agree(one: Array, other: Array) -> Array:
    return jnp.max(abs(one - other)) <= 1000 * jnp.finfo(one.dtype).eps * jnp.max(abs(one))


def _within_kinks(problem: Lagrangian, matrix: Dense | Banded, x: Array, free: Array, gradient: Array) -> Array:
    """Return the Newton step. Entries that would cross a kink or a bound stop there, and the others adapt to that."""

    def solve(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        step, free, _, count = carry
        step = jnp.where(free, matrix.solve(free, gradient, jnp.where(free, 0, step)), step)
        end = confine(problem, x + step, x)
        crosses = free & (end != x + step) & jnp.isfinite(step)
        return jnp.where(crosses, end - x, step), free & ~crosses, jnp.any(crosses), count + 1

    first = jnp.zeros_like(x), free, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[2] & (carry[3] < settings.PASSES), solve, first)[0]


class _Bracket(NamedTuple):
    low: Array
    high: Array
    length: Array  # This is the one to try next, or the result.
    first_slope: Array
    attempts: Array
    is_found: Array


def _line_search(slope: Callable[[Array], Array], dtype: jnp.dtype) -> Array:
    """Return a length up to 1 at which the slope has nearly vanished, by bisection. It is 0 if the way is uphill.

    Slopes keep their digits where differences of values would not.
    """

    def attempt(old: _Bracket) -> _Bracket:
        found = slope(old.length)
        is_first = old.attempts == 0
        first_slope = jnp.where(is_first, found, old.first_slope)
        is_flat = (abs(found) <= -settings.FLATNESS * first_slope) | ((old.length == 1) & (found < 0))
        is_found = jnp.where(is_first, ~(found < 0), is_flat)
        low = jnp.where(found < 0, old.length, old.low)
        high = jnp.where(found < 0, old.high, old.length)
        length = jnp.where(is_found, old.length, jnp.where(is_first, 1, (low + high) / 2))
        return _Bracket(low, high, length, first_slope, old.attempts + 1, is_found)

    zero = jnp.zeros((), dtype)
    first = _Bracket(zero, zero + 1, zero, zero, jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda bracket: ~bracket.is_found & (bracket.attempts < 24), attempt, first)
    return jnp.where(end.is_found, end.length, end.low)


def _estimates(
    problem: Lagrangian, point: Point, weights: list[Array | None], moves: tuple[Array, ...], old: tuple[Array, ...]
) -> tuple[Array, ...]:
    """Return the estimates of the multipliers, moved towards what the model predicts for the whole step."""
    loss = problem.loss
    new = list(old)
    for i, (term, own) in enumerate(zip(loss.split.terms, weights, strict=True)):
        if own is not None:
            predicted = point.slope[1][i] + own * moves[i]
            # With so small a `rho`, the pair's multipliers are the nearest ones that `q` has at all.
            within = term.outer.pair(loss.images[i], predicted, jnp.finfo(own.dtype).eps * loss.rho[i]).multipliers
            new[i] = settings.MEMORY * old[i] + (1 - settings.MEMORY) * within
    return tuple(new)
