"""An entrywise penalty on the singular values of a matrix."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...tracing.lanes import when
from ...tracing.layout import Layout
from ...tracing.products import dot
from ...tracing.types import ABSENT, Array, PyTree, static
from ..constraints import Box
from .entrywise import L1Minus
from .penalty import Penalty
from .singular import Factors, decompose, rounding_of, through_values


class Spectral(Penalty):
    """`penalty` of the singular values of a real or complex matrix, which favours a low rank.

    `L1` gives the nuclear norm, `L1MinusL2` nuclear minus Frobenius, and `TopK` the truncated nuclear norm. An
    iteration costs about one singular value decomposition.

    Args:
        penalty: `L1`, `MCP`, `SCAD`, `LogSum`, `CappedL1`, `L1MinusL2` or `TopK`. Its `lam`, `l1_ratio` and `skip`
            hold; it takes no `factor`.

    Examples:
        >>> from jaxdca import penalties
        >>> round(float(penalties.Spectral(penalties.L1(0.5))([[0.0, 3.0], [-1.0, 0.0]])), 3)
        2.0
    """

    penalty: L1Minus = ABSENT
    grid: Layout | None = static(default=None, repr=False)
    known: Factors | None = None  # These are the factors of the x that the methods will be given.

    equal_steps = dear_prox = True
    convex = property(lambda self: self.penalty.convex)
    # `smooth_h` stays off: at the last iterate the factors are known, and looking ahead would cost a decomposition.

    def __init__(self, penalty: L1Minus) -> None:
        if isinstance(penalty, Penalty):
            penalty._require_plain_g("singular values")
        if not (isinstance(penalty, Penalty) and penalty.weighted_l1):
            raise TypeError(f"Spectral takes an entrywise penalty such as penalties.MCP(0.1), not {penalty!r}")
        if penalty.factor is not None:
            raise ValueError("Spectral takes no factor: singular values have no fixed places. TopK frees the largest")
        self._set(penalty=penalty, lam=penalty.lam, l1_ratio=penalty.l1_ratio, skip=penalty.skip)

    def _arguments(self) -> dict[str, Any]:
        return {"penalty": self._on_values()}

    def __repr__(self) -> str:
        return f"Spectral({self._on_values()!r})"

    def _on_values(self) -> L1Minus:
        return self.penalty.replace(lam=self.lam, l1_ratio=self.l1_ratio)

    def bind(self, layout: Layout) -> Self:
        found = [layout.shapes[i] for i in layout.penalised]
        if len(found) != 1 or len(found[0]) != 2 or 0 in found[0]:
            raise ValueError(
                f"Spectral needs one matrix, but the penalised leaves of x have the shapes {found}; give each leaf a "
                "penalty of its own, or skip the others"
            )
        return self.replace(grid=layout.of_leaf(layout.penalised[0]))

    def on_table(self, sources: np.ndarray | None, n_columns: int, n_outputs: int, grouped: bool) -> Penalty:
        raise ValueError("fit_path selects columns; for a low rank, give Spectral to solve_path")

    def _matrix(self, x: Array) -> Array:
        return x if self.grid is None else self.grid.unflatten(x)

    def _vector(self, matrix: Array) -> Array:
        return matrix if self.grid is None else self.grid.flatten(matrix)

    def _factors(self, x: Array) -> Factors:
        return self.known or decompose(self._matrix(x))

    def first_dual(self, x: Array) -> Factors:
        return decompose(self._matrix(x))

    def dual_at(self, x: Array, dual: PyTree) -> Factors:
        return self.first_dual(x)

    def knowing(self, dual: PyTree) -> Self:
        return self.replace(known=dual)

    def g(self, x: Array) -> Array:
        return self._on_values().g(self._factors(x).values)

    def h(self, x: Array) -> Array:
        return jnp.zeros((), x.real.dtype) if self.convex else self._on_values().h(self._factors(x).values)

    def prox(self, v: Array, step: Array) -> Array:
        return self.prox_within(v, step, None, None, 0.0)[0]

    def prox_within(self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Any) -> tuple[Array, PyTree]:
        x, factors = through_values(_shrunk, False, (self._on_values(), jnp.ravel(step)[0]), self._matrix(v))
        return self._vector(x), factors

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        penalty = self._on_values()
        if self.known is None:
            smooth = through_values(_slopes, True, penalty, self._matrix(x))[0]
            factors = self._factors(x)
        else:
            smooth = self.known.matrix(_slopes(penalty, self.known.values))
            factors = self.known
        if gradient is None or penalty.smooth_h:
            return self._vector(smooth)
        # Values that the penalty leaves free, but that are still 0, get the directions in which the loss falls most.
        known, factors, pull = lax.stop_gradient((penalty, factors, -self._matrix(gradient)))
        s = factors.values
        free = jnp.where((s == 0) & (known.level > 0), known.subgradient(s, -jnp.ones_like(s)) / known.level, 0)

        def directions() -> Array:
            steepest = decompose(_beside(factors, pull))
            is_real = steepest.values > rounding_of(jnp.linalg.norm(pull))
            return steepest.matrix(jnp.where(is_real, jnp.roll(free, -jnp.count_nonzero(s)), 0))

        return self._vector(smooth + penalty.level * when(jnp.any(free != 0), directions, jnp.zeros_like(pull)))

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        """Beside x's own singular vectors, the subdifferential holds any matrix whose values are at most the level."""
        factors = self._factors(x)
        force = self._matrix(gradient + self.ridge * x)
        rest = decompose(_beside(factors, force))
        balanced = rest.matrix(jnp.minimum(rest.values, self.level))
        return self._vector(force + factors.matrix(self.level * jnp.sign(factors.values)) - balanced)

    def lambda_max(self, gradient: Array) -> Array:
        return self._on_values().lambda_max(decompose(self._matrix(gradient)).values)

    def slopes(self, x: Array) -> Array:
        return jnp.full_like(x, self.level)

    def piece(self, x: Array) -> Array:
        return self._on_values().piece(self._factors(x).values)


def _shrunk(arguments: tuple[L1Minus, Array], values: Array) -> Array:
    return arguments[0].prox(values, arguments[1])


def _slopes(penalty: L1Minus, values: Array) -> Array:
    return penalty.subgradient(values)


def _beside(factors: Factors, matrix: Array) -> Array:
    """Return the part of `matrix` that is orthogonal, on both sides, to the vectors whose values are not 0."""
    used = factors.values > 0
    left = factors.left * used[None]
    right = factors.right * used[:, None]
    matrix = matrix - dot(left, dot(left.conj().T, matrix))
    return matrix - dot(dot(matrix, right.conj().T), right)
