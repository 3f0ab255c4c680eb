"""The host's view of a loss that couples its rows. It has no formula in NumPy, so its own is compiled."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from ...problem.losses.survival import Cox
from ...problem.losses.times import RiskSets
from ...tracing.arrays import ceil_div
from ...tracing.types import Array, Floats
from ..programs.options import for_small_loops
from ..programs.program import Program
from ..programs.sharing import size_class

FITS = 4
DIRECTIONS = 16  # One call takes this many directions.
_FEWEST_ROWS = 256  # No program has fewer rows.


def _evaluate(loss: Cox, u: Array) -> Array:
    return jax.vmap(lambda u: jnp.append(*loss.evaluate(u, u)[::-1]))(u)


def _bend(loss: Cox, u: Array, directions: Array) -> Array:
    return jax.vmap(loss.image_hessian(u))(directions)


def _score_residuals(loss: Cox, u: Array, directions: Array) -> Array:
    """A row's part in a score is its weight times the score's derivative in that weight."""

    def gradient(weights: Array) -> Array:
        return loss.replace(sample_weight=weights).evaluate(u, u)[1] * jnp.sum(weights)

    weights = jnp.asarray(loss.sample_weight)
    return jax.vmap(jax.vjp(gradient, weights)[1])(directions)[0] * weights[None] / jnp.sum(weights)


def _log_hazards(loss: Cox, u: Array) -> Array:
    return jax.vmap(loss.log_hazards)(u)


_PROGRAMS = {
    function: Program(function, function.__name__, lambda: for_small_loops(True))
    for function in (_evaluate, _bend, _score_residuals, _log_hazards)
}


def padded(loss: Cox, weights: Floats, rows: int) -> Cox:
    """Return the loss on so many predictors that include the offset. The further rows have no weight."""
    more = np.arange(len(weights), rows, dtype=np.int32)
    sets = loss.sets
    order, last_tied, last_at_risk = (
        None if places is None else np.append(places, more)
        for places in (sets.order, sets.last_tied, sets.last_at_risk)
    )
    sets = RiskSets(order, last_tied, np.append(sets.opens, more > 0), last_at_risk)  # type: ignore[arg-type]
    b, weights = (np.append(values, 0.0 * more) for values in (loss.b, weights))
    tied = np.bincount(sets.last_tied, b[sets.order]).max() > 1  # Otherwise the rules agree, and Breslow's is faster.
    loss = loss.replace(ties=loss.ties if tied else "breslow")
    return loss.replace(A=None, b=b, sample_weight=weights, offset=None, strata=None, sets=sets)


class Coupled:
    """For one weighting of the rows. Predictors include the offset, and come in stacks."""

    def __init__(self, loss: Cox, weights: Floats) -> None:
        self.n = len(weights)
        self.rows = size_class(max(len(weights), _FEWEST_ROWS), 4)
        self.loss = jax.device_put(padded(loss, weights, self.rows))
        self.died = loss.b * weights / weights.sum()

    def _call(self, function: Callable[..., Array], stack: Floats, height: int, *common: Floats) -> Floats:
        spread = np.zeros((ceil_div(len(stack), height) * height or height, self.rows))
        spread[: len(stack), : self.n] = stack
        parts = [_PROGRAMS[function](self.loss, *common, part) for part in spread.reshape(-1, height, self.rows)]
        return np.concatenate(parts)[: len(stack)]

    def totals_and_slopes(self, u: Floats) -> tuple[Floats, Floats]:
        found = self._call(_evaluate, u, FITS)
        return found[:, -1], found[:, : self.n]

    def expected(self, u: Floats) -> Floats:
        """Return the diagonal that bounds the Hessian at one fit."""
        return np.maximum(self.totals_and_slopes(u[None])[1][0] + self.died, 0)

    def hessian_times(self, u: Floats, directions: Floats) -> Floats:
        """Return each of `directions` times the Hessian at one fit."""
        return self._call(_bend, directions, DIRECTIONS, np.pad(u, (0, self.rows - self.n)))[:, : self.n]

    def score_residuals(self, u: Floats, directions: Floats) -> Floats:
        """Return each row's part in the derivative of the loss along each of `directions`, at one fit."""
        return self._call(_score_residuals, directions, DIRECTIONS, np.pad(u, (0, self.rows - self.n)))[:, : self.n]

    def log_hazards(self, u: Floats) -> Floats:
        return self._call(_log_hazards, u, FITS)[:, : self.n]
