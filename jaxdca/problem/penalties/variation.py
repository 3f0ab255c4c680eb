"""Total variation, whose prox has no closed form and is solved inexactly through its dual."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import lax

from ...tracing.layout import Layout
from ...tracing.types import Array, Count, PyTree, Scalar, static
from ..constraints import Box, Constraint
from ..operators.matrix_free import Linear
from ..terms import Ridge, Term
from . import shapes
from .closed_forms import safe_sqrt
from .denoising import Denoising
from .differences import Differences
from .entrywise import L1, MCP
from .penalty import OfPenalty, Penalty
from .roles.proximal import DualTerm
from .row_norms import RowNorms

_INNER_STEPS = 200  # One call of the prox takes at most this many. The warm start carries the work over to the next.
_SMALL_IMAGE = 256  # Up to this many pixels, dense Newton steps are cheap.
_FINE = 1e-6  # This is a share of the level.


class TotalVariation(Penalty):
    """`lam` times the sum of the sizes of the differences between neighbours, in an array of any number of axes.

    The differences are forward ones, and 0 past the edge. Its prox takes in `NonNegative`, or a `Box` whose bounds
    are the same for every entry.

    Attributes:
        isotropic: Take the Euclidean norm of each entry's differences, which favours no direction of edge. By default
            each counts by itself.
        axes: Those along which to take differences; by default all. Leave out one of colours or of frames.

    Examples:
        >>> from jaxdca import penalties
        >>> float(penalties.TotalVariation(2.0)([0.0, 0.0, 1.0, 1.0, 0.5]))
        3.0
        >>> float(penalties.TotalVariation(isotropic=True)([[0.0, 3.0], [4.0, 4.0]]))
        6.0
    """

    isotropic: bool = static(default=False, kw_only=True)
    axes: Any = static(default=None, kw_only=True)
    shape: tuple[int, ...] | None = static(default=None, init=False, repr=False)
    paired: bool = static(default=False, init=False, repr=False)  # The last axis holds the parts of complex numbers.

    convex: ClassVar[bool] = True
    has_inexact_prox: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor is not None:
            raise ValueError("total variation penalises differences, so it takes no per-entry factor")
        self._set(isotropic=bool(self.isotropic))
        if self.axes is not None:
            axes = list(self.axes) if hasattr(self.axes, "__iter__") else [self.axes]
            if not axes or not all(isinstance(axis, numbers.Integral) for axis in axes):
                raise ValueError(f"axes must be one or more whole numbers, not {self.axes!r}")
            self._set(axes=tuple(map(int, axes)))

    def bind(self, layout: Layout) -> Self:
        found = [layout.shapes[i] for i in layout.penalised]
        paired = layout.penalises_complex
        if len(found) != 1 or not found[0]:
            raise ValueError(
                f"total variation needs one array, but the penalised leaves of x have the shapes {found}; give each "
                "leaf a penalty of its own, or skip the others"
            )
        shape = (*found[0], 2) if paired else found[0]
        bound = self.replace(shape=shape, paired=paired)
        bound._differences(len(shape))
        return bound

    def _grid(self, x: Array) -> tuple[Array, Differences]:
        grid = x.reshape(self.shape or x.shape)
        return grid, self._differences(grid.ndim)

    def _differences(self, ndim: int) -> Differences:
        count = ndim - 1 if self.paired else ndim
        axes = tuple(range(count)) if self.axes is None else self.axes
        if not all(-count <= axis < count for axis in axes) or len({axis % count for axis in axes}) < len(axes):
            raise ValueError(f"axes must be distinct axes of x, which has {count}, but is {self.axes}")
        together: tuple[int, ...] = (0,) if self.isotropic and len(axes) > 1 else ()
        if self.paired:
            together += (ndim,)
        return Differences(tuple(axis % count for axis in axes), together)

    def g(self, x: Array) -> Array:
        return self.level * jnp.sum(self.sizes(x)[0]) + self.ridge * jnp.sum(x**2) / 2

    def accepts(self, constraint: Constraint) -> bool:
        return constraint.box is not None and constraint.box.uniform

    @property
    def beats_multipliers(self) -> bool:  # type: ignore[override]
        """Newton steps on an image have no narrow band, and without them the multipliers cross level regions slowly."""
        shape = self.shape or ()
        return len(shape) > 1 and math.prod(shape) > _SMALL_IMAGE

    def as_terms(self, size: int) -> tuple[Term, ...]:
        shape = self.shape or (size,)
        D = self._differences(len(shape))
        K = Linear(lambda x: jnp.moveaxis(D(x), 0, -1), shape, float)
        of_jumps = self._of_jumps().replace(lam=self.level, l1_ratio=jnp.ones_like(self.level))
        if D.together:
            of_jumps = RowNorms.of(of_jumps, size, len(D.axes))
        return Term(OfPenalty(of_jumps), K, shape), Term(Ridge(self.ridge), None, (size,))

    def _of_jumps(self) -> Penalty:
        """Return the penalty of the same shape on single entries."""
        return L1()

    def first_dual(self, x: Array) -> Array:
        """Return one number per difference: a subgradient of the size that it counts towards."""
        grid, D = self._grid(x)
        return jnp.zeros_like(D(grid))

    def prox(self, v: Array, step: Array) -> Array:
        accuracy = 10 * jnp.finfo(v.dtype).eps * jnp.max(abs(v) / step)
        return self._solve(v, step, None, self.first_dual(v), accuracy, 100 * _INNER_STEPS)[0]

    def prox_within(
        self, v: Array, step: Array, box: Box | None, dual: PyTree, accuracy: Scalar
    ) -> tuple[Array, PyTree]:
        # With Euclidean norms the last digits come slowly, and each call loses the momentum of the one before.
        needs_long_runs = bool(self._grid(v)[1].together) and v.dtype == jnp.float64
        steps = jnp.where(needs_long_runs & (accuracy < _FINE * self.level), 10 * _INNER_STEPS, _INNER_STEPS)
        return self._solve(v, step, box, dual, accuracy, steps)

    def _solve(
        self, v: Array, step: Array, box: Box | None, dual: Array, accuracy: Scalar, max_steps: Count
    ) -> tuple[Array, Array]:
        """Return the prox to within `accuracy`, in the units of a gradient, from a warm `dual`."""
        (grid, D), (steps, _) = map(self._grid, self.without_ridge(v, jnp.broadcast_to(step, v.shape)))
        task = Denoising(grid, steps, self.level, box and box.replace(lower=box.lower[0], upper=box.upper[0]), D)
        dual = lax.stop_gradient(task).ascend(*lax.stop_gradient((dual, accuracy)), max_steps)
        return task.solution(dual, accuracy).reshape(v.shape), dual

    def dualised(self, step: Array, dual: PyTree) -> tuple[Penalty, Sequence[DualTerm]]:
        steps, D = self._grid(step)
        if not D.together:  # Averaging over the level regions is then a closed form.
            return self, ()
        inside = D(jnp.arange(steps.size, dtype=jnp.int32).reshape(steps.shape)) != 0

        def project(y: Array) -> Array:
            sizes = safe_sqrt(D.squares(y))
            beyond = sizes > self.level * (1 + 16 * jnp.finfo(y.dtype).eps)
            return jnp.where(inside, y * jnp.where(beyond, self.level / jnp.where(beyond, sizes, 1), 1), 0)

        term = DualTerm(
            apply=lambda x: D(x.reshape(steps.shape)),
            adjoint=lambda y: D.adjoint(jnp.where(inside, y, 0)).ravel(),
            project=project,
            multipliers=self.level * dual,
            step=jnp.broadcast_to(1 / D.reach(steps), dual.shape),
        )
        return self._as(L1).replace(lam=self.ridge, l1_ratio=0.0, ridge_gain=None), [term]

    def violation(self, x: Array, gradient: Array, box: Box | None, step: Array, dual: PyTree) -> Array:
        grid, D = self._grid(x)
        jumps = D(grid)
        # A tiny jump's direction is all error, so it does not replace the dual. What counts is how far it moves that.
        subgradient = dual if D.together else jnp.where(jumps == 0, dual, jnp.sign(jumps))
        rest = gradient + self.ridge * x + self.level * D.adjoint(subgradient).ravel()
        rest = rest if box is None else box.feasible_part(x, rest)
        if not D.together:
            return rest
        moved = D.project(dual + jumps / (step.reshape(grid.shape)[None] * self.level))
        return abs(rest) + jnp.where(self.level > 0, self.level * jnp.max(abs(moved - dual), axis=0), 0).ravel()

    def slopes(self, x: Array) -> Array:
        return jnp.full_like(x, self.level)

    def sizes(self, x: Array) -> tuple[Array, Scalar, Scalar]:
        grid, D = self._grid(x)
        return safe_sqrt(D.squares(D(grid))) if D.together else abs(D(grid)), self.level, 1

    def piece(self, x: Array) -> Array:
        grid, D = self._grid(x)
        if not D.together:
            return jnp.sign(D(grid)) * self.stage(x)
        sizes = self.sizes(x)[0]
        return jnp.where(sizes > jnp.finfo(x.dtype).eps ** 0.33 * jnp.max(sizes), self.stage(x), 0)


class TotalVariationMCP(shapes.MCPShape, TotalVariation):
    """MCP of each of the sizes in `TotalVariation`: jumps above `gamma lam` are not shrunk."""

    def _of_jumps(self) -> Penalty:
        return MCP().replace(gamma=self.gamma)

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        grid, D = self._grid(x)
        # Autodiff would take the root of a jump that is nearly 0, whose derivatives overflow.
        jumps = D(grid)
        squares = D.squares(jumps)
        beyond = squares > (self.gamma * self.level) ** 2
        slopes = jnp.where(beyond, self.level * lax.rsqrt(jnp.where(beyond, squares, 1)), 1 / self.gamma)
        return D.adjoint(slopes * jumps).reshape(x.shape)
