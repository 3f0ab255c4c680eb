"""The penalty of many sparse fits at many lambdas."""

import jax
import numpy as np

from ...problem.penalties.penalty import Penalty
from ...tracing.arrays import ceil_div
from ...tracing.types import Array, Floats
from ..programs.program import Program

FITS = 32
LAMS = 16  # One call takes this many lambdas.
_FEWEST_SLOTS = 32  # Each larger program has four times as many slots, so that few are compiled.


def _values(penalty: Penalty, coef: Array, lams: Array) -> Array:
    def value(x: Array, lam: Array) -> Array:
        at = penalty.replace(lam=lam)
        return at.g(x) - at.h(x)

    return jax.vmap(jax.vmap(value, (None, 0)), (0, None))(coef, lams)


_block = Program(_values, "values")


def penalty_values(
    penalty: Penalty, n_variables: int, variables: np.ndarray, coef: Floats, lams: Floats
) -> tuple[Floats, float]:
    """Return the values (fits, lambdas) and the effort, for `coef` (fits, variables). Other variables are 0."""
    slots = _FEWEST_SLOTS
    while slots < len(variables):
        slots *= 4
    taken = penalty.take(np.pad(variables, (0, slots - len(variables)), constant_values=-1))
    padded = np.zeros((ceil_div(len(coef), FITS), FITS, n_variables if taken is None else slots))
    padded.reshape(-1, padded.shape[2])[: len(coef), variables if taken is None else slice(len(variables))] = coef
    groups = np.resize(lams, (ceil_div(len(lams), LAMS), LAMS))
    blocks = [[_block(taken or penalty, some, group) for group in groups] for some in padded]
    effort = len(padded) * len(groups) * (60 + 2e-3 * LAMS * padded[0].size)
    return np.block([list(map(np.asarray, row)) for row in blocks])[: len(coef), : len(lams)], effort
