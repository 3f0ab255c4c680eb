"""Going through the targets on all cores, so that the trouble of one does not reach the others."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Generic, NamedTuple

import numpy as np

from ...arguments.notices import FitWarning
from ...solver.loop.result import Status
from ..results.path import Path
from ..route import Tick
from ..runtime import on_threads
from ..table.matrix import pieces
from ..table.response import Response
from .batches import PathBatches
from .stacks import Part, Result, merged, path_in, some_of, stack_of
from .targets import Table

_JOINED = 256  # This many targets of the loop make one stack.


class _Skipped(NamedTuple):
    status: Status
    intercept: float


class Survey(Generic[Result]):
    """Collects the stacks and the troubles of all targets.

    Attributes:
        like: A stack of one result that has no model, with the fields that all targets share.
        troubles: For each kind of trouble, its first warning and the targets that have it.
    """

    def __init__(self, table: Table, like: Result, workers: int, tick: Tick) -> None:
        self.table = table
        self.workers = workers
        self.tick = tick
        self.like: Result = like
        self.parts: list[Part] = []
        self.troubles: dict[tuple[type, str], tuple[Warning, list[int]]] = {}
        self.first_error: tuple[int, ValueError] | None = None

    def in_batches(self, batches: PathBatches) -> np.ndarray:
        """Fit what the batches can, and return the places of the other targets."""
        left = np.ones(len(self.table.targets), bool)
        for places, stack in on_threads(batches, pieces(np.arange(len(left)), batches.slab), self.workers):
            if len(places):
                self.parts.append((places, stack))
                left[places] = False
                self.tick(len(places))
        return np.flatnonzero(left)

    def one_by_one(self, fit: Callable[[int, Response], tuple[Result, list[Warning]]], places: np.ndarray) -> None:
        """Give each of these targets to `fit`, which returns its result and its warnings."""

        def attempt(place: int) -> tuple[Result | _Skipped | ValueError, list[Warning]]:
            try:
                response = self.table.response(place)
                response.check_optimum(self.table.inputs.data.weights, self.table.inputs.data.fit_intercept)
                level = self._constant(response)
                if level is not None:
                    return _Skipped(Status.CONSTANT_TARGET, level), [FitWarning(Status.CONSTANT_TARGET.message)]
                result, troubles = fit(place, response)
                return stack_of(result), troubles
            except ValueError as error:
                return error.with_traceback(None), [FitWarning(f"no fit, since {error}")]

        fitted: list[Part] = []
        skipped: dict[int, _Skipped] = {}
        outcomes = on_threads(attempt, places.tolist(), self.workers)
        for place, (outcome, troubles) in zip(places.tolist(), outcomes, strict=True):
            if isinstance(outcome, ValueError):
                self.first_error = self.first_error or (place, outcome)
                outcome = _Skipped(Status.UNFITTABLE, np.nan)
            if isinstance(outcome, _Skipped):
                skipped[place] = outcome
            else:
                fitted.append((np.array([place]), outcome))
            for trouble in troubles:
                kind = type(trouble), re.sub(r"[^a-z]", "", str(trouble))[:30]
                self.troubles.setdefault(kind, (trouble, []))[1].append(place)
            if len(fitted) == _JOINED:
                self.parts.extend(merged(fitted))
                fitted = []
            self.tick(1)
        self.parts.extend(merged(fitted))
        if self.first_error is not None and not self.parts:  # Then the fault is hardly the target's.
            raise none_can_be_fitted(self.table.targets.listed(self.first_error[:1]), self.first_error[1])
        if skipped:
            self.parts.append((np.array(list(skipped)), self._without_fits(list(skipped.values()))))

    def warnings(self) -> Iterator[Warning]:
        """Yield one for each kind of trouble, which names the targets."""
        for first, places in self.troubles.values():
            which = self.table.targets.listed(places) + (", of which the first" if len(places) > 1 else "")
            yield type(first)(f"{which}: {first}")

    def _constant(self, response: Response) -> float | None:
        """Return the intercept of a target that leaves the columns nothing to explain."""
        inputs = self.table.inputs
        counted = inputs.data.weights > 0
        if response.kinds is not None or not inputs.options.allows_zero:
            return None
        b = response.b[counted]
        offset = response.offset[counted]
        if response.loss.of_residuals:
            rest = b - offset
            return float(rest[0]) if not np.ptp(rest) and (inputs.data.fit_intercept or not rest[0]) else None
        level, is_exact = response.null_intercept(inputs.data.weights)
        return level.item() if inputs.data.fit_intercept and is_exact and not (np.ptp(b) or np.ptp(offset)) else None

    def _without_fits(self, skipped: list[_Skipped]) -> Result:
        stack = some_of(self.like, np.zeros(len(skipped), int))
        path = path_in(stack)
        status, intercept = (np.array(values)[:, None] for values in zip(*skipped, strict=True))
        path.status[:] = status
        path.intercept[:] = intercept
        unknown: dict[str, Any] = {"_mfdr": None, "_degrees": None}
        path = replace(path, **unknown)
        return path if isinstance(stack, Path) else replace(stack, path=path)


def none_can_be_fitted(first: str, error: ValueError) -> ValueError:
    return ValueError(f"no target can be fitted. With {first}, {error}")
