"""Rules for the extrapolation weight `beta_k`."""

import jax.numpy as jnp

from ..arguments.checks import as_count, read_number
from ..tracing.types import Array, Count, Module, Scalar, static


class Momentum(Module):
    """Nesterov's sequence: `beta_k = (theta_(k-1) - 1) / theta_k`."""

    def weights(self, theta: Array, growth: Scalar) -> tuple[Array, Array]:
        """Return `theta_k` and `beta_k`, given `theta_(k-1)` (0 at first) and `growth = L_k / L_(k-1)`."""
        new = (1 + jnp.sqrt(1 + 4 * theta**2 * growth)) / 2
        return new, jnp.maximum(theta - 1, 0) / new

    def restarts(self, k: Array, moved: Array, pushed_back: Array, diagonal: Array) -> Array:
        """Return whether to restart after iteration `k`, given `x^k - x^(k-1)` and `y^k - x^k`."""
        return jnp.array(False)


class Contract(Momentum):
    """Nesterov's `beta_k` times `delta`. 1 is FISTA's rule, and 0 turns extrapolation off."""

    delta: Scalar = 0.99

    def __post_init__(self) -> None:
        read_number(self, "delta", lambda delta: (delta >= 0) & (delta <= 1), "between 0 and 1")

    def weights(self, theta: Array, growth: Scalar) -> tuple[Array, Array]:
        theta, beta = super().weights(theta, growth)
        return theta, self.delta * beta


class Restart(Momentum):
    """Nesterov's `beta_k`, started afresh from time to time.

    Attributes:
        period: Restart after every so many iterations.
        adaptive: Also restart when `<x^k - x^(k-1), y^k - x^k> > 0`.
        in_metric: Take that inner product in the metric `D_k`, which makes it independent of the scale
            of the columns. The paper takes the plain one.
    """

    period: Count = 1000
    adaptive: bool = static(default=True)
    in_metric: bool = static(default=True)

    def __post_init__(self) -> None:
        self._set(period=as_count(self.period, "period"))

    def restarts(self, k: Array, moved: Array, pushed_back: Array, diagonal: Array) -> Array:
        due = k % self.period == 0
        if self.adaptive:
            due |= jnp.sum(moved * pushed_back * (diagonal if self.in_metric else 1)) > 0
        return due
