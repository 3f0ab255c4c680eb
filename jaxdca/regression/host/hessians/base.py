"""What a working set asks of its Hessian."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ....solver.newton.model import Hessian
from ....tracing.types import Floats
from ..models import Fit, Model


@dataclass(frozen=True)
class Anchor:
    """The fit at which a Hessian is taken, and the Hessian among the intercepts there.

    Attributes:
        curvatures: Its eigenvalues.
        directions: Its eigenvectors.
        inverse: Its inverse, or 0 if there are no intercepts to fit.
    """

    fit: Fit
    curvatures: Floats
    directions: Floats
    inverse: Floats

    @classmethod
    def of(cls, model: Model, fit: Fit, fit_intercept: bool, least: float) -> Self:
        hessian = model.intercept_hessian(fit)
        values = hessian.diagonal()
        vectors: Floats = np.eye(len(hessian))
        if len(hessian) > 1 and not model.loss.quadratic:
            values, vectors = np.linalg.eigh(hessian)
            # A common shift of all classes changes nothing.
            values = values[1:]
            vectors = vectors[:, 1:]
        values = np.maximum(values, least)
        return cls(fit, values, vectors, vectors / values @ vectors.T if fit_intercept else np.zeros_like(hessian))

    def means(self, sums: Floats) -> Floats:
        """Return `sums @ inverse`. If a class is nearly separated, that product would lose most of its digits."""
        return self.newton_step(sums, np.zeros(1)) if self.inverse.any() else np.zeros_like(sums)

    def newton_step(self, gradients: Floats, damping: Floats) -> Floats:
        """Return the damped Newton step of the intercepts, without its minus sign, for each row of `gradients`."""
        return (gradients @ self.directions / (self.curvatures + damping[:, None])) @ self.directions.T


class SetHessian:
    """The Hessian on some variables, in buffers that the compiled program reads in place.

    The intercepts are eliminated. So it is a Schur complement, which for one output is the Gram matrix of columns that
    are centred by the curvature weights. It only proposes steps, so unless it is to be `precise` it may be `rounded` to
    float32.

    Attributes:
        variables: The variables in the slots, from the first on.
        means: How the intercepts follow a step in each.
        capacity: The slots of its compiled program.
        work: The time of one product, in entries of a Gram matrix.
        cost: The cost of taking it anew, in evaluations of the gradient.
        copies: The slots that share a row of its Gram matrix.
        is_matrix: Whether its entries are held.
    """

    variables: np.ndarray
    means: Floats
    diagonal: Floats
    capacity: int
    rounded: bool
    work: float = 0.0
    cost: float = 0.0
    copies: int = 1
    is_matrix: bool = True

    def rebuild(self, anchor: Anchor, wanted: np.ndarray, precise: bool) -> None:
        """Take it anew on the variables of the mask `wanted`."""
        raise NotImplementedError

    def extend(self, wanted: np.ndarray, new: np.ndarray) -> None:
        """Add the `new` variables. Those that are no longer `wanted` may stay."""
        raise NotImplementedError

    def block(self, rows: np.ndarray, columns: np.ndarray) -> Floats:
        """Return its entries between two lists of slots."""
        raise NotImplementedError

    def times(self, steps: Floats) -> Floats:
        """Multiply by it in NumPy, for an array (steps, slots in use)."""
        raise NotImplementedError

    def operand(self) -> Hessian:
        raise NotImplementedError
