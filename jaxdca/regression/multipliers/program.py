"""The compiled solve of one lambda on some columns."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

from ...problem.constraints import Box
from ...problem.losses.rows import RowLoss
from ...problem.penalties.penalty import Penalty
from ...problem.problem import Problem
from ...solver.multipliers.rounds import Rounds
from ...solver.multipliers.state import WarmStart
from ...solver.spdcae import SPDCAe
from ...tracing.layout import Stacked
from ...tracing.process import at_full_precision
from ...tracing.types import Array, Data, Module, Scalar, static
from ..programs.program import Program


class Block(Module):
    """A problem on some columns, with a last one for the intercept.

    Attributes:
        penalty: It is bound to the variables of these columns, unless it `needs_binding`.
        held: The variables that are to stay at 0.
        h_share: It is 0 to solve the convex part alone, and otherwise 1.
    """

    loss: RowLoss
    penalty: Penalty
    box: Box | None
    held: Data
    h_share: Scalar
    needs_binding: bool = static()

    def problem(self) -> Problem:
        layout = Stacked.of_rows(self.loss.A.in_shape[0] - 1, self.loss.outputs)
        penalty, held = self.penalty.bind(layout).guarded() if self.needs_binding else (self.penalty, None)
        return Problem(self.loss, penalty, self.box, jnp.logical_or(self.held, False if held is None else held), layout)


class Solved(NamedTuple):
    """The result on a block. The `slopes` are those of the loss in each row; at a kink they are its multipliers."""

    x: Data
    slopes: Data
    objective: Data
    loss: Data
    residual: Data
    n_iter: Data
    status: Data
    multipliers: tuple[Data, ...]
    boosts: Data


@at_full_precision
def _solve(block: Block, start: WarmStart, tol: Array, slope_share: Array, max_iter: Array) -> Solved:
    problem = block.problem()
    rounds = Rounds.of(problem, SPDCAe(), start, tol, slope_share, max_iter, block.h_share)
    end = rounds.run(start, None)
    point = problem.point(end.answer)
    slopes = point.slope if problem.loss.is_smooth else end.multipliers[0]
    values = problem.objective(point), point.f, end.residuals.largest
    return Solved(end.answer, slopes, *values, end.k, end.status, end.multipliers, end.boosts)


_program = Program(_solve, "multipliers")


@functools.cache
def _load_lapack() -> None:
    """JAX loads LAPACK when it lowers a call of it. A program from the cache on disk would find it missing."""
    jax.jit(lambda matrix: cho_solve(cho_factor(matrix), matrix)).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def solve_block(block: Block, start: WarmStart, tol: float, slope_share: float, max_iter: int) -> Solved:
    _load_lapack()
    limits = np.float64(tol), np.float64(slope_share), np.int32(max_iter)
    return jax.device_get(_program(block, start, *limits))


def blank_start(block: Block) -> WarmStart:
    """Return a start of the right shapes, in NumPy."""
    shapes = jax.eval_shape(
        lambda block: WarmStart.cold(block.problem(), jnp.zeros(block.problem().layout.size)), block
    )
    start = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return start.replace(boosts=1 + start.boosts)
