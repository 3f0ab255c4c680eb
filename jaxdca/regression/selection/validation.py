"""`cross_validate`."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arguments.alignment import in_row_order
from ...arguments.notices import ConvergenceWarning, FitWarning, warn
from ...solver.loop.result import Status
from ...tracing.types import ArrayInput, Floats
from ..fit import path_of, troubles_of
from ..placement import route_for
from ..results.baseline import Baseline
from ..route import RawPath, Route
from ..runtime import progress_bar
from ..table.inputs import Inputs
from ..table.matrix import on_host, predictors
from ..table.options import Options
from ..table.response import family_of
from .candidates import Candidate, is_auto, read_candidates
from .folds import independent_folds, split, whole_and_folds
from .held_out import HeldOut
from .predictions import FoldFits, HeldOutPredictions
from .result import CrossValidation, Unstored
from .scores import Curve, FoldSizes, Score, read_score
from .span import ScoredGrid, too_narrow, widen

Fits = tuple[Floats, Floats]  # These are coefficients and intercepts in the user's units.
BLENDS = 0.0, 0.25, 0.5, 0.75, 1.0


def cross_validate(
    X: ArrayInput, y: ArrayInput, *, cv: Any = 5, scoring: Any = None, groups: ArrayInput | None = None,
    seed: int = 0, **options: Any,
) -> CrossValidation:  # fmt: skip
    """Fit a path on all rows, and score its lambdas on held-out rows.

    Each fold learns its own standardisation, and sample weights count in the fits and in the scores. Where the
    automatic grid ends before the useful lambdas, its span is widened; one set by `lams` or `lam_ratio` gets a warning.

    Args:
        X: As in `fit_path`.
        y: As in `fit_path`.
        cv: A number of folds, one fold number per row (-1 is never held out), a scikit-learn splitter, or pairs of
            training and test indices. A number shuffles the rows by the `seed`, stratifies classes and events,
            and keeps `groups` together. `None` is 5.
        scoring: `"deviance"` (the default), `"mse"`, `"mae"` or `"misclassification"`, where lower is
            better; or `"auc"`, a scikit-learn scorer or its name, or a function `(estimator, X, y)`, where higher
            is better. The Cox loss has `"deviance"`, `"concordance"` and functions. The quantile loss is scored by
            `"pinball"`, the hinge loss by `"hinge"` and the square-root loss by `"mse"`, unless you choose another.
        groups: One label per row, for the splitter.
        seed: Chooses the folds, if `cv` is their number.
        **options: The keywords of `fit_path`. `penalty` and `l1_ratio` may be lists, of which every pair is scored on
            the same folds, and the best wins. `penalty="auto"` compares the lasso, a mild MCP and a strong SCAD, and
            keeps the lasso unless another is clearly better. With `relax=True` the choice includes the refits' share
            in the model: 0, 0.25, 0.5, 0.75 or 1.

    Examples:
        >>> import jaxdca
        >>> from sklearn.datasets import load_diabetes
        >>> cv = jaxdca.cross_validate(*load_diabetes(return_X_y=True))
        >>> cv.lam_1se > cv.lam_best
        True
    """
    result, troubles = validate_quietly(X, y, cv, scoring, groups, Options.of(options, "cross_validate"), seed)
    for trouble in troubles:
        warn(trouble)
    return result


@dataclass(frozen=True, eq=False)
class _Entry:
    """One candidate with one blend."""

    result: CrossValidation
    curve: Curve
    troubles: list[Warning]
    folds: list[tuple[FoldFits, FoldFits | None]]


def validate_quietly(
    X: ArrayInput, y: ArrayInput, cv: Any, scoring: Any, groups: ArrayInput | None, options: Options,
    seed: int = 0, keeps_predictions: bool = True,
) -> tuple[CrossValidation, list[Warning]]:  # fmt: skip
    """Run `cross_validate`, and return its warnings for the caller to issue."""
    candidates = read_candidates(X, y, options)
    hardest = min(
        (each.inputs for each in candidates),
        key=lambda each: (not each.needs_multipliers, each.options.has_working_sets),
    )
    n_folds = int(cv) if isinstance(cv, numbers.Integral) else 5  # The others are not known before the split.
    with route_for(hardest, n_paths=len(candidates) * (n_folds + 1)) as route:
        cv, groups = in_row_order(X=X, y=y, **options.per_row, cv=cv, groups=groups)[-2:]
        score = read_score(scoring, X, route.inputs)
        folds = split(X, route.inputs, cv, groups, seed)
        contest = _Contest(route, score, *folds, options.progress)
        entries = [entry for candidate in candidates for entry in contest.entries(candidate)]
    winner = _winner(entries, is_auto(options.penalty))
    for entry in entries:
        vars(entry.result).update(_loss_options=loss_options(options, scoring))
    predictions = _predictions(route.inputs, winner) if keeps_predictions else None
    keywords = {"loss": options.loss} | _loss_keywords(options)
    result = replace(winner.result, _unstored=Unstored(predictions, scoring, keywords) if keeps_predictions else None)
    if len(entries) == 1:
        return result, winner.troubles
    # A loser's fits that failed may have cost it the contest. Its other troubles are of no concern.
    doubts = [
        ConvergenceWarning(f"with the candidate {entry.result._name}, {trouble}")
        for entry in entries
        for trouble in entry.troubles
        if isinstance(trouble, ConvergenceWarning) and not entry.result.blend and entry.troubles is not winner.troubles
    ]
    result = replace(result, candidates=tuple(entry.result for entry in entries), _place=entries.index(winner))
    return result, [*winner.troubles, *doubts]


def loss_options(options: Options, scoring: Any) -> tuple[tuple[str, Any], ...] | None:
    """Return the keywords that the score needs beside the family, or `None` if it needs code, which no file holds."""
    if callable(scoring) or family_of(options.loss).written_as_row:
        return None
    return tuple(
        (name, each if isinstance(each, str) else float(each)) for name, each in _loss_keywords(options).items()
    )


def _loss_keywords(options: Options) -> dict[str, Any]:
    return {name: getattr(options, name) for name in family_of(options.loss).keywords.values() if name != "strata"}


def _predictions(inputs: Inputs, entry: _Entry) -> HeldOutPredictions:
    result = entry.result
    blends = [(1 - result.blend, [fits for fits, _ in entry.folds])]
    if result.blend:
        blends.append((result.blend, [refits for _, refits in entry.folds if refits is not None]))
    return HeldOutPredictions.of(inputs, blends, [result.index_best, result.index_1se])


def _winner(entries: list[_Entry], prefers_convex: bool) -> _Entry:
    def best_of(some: list[_Entry]) -> _Entry:
        return min(some, key=lambda entry: entry.curve.badness.min())

    best = best_of(entries)
    if not prefers_convex:
        return best
    convex = best_of([entry for entry in entries if entry.result.path._convex])
    return best if best.curve.clearly_beats(convex.curve) else convex


@dataclass(frozen=True)
class _Contest:
    """What the candidates share."""

    route: Route
    score: Score
    weightings: list[np.ndarray]
    tests: list[np.ndarray]
    progress: bool | None

    def entries(self, candidate: Candidate) -> list[_Entry]:
        inputs = candidate.inputs
        entries = []
        done = self._validate(inputs)
        if inputs.options.lams is None and inputs.options.lam_ratio is None and inputs.options.n_lams > 1:
            # A ridge can hold a fit at lambdas whose slope is lost in rounding, so there `widen` alone sets `tol`.
            wider = inputs.with_options(slope_share=np.inf) if inputs.options.penalty.l1_ratio < 1 else inputs
            done = widen(done, lambda lams, tol: self._validate(wider.with_options(lams=lams, tol=tol)))
        else:
            done.troubles.extend(too_narrow(done))
        done.path._rates()  # The result then holds X only for the criteria of a ridge term.
        for blend, curve in done.curves.items():
            within = curve.within_one_error()
            baseline = None
            if blend and inputs.data.response.loss.couples_rows:
                baseline = Baseline.of(inputs, done.path._at(done.path.lams, blend).coef)
            result = CrossValidation(
                done.path, self.score.name, curve.scores, curve.mean, curve.stderr, curve.best, within,
                penalty=candidate.penalty, l1_ratio=float(inputs.options.penalty.l1_ratio), blend=blend,
                _baseline=baseline,
            )  # fmt: skip
            entries.append(_Entry(result, curve, done.troubles, done.folds))
        return entries

    def _validate(self, inputs: Inputs) -> ScoredGrid:
        route = self.route.with_options(inputs.options)
        with progress_bar(self.progress, inputs.options.path_length * (len(self.tests) + 1)) as tick:
            folds = whole_and_folds(route, self.weightings, tick)
            whole = next(folds)
            path, separation = path_of(whole, inputs)
            endings = [whole.endings]
            scores = []
            kept = []
            for fold, training, rows in zip(folds, self.weightings, self.tests, strict=True):
                endings.append(fold.endings)
                order = np.argsort(fold.order)
                fits = fold.in_user_units(inputs)
                refits = None if fold.refits is None else fold.refits.in_user_units(inputs)
                scores.append(self._scores(inputs, fold, fits, refits, training, rows)[:, order])
                kept.append((FoldFits.of(rows, *fits, order), refits and FoldFits.of(rows, *refits, order)))
        by_blend = np.array(scores).swapaxes(0, 1)
        if path.relaxed is not None:
            by_blend[1:, :, ~path.relaxed.converged] = np.nan
        defined = ~np.isnan(by_blend[0]).all(axis=1)  # An AUC is not, on a fold without positives.
        curves = {
            blend: Curve(self.score, values, defined, self._sizes(), path.lams)
            for blend, values in zip(BLENDS, by_blend, strict=False)
            if not blend or np.isfinite(values[defined]).all(axis=0).any()
        }
        troubles = troubles_of(endings, separation, inputs)
        if not np.isfinite(curves[0].mean).any():
            message = (
                f"the score is infinite at every lambda, as on fold {np.argmax(np.isinf(by_blend[0]).sum(axis=1))}, so "
                "the largest lambda was taken. Look in that fold for a row of X that lies far outside the others"
            )
            troubles.append(FitWarning(message))
        return ScoredGrid(route, whole, path, curves, troubles, kept)

    def _sizes(self) -> FoldSizes:
        weights = self.route.inputs.data.weights
        response = self.route.inputs.data.response
        held = np.array([weights[rows].sum() for rows in self.tests])
        events = np.array([weights[rows] @ response.b[rows] for rows in self.tests]) if self.score.sums_events else None
        return FoldSizes(held, independent_folds(self.tests, weights), events)

    def _scores(
        self, inputs: Inputs, fold: RawPath, fits: Fits, refits: Fits | None, training: Floats, rows: np.ndarray
    ) -> Floats:
        """Return the scores (blends, lambdas). A blend with a refit that does not exist gets NaN."""
        X = on_host(inputs.data.X)[rows]

        def measure(some: np.ndarray | slice, coef: Floats, intercept: Floats) -> Floats:
            u = predictors(X, coef, intercept).reshape(len(rows), len(coef), *inputs.data.response.loss.outputs)
            u = u + inputs.data.response.offset[rows, None]
            return self.score.measure(HeldOut(inputs, training, rows, fold.descending[some], coef, intercept, u))

        scores = np.full((len(BLENDS) if inputs.options.relax else 1, len(fold.lams)), np.nan)
        scores[0] = measure(slice(None), *fits)
        if fold.refits is not None and refits is not None and np.any(fold.refits.status == Status.CONVERGED):
            some = fold.refits.status == Status.CONVERGED
            pairs = [(a[some], b[some]) for a, b in zip(fits, refits, strict=True)]
            for i, blend in enumerate(BLENDS[1:], 1):
                scores[i, some] = measure(some, *((1 - blend) * fit + blend * refit for fit, refit in pairs))
        return scores
