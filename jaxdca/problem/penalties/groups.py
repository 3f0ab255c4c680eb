"""Penalties on the Euclidean norms of groups of entries."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...arguments.alignment import by_name, keep_labels, labels_of
from ...arguments.checks import as_float, require
from ...arguments.containers import read_labels
from ...tracing.layout import Layout
from ...tracing.types import ABSENT, Array, ArrayInput, Converted, Data, PyTree, Scalar, is_traced
from ..constraints import Box, Constraint
from . import shapes
from .closed_forms import safe_sqrt
from .penalty import Penalty

GROUPS_REQUIRED = "groups is required: one label for each entry of x"


class GroupLasso(Penalty):
    """`lam sum_G weight_G ||x_G||_2`.

    Attributes:
        groups: One label per entry of x (per row, if x is a matrix). Groups need not be contiguous. Traced
            labels must be integers from 0 up. Without it, `fit_path` takes each column of a data frame as a group, so
            that the levels of a category enter together.
        weights: One per group, by label or in the order of the sorted labels; by default the square root of the
            group's size. A `factor` must be the same throughout a group.

    Examples:
        >>> from jaxdca import penalties
        >>> float(penalties.GroupLasso(1.0, groups=["a", "a", "b"], weights=[1, 1])([3.0, 4.0, -2.0]))
        7.0
    """

    groups: Converted[ArrayInput | Mapping[Any, Any], Array] = ABSENT
    weights: Converted[ArrayInput | Mapping[Any, float] | None, Array | None] = ABSENT

    convex: ClassVar[bool] = True
    has_zeros: ClassVar[bool] = True
    working_sets: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        labels = labels_of(self.groups)
        groups: Any = list(self.groups.values()) if isinstance(self.groups, Mapping) else self.groups
        if groups is None and self.weights is None:
            return
        if np.ndim(groups) == 0:
            raise ValueError(GROUPS_REQUIRED)
        distinct, ids = (None, groups) if is_traced(groups) else read_labels(groups, "groups")
        weights = by_name(self.weights, distinct, "weights", "the groups")
        weights = None if weights is None else as_float(weights, "weights")
        require(weights, "weights", lambda w: (w >= 0) & np.isfinite(w), "finite and non-negative")
        if distinct is not None:
            if weights is not None and weights.shape != distinct.shape:
                raise ValueError(f"weights has shape {weights.shape}, but there are {len(distinct)} groups")
            self._set(groups=ids.astype(np.int32))
            if labels is None and "factor" not in self._labels:  # Or else `in_column_order` may yet move them.
                self.check_factor(self.factor)
        keep_labels(self, groups=labels, weights=None if weights is None else labels)
        # From here on everything has one value per entry, which a working set can slice.
        weights = jax.tree.map(jnp.asarray, weights) if is_traced(self) else weights
        self._set(weights=None if weights is None else weights[self.groups])

    def _arguments(self) -> dict[str, Any]:
        if self.weights is None:
            return super()._arguments()
        return super()._arguments() | {"weights": self.weights.ravel()[np.unique(self.groups, return_index=True)[1]]}

    def check_factor(self, factor: Any) -> None:
        """Refuse factors that differ inside a group."""
        if (
            hasattr(factor, "shape")
            and factor.shape == np.shape(self.groups) != ()
            and not is_traced((self.groups, factor))
        ):
            ids = np.ravel(self.groups)
            factor = np.ravel(factor)
            if np.any(factor[np.unique(ids, return_index=True)[1]][ids] != factor):
                raise ValueError("the penalty factor must be the same for every entry of a group")

    def bind(self, layout: Layout) -> Self:
        entries = layout.entries() if layout.penalises_complex else None
        count = layout.n_penalised if entries is None else int(entries[-1]) + 1

        def per_entry(values: Array) -> Array:
            if values.size == count:
                return values.ravel()
            shape = layout.shapes[layout.penalised[0]]
            if len(layout.penalised) > 1 or values.shape != shape[:1]:
                raise ValueError(f"groups has {values.size} labels, but x has {count} entries")
            return jnp.repeat(values, count // values.size)

        if self.groups is None:
            raise ValueError(GROUPS_REQUIRED)
        groups = per_entry(self.groups)
        weights = None if self.weights is None else per_entry(self.weights)
        if entries is not None:  # A complex entry counts once towards the size of its group.
            sizes = self.replace(groups=groups)._count(jnp.zeros(count, jnp.result_type(self.lam)))
            groups = groups[entries]
            weights = (jnp.sqrt(sizes) if weights is None else weights)[entries]
        return super().bind(layout).replace(groups=groups, weights=weights)

    def on_table(self, sources: np.ndarray | None, n_columns: int, n_outputs: int, grouped: bool) -> Penalty:
        groups: Any = sources if self.groups is None else self.groups
        if groups is None:
            raise ValueError(f"{GROUPS_REQUIRED}, unless X is a data frame, whose columns are then the groups")
        if groups.shape not in ((n_columns,), (n_columns, n_outputs)):
            raise ValueError(f"groups has shape {groups.shape}, but X has {n_columns} columns")
        weights: Data | None = self.weights
        if grouped and weights is None:  # A group counts by its columns, and not by its variables.
            weights = np.sqrt(np.bincount(np.ravel(groups)))[groups]
        groups, weights = jax.tree.map(
            lambda values: np.repeat(np.asarray(values), n_columns * n_outputs // values.size), (groups, weights)
        )
        return self.replace(groups=groups, weights=weights)

    def column_groups(self, n_columns: int) -> np.ndarray | None:
        return np.reshape(self.groups, (n_columns, -1))[:, 0]

    def shared_form(self, n_variables: int) -> Penalty:
        return self._with_every_field(n_variables)

    def take(self, entries: Data) -> Self | None:
        """The entries may be only a part of a group, which keeps the weight of the whole."""
        if not self.working_sets:
            return None
        ids: Data
        weights: Data
        if isinstance(entries, np.ndarray):
            ids = np.unique(np.where(entries < 0, -1, self.groups[entries]), return_inverse=True)[1]
            weights = self._host_weights()
        else:
            like = jnp.zeros(len(self.groups), jnp.result_type(self.lam))
            ids = jax.ops.segment_min(jnp.arange(len(entries)), self.groups[entries], len(like))[self.groups[entries]]
            weights = jnp.sqrt(self._count(like)) if self.weights is None else self.weights
        factor = None if self.factor is None else self.factor[entries]
        return self.replace(groups=ids.astype(np.int32), weights=weights[entries], factor=factor)

    def _host_weights(self) -> Data:
        return np.sqrt(np.bincount(self.groups))[self.groups] if self.weights is None else self.weights

    def entry_lams(self, gradient: np.ndarray) -> np.ndarray:
        weights = self._host_weights()
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(weights > 0, np.sqrt(self._host_total(gradient**2)) / weights, np.inf)

    def companions(self, chosen: np.ndarray) -> np.ndarray:
        return self._host_total(chosen) > 0

    def _host_total(self, values: np.ndarray) -> np.ndarray:
        """Return `_total` in NumPy, along the last axis."""
        totals = [np.bincount(self.groups, row)[self.groups] for row in np.atleast_2d(values)]
        return np.reshape(totals, values.shape)

    def _total(self, values: Array) -> Array:
        """Return for each entry the sum of `values` over its group."""
        return jax.ops.segment_sum(values, self.groups, len(values))[self.groups]

    def _largest(self, values: Array) -> Array:
        return jax.ops.segment_max(values, self.groups, len(values))[self.groups]

    def _count(self, x: Array) -> Array:
        return self._total(jnp.ones_like(x))

    def _norm(self, x: Array) -> Array:
        return safe_sqrt(self._total(x**2))

    def group_level(self, x: Array) -> Array:
        """Return for each entry the slope at 0 of its group's penalty."""
        weights = jnp.sqrt(self._count(x)) if self.weights is None else self.weights
        if self.factor is None:
            return self.level * weights
        return self._total(jnp.asarray(self.level)) / self._count(x) * weights

    def g(self, x: Array) -> Array:
        return jnp.sum(self.group_level(x) * self._norm(x) / self._count(x) + self.ridge * x**2 / 2)

    def prox(self, v: Array, step: Array) -> Array:
        """Return `x = v r / (r + cut)`, where the group's norm `r` solves `||v / (r + cut)|| = 1`."""
        v, step = self.without_ridge(v, step)
        cut = step * self.group_level(v)
        free = ~(self._total(cut) > 0)
        cut = jnp.where(free, 1, cut)
        dead = self._total((v / cut) ** 2) <= 1
        w = jnp.where(dead | free, 2 * cut, v)  # These are harmless values where the root is not needed.

        def newton(r: Array, w: Array, cut: Array) -> Array:
            # 1 / ||w / (r + cut)|| is concave and nearly linear in r, so the steps rise to the root.
            share = (w / (r + cut)) ** 2
            total = self._total(share)
            return r + (jnp.sqrt(total) - 1) / self._total(share / total / (r + cut))

        def search(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            new = newton(carry[0], *known)
            return new, jnp.any(new - carry[0] > 1e-3 * (new + known[1])), carry[2] + 1

        known = lax.stop_gradient((w, cut))
        # This is the root itself, if the steps are equal.
        low = jnp.maximum(self._norm(known[0]) - self._largest(known[1]), 0)
        r = lax.while_loop(lambda c: c[1] & (c[2] < 50), search, (low, jnp.array(True), jnp.int32(0)))[0]
        for _ in range(3):  # These steps reach full precision, and are differentiable.
            r = newton(r, w, cut)
        return jnp.where(free, v, jnp.where(dead, 0, v * r / (r + cut)))

    def accepts(self, constraint: Constraint) -> bool:
        return constraint.is_orthant

    def convex_part(self) -> Penalty:
        return self._as(GroupLasso)

    def prox_within(
        self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar
    ) -> tuple[Array, PyTree]:
        return self.prox(v if box is None else box.project(v), step), dual

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        gradient = gradient + self.ridge * x
        gradient = gradient if box is None else box.feasible_part(x, gradient)
        level = self.group_level(x)
        norm = self._norm(x)
        pull = self._norm(gradient)
        at_zero = jnp.where(pull <= level, 0, gradient * (1 - level / pull))
        return jnp.where(norm == 0, at_zero, gradient + level * x / norm)

    def slopes(self, x: Array) -> Array:
        return self.group_level(x) / jnp.sqrt(self._count(x))

    def sizes(self, x: Array) -> tuple[Array, Scalar, Scalar]:
        return self._norm(x), self.group_level(x), self._count(x)

    def stop_at_zero(self, new: Array, old: Array) -> Array:
        return jnp.where((self._total(new * old) <= 0) & (self.group_level(old) > 0), 0, new)

    def way_to_zero(self, new: Array, old: Array, by_entry: Array) -> Array:
        stopped = self._total(abs(self.stop_at_zero(new, old) - new)) > 0
        return jnp.where(stopped, self._total(old**2) / self._total(old * (old - new)), by_entry)

    def signs(self, x: Array) -> Array:
        return x != 0

    def preconditioner(self, x: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Across its own direction a group is curved by `level / norm`, which has no bound."""
        norm = self._norm(x)
        norm = jnp.where(norm > 0, norm, jnp.inf)
        curvature = self.group_level(x) / norm
        way = x / norm
        inverse = 1 / (diagonal + curvature)
        gain = jnp.where(curvature > 0, curvature / self._total(way**2 * diagonal * inverse), 0) * way * inverse
        return lambda r: r * inverse + gain * self._total(way * inverse * r)

    def piece(self, x: Array) -> Array:
        return self.stage(x)


class GroupMCP(shapes.MCPShape, GroupLasso):
    """MCP of each group's norm, at the strength `lam weight_G`. See `GroupLasso`."""


class GroupSCAD(shapes.SCADShape, GroupLasso):
    """SCAD of each group's norm, at the strength `lam weight_G`. See `GroupLasso`."""
