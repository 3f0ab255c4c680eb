"""`cross_validate`, and its result."""

import inspect
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plotting import plot_scores
from .fit import choose_route, fit_path, fit_whole, in_user_units, troubles_of
from .inputs import Inputs, read_inputs
from .path import Path, pandas, spaced
from .route import Fitted, Route
from .runtime import double_precision, progress_bar
from .scores import Score, read_score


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
    scores: np.ndarray
    mean: np.ndarray
    stderr: np.ndarray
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
        columns = {
            "lambda": self.path.lams,
            "n_nonzero": self.path.n_nonzero,
            "mean": self.mean,
            "stderr": self.stderr,
        }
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
    X: Any, y: Any, *, cv: Any = 5, scoring: str | None = None, groups: Any = None, **options: Any
) -> CrossValidation:
    """Fit a path on all rows, and score its lambdas on held-out rows.

    Each fold learns its own standardisation, and sample weights count in the fits and in the scores.

    Args:
        X: As in `fit_path`.
        y: As in `fit_path`.
        cv: A number of folds, a scikit-learn splitter, or pairs of training and test indices. A number
            shuffles the rows with a fixed seed, stratifies classes, and keeps `groups` together.
        scoring: `"deviance"` (the default), `"mse"`, `"mae"` or `"misclassification"`, where lower is
            better; or `"auc"` or the name of any scikit-learn scorer, where higher is better.
        groups: One label per row, for the splitter.
        **options: The keywords of `fit_path`.

    Examples:
        >>> import jaxdca
        >>> from sklearn.datasets import load_diabetes
        >>> cv = jaxdca.cross_validate(*load_diabetes(return_X_y=True))
        >>> cv.lam_1se > cv.lam_best
        True
    """
    if unknown := set(options) - set(inspect.signature(fit_path).parameters):
        raise TypeError(f"cross_validate got an unexpected keyword argument {min(unknown)!r}")
    result, troubles = validate_quietly(X, y, cv, scoring, groups, {**(fit_path.__kwdefaults__ or {}), **options})
    for trouble in troubles:
        warnings.warn(trouble, stacklevel=2)
    return result


def validate_quietly(
    X: Any, y: Any, cv: Any, scoring: str | None, groups: Any, options: dict[str, Any]
) -> tuple[CrossValidation, list[Warning]]:
    """`cross_validate` with every option given. It returns its warnings, for the caller to issue."""
    progress = options.pop("progress")
    with double_precision():
        inputs = read_inputs(X, y, **options)
        score, (weightings, tests) = read_score(scoring, inputs.response), _split(inputs, cv, groups)
        with progress_bar(progress, inputs.path_length * (len(tests) + 1)) as tick:
            route = choose_route(inputs)
            path, separation = fit_whole(route, tick)
            statuses, scores = [path.status], []
            together = max(int(2e9 // (8 * inputs.path_length * inputs.n_variables)), 1)  # 2 GB of results
            for first in range(0, len(tests), step := min(together, 20)):
                folds = route.fit(weightings[first : first + step], path.lams, tick)
                statuses += [fold.outcome.status for fold in folds]
                scores += [
                    _held_out(route, fold, rows, score) for fold, rows in zip(folds, tests[first:], strict=False)
                ]
    sizes = np.array([inputs.weights[rows].sum() for rows in tests])
    troubles = troubles_of(np.concatenate(statuses), separation, inputs)
    return _summarise(path, score, np.array(scores), sizes), troubles


def _split(inputs: Inputs, cv: Any, groups: Any) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The training weights and the test rows of each fold."""
    from sklearn import model_selection as ms

    response, n = inputs.response, len(inputs.weights)
    if groups is not None and np.shape(groups) != (n,):
        raise ValueError(f"groups has shape {np.shape(groups)}, but X has {n} rows")
    rows = np.arange(n)
    if isinstance(cv, int | np.integer):
        rows = np.flatnonzero(inputs.weights)
        if not 2 <= cv <= len(rows):
            raise ValueError(f"cv must be from 2 to the number of rows (n_samples={len(rows)}), but is {cv}")
        kinds = (ms.KFold, ms.StratifiedKFold) if groups is None else (ms.GroupKFold, ms.StratifiedGroupKFold)
        cv = kinds[response.classes is not None](cv, shuffle=True, random_state=0)
    splits = ms.check_cv(cv).split(
        rows[:, None], response.y[rows], None if groups is None else np.asarray(groups)[rows]
    )

    weightings, tests = [], []
    for k, (train, test) in enumerate(splits):
        weights, test = inputs.weights * np.bincount(rows[train], minlength=n), rows[test]
        try:
            if not weights.any():
                raise ValueError("it has no rows of positive weight")
            response.check_optimum(weights / weights.sum(), inputs.fit_intercept)
        except ValueError as error:
            raise ValueError(f"cannot train on fold {k}: {error}. Use fewer folds or another splitter") from error
        if len(test := test[inputs.weights[test] > 0]):
            weightings.append(weights)
            tests.append(test)
    if not tests:
        raise ValueError("cv gives no fold with held-out rows of positive weight")
    return weightings, tests


def _held_out(route: Route, fold: Fitted, rows: np.ndarray, score: Score) -> np.ndarray:
    inputs, loss = route.inputs, route.inputs.response.loss
    coef, intercept = in_user_units(fold, inputs)
    u = route.predictors(rows, coef, intercept).reshape(len(rows), len(coef), *loss.outputs)
    u = u if loss.offset is None else u + loss.offset[rows, None]
    return score.measure(inputs.response, rows, u, inputs.weights[rows])[np.argsort(fold.order)]


def _summarise(path: Path, score: Score, scores: np.ndarray, sizes: np.ndarray) -> CrossValidation:
    with np.errstate(invalid="ignore", over="ignore"):
        mean = np.average(scores, axis=0, weights=sizes)
        stderr = np.sqrt(np.average((scores - mean) ** 2, axis=0, weights=sizes) / max(len(sizes) - 1, 1))
    if not np.isfinite(mean).any():
        raise ValueError(f"the score {score.name!r} is undefined on some fold; use fewer folds or another score")
    badness = np.where(np.isfinite(mean), -mean if score.greater_is_better else mean, np.inf)

    def largest_within(limit: float) -> int:
        return int(np.argmax(np.where(badness <= limit, path.lams, -1)))

    best = largest_within(badness.min())
    return CrossValidation(path, score.name, scores, mean, stderr, best, largest_within(badness[best] + stderr[best]))
