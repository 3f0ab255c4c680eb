"""What a working set asks of its Hessian."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ....solver.working_sets.model import Hessian
from ....tracing.types import Floats
from ..models import Fit, Model


@dataclass(frozen=True)
class Site:
    """Where a Hessian is taken, and its part among the intercepts there."""

    fit: Fit
    curvatures: Floats
    directions: Floats
    inverse: Floats  # 0 if there are no intercepts to fit

    @classmethod
    def of(cls, model: Model, fit: Fit, fit_intercept: bool, least: float) -> Self:
        hessian = model.intercept_hessian(fit)
        if len(hessian) > 1 and not model.loss.quadratic:
            values, vectors = np.linalg.eigh(hessian)
            values, vectors = values[1:], vectors[:, 1:]  # a common shift of all classes changes nothing
        else:
            values, vectors = hessian.diagonal(), np.eye(len(hessian))
        values = np.maximum(values, least)
        return cls(fit, values, vectors, vectors / values @ vectors.T * fit_intercept)


class Form:
    """The Hessian on some variables, in buffers that the compiled core reads in place.

    The intercepts are eliminated. So it is a Schur complement, which for one output is the Gram matrix of columns that
    are centred by the curvature weights. It only proposes steps, so unless it is to be `precise` it may be `rounded` to
    float32.

    Attributes:
        variables: Those in the slots, from the first on.
        means: How the intercepts follow a step in each.
        capacity: The slots of its compiled program.
        work: The time of one product, in entries of a Gram matrix.
        cost: Of taking it anew, in evaluations of the gradient.
        copies: The slots that share a row of its Gram matrix.
    """

    variables: np.ndarray
    means: Floats
    diagonal: Floats
    capacity: int
    rounded: bool
    work: float = 0.0
    cost: float = 0.0
    copies: int = 1

    def rebuild(self, site: Site, wanted: np.ndarray, precise: bool) -> None:
        """On the variables of the mask `wanted`."""
        raise NotImplementedError

    def extend(self, wanted: np.ndarray, new: np.ndarray) -> None:
        """By the `new` variables. Those that are no longer `wanted` may stay."""
        raise NotImplementedError

    def could_shrink(self, count: int) -> bool:
        """Whether products would be cheaper with only so many variables."""
        raise NotImplementedError

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        """Between two lists of slots."""
        raise NotImplementedError

    def times(self, steps: Floats) -> Floats:
        """On the host, for (steps, slots in use)."""
        raise NotImplementedError

    def operand(self) -> Hessian:
        raise NotImplementedError
