"""Batches of lambdas one after another, in calls that are short enough for progress and Ctrl-C."""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ...solver.loop.gauge import Gauge
from ...solver.loop.result import RUNNING
from ...solver.working_sets.plan import Plan
from ...solver.working_sets.start import Start
from ...tracing.arrays import cast
from ...tracing.types import Array, Data, Floats
from ..route import Tick
from . import batches, searches
from .folds import Fold, Shared

SECONDS_PER_CALL = 1.0  # the host looks in this often
FIRST_WORK = 5e8  # entries of the matrix times passes over it, in a call that is yet to be timed
USUAL_PATH = 100  # lambdas to plan for, however many there are, so that all share one program

State = TypeVar("State")


class Chain:
    """Solves for all folds at once. Each batch starts from the last solution of the one before."""

    def __init__(self, shared: Shared, folds: Fold, tick: Tick) -> None:
        self.shared, self.folds, self.tick, self.dtype = shared, folds, tick, folds.coef.dtype
        self.plan = Plan.of(shared.problem(folds, 0.0), USUAL_PATH, explores=True)
        self.begun: tuple[Gauge, Start] | None = None
        self.chunks: dict[str, float] = {}  # steps per call, once they have been timed

    def solve(self, lams: Floats, tol: float, max_iter: int, slope_share: float = np.inf) -> dict[str, np.ndarray]:
        """The fields of a `RawPath`, each shaped (folds, lambdas, ...)."""
        # No residual is known to be below the rounding error of the gradient, even if it comes out as 0.
        strengths, reach = cast((lams, tol if tol >= np.finfo(self.dtype).eps else -1.0), self.dtype)
        self.shared = self.shared.replace(slope_share=self.dtype.type(slope_share))
        if self.plan is None:
            parts = {
                "coef": self.folds.coef,
                "intercept": self.folds.intercept,
                "n_iter": np.zeros(len(self.folds.coef), np.int32),
            }
            found = {name: np.repeat(np.asarray(values)[:, None], len(lams), axis=1) for name, values in parts.items()}
        else:
            found = self._on_working_sets(self.plan, strengths, reach, max_iter)
        if self.plan is None or np.any(found["status"] == RUNNING):
            found, self.begun = self._on_whole_matrix(found, strengths, reach, max_iter), None
        self.folds = self.folds.replace(coef=found["coef"][:, -1], intercept=found["intercept"][:, -1])
        return found

    def _on_working_sets(self, plan: Plan, lams: Array, tol: Array, max_iter: int) -> dict[str, np.ndarray]:
        gauges, starts = self.begun or searches.begin(self.shared, self.folds, plan)
        batch = searches.Batch(self.shared, self.folds, gauges, starts, lams, tol, np.int32(max_iter), plan)
        ends = self._in_chunks(
            "rounds", searches.first(batch), lambda *state: searches.advance(batch, *state), lambda ends: ends.running
        )
        found, starts = searches.report(batch, ends)
        self.begun = gauges, starts
        return jax.device_get(found)

    def _on_whole_matrix(
        self, so_far: dict[str, np.ndarray], lams: Array, tol: Array, max_iter: int
    ) -> dict[str, np.ndarray]:
        x0, left = np.concatenate([so_far["coef"], so_far["intercept"]], axis=-1), max_iter - so_far["n_iter"]
        common = self.shared, self.folds, lams
        drivers, runs = batches.start(*common, x0, tol, left)
        runs = self._in_chunks(
            "iterations",
            runs,
            lambda *state: batches.advance(*common, drivers, *state),
            lambda runs: np.asarray(runs.status) == RUNNING,
        )
        found = jax.device_get(batches.report(*common, runs))
        return found | {"n_iter": found["n_iter"] + so_far["n_iter"]}

    def _in_chunks(
        self, steps: str, state: State, advance: Callable[[State, np.int32], State], running: Callable[[State], Data]
    ) -> State:
        entries = sum(leaf.size for leaf in jax.tree.leaves(self.shared.A)) * (1 + running(state).size / 8)
        until, chunk = 0, self.chunks.get(steps) or max(FIRST_WORK / entries, 1)
        while True:
            began, until = time.perf_counter(), min(until + int(chunk), 2**31 - 1)
            if not np.any(np.asarray(running(state := advance(state, np.int32(until))))):
                return state
            self.tick(0)
            self.chunks[steps] = chunk = max(chunk * min(SECONDS_PER_CALL / (time.perf_counter() - began), 10), 1)
