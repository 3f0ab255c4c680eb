"""The penalty of many sparse fits at many lambdas."""

import jax
import numpy as np

from ...problem.penalties.penalty import Penalty
from ...tracing.types import Array, Floats
from ..programs.program import Program

FITS, LAMS = 32, 16  # in one call
_FEWEST_SLOTS = 32  # then four times as many each time, so that few programs are compiled


def _values(penalty: Penalty, coef: Array, lams: Array) -> Array:
    def value(x: Array, lam: Array) -> Array:
        return (at := penalty.replace(lam=lam)).g(x) - at.h(x)

    return jax.vmap(jax.vmap(value, (None, 0)), (0, None))(coef, lams)


_block = Program(_values, "values")


def penalty_values(
    penalty: Penalty, n_variables: int, variables: np.ndarray, coef: Floats, lams: Floats
) -> tuple[Floats, float]:
    """For `coef` (fits, variables), the others being 0: an array (fits, lambdas), and the effort."""
    slots = _FEWEST_SLOTS
    while slots < len(variables):
        slots *= 4
    taken = penalty.take(np.pad(variables, (0, slots - len(variables)), constant_values=-1))
    padded = np.zeros((-(-len(coef) // FITS), FITS, n_variables if taken is None else slots))
    padded.reshape(-1, padded.shape[2])[: len(coef), variables if taken is None else slice(len(variables))] = coef
    groups = np.resize(lams, (-(-len(lams) // LAMS), LAMS))
    blocks = [[_block(taken or penalty, some, group) for group in groups] for some in padded]
    effort = len(padded) * len(groups) * (60 + 2e-3 * LAMS * padded[0].size)
    return np.block([list(map(np.asarray, row)) for row in blocks])[: len(coef), : len(lams)], effort
