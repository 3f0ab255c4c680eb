"""The device's work for one weighting of the rows. Starts of their own are lanes, as folds are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...problem.penalties.penalty import Penalty
from ...tracing.types import Floats
from ..route import Fitter, RawPath, Tick
from ..table.columns import Columns
from ..table.grid import Null
from .folds import Fold
from .lanes import Lanes


@dataclass
class DeviceFitter(Fitter):
    lanes: Lanes
    columns: Columns
    null: Null
    fold: Fold  # It is at the null model, with its scales.
    pulse: Tick

    def __post_init__(self) -> None:
        self.inputs = self.lanes.inputs
        self.lanes = replace(self.lanes)  # The copy has an effort of its own.
        self.penalty = self.lanes.penalty.replace(ridge_gain=self.fold.ridge_gain)

    @property
    def effort(self) -> float:  # type: ignore[override]
        return self.lanes.effort.total

    def _at(self, coef: Floats, intercept: Floats) -> Fold:
        return self.fold.replace(coef=coef, intercept=intercept - self.lanes.table.level)

    def fill(self, raw: RawPath, tick: Tick, convex: bool = False, max_nonzero: int | None = None) -> RawPath:
        self.lanes.follow([self.fold], [raw], tick, convex, max_nonzero)
        return raw

    def descend(
        self,
        lams: Floats,
        coef: Sequence[Floats],
        intercept: Sequence[Floats],
        allowance: float = np.inf,
        penalty: Penalty | None = None,
        known: RawPath | None = None,
    ) -> RawPath:
        raw = self.blank(lams)
        width = self.lanes.starts_at_once()
        limit = self.effort + allowance
        for first in range(0, len(lams), width):
            if self.effort > limit:
                break
            rows = np.minimum(np.arange(first, first + width), len(lams) - 1)
            folds = [self._at(coef[i], intercept[i]).replace(strength=lams[i]) for i in rows]
            for name, values in self.lanes.solve(self.lanes.chain(folds, self.pulse, penalty), np.ones(1)).items():
                getattr(raw, name)[rows] = values[:, 0]
            self.pulse(0)
        return raw

    def gradient(self, coef: Floats, intercept: Floats) -> Floats:
        self.lanes.effort.add_round(1, 0, 0)
        return self.lanes.gradients([self._at(coef, intercept)])[1][0]

    def hessian(self, coef: Floats, intercept: Floats, variables: np.ndarray) -> Floats:
        self.lanes.effort.add_round(1, 0, 0)
        return self.lanes.hessian(self._at(coef, intercept), variables)
