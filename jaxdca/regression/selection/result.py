"""The result of `cross_validate`."""

import os
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from ...arguments.containers import pandas
from ...plotting import plot_comparison, plot_scores
from ...tracing.types import ArrayInput, Floats
from ..results.baseline import Baseline
from ..results.coefficients import Reference
from ..results.path import Path
from ..results.penalty_names import label, portable
from ..results.saving import save
from ..results.text import spaced, with_column
from ..table.options import Options, PenaltyOption
from .new_rows import score_rows
from .predictions import HeldOutPredictions
from .scores import PER_ROW

Choice: TypeAlias = Literal["best", "1se"] | float


class Unstored(NamedTuple):
    """What no file holds: predictions that reveal the table, and the score and the loss, which may be code."""

    predictions: HeldOutPredictions | None
    scoring: Any
    loss_keywords: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Held-out scores along a path. If there was a choice, they are those of the winner.

    Attributes:
        path: The fit on all rows.
        scoring: The name of the score.
        scores: `(n_folds, n_lams)`. A fold on which the score is undefined is NaN, and is left out of the mean.
        mean: Their mean, each fold counting by its held-out weight.
        stderr: The standard error of that mean. Folds that hold out the same rows again do not lower it.
        index_best: The place of `lam_best` in the path.
        index_1se: The place of `lam_1se`.
        penalty: A name or an object, to pass to `fit_path`. A file keeps only the description of one that holds arrays
            or code.
        l1_ratio: The penalty's share of lambda.
        blend: The share of `path.relaxed` in the models that were scored, and that `predict` and `coef_at` use.
        candidates: If there was a choice, a `CrossValidation` for each penalty, `l1_ratio` and blend.
    """

    path: Path
    scoring: str
    scores: Floats
    mean: Floats
    stderr: Floats
    index_best: int
    index_1se: int
    penalty: PenaltyOption | str | None = field(kw_only=True, default=None)  # 0.1.0 did not store these
    l1_ratio: float | None = field(kw_only=True, default=None)
    blend: float = field(kw_only=True, default=0.0)
    candidates: "tuple[CrossValidation, ...]" = field(kw_only=True, default=())
    _place: int = field(kw_only=True, default=0)  # This is its place among the candidates.
    _baseline: Baseline | None = field(kw_only=True, default=None)  # This is the baseline of a blend of Cox fits.
    # These are the keywords of the loss, if they and the name of the score are all that `score` needs.
    _loss_options: tuple[tuple[str, Any], ...] | None = field(kw_only=True, default=None)
    _unstored: Unstored | None = field(kw_only=True, default=None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"penalty": portable(self.penalty), "_unstored": None}

    @property
    def lam_best(self) -> float:
        """The lambda with the best mean score; the largest, if several tie."""
        return float(self.path.lams[self.index_best])

    @property
    def lam_1se(self) -> float:
        """The largest lambda whose mean score is within one standard error of the best."""
        return float(self.path.lams[self.index_1se])

    def _amend(self, **fields: Any) -> None:
        for cv in [self, *self.candidates]:
            cv.path._amend(**fields)

    def _model(self, lam: Choice) -> Path:
        """Return a path of one fit."""
        chosen: dict[object, float] = {"best": self.lam_best, "1se": self.lam_1se}
        if np.ndim(lam) or lam is None or (isinstance(lam, str) and lam not in chosen):
            raise ValueError(f"lam must be 'best', '1se' or one number, not {lam!r}")
        path = self.path if self._baseline is None else replace(self.path, _baseline=self._baseline)
        return path._usable(chosen[lam] if isinstance(lam, str) else lam, self.blend)

    def coef_at(self, lam: Choice = "best") -> tuple[Floats, Floats]:
        """Return the coefficients and the intercept at `"best"`, at `"1se"`, or at a number as in `Path.coef_at`."""
        model = self._model(lam)
        return model.coef[0], model.intercept[0]

    def coefficients(self, lam: Choice = "best", *, intercept: bool = False, reference: Reference = False) -> Any:
        """Return the chosen model's non-zeros as a pandas frame. See `Path.coefficients`."""
        model = self._model(lam)
        return model.coefficients(float(model.lams[0]), intercept=intercept, reference=reference)

    @property
    def preparation(self) -> dict[str, str] | None:
        """As in `Path`."""
        return self.path.preparation

    def held_out_predictions(self, lam: Choice = "best") -> np.ndarray:
        """Return for each row what `predict` gives under the fold that did not see it, at the nearest lambda.

        A row that was held out several times gets the mean, and one that never was gets NaN. These predictions reveal
        the table, so they are not saved or pickled.
        """
        predictions = self._unstored and self._unstored.predictions
        if not predictions:
            raise ValueError(
                "this result has no held-out predictions: only the one that cross_validate returns has them, and "
                "they are not stored with it"
            )
        return predictions.at(int(np.argmin(abs(self.path.lams - self._model(lam).lams[0]))))

    def score(
        self, X: ArrayInput, y: ArrayInput, sample_weight: ArrayInput | None = None, offset: ArrayInput | None = None,
        *, strata: ArrayInput | None = None, lam: Choice = "best",
    ) -> float:  # fmt: skip
        """Return the chosen model's score on new rows: the one that `scoring` names, on the scale of `mean`.

        Under the Cox loss, the deviance is that of the new rows among themselves, which is lower for fewer rows.
        """
        kind = self.path._kind
        if self._unstored is None and self._loss_options is None and (kind.keywords or self.scoring not in PER_ROW):
            raise ValueError(
                f"the score {self.scoring!r} needs code or settings that were not stored with this result; score its "
                "predictions yourself"
            )
        _, scoring, keywords = self._unstored or (None, self.scoring, {"loss": kind, **dict(self._loss_options or ())})
        options = Options(sample_weight=sample_weight, offset=offset, strata=strata, **keywords)
        return score_rows(self._model(lam), scoring, X, y, options)

    def decision_function(self, X: ArrayInput, offset: ArrayInput | None = None, *, lam: Choice = "best") -> np.ndarray:
        """Return the chosen model's linear predictors: `(n_samples,)`, and an axis for several classes or outputs."""
        return self._model(lam).decision_function(X, offset)[:, 0]

    def predict(self, X: ArrayInput, offset: ArrayInput | None = None, *, lam: Choice = "best") -> np.ndarray:
        """Return the chosen model's mean response. It is a probability for classes, and a risk for Cox."""
        return self._model(lam).predict(X, offset)[:, 0]

    def predict_class(self, X: ArrayInput, offset: ArrayInput | None = None, *, lam: Choice = "best") -> np.ndarray:
        """Return the chosen model's most probable class."""
        return self._model(lam).predict_class(X, offset)[:, 0]

    def survival(
        self,
        X: ArrayInput,
        times: ArrayInput,
        *,
        strata: ArrayInput | None = None,
        offset: ArrayInput | None = None,
        lam: Choice = "best",
    ) -> np.ndarray:
        """Return the chosen model's survival curves, `(n_samples, n_times)`. See `Path.survival`."""
        return self._model(lam).survival(X, times, strata=strata, offset=offset)[:, 0]

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write a file for `jaxdca.load`; see `Path.save`."""
        save(self, file)

    def to_frame(self) -> Any:
        """Return the scores as a pandas frame, one row per lambda."""
        columns = {"lambda": self.path.lams, "n_nonzero": self.path.n_nonzero, "mean": self.mean, "stderr": self.stderr}
        return pandas().DataFrame(columns)

    def comparison(self) -> Any:
        """Return a pandas frame with one row for each candidate, at its best lambda."""
        rows = [
            (label(cv.penalty), cv.l1_ratio, cv.blend, cv.lam_best, *cv._at_best(), i == self._place)
            for i, cv in enumerate(self.candidates or [self])
        ]
        header = ["penalty", "l1_ratio", "blend", "lambda", "n_nonzero", "mean", "stderr", "chosen"]
        return pandas().DataFrame(rows, columns=header)

    def _at_best(self) -> tuple[int, float, float]:
        return self.path.n_nonzero[self.index_best], self.mean[self.index_best], self.stderr[self.index_best]

    @property
    def _name(self) -> str:
        ridge = "" if self.l1_ratio in (1, None) else f", l1_ratio={self.l1_ratio:g}"
        return f"{label(self.penalty)}{ridge}{f', blend={self.blend:g}' if self.blend else ''}"

    def summary(self, rows: int | None = 12) -> str:
        """Return a table of any candidates, and one of so many evenly spaced lambdas (or all) and
        the two chosen ones.
        """
        return self.path._with_preparation(self._summary(rows, with_rates=True))

    def _summary(self, rows: int | None, with_rates: bool) -> str:
        shown = np.union1d(spaced(len(self.mean), rows), [self.index_best, self.index_1se])
        counts = self.path.n_nonzero
        lines = self._lines([(self.path.lams[i], counts[i], self.mean[i], self.stderr[i]) for i in shown])
        chosen = ("lam_1se", self.index_1se), ("lam_best", self.index_best)
        marks = [", ".join(name for name, j in chosen if i == j) for i in shown]
        table = _marked(self.path._with_rates(lines, shown) if with_rates else lines, marks)
        if not self.candidates:
            return table
        names = ["candidate", *(cv._name for cv in self.candidates)]
        lines = with_column(names, self._lines([(cv.lam_best, *cv._at_best()) for cv in self.candidates]))
        marks = ["chosen" if i == self._place else "" for i in range(len(self.candidates))]
        return f"{_marked(lines, marks)}\n\n{table}"

    def _lines(self, rows: list[tuple[float, int, float, float]]) -> list[str]:
        width = max(len(self.scoring), 11)
        header = f"{'lambda':>11}  {'non-zeros':>9}  {self.scoring:>{width}}  {'stderr':>9}"
        return [header, *(f"{lam:11.4g}  {k:9d}  {mean:{width}.6g}  {error:9.3g}" for lam, k, mean, error in rows)]

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean score with error bars, both chosen lambdas, and any other candidates; return the axes."""
        chosen = {"lam_best": self.lam_best, "lam_1se": self.lam_1se}
        ax = plot_scores(self.path.lams, self.mean, self.stderr, chosen, self.scoring, ax)
        others = [
            (cv._name, cv.path.lams, cv.mean, cv.index_best) for i, cv in enumerate(self.candidates) if i != self._place
        ]
        return plot_comparison(self._name, others, ax) if others else ax

    def __repr__(self) -> str:
        counts = self.path.n_nonzero
        winner = f"{self._name} of {len(self.candidates)} candidates; " if self.candidates else ""
        return (
            f"CrossValidation({winner}{len(self.scores)} folds, {self.scoring} "
            f"{self.mean[self.index_best]:.4g} at lam_best={self.lam_best:.3g} with {counts[self.index_best]} "
            f"non-zeros; lam_1se={self.lam_1se:.3g} with {counts[self.index_1se]})"
        )

    def _record(self) -> tuple[str, dict[str, Any]]:
        return "cross-validation", {
            each.name: getattr(self, each.name) for each in fields(self) if each.name != "_unstored"
        }


def _marked(lines: list[str], marks: list[str]) -> str:
    return "\n".join(f"{line}  {mark}".rstrip() for line, mark in zip(lines, ["", *marks], strict=True))
