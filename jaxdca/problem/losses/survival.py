"""The loss for survival times."""

from dataclasses import KW_ONLY, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from ...arguments.alignment import in_row_order
from ...tracing.inheritance import overrides
from ...tracing.products import dot
from ...tracing.types import Array, Either, Floats, namespace, static
from ..operators import blocks
from ..operators.operator import MatrixSize
from .exponentials import Exponentials, covering, running
from .rows import RowLoss
from .times import RiskSets, Times, read_strata


class _Terms(NamedTuple):
    """For each place of the risk sets. Weights are shares of the total."""

    died: Array  # This is the weight, if the row has an event.
    times: Array  # This is how often its denominator counts.
    log_total: Array  # This is the logarithm of that denominator, in units of the largest risk in it.
    lead: Array  # This is the logarithm of that unit, less the row's own predictor.


class Cox(RowLoss):
    """Proportional hazards: the negative log partial likelihood of `u = A x`, over the total weight.

    `b` has the columns (time, event) or (start, stop, event), or is scikit-survival's structured array. An event
    is 1 and a censored row 0. Rows are sorted once, and an evaluation is then linear in them and never overflows.

    Attributes:
        strata: One label per row. Each stratum has a baseline hazard of its own. Traced labels must be numbers.
        ties: `"efron"` or `"breslow"`. Under Efron's rule, tied events count by their mean weight, as in R's `coxph`.

    Examples:
        >>> import numpy as np
        >>> from jaxdca import losses
        >>> loss = losses.Cox(np.eye(2), [[1.0, 1], [2.0, 0]])
        >>> round(float(loss(np.zeros(2))), 4)  # log(2) / 2
        0.3466
    """

    _: KW_ONLY
    strata: Any = None
    ties: str = static(default="efron")
    sets: RiskSets = field(init=False, repr=False)

    has_ratios = True
    is_collapsible = False
    family = "cox"
    keywords = {"strata": "strata", "ties": "ties"}
    strictly_convex = couples_rows = is_likelihood = True

    def score_variance_holds(self, convex_penalty: bool) -> bool:
        return True

    def __post_init__(self) -> None:
        if overrides(type(self), "row", "row_and_slope"):
            raise TypeError(
                f"{type(self).__name__} defines the loss of one row, but the Cox loss compares rows with each other "
                "and would not use it; subclass losses.RowLoss instead"
            )
        if not isinstance(self.ties, str) or self.ties not in ("efron", "breslow"):
            raise ValueError(f"unknown ties {self.ties!r}; choose from efron, breslow")
        given = {name: getattr(self, name) for name in ("A", *self.per_row, "strata")}
        self._set(**dict(zip(given, in_row_order(**given), strict=True)))
        times = Times.read(self.b, "b")
        codes = read_strata(self.strata, len(times.stop))[1]
        self._set(
            b=times.checked_event(), sets=RiskSets.of(times, codes), strata=None if self.strata is None else codes
        )
        super().__post_init__()

    def _terms(self, u: Array) -> _Terms:
        sets = self.sets
        weights = self.weighted(jnp.ones_like(u))
        u, weights, events = (jnp.asarray(values)[sets.order] for values in (u, weights, self.b))
        risks = Exponentials.of(weights, u)
        died = weights * events
        last = jnp.asarray(sets.last_tied)
        if sets.last_at_risk is None:
            at_risk = running(risks, jnp.asarray(sets.opens)).take(last)
        else:
            at_risk = covering(risks, jnp.arange(len(u), dtype=jnp.int32), jnp.asarray(sets.last_at_risk)).take(last)
        counts = died > 0
        lead = jnp.where(counts, at_risk.scale - u, 0)
        total = at_risk.share
        count = died
        if self.ties == "efron":  # The k-th of d tied events sees the risk set less k / d of them all.
            parts = jnp.stack([counts.astype(u.dtype), died, died * jnp.exp(-lead)], axis=1)
            tied, weight, risk = jnp.zeros_like(parts).at[last].add(parts, indices_are_sorted=True)[last].T
            seen = jnp.cumsum(counts, dtype=jnp.int32)
            tied = jnp.maximum(tied, 1)
            total -= (seen[last] - seen).astype(u.dtype) / tied * risk
            count = jnp.where(counts, weight / tied, 0)
        return _Terms(died, count, jnp.log(jnp.where(counts, total, 1)), lead)

    def evaluate(self, x: Array, z: Array) -> tuple[Array, Array]:
        def value(u: Array) -> Array:
            terms = self._terms(u)
            total = len(u) if self.sample_weight is None else jnp.sum(self.sample_weight)
            return jnp.sum(terms.times * terms.log_total + terms.died * (terms.lead + jnp.log(total).astype(u.dtype)))

        return jax.value_and_grad(value)(self.predictors(z))

    def log_hazards(self, z: Array) -> Array:
        """Return the logarithm of what the event at each place of the risk sets adds to the
        cumulative baseline hazard.
        """
        u = self.predictors(z)
        terms = self._terms(u)
        logs = jnp.log(terms.times) - terms.log_total - terms.lead - u[self.sets.order]
        return jnp.where(terms.times > 0, logs, -jnp.inf)

    def row_curvature(self, z: Array) -> Array:
        """Return the events that each row is expected to have. That diagonal bounds the Hessian."""
        return jnp.maximum(self.evaluate(z, z)[1] + self.weighted(self.b), 0)

    def hessian_diagonal(self, x: Array, z: Array) -> Array | None:
        expected = self.row_curvature(z)
        squares = self.A.gram_diagonal(expected)
        if squares is None:
            return None
        # A common shift of the predictors changes nothing, so a column counts from its mean.
        spread = squares - self.A.adjoint(expected) ** 2 / jnp.sum(expected)
        return jnp.maximum(spread, 100 * jnp.finfo(z.dtype).eps * squares)

    def matrix_size(self) -> MatrixSize | None:
        return None if overrides(type(self), "image", "pullback") else self.A.size()

    def hessian_block(self, z: Array, entries: Array, dtype: DTypeLike = jnp.float32) -> Array:
        expected = self.row_curvature(z)
        times_hessian = jax.vmap(self.image_hessian(z))

        def centred(which: Array) -> Array:
            columns = self.A.columns(which, z.dtype).T
            return columns - (dot(columns, expected) / jnp.sum(expected))[:, None]

        def against_all(which: Array) -> Array:
            return jax.vmap(self.A.adjoint)(times_hessian(centred(which)))[:, entries].astype(dtype)

        # The rows are coupled, so a large Hessian is built a few columns at a time. Each has several temporaries.
        width = max(blocks.DENSE_AT_ONCE // (4 * len(z)), 1)
        if width >= len(entries):
            columns = centred(entries)
            block = dot(times_hessian(columns).astype(dtype), columns.astype(dtype).T)
        else:
            groups = jnp.pad(entries, (0, -len(entries) % width), mode="edge").reshape(-1, width)
            block = jax.lax.map(against_all, groups).reshape(-1, len(entries))[: len(entries)]
        return (block + block.T) / 2

    @staticmethod
    def inverse_link(u: Either) -> Either:
        return namespace(u).exp(u)

    @classmethod
    def read_y(cls, y: Any) -> tuple[Floats, None]:
        return np.column_stack([column for column in Times.read(y, "y") if column is not None]), None

    def needed_rows(self, b: Floats, classes: Any, fit_intercept: bool) -> dict[str, np.ndarray]:
        return {"y has no events in rows of positive weight": b > 0}
