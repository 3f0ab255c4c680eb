"""The base of all penalties: it joins their roles, and reads them from what the user gave."""

import dataclasses
import inspect
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from ...arguments.alignment import in_column_order, keep_labels, series_labels
from ...arguments.checks import as_tree, read_number, require
from ...tracing.arrays import cast, working_dtype
from ...tracing.inheritance import overrides, withdraw_claims
from ...tracing.layout import Layout
from ...tracing.types import Array, PyTree
from ..terms import Outer, Pair, Term
from .roles.proximal import Proximal
from .roles.sparsity import Sparsity

LEAST_L1_RATIO = 1e-3  # A ridge has no lambda_max, so a smaller `l1_ratio` counts as this one, as in glmnet.

# These members define each part of a penalty.
_G = "g", "prox"
_H = "h", "bend"
_LEVEL = "level", "strength", "ridge"

# A subclass that overrides any member on the left loses the claims on the right.
_RESTS_ON = {
    (*_G, *_H, *_LEVEL): ("working_sets", "separable_h", "concavity", "proportional", "_g_minus_h"),
    (*_G, *_H, *_LEVEL, "subgradient"): ("shared_form",),
    (*_G, *_H): ("whole_prox_obstacle", "as_terms"),
    _H: ("convex", "smooth_h", "subgradient", "n_unpenalised"),
    _G: (
        "weighted_l1", "has_zeros", "violation", "slopes", "prox_within", "piece", "first_dual", "dual_at", "knowing",
        "convex_part", "starts_convex", "dualised", "lambda_max",
    ),
    ("g",): ("prox", "accepts"),
}  # fmt: skip


class Penalty(Proximal, Sparsity):
    """`g(x) - h(x)`: both convex, `g` with a cheap proximal map. The methods take a flat vector.

    Attributes:
        lam: The strength.
        factor: Multiplies `lam` entry by entry: an array, or a pytree like x. 0 frees an entry, and
            infinity holds it at 0.
        l1_ratio: The share of `lam` that the penalty gets. The rest is a ridge term,
            `(1 - l1_ratio) lam sum(factor x^2) / 2`, which is part of `g`.
        skip: Keys or paths (`"bias"`, `"layer/bias"`, `1`) of the leaves of a pytree to leave alone.
    """

    starts_convex: ClassVar[bool] = False  # A path also descends from the solution of `convex_part`.
    proportional: ClassVar[bool] = False  # Its value is proportional to `lam`.
    _sum_of: ClassVar[Any]  # `sums.py` sets it, since a sum is a penalty in its turn.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for formulas, claims in _RESTS_ON.items():
            withdraw_claims(cls, Penalty, formulas, claims)

    @classmethod
    def _has_own_formula(cls) -> bool:
        """Return whether a user's subclass has changed the function that is minimised."""
        return overrides(cls, *_G, *_H, *_LEVEL)

    def _require_plain_g(self, purpose: str) -> None:
        """Refuse a subclass whose own `g` or level would be ignored."""
        if overrides(type(self), *_G, *_LEVEL):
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
        """Return the arguments that would make this penalty again."""
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    def _changed(self, changes: dict[str, Any]) -> Self:
        """Return a new penalty with some arguments changed. Unlike `replace`, it checks them."""
        arguments = self._arguments()
        unknown = set(changes) - set(inspect.signature(type(self)).parameters)
        if unknown:
            raise ValueError(f"{type(self).__name__} has no parameter {min(unknown)!r}; it has {', '.join(arguments)}")
        new = type(self)(**arguments | changes)
        keep_labels(new, **{name: labels for name, labels in self._labels.items() if name not in changes})
        return new

    def __call__(self, x: PyTree) -> Array:
        """Return the value `g(x) - h(x)`, for an array or a pytree."""
        x = as_tree(x, "x", allow_complex=True)
        x, penalty = cast((x, self), working_dtype(x))
        layout = self.layout(x)
        vector = layout.flatten(x)[: layout.n_penalised]
        penalty = penalty.trace(layout, x).bind(layout)
        if penalty.factor is None:
            return penalty.g(vector) - penalty.h(vector)
        held = jnp.isinf(penalty.factor)
        penalty = penalty.replace(factor=jnp.where(held, 0, penalty.factor))
        return jnp.where(jnp.any(held & (vector != 0)), jnp.inf, penalty.g(vector) - penalty.h(vector))

    def __add__(self, other: "Penalty") -> "Penalty":
        """Return the sum of two penalties, such as `L1(a) + TotalVariation(b)`."""
        return self._sum_of(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """Let the built-in `sum` add penalties."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    # How it meets a pytree or a table

    def in_column_order(self, names: np.ndarray | None, items: str) -> Self:
        """Return the penalty with its labelled fields in the order of `names`."""
        return in_column_order(self, names, items)

    def layout(self, x: PyTree) -> Layout:
        return Layout.of(x, self.skip)

    def trace(self, layout: Layout, x: PyTree) -> Self:
        """Turn users' functions into data, before anything is compiled."""
        return self

    def bind(self, layout: Layout) -> Self:
        """Return the penalty on the flat vector."""
        return self if self.factor is None else self.replace(factor=layout.spread(self.factor, "factor"))

    def guarded(self) -> tuple[Self, Array | None]:
        """Return the bound penalty without infinite factors, and which entries those hold at 0.

        Traced parameters cannot be refused, so a negative one becomes NaN and shows in the status.
        """
        penalty = self.replace(lam=jnp.where(self.lam < 0, jnp.nan, self.lam))
        if self.factor is None:
            return penalty, None
        held = self.factor == jnp.inf
        return penalty.replace(factor=jnp.where(held, 0, jnp.where(self.factor < 0, jnp.nan, self.factor))), held

    def check_factor(self, factor: Any) -> None:
        """Refuse factors that do not suit the penalty."""

    def on_table(self, sources: np.ndarray | None, n_columns: int, n_outputs: int, grouped: bool) -> "Penalty":
        """Return the penalty on the variables of a table. Its `factor` has one value for each already.

        `sources` numbers the column of a data frame that each column came from. If `grouped`, a column's outputs are
        selected together.
        """
        name = type(self).__name__
        if self.factor is not None:
            raise ValueError(f"{name} takes no penalty_factor")
        if grouped and n_outputs > 1:
            raise ValueError(f"grouped=True needs a penalty on sizes, such as l1 or mcp, not {name}")
        return self

    def column_groups(self, n_columns: int) -> np.ndarray | None:
        """Return the group of each column of its table, if it selects several columns together."""
        return None

    # How it meets the method of multipliers

    def summands(self) -> tuple["Penalty", ...]:
        """Return the bound penalties of the whole vector that add up to this one."""
        return (self,)

    def as_terms(self, size: int) -> tuple[Term, ...]:
        """Return the penalty as terms, on a vector of that size."""
        return (Term(OfPenalty(self), None, (size,)),)

    # Its relatives

    @property
    def as_given(self) -> "Penalty":
        """The user's penalty, if the library has wrapped it in this one."""
        return self

    def shared_form(self, n_variables: int) -> "Penalty":
        """Return the same function in a form that similar penalties have too, so that they share a compiled program."""
        return self

    def _with_every_field(self, n_variables: int) -> Self:
        factor = np.ones(n_variables) if self.factor is None else self.factor
        return self.replace(factor=factor, ridge_gain=np.asarray(1.0 if self.ridge_gain is None else self.ridge_gain))

    def convex_part(self) -> "Penalty | None":
        """Return `g` alone, if it is one of the library's penalties."""
        return None

    def lambda_max(self, gradient: Array) -> Array:
        """Return the least multiple of `lam` at which `g` holds x at 0, given the loss's gradient there."""
        if not (self.weighted_l1 or self.working_sets):
            raise ValueError(
                f"no lambda_max is known for {type(self).__name__}; it needs a penalty on entries, groups or singular "
                "values"
            )
        return self.largest_pull(gradient)

    def milder(self, times: float) -> "Penalty | None":
        """Return the penalty with so many times less concavity, if it has a parameter for that."""
        return None

    def _as(self, kind: type["Penalty"]) -> "Penalty":
        new = object.__new__(kind)
        new._set(**{field.name: getattr(self, field.name) for field in dataclasses.fields(kind)})
        return new


class OfPenalty(Outer):
    """A bound penalty as the outer function of a term: `q` is its `g`, and its `h` gives the tilt."""

    penalty: Penalty

    is_separable = property(lambda self: self.penalty.weighted_l1)
    has_zeros = property(lambda self: self.penalty.has_zeros)

    def pair(self, z: Array, y: Array, rho: Array) -> Pair:
        penalty = self.penalty
        w = penalty.prox(z + y / rho, 1 / rho)
        multipliers = y + rho * (z - w)
        if penalty.has_signed_violation:  # Away from 0 that difference cancels, and the slope is known anyway.
            away = jnp.where(w == 0, jnp.finfo(w.dtype).tiny ** 0.25, w)  # Derivatives then meet no 0 / 0.
            multipliers = jnp.where(w == 0, multipliers, jax.grad(penalty.g)(away))
        return Pair(w, multipliers, abs(w) if self.is_separable else None)

    def value(self, w: Array) -> Array:
        return self.penalty.g(w)

    def tilt(self, pair: Pair) -> Array | None:
        return None if self.penalty.convex else self.penalty.subgradient(pair.w, -pair.multipliers)

    def admissible(self, rho: Array) -> Array:
        return self.penalty.admissible(rho)
