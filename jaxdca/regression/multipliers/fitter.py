"""The work of this route for one weighting of the rows: screen, solve, and check."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...problem.penalties.penalty import LEAST_L1_RATIO, Penalty
from ...solver.loop.result import Status, is_usable
from ...solver.multipliers.state import WarmStart
from ...solver.newton import predict, select, settings
from ...tracing.types import Floats
from ..host.designs.design import Design
from ..route import Fitter, RawPath, Route, Tick
from ..table.grid import NULL_MAX_ITER, entry_lams, fit_nulls, free_variables, null_tol, tolerance_per_lam
from ..table.inputs import Inputs
from .blocks import Blocks
from .program import Solved, blank_start, solve_block

_CLOSE = 0.98  # The automatic grid starts within this share of the least lambda that gives the null model.
_MOST_HALVINGS = 10


@dataclass(frozen=True)
class _Fit:
    """A point, the loss's gradient there, and the last solve on the way to it, which was on these `columns`."""

    coef: Floats
    intercept: Floats
    gradient: Floats
    solved: Solved | None = None
    columns: np.ndarray | None = None


class MultiplierFitter(Fitter):
    effort = 0.0  # Only the thorough search reads it.

    def __init__(self, route: Route, design: Design, weights: Floats, tick: Tick) -> None:
        self.columns = design.columns
        self.penalty = route.inputs.options.penalty.replace(ridge_gain=route.inputs.ridge_gain(weights))
        self.inputs = route.inputs.with_options(penalty=self.penalty)
        self.blocks = Blocks(self.inputs, design, weights)
        self.pulse = lambda n: tick(0)
        self._blanks: dict[tuple[type, int], WarmStart] = {}

        coef, intercept = route.first_guess(weights, self.columns)
        self.start = _Fit(coef, intercept, np.zeros_like(coef))
        finely = self.inputs.with_options(tol=null_tol(self.inputs), slope_share=np.inf, max_iter=NULL_MAX_ITER)

        def refit(movable: np.ndarray, *_: object) -> list[np.ndarray]:
            self.start = self._on(self._columns_for(self.start, movable), finely, 0.0, self.start, ~movable, True)
            route.require_finite_start(self.start.gradient)
            return [self.start.gradient]

        first = refit(np.zeros(len(coef), bool))
        self.null = fit_nulls(self.inputs, [self.columns], first, refit)[0]
        # At a kink, the objective is off by a few times the residual and not by its square. So a default is finer.
        tol = self.inputs.options.tol / (1 if self.inputs.options.tol_was_given else 10)
        self.inputs = self.inputs.with_options(slope_share=self.null.slope_share(self.inputs), tol=tol)

    @functools.cached_property
    def lam_max(self) -> float:
        """Where rows tie at a kink, the null model has many subgradients, and the one at hand gives only a bound."""
        high = super().lam_max
        if self.inputs.data.response.loss.is_smooth or not self.inputs.options.has_working_sets:
            return high
        penalised = ~free_variables(self.inputs)

        def is_null(lam: float) -> bool:
            fit = self._solve(self.inputs, lam, self.start, convex=True)
            return np.array_equal(fit.coef[penalised], self.start.coef[penalised])

        low = _CLOSE * high
        for _ in range(_MOST_HALVINGS):
            if not is_null(low):
                break
            high = low
            low = high / 2
        else:  # No column helps at all.
            return super().lam_max
        while low < _CLOSE * high:
            middle = float(np.sqrt(low * high))
            low, high = (low, middle) if is_null(middle) else (middle, high)
        return high

    def fill(self, raw: RawPath, tick: Tick, convex: bool = False, max_nonzero: int | None = None) -> RawPath:
        top = max(self.null.lam_max(self.inputs, self.columns), raw.descending[0])
        last = self.start
        for lam, row in zip(*predict.waypoints(convex or self.penalty.convex, top, raw.descending), strict=True):
            if lam >= self._null_from(convex):  # There the null model may tie with others, or be reached only slowly.
                free = free_variables(self.inputs)
                fit = self._on(self._columns_for(self.start, free), self.inputs, lam, self.start, ~free, convex)
            else:
                fit = self._solve(self.inputs, lam, last, convex)
            last = fit if fit.solved is not None and is_usable(fit.solved.status) else last  # type: ignore[arg-type]
            if row >= 0:
                _store(raw, row, fit)
                tick(1)
                if max_nonzero is not None and np.count_nonzero(fit.coef) > max_nonzero:
                    break
        return raw

    def _null_from(self, convex: bool) -> float:
        """Return the lambda from which on the gradient of the null model certifies it, or infinity."""
        penalty = self.penalty
        is_flat_at_zero = convex or penalty.convex or not penalty.starts_convex
        is_zero = not self.start.coef[~free_variables(self.inputs)].any()
        is_known = (
            self.inputs.options.has_working_sets and penalty.l1_ratio >= LEAST_L1_RATIO and is_flat_at_zero and is_zero
        )
        return self.null.lam_max(self.inputs, self.columns) if is_known else np.inf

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
        inputs = self.inputs.with_options(penalty=penalty or self.penalty)
        fit = self.start
        for row, lam in enumerate(lams):
            # The multipliers and the gradient of the fit before are the best guess that there is.
            fit = self._solve(inputs, lam, replace(fit, coef=coef[row], intercept=intercept[row]))
            _store(raw, row, fit)
            self.pulse(0)
        return raw

    def gradient(self, coef: Floats, intercept: Floats) -> Floats:
        """Return the subgradient that makes the non-zeros stationary without a penalty, as those of a free fit are."""
        fit = replace(self.start, coef=coef, intercept=intercept)
        return self._on(self._columns_for(fit, coef != 0), self.inputs, 0.0, fit, coef == 0).gradient

    def _solve(self, inputs: Inputs, lam: float, fit: _Fit, convex: bool = False) -> _Fit:
        """Solve on working sets until no variable outside violates the optimality conditions."""
        options = inputs.options
        level = float(options.penalty.l1_ratio * lam)
        factor = 1.0 if options.penalty.factor is None else options.penalty.factor
        units = np.asarray(self.null.scales.deciding.units[: len(fit.coef)])
        tol = min(options.tol, tolerance_per_lam(inputs, units) * lam or np.inf)
        needed = np.zeros(len(fit.coef), bool)
        spent = 0
        while True:
            columns = self._columns_for(
                fit, needed | free_variables(inputs), entry_lams(inputs, self.blocks.box, fit.gradient), level
            )
            fit = self._on(columns, inputs.with_options(max_iter=options.max_iter - spent), lam, fit, None, convex)
            assert fit.solved is not None
            spent += int(fit.solved.n_iter)
            outside = np.ones(len(fit.coef), bool)
            outside[self.blocks.variables(columns)] = False
            excess = np.where(outside, entry_lams(inputs, self.blocks.box, fit.gradient) - level, 0) * factor
            violates = (excess > tol * units) | (outside & options.penalty.companions(fit.coef != 0))
            if not violates.any() or fit.solved.status != Status.CONVERGED:
                residual = np.maximum(fit.solved.residual, np.max(excess) / self.null.scales.largest)
                return replace(fit, solved=fit.solved._replace(n_iter=np.array(spent), residual=residual))
            # Whatever has violated stays in, so that the sets cannot cycle.
            worst = np.argsort(-np.where(violates, excess, -np.inf))[: max(len(columns) // 2, 1)]
            needed[worst] |= violates[worst]
            needed |= fit.coef != 0

    def _columns_for(
        self, fit: _Fit, needed: np.ndarray, entry: Floats | None = None, level: float = 1.0
    ) -> np.ndarray:
        """Return a block's columns: those of the support and of the `needed` variables, and then the next to enter."""
        needed = self.penalty.companions(needed | (fit.coef != 0))
        with np.errstate(all="ignore"):
            ratio = np.zeros(len(needed)) if entry is None else np.nan_to_num(entry / level)
        n_columns = len(self.columns.live)
        ranks = select.priority(ratio, ratio > 1, needed).reshape(n_columns, -1).max(axis=1)
        size = self.blocks.size_for(int(select.set_size(ranks, 0, settings.SMALLEST_SET)[1]))
        return np.sort(np.argsort(-ranks, kind="stable")[:size])

    def _on(
        self,
        columns: np.ndarray,
        inputs: Inputs,
        lam: float,
        fit: _Fit,
        pinned: np.ndarray | None,
        convex: bool = False,
    ) -> _Fit:
        """Solve on these columns alone."""
        options = inputs.options
        block = self.blocks.of(columns, options.penalty.replace(lam=lam), pinned, convex)
        kind = type(options.penalty), len(columns)
        start = self._blanks.get(kind) or self._blanks.setdefault(kind, blank_start(block))
        variables = self.blocks.variables(columns)
        start = start.replace(x=np.append(fit.coef[variables], fit.intercept - self.blocks.level))
        if fit.solved is not None and len(fit.solved.multipliers) == len(start.multipliers):
            # Those of a loss belong to the rows. Those of a penalty belong to the columns of their block.
            n_kept = 0 if block.loss.is_smooth else 1
            if fit.columns is not None and np.array_equal(columns, fit.columns):
                n_kept = len(start.multipliers)
            multipliers = fit.solved.multipliers[:n_kept] + start.multipliers[n_kept:]
            start = start.replace(multipliers=multipliers, boosts=fit.solved.boosts)
        solved = solve_block(block, start, options.tol, options.slope_share, options.max_iter)
        coef = np.zeros_like(fit.coef)
        coef[variables] = solved.x[: len(variables)]
        intercept = np.asarray(solved.x[len(variables) :]) + self.blocks.level
        return _Fit(coef, intercept, self.blocks.gradient(np.asarray(solved.slopes)), solved, columns)


def _store(raw: RawPath, row: int, fit: _Fit) -> None:
    raw.coef[row] = fit.coef
    raw.intercept[row] = fit.intercept
    for name in "objective", "loss", "residual", "n_iter", "status":
        getattr(raw, name)[row] = getattr(fit.solved, name)
