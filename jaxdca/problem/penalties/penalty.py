"""What the solver asks of a penalty `g - h`."""

import dataclasses
import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...arguments.alignment import keep_labels, series_labels
from ...arguments.checks import as_tree, read_number, require
from ...tracing.arrays import cast, working_dtype
from ...tracing.inheritance import overrides, reset_inherited
from ...tracing.layout import Layout
from ...tracing.types import Array, Data, Module, PyTree, Scalar, static
from ..constraints import Box, Constraint

# The methods that define each part of a penalty.
_OF_G, _OF_H, _OF_LEVEL = ("g", "prox"), ("h", "bend"), ("level", "strength", "ridge")


class Penalty(Module):
    """`g(x) - h(x)`: both convex, `g` with a cheap proximal map. The methods take a flat vector.

    Attributes:
        lam: The strength.
        factor: Multiplies `lam` entry by entry: an array, or a pytree like x. 0 frees an entry, and
            infinity holds it at 0.
        l1_ratio: The share of `lam` that the penalty gets. The rest is a ridge term,
            `(1 - l1_ratio) lam sum(factor x^2) / 2`, which is part of `g`.
        skip: Keys or paths (`"bias"`, `"layer/bias"`, `1`) of the leaves of a pytree to leave alone.
    """

    lam: Scalar = 1.0
    _: KW_ONLY
    factor: PyTree = None
    l1_ratio: Scalar = 1.0
    skip: Any = static(default=())
    ridge_gain: Scalar | None = field(default=None, init=False, repr=False)  # set by `fit_path`, for `scale_y`

    convex: ClassVar[bool] = False  # h is 0
    smooth_h: ClassVar[bool] = False  # h has a gradient, so it may be linearised at the extrapolated point
    has_zeros: ClassVar[bool] = False  # `g` is a sum over entries or groups, so it can be solved for some of them
    equal_steps: ClassVar[bool] = False  # the prox may be wrong if the entries of `step` differ
    dear_prox: ClassVar[bool] = False  # it costs far more than the loss, so rejected trials must be rare
    starts_convex: ClassVar[bool] = False  # `fit_path` also descends from the solution of `convex_part`
    working_sets: ClassVar[bool] = False  # neither the entries at 0 nor the order of the entries matter to it

    def __init_subclass__(cls) -> None:
        """A user's subclass keeps only those shortcuts that hold whatever its own methods compute."""
        super().__init_subclass__()
        if cls._has_own_formula():
            reset_inherited(cls, Penalty, "working_sets")
        if overrides(cls, *_OF_H):
            reset_inherited(cls, Penalty, "convex", "smooth_h", "subgradient", "n_unpenalised")
        if overrides(cls, *_OF_G):
            reset_inherited(cls, Penalty, "has_zeros", "violation", "slopes", "prox_within", "piece", "convex_part")
            reset_inherited(cls, Penalty, "first_dual", "dual_at", "knowing", "starts_convex")
        if overrides(cls, "g"):
            reset_inherited(cls, Penalty, "prox", "accepts")

    @classmethod
    def _has_own_formula(cls) -> bool:
        """Return whether a user's subclass has changed the function that is minimised."""
        return overrides(cls, *_OF_G, *_OF_H, *_OF_LEVEL)

    def _require_plain_g(self, purpose: str) -> None:
        """Refuse a subclass whose own `g` or level would be ignored."""
        if overrides(type(self), *_OF_G, *_OF_LEVEL):
            raise ValueError(
                f"{type(self).__name__} has its own g, prox or level, which cannot be applied to {purpose}; subclass "
                "L1Minus and define only h, or use penalties.Custom"
            )

    def __post_init__(self) -> None:
        read_number(self, "lam", lambda lam: ~(lam < 0), "non-negative")
        read_number(self, "l1_ratio", lambda share: (share >= 0) & (share <= 1), "between 0 and 1")
        names = self.skip if isinstance(self.skip, tuple | list | set | frozenset) else [self.skip]
        keep_labels(self, factor=series_labels(self.factor))
        self._set(factor=as_tree(self.factor, "factor"), skip=tuple(sorted(map(str, names))))
        require(self.factor, "factor", lambda factor: factor >= 0, "non-negative")

    def _arguments(self) -> dict[str, Any]:
        """Those that would make this penalty again."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    def _changed(self, changes: dict[str, Any]) -> Self:
        """A new penalty with some arguments changed. Unlike `replace`, it checks them."""
        arguments = self._arguments()
        if unknown := set(changes) - set(inspect.signature(type(self)).parameters):
            raise ValueError(f"{type(self).__name__} has no parameter {min(unknown)!r}; it has {', '.join(arguments)}")
        new = type(self)(**arguments | changes)
        keep_labels(new, **{name: labels for name, labels in self._labels.items() if name not in changes})
        return new

    def __call__(self, x: PyTree) -> Array:
        """The value `g(x) - h(x)`, for an array or a pytree."""
        x = as_tree(x, "x", allow_complex=True)
        x, penalty = cast((x, self), working_dtype(x))
        layout = self.layout(x)
        vector, penalty = layout.flatten(x)[: layout.n_penalised], penalty.trace(layout, x).bind(layout)
        if penalty.factor is None:
            return penalty.g(vector) - penalty.h(vector)
        held = jnp.isinf(penalty.factor)
        penalty = penalty.replace(factor=jnp.where(held, 0, penalty.factor))
        return jnp.where(jnp.any(held & (vector != 0)), jnp.inf, penalty.g(vector) - penalty.h(vector))

    @property
    def strength(self) -> Scalar:
        return self.lam if self.factor is None else self.lam * self.factor

    @property
    def level(self) -> Scalar:
        """The slope of the penalty at 0: a number, or one per entry."""
        return self.l1_ratio * self.strength

    @property
    def ridge(self) -> Scalar:
        share = 1 - self.l1_ratio
        return (share if self.ridge_gain is None else share * self.ridge_gain) * self.strength

    def without_ridge(self, v: Array, step: Array) -> tuple[Array, Array]:
        """The arguments for the prox of `g` less its ridge term that give the prox of all of `g`."""
        shrink = 1 + step * self.ridge
        return v / shrink, step / shrink

    def g(self, x: Array) -> Array:
        """The convex part."""
        raise NotImplementedError

    def h(self, x: Array) -> Array:
        """The convex part that is subtracted."""
        return jnp.zeros((), x.dtype)

    def prox(self, v: Array, step: Array) -> Array:
        """The minimiser of `g(x) + sum((x - v)^2 / step) / 2`; `step` has one value per entry."""
        raise NotImplementedError(f"{type(self).__name__} has its own g, so it must define prox(self, v, step) too")

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        """A subgradient of `h`. At a kink, the one along which the loss with this `gradient` descends."""
        return jax.grad(self.h)(x)

    # The rest is for the solver: how the penalty meets pytrees, constraints and the certificate.

    def layout(self, x: PyTree) -> Layout:
        return Layout.of(x, self.skip)

    def trace(self, layout: Layout, x: PyTree) -> Self:
        """Turn users' functions into data, before anything is compiled."""
        return self

    def bind(self, layout: Layout) -> Self:
        """The penalty on the flat vector."""
        return self if self.factor is None else self.replace(factor=layout.spread(self.factor, "factor"))

    def accepts(self, constraint: Constraint) -> bool:
        """Whether the prox of `g` within `constraint` can be computed exactly."""
        return False

    def check_constraint(self, constraint: Constraint) -> None:
        if not self.accepts(constraint):
            raise ValueError(
                f"the prox of {type(self).__name__} within this {type(constraint).__name__} cannot be computed "
                "exactly. Entrywise penalties take any constraint, group penalties NonNegative, total "
                "variation a Box with scalar bounds, Custom a Box if it is separable, and Spectral none"
            )

    def convex_part(self) -> "Penalty | None":
        """`g` alone, if it is one of the library's penalties."""
        return None

    def milder(self, times: float) -> "Penalty | None":
        """The penalty with so many times less concavity, if it has a parameter for that."""
        return None

    def _as(self, kind: type["Penalty"]) -> "Penalty":
        new = object.__new__(kind)
        new._set(**{field.name: getattr(self, field.name) for field in dataclasses.fields(kind)})
        return new

    def admissible(self, diagonal: Array) -> Array:
        """The nearest metric to `diagonal` in which the prox can be taken."""
        return jnp.full_like(diagonal, jnp.mean(diagonal)) if self.equal_steps else diagonal

    def first_dual(self, x: Array) -> PyTree:
        """What the prox gives beside its result: the warm start of an inexact one, or what it has learnt of x."""
        return None

    def dual_at(self, x: Array, dual: PyTree) -> PyTree:
        """The same after x has been moved by anything but the prox."""
        return dual

    def knowing(self, dual: PyTree) -> Self:
        """The penalty, for use at no other x than the one that came with this `dual`."""
        return self

    def prox_within(
        self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar
    ) -> tuple[Array, PyTree]:
        """The prox of `g` on a box. Clipping is exact when `g` is a sum over entries."""
        x = self.prox(v, step)
        return (x if box is None else box.project(x)), dual

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        """The distance, entry by entry, of `-gradient` from the subdifferential of `g` on the box.

        In general that is the proximal gradient step, plus what rounding could hide of it.
        """
        step = jnp.min(step) if self.equal_steps else step
        moved = self.prox_within(x - step * gradient, step, box, None, 0.0)[0]
        return (abs(x - moved) + jnp.finfo(x.dtype).eps * abs(x)) / step

    def slopes(self, x: Array) -> Array:
        """Return how steeply `g` rises, in each entry or in all. In general it is measured from 0 to the positive x."""
        return jnp.full_like(x, abs(self.g(x) - self.g(jnp.zeros_like(x))) / jnp.sum(x))

    @property
    def hides_bounds(self) -> bool:
        """Whether the prox may hold x to a set that moves with a parameter, without `g` showing it."""
        return overrides(type(self), "prox")

    def sizes(self, x: Array) -> tuple[Array, Scalar, Scalar]:
        """The sizes whose weighted sum is `g`, the weight of each, and how often each is repeated in this array."""
        return abs(x), self.level, 1

    def knots(self, level: Scalar) -> tuple[Scalar, ...]:
        """The sizes at which `h` is not twice differentiable."""
        return ()

    def stage(self, x: Array) -> Array:
        """For each size: 0 at 0, then one more beyond each knot. It is 0 too where there is no penalty."""
        t, level, _ = self.sizes(x)
        return jnp.where(level > 0, jnp.sign(t) + sum((t > knot).astype(t.dtype) for knot in self.knots(level)), 0)

    def piece(self, x: Array) -> Array:
        """Labels that stay the same as long as x stays on one smooth piece of the penalty."""
        return jnp.sign(x)

    def take(self, entries: Data) -> Self | None:
        """The bound penalty on some entries (-1 is padding), the others being 0; `None` if there is none."""
        return None

    def on_entries(self, entries: Array, size: int) -> "Penalty":
        """The same for a traced choice of distinct entries, out of `size`, if the penalty `has_zeros`."""
        taken = self.take(entries)
        return Embedded(whole=self, entries=entries, size=size) if taken is None else taken

    def entry_lams(self, gradient: np.ndarray) -> np.ndarray:
        """On the host: the `level` below which each entry, now 0, would leave 0, before any factor."""
        return abs(gradient)

    def n_unpenalised(self) -> int:
        """On the host: how many entries can leave 0 at no cost, however large `lam` is."""
        return 0

    def companions(self, chosen: np.ndarray) -> np.ndarray:
        """On the host: the mask `chosen`, with the entries that a working set must hold along with those."""
        return chosen

    def stop_at_zero(self, new: Array, old: Array) -> Array:
        """`new`, with 0 wherever the way from `old` crosses a kink of `g`."""
        return new

    def way_to_zero(self, new: Array, old: Array, by_entry: Array) -> Array:
        """The share of that way before the kink, given the share at which each entry alone would get to its stop."""
        return by_entry

    def signs(self, x: Array) -> Array:
        """Labels that change where x crosses a kink of `g`."""
        return jnp.sign(x)

    def preconditioner(self, x: Array, diagonal: Array) -> Callable[[Array], Array]:
        """The product with the inverse of `diagonal` plus whatever is sharply curved in `g` at x."""
        inverse = 1 / diagonal
        return lambda r: r * inverse


class Embedded(Penalty):
    """A penalty of the `whole` vector as one of some `entries`, the others being 0."""

    whole: Penalty = field(kw_only=True)
    entries: Array = field(kw_only=True)
    size: int = static(kw_only=True)

    convex = property(lambda self: self.whole.convex)
    smooth_h = property(lambda self: self.whole.smooth_h)

    def _spread(self, values: Array, rest: float = 0.0) -> Array:
        return jnp.full(self.size, rest, values.dtype).at[self.entries].set(values, unique_indices=True)

    def g(self, x: Array) -> Array:
        return self.whole.g(self._spread(x))

    def h(self, x: Array) -> Array:
        return self.whole.h(self._spread(x))

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        gradient = None if gradient is None else self._spread(gradient)
        return self.whole.subgradient(self._spread(x), gradient)[self.entries]

    def _box(self, box: Box | None) -> Box | None:
        return box and box.replace(lower=self._spread(box.lower), upper=self._spread(box.upper))

    def prox_within(self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar) -> tuple[Array, None]:
        x = self.whole.prox_within(self._spread(v), self._spread(step, 1), self._box(box), None, accuracy)[0]
        return x[self.entries], None

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        spread = self._spread(x), self._spread(gradient), self._box(box), self._spread(step, 1)
        return self.whole.violation(*spread, None)[self.entries]
