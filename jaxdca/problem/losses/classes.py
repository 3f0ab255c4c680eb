"""Losses for class labels and proportions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from ...arguments.checks import require
from ...arguments.containers import read_labels
from ...arguments.notices import warn
from ...tracing.types import Array, Data, Either, Floats, is_traced, namespace, static
from .rows import RowLoss


class Labelled(RowLoss):
    """The base of the losses whose targets are class labels."""

    strictly_convex = is_likelihood = True

    @classmethod
    def read_y(cls, y: Any) -> tuple[Floats, np.ndarray]:
        classes, codes = read_labels(y, "y")
        fractional = any(isinstance(label, float) and not label.is_integer() for label in classes.tolist())
        if len(classes) == 1:
            raise ValueError(f"y has one class only ({classes.tolist()[0]!r}), so no finite optimum exists")
        if len(classes) > 2 and fractional:
            raise ValueError(
                f"the {cls.family} loss needs class labels, but y is continuous; use loss='squared', or 'binomial' "
                "for proportions"
            )
        if len(classes) > cls.most_classes:
            raise ValueError(
                f"the {cls.family} loss needs two classes, but y has {len(classes)}; use loss='multinomial'"
            )
        if fractional:
            warn(
                f"y holds only {classes[0]} and {classes[1]}, which were taken as the labels of two classes, not as "
                f"proportions. If they are labels, pass y == {classes[1]}; for proportions, use loss='binomial'"
            )
        return codes.ravel().astype(float), classes

    def needed_rows(self, b: Floats, classes: Any, fit_intercept: bool) -> dict[str, np.ndarray]:
        members = b.T > 0 if b.ndim == 2 else [b == 0, b == 1]
        return {
            f"class {c!r} of y has no rows of positive weight": rows
            for c, rows in zip(classes.tolist(), members, strict=True)
        }

    def usual_curvature(self, mean: Floats) -> Floats:
        return np.minimum(mean, 1 - mean)


class _Logit(RowLoss):
    strictly_convex = has_ratios = True
    is_collapsible = False
    max_curvature = 0.25
    inverse_link = staticmethod(scipy.special.expit)

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        # This form never overflows or cancels, and its derivatives are right at u = 0.
        xp = namespace(u, b)
        above = (u > 0).astype(u.dtype)
        sign = 1 - 2 * above
        odds = xp.exp(sign * u)
        return xp.log1p(odds) + (above - b) * u, sign * odds / (1 + odds) + (above - b)

    def curvature(self, u: Data, b: Data) -> Data:
        xp = namespace(u)
        odds = xp.exp(-xp.abs(u))
        return odds / (1 + odds) ** 2

    def guess_intercept(self) -> Array:
        mean = self._mean(self.b)
        return jnp.log(mean / (1 - mean)) - self._mean(self.offset)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return scipy.special.logit([weights @ b]) - weights @ offset, not offset.any()


class Binomial(_Logit):
    """The logistic loss for proportions `b` from 0 to 1. Give the numbers of trials as `sample_weight`."""

    family = "binomial"
    is_likelihood = weights_are_trials = True

    def _read_targets(self) -> None:
        require(self.b, "b", lambda b: ~((b < 0) | (b > 1)), "a proportion from 0 to 1")

    @classmethod
    def read_y(cls, y: Any) -> tuple[Floats, None]:
        rule = "a proportion from 0 to 1 (successes over trials, with the trials as sample_weight)"
        b = super().read_y(y)[0]
        require(b, "y", lambda b: (b >= 0) & (b <= 1), rule)
        return b, None

    def least_loss(self, b: Floats) -> Floats:
        return scipy.special.entr(b) + scipy.special.entr(1 - b)

    def needed_rows(self, b: Floats, classes: Any, fit_intercept: bool) -> dict[str, np.ndarray]:
        return {"y has no successes": b > 0, "y has no failures": b < 1} if fit_intercept else {}

    def usual_curvature(self, mean: Floats) -> Floats:
        return np.clip(np.minimum(mean, 1 - mean), np.finfo(float).eps, None)


class Logistic(Labelled, _Logit):
    """Logistic regression: the mean of `log(1 + exp(u)) - y u`, with `u = A x` and `y` 0 or 1.

    `b` holds -1 and 1, or 0 and 1, or proportions between 0 and 1. Other labels are refused.
    """

    family = "logistic"
    most_classes = 2

    def score_variance_holds(self, convex_penalty: bool) -> bool:
        return convex_penalty

    def _read_targets(self) -> None:
        xp = namespace(self.b)
        signed = xp.any(self.b < 0)
        y = xp.where(signed, (self.b + 1) / 2, self.b)
        misread = xp.where(signed, abs(self.b) != 1, self.b > 1) & xp.isfinite(self.b)
        if not is_traced(misread) and misread.any():
            raise ValueError(
                f"b must hold -1 and 1, or values from 0 to 1, but holds {np.unique(self.b)[:5]}; "
                "pass `b == positive_label`"
            )
        self._set(b=xp.where(misread, np.nan, y))

    def totals_and_slopes(self, u: Floats, b: Floats, weights: Floats) -> tuple[Data, Data]:
        """Compute these in half the time, for labels 0 and 1. It works in place, since fresh memory is slow."""
        sign = 1 - 2 * b
        odds = u * sign  # These are the odds of the wrong class.
        slope = np.exp(odds, out=odds) + 1
        np.divide(odds, slope, out=slope)
        slope *= sign * weights
        return _sums_of_log1p(odds, weights), slope


class Multinomial(Labelled):
    """Softmax regression: the mean of `logsumexp(u) - u[b]`. x has one column per class.

    `b` holds the labels 0, 1, ..., or one row of class probabilities per sample. Traced labels need
    `n_classes`.
    """

    n_classes: int | None = static(default=None, kw_only=True)

    family = "multinomial"
    most_classes = np.inf
    max_curvature = 0.5

    def _read_targets(self) -> None:
        if self.b.ndim == 1:
            if self.n_classes is None and is_traced(self.b):
                raise ValueError("Multinomial needs n_classes when the labels are traced")
            n = self.n_classes or int(np.nanmax(np.asarray(self.b))) + 1
            require(self.b, "b", lambda b: np.isin(b, np.arange(n)), f"a label from 0 to {n - 1}")
            xp = namespace(self.b)
            hits = self.b[:, None] == xp.arange(n, dtype=self.b.dtype)[None, :]
            self._set(b=xp.where(hits.any(1, keepdims=True), hits.astype(self.b.dtype), np.nan))
        require(self.b, "b", lambda b: ~(b < 0), "non-negative")
        self._set(n_classes=self.b.shape[-1])

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.b.shape[-1:]

    def row_and_slope(self, u: Data, b: Data) -> tuple[Data, Data]:
        logs = _log_softmax(u)
        return -(b * logs).sum(axis=-1), namespace(u).exp(logs) - b

    def totals_and_slopes(self, u: Floats, b: Floats, weights: Floats) -> tuple[Data, Data]:
        """Compute these with one exponential, and in the layout of `u`."""
        u = u - u.max(axis=-1, keepdims=True)
        b = np.asfortranarray(b * weights[:, None])
        fitted = np.einsum("lrc,rc->l", u, b)
        slope = np.exp(u, out=u)
        total = slope.sum(axis=-1)
        slope *= (weights / total)[..., None]
        slope -= b
        return np.log(total) @ weights - fitted, slope

    def curvature(self, u: Data, b: Data) -> Data:
        return namespace(u).exp(_log_softmax(u))

    def coupling(self, u: Either) -> Either:
        return self.inverse_link(u)

    @staticmethod
    def inverse_link(u: Either) -> Either:
        return namespace(u).exp(_log_softmax(u))

    def guess_intercept(self) -> Array:
        logs = jnp.log(self._mean(self.b))
        return logs - jnp.mean(logs) - self._mean(self.offset)

    def null_intercept(self, b: Floats, offset: Floats, weights: Floats) -> tuple[Floats, bool]:
        return np.log(weights @ b) - np.log(weights @ b).mean() - weights @ offset, not offset.any()


def _log_softmax(u: Data) -> Data:
    return (jax.nn.log_softmax if isinstance(u, jax.Array) else scipy.special.log_softmax)(u, axis=-1)


def _sums_of_log1p(odds: Floats, weights: Floats) -> Floats:
    """Sum along the last axis. Logarithms are slow, so many rows of equal weight share one."""
    weight = weights.max()
    total = 0.0
    counted = weights > 0
    if odds.size < 5000 or np.count_nonzero(weights == weight) < np.count_nonzero(counted):
        return np.log1p(odds) @ weights
    odds = odds if counted.all() else odds * counted
    for _ in range(4):
        half = odds.shape[1] // 2
        a = odds[:, :half]
        b = odds[:, half : 2 * half]
        total = total + np.log1p(odds[:, 2 * half :]).sum(axis=1)
        odds = a * b  # This is (1 + a) (1 + b) - 1, without cancellation.
        odds += a
        odds += b
    return weight * (total + np.log1p(odds).sum(axis=1))
