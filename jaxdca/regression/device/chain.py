"""Batches of lambdas one after another, in calls that are short enough for progress and Ctrl-C."""

import functools
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ...solver.certificate import Scales
from ...solver.loop.result import RUNNING
from ...solver.newton.traced.plan import Plan
from ...solver.newton.traced.start import Start
from ...tracing.arrays import cast, ceil_div
from ...tracing.types import Data, Floats, PyTree
from ..route import Tick
from . import memory, programs
from .folds import Fold, Shared
from .programs import FoldGrid
from .stored import DeviceProgram

SECONDS_PER_CALL = 1.0  # The host looks in this often.
FIRST_WORK = 5e8  # A call that is yet to be timed may read this many entries of the matrix.
USUAL_PATH = 100  # Every path is planned for this many lambdas, so that all share one program.

State = TypeVar("State")
Fields = dict[str, np.ndarray]  # These are the fields of a `RawPath`, each shaped (folds, lambdas, ...).


class _NoRoom(MemoryError):
    """A compiled program needs more memory than is free."""


class Chain:
    """It solves for all folds at once. Each batch starts from the last solution of the one before."""

    def __init__(self, shared: Shared, folds: Fold, tick: Tick) -> None:
        self.shared = shared.replace(plan=Plan.of(shared.problem(folds, 0.0), USUAL_PATH, escapes=True))
        self.folds = folds
        self.tick = tick
        self.begun: tuple[Scales, Start | None] | None = None
        self.chunks: dict[str, float] = {}  # These are the steps per call, once they have been timed.
        self.most_lams = 2**31  # It falls if a program does not fit.
        self.fitting: set[DeviceProgram] = set()  # These have been found to fit, and their arguments never grow.

    @property
    def plan(self) -> Plan | None:
        return self.shared.plan

    def solve(self, lams: Floats, tol: float, max_iter: int, slope_share: float = np.inf) -> Fields:
        """Return the fits. If a program does not fit, halve the lambdas of a batch, and in the end the slots."""
        width = min(len(lams), self.most_lams)
        some = np.pad(lams, (0, -len(lams) % width), mode="edge").reshape(-1, width)
        try:
            parts = [self._solve_batch(each, tol, max_iter, slope_share) for each in some]
        except _NoRoom:
            if width > 1:
                self.most_lams = ceil_div(width, 2)
            elif self.plan is not None:
                self.shared = self.shared.replace(plan=self.plan.halved())
                self.begun = None
            else:
                raise
            return self.solve(lams, tol, max_iter, slope_share)
        return {name: np.concatenate([part[name] for part in parts], axis=1)[:, : len(lams)] for name in parts[0]}

    def _solve_batch(self, lams: Floats, tol: float, max_iter: int, slope_share: float) -> Fields:
        dtype = self.folds.coef.dtype
        # No residual is known to be below the rounding error of the gradient, even if it comes out as 0.
        numbers = cast((lams, tol if tol >= np.finfo(dtype).eps else -1.0, slope_share), dtype)
        scales, starts = self.begun or self._if_it_fits(programs.begin, self.shared, self.folds)
        grid = FoldGrid(self.shared, self.folds, scales, *numbers, np.int32(max_iter))  # type: ignore[call-arg]
        if starts is None:
            found = self._at_start(len(lams))
        else:
            found, starts = self._by_newton(grid, starts)
            self.begun = scales, starts
        if np.any(found["status"] == RUNNING):
            found = self._on_whole_matrix(grid, found)
            self.begun = None
        self.folds = self.folds.replace(coef=found["coef"][:, -1], intercept=found["intercept"][:, -1])
        return found

    def _if_it_fits(self, program: DeviceProgram, *arguments: PyTree) -> PyTree:
        if program not in self.fitting:
            needed = program.memory(*arguments)
            free = memory.free_bytes()
            if needed > free:
                raise _NoRoom(
                    f"even the smallest program for this table needs {needed / 1e9:.3g} GB, and the device has "
                    f"{free / 1e9:.3g} GB free; free some of its memory, or use route='host'"
                )
            self.fitting.add(program)
        return program(*arguments)

    def _at_start(self, width: int) -> Fields:
        shape = len(self.folds.coef), width
        return {
            "coef": np.repeat(np.asarray(self.folds.coef)[:, None], width, axis=1),
            "intercept": np.repeat(np.asarray(self.folds.intercept)[:, None], width, axis=1),
            "n_iter": np.zeros(shape, np.int32),
            "status": np.full(shape, RUNNING),
        }

    def _by_newton(self, grid: FoldGrid, starts: Start) -> tuple[Fields, Start]:
        advance = functools.partial(self._if_it_fits, programs.advance_searches, grid, starts)
        searches = self._if_it_fits(programs.start_searches, grid, starts)
        ends = self._in_chunks("rounds", searches, advance, lambda ends: ends.running)
        found, starts = programs.report_searches(grid, starts, ends)
        return jax.device_get(found), starts

    def _on_whole_matrix(self, grid: FoldGrid, so_far: Fields) -> Fields:
        x0 = np.concatenate([so_far["coef"], so_far["intercept"]], axis=-1)
        drivers, runs = self._if_it_fits(programs.start_runs, grid, x0, so_far["n_iter"])
        advance = functools.partial(self._if_it_fits, programs.advance_runs, grid, drivers)
        runs = self._in_chunks("iterations", runs, advance, lambda runs: np.asarray(runs.status) == RUNNING)
        found = jax.device_get(programs.report_runs(grid, runs))
        return found | {"n_iter": found["n_iter"] + so_far["n_iter"]}

    def _in_chunks(
        self, steps: str, state: State, advance: Callable[[State, np.int32], State], running: Callable[[State], Data]
    ) -> State:
        """Advance the state until no lane is running. `steps` names what `advance` counts."""
        entries = sum(leaf.size for leaf in jax.tree.leaves(self.shared.A)) * (1 + running(state).size / 8)
        chunk = self.chunks.get(steps) or max(FIRST_WORK / entries, 1)
        until = 0
        while True:
            began = time.perf_counter()
            until = min(until + int(chunk), 2**31 - 1)
            state = advance(state, np.int32(until))
            if not np.any(np.asarray(running(state))):
                return state
            self.tick(0)
            chunk = max(chunk * min(SECONDS_PER_CALL / (time.perf_counter() - began), 10), 1)
            self.chunks[steps] = chunk
