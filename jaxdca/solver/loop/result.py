"""What `solve` and `solve_path` return."""

import enum
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ...plotting import plot_history
from ...tracing.types import Array, Data, Module, PyTree, is_traced

RUNNING = -1


class Status(enum.IntEnum):
    """Why a solve ended. Results hold the integer, and `Status(code).message` explains it."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    NOT_FINITE = 3
    DIVERGING = 4
    NO_REFIT = 5
    CONSTANT_TARGET = 6
    UNFITTABLE = 7
    INFEASIBLE = 8

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]

    @property
    def label(self) -> str:
        """A word or two, for tables."""
        return self.name.lower().replace("_", " ")


_MESSAGES = {
    Status.CONVERGED: "converged: the first-order residual at the returned point is below tol",
    Status.MAX_ITER: "reached the iteration limit: raise max_iter, or loosen tol",
    Status.STALLED: (
        "stalled at working precision before reaching tol, which by default tightens with a weak penalty: loosen tol, "
        "or use float64"
    ),
    Status.NOT_FINITE: (
        "the objective or its gradient is not finite: look for NaN, infinity or huge values in the data, for "
        "a negative lambda or weight, and for a start outside the domain of the loss"
    ),
    Status.DIVERGING: "diverging: the objective seems unbounded below; add a constraint or a ridge term",
    Status.NO_REFIT: "no unpenalised refit exists: these columns separate the data, or are as many as the rows",
    Status.CONSTANT_TARGET: "the target is constant: its model is the intercept alone",
    Status.UNFITTABLE: "the target could not be fitted: fit it alone to see why",
    Status.INFEASIBLE: "infeasible: no point satisfies all the constraints; look for two that contradict each other",
}


_NOT_SMOOTH = (
    "stalled far from a solution: the loss is probably not smooth there (abs, max, a hinge), or its gradient is "
    "wrong. Round the kink off over a width like that of the residuals (under Huber's loss, raise delta), or move it "
    "into the penalty. losses.Quantile and losses.Hinge need neither"
)
FAR = 0.01  # This is a residual that rounding does not explain.


def is_usable(status: Array) -> Array:
    """Return whether the solution is fit to start from."""
    return status <= int(Status.STALLED)


def explain(status: Data, residual: Data) -> list[str]:
    """Return the meaning and remedy of each status that occurs."""
    rough = (np.asarray(status) == Status.STALLED) & (np.asarray(residual) > FAR)
    messages = [Status(code).message for code in np.unique(np.asarray(status)[~rough])]
    return [*messages, _NOT_SMOOTH] if rough.any() else messages


def count_statuses(status: Data) -> str:
    """Return words such as "98 converged, 2 max iter"."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(code).label}" for code, n in zip(codes, counts, strict=True))


class History(Module):
    """One entry per iteration: entry `k - 1` belongs to `x^k`, and those after the last are NaN.

    Attributes:
        objective: `F(x^k)`.
        n_trials: The number of backtracking trials up to and including iteration `k`.
    """

    objective: Array
    n_trials: Array

    @classmethod
    def _blank(cls, length: int, dtype: np.dtype) -> Self:
        return cls(*jnp.full((2, length), jnp.nan, dtype))

    def _after(self, k: Array, objective: Array, n_trials: Array) -> Self:
        """Return the history with the entry of iteration `k`."""
        trials = self.n_trials.at[k - 1].set(n_trials.astype(objective.dtype))
        return type(self)(self.objective.at[k - 1].set(objective), trials)

    def plot(self, ax: Any = None, *, optimum: float | None = None, label: str | None = None) -> Any:
        """Draw the objective's excess over `optimum` (by default its least value); return the axes."""
        return plot_history(np.asarray(self.objective), optimum, label, ax)


class Solution(Module):
    """The result of `solve`. From `solve_path`, every field has a leading axis over the lambdas.

    Attributes:
        x: The point reached, shaped like `x0`. Differentiable.
        objective: `F(x)`. Differentiable.
        residual: The largest violation of the first-order conditions at `x`, relative to the size of the
            problem's gradients.
        n_iter: Accepted iterations, on working sets and on the whole matrix, and any conjugate-gradient steps.
        n_trials: Iterations and rejected trials together.
        status: A `Status` code.
        at_kink: Whether `x` is, within the tolerance, about to change its support or another piece of
            its structure. Derivatives are then one-sided.
        history: A `History` if one was asked for.
    """

    x: PyTree
    objective: Array
    residual: Array
    n_iter: Array
    n_trials: Array
    status: Array
    at_kink: Array
    history: History | None
    _intercept: Array | None = field(default=None, repr=False)
    _multipliers: tuple[Array, ...] = field(default=(), repr=False)

    @property
    def multipliers(self) -> tuple[Array, ...]:
        """For each `constraints.Linear`, how fast the objective falls as each row's bound rises. Differentiable."""
        return self._multipliers

    @property
    def intercept(self) -> Array:
        """The intercept, one for each output, or 0 without `fit_intercept`. Differentiable."""
        return jnp.zeros_like(self.objective) if self._intercept is None else self._intercept

    @property
    def converged(self) -> Array:
        """Whether the residual at `x` is below the tolerance."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """The meaning and remedy of each status that occurs."""
        return "\n".join(explain(self.status, self.residual))

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.status, "shape"):
            return super().__repr__()
        if self.status.ndim:
            return f"Solution({count_statuses(self.status)}; largest residual {np.max(self.residual):.1e})"
        return (
            f"Solution({Status(int(self.status)).label} after {self.n_iter} iterations, "
            f"objective {self.objective:.8g}, residual {self.residual:.1e})"
        )
