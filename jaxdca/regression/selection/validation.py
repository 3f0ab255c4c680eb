"""`cross_validate`, and its result."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ...plotting import plot_scores
from ...tracing.alignment import in_row_order
from ...tracing.notices import warn
from ...tracing.types import Floats, Given
from ..fit import path_of, troubles_of
from ..placement import open_route
from ..results.path import Path, pandas, spaced
from ..route import RawPath
from ..runtime import progress_bar
from ..table.inputs import Inputs
from ..table.matrix import on_host, predictors
from ..table.options import PER_ROW_OPTIONS, Options
from .folds import split
from .scores import Curve, HeldOut, read_score
from .span import ScoredGrid, too_narrow, widen


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Held-out scores along a path.

    Attributes:
        path: The fit on all rows.
        scoring: The name of the score.
        scores: `(n_folds, n_lams)`.
        mean: Their mean, each fold counting by its held-out weight.
        stderr: The standard error of that mean.
        index_best: The place of `lam_best` in the path.
        index_1se: The place of `lam_1se`.
    """

    path: Path
    scoring: str
    scores: Floats
    mean: Floats
    stderr: Floats
    index_best: int
    index_1se: int

    @property
    def lam_best(self) -> float:
        """The lambda with the best mean score; the largest, if several tie."""
        return float(self.path.lams[self.index_best])

    @property
    def lam_1se(self) -> float:
        """The largest lambda whose mean score is within one standard error of the best."""
        return float(self.path.lams[self.index_1se])

    def to_frame(self) -> Any:
        """The scores as a pandas frame, one row per lambda."""
        columns = {"lambda": self.path.lams, "n_nonzero": self.path.n_nonzero, "mean": self.mean, "stderr": self.stderr}
        return pandas().DataFrame(columns)

    def summary(self, rows: int | None = 12) -> str:
        """A table of so many evenly spaced lambdas (or all), and of the two chosen ones."""
        width, counts = max(len(self.scoring), 11), self.path.n_nonzero
        lines = [f"{'lambda':>11}  {'non-zeros':>9}  {self.scoring:>{width}}  {'stderr':>9}"]
        for i in np.union1d(spaced(len(self.mean), rows), [self.index_best, self.index_1se]):
            marks = [name for name, j in (("lam_1se", self.index_1se), ("lam_best", self.index_best)) if i == j]
            numbers = f"{self.path.lams[i]:11.4g}  {counts[i]:9d}  {self.mean[i]:{width}.6g}  {self.stderr[i]:9.3g}"
            lines.append(f"{numbers}  {', '.join(marks)}".rstrip())
        return "\n".join(lines)

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean score with error bars and both chosen lambdas; return the axes."""
        chosen = {"lam_best": self.lam_best, "lam_1se": self.lam_1se}
        return plot_scores(self.path.lams, self.mean, self.stderr, chosen, self.scoring, ax)

    def __repr__(self) -> str:
        counts = self.path.n_nonzero
        return (
            f"CrossValidation({len(self.scores)} folds, {self.scoring} {self.mean[self.index_best]:.4g} at lam_best="
            f"{self.lam_best:.3g} with {counts[self.index_best]} non-zeros; lam_1se={self.lam_1se:.3g} with "
            f"{counts[self.index_1se]})"
        )


def cross_validate(
    X: Given, y: Given, *, cv: Any = 5, scoring: Any = None, groups: Given | None = None, **options: Any
) -> CrossValidation:
    """Fit a path on all rows, and score its lambdas on held-out rows.

    Each fold learns its own standardisation, and sample weights count in the fits and in the scores. Where the
    automatic grid ends before the useful lambdas, its span is widened; one set by `lams` or `lam_ratio` gets a warning.

    Args:
        X: As in `fit_path`.
        y: As in `fit_path`.
        cv: A number of folds, one fold number per row (-1 is never held out), a scikit-learn splitter, or pairs of
            training and test indices. A number shuffles the rows with a fixed seed, stratifies classes and events,
            and keeps `groups` together. `None` is 5.
        scoring: `"deviance"` (the default), `"mse"`, `"mae"` or `"misclassification"`, where lower is
            better; or `"auc"`, a scikit-learn scorer or its name, or a function `(estimator, X, y)`, where higher
            is better. The Cox loss has `"deviance"`, `"concordance"` and functions.
        groups: One label per row, for the splitter.
        **options: The keywords of `fit_path`.

    Examples:
        >>> import jaxdca
        >>> from sklearn.datasets import load_diabetes
        >>> cv = jaxdca.cross_validate(*load_diabetes(return_X_y=True))
        >>> cv.lam_1se > cv.lam_best
        True
    """
    if unknown := set(options) - {field.name for field in fields(Options)}:
        raise TypeError(f"cross_validate got an unexpected keyword argument {min(unknown)!r}")
    result, troubles = validate_quietly(X, y, cv, scoring, groups, Options(**options))
    for trouble in troubles:
        warn(trouble)
    return result


def validate_quietly(
    X: Given, y: Given, cv: Any, scoring: Any, groups: Given | None, options: Options
) -> tuple[CrossValidation, list[Warning]]:
    """`cross_validate`, which returns its warnings for the caller to issue."""
    with open_route(X, y, options) as route:
        inputs, per_row = route.inputs, {name: getattr(options, name) for name in PER_ROW_OPTIONS}
        cv, groups = in_row_order(X=X, y=y, **per_row, cv=cv, groups=groups)[-2:]
        score, (weightings, tests) = read_score(scoring, X, inputs), split(X, inputs, cv, groups)
        sizes = np.array([inputs.weights[rows].sum() for rows in tests])
        together = int(np.clip(2e9 // (8 * inputs.path_length * inputs.n_variables), 1, 20))  # 2 GB of results

        def validate(lams: Floats | None, tol: float) -> ScoredGrid:
            route.inputs = replace(inputs, tol=tol)
            with progress_bar(options.progress, inputs.path_length * (len(tests) + 1)) as tick:
                whole = route.fit([inputs.weights], lams, tick)[0]
                path, separation = path_of(whole, inputs)
                endings, scores = [(path.status, path.residual)], []
                for first in range(0, len(tests), together):
                    folds = route.fit(weightings[first : first + together], path.lams, tick)
                    for fold, training, rows in zip(folds, weightings[first:], tests[first:], strict=False):
                        endings.append((fold.status, fold.residual))
                        scores.append(score.measure(_held_out(inputs, fold, training, rows))[np.argsort(fold.order)])
            status, residual = map(np.concatenate, zip(*endings, strict=True))
            curve = Curve(score, np.array(scores), sizes, path.lams)
            return ScoredGrid(whole, path, curve, troubles_of(status, residual, separation, route.inputs))

        done = validate(None, inputs.tol)
        if inputs.lams is None and inputs.lam_ratio is None and inputs.n_lams > 1:
            done = widen(route, done, validate)
        else:
            done.troubles.extend(too_narrow(route, done))
    curve = done.curve
    within = curve.largest_within(curve.badness[curve.best] + curve.stderr[curve.best])
    result = CrossValidation(done.path, score.name, curve.scores, curve.mean, curve.stderr, curve.best, within)
    return result, done.troubles


def _held_out(inputs: Inputs, fold: RawPath, training: Floats, rows: np.ndarray) -> HeldOut:
    response, (coef, intercept) = inputs.response, fold.in_user_units(inputs)
    u = predictors(on_host(inputs.X[rows]), coef, intercept).reshape(len(rows), len(coef), *response.loss.outputs)
    u = u + response.offset[rows, None]
    return HeldOut(inputs, training, rows, fold.descending, coef, intercept, u)
