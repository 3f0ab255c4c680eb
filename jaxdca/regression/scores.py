"""Scores of held-out rows, for all lambdas at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.special

from .families import CLASSIFIERS, Response, mean_response
from .inputs import Inputs

MATERIAL = 1e-3  # a gain below this share of a score is not worth another grid


@dataclass(frozen=True)
class HeldOut:
    """The fits of one fold, in the user's units, and what they predict for its held-out rows."""

    response: Response
    rows: np.ndarray
    weights: np.ndarray  # of those rows
    lams: np.ndarray
    coef: np.ndarray  # (lambdas, columns, outputs)
    intercept: np.ndarray
    predictors: np.ndarray  # (rows, lambdas), and a last axis if there are several outputs; with the offset


Measure = Callable[[HeldOut], np.ndarray]  # one score per lambda


@dataclass(frozen=True)
class Score:
    name: str
    measure: Measure
    greater_is_better: bool = False


class Curve:
    """The scores (folds, lambdas) of a cross-validation, whose folds count by their `sizes`."""

    def __init__(self, score: Score, scores: np.ndarray, sizes: np.ndarray, lams: np.ndarray) -> None:
        self.score, self.scores, self.sizes, self.lams = score, scores, sizes, lams
        self.mean, self.stderr = self._over_folds(scores)
        if not np.isfinite(self.mean).any():
            raise ValueError(f"the score {score.name!r} is undefined on some fold; use fewer folds or another score")
        self.sign = -1 if score.greater_is_better else 1
        self.badness = np.where(np.isfinite(self.mean), self.sign * self.mean, np.inf)
        self.best = self.largest_within(self.badness.min())

    def _over_folds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and its standard error."""
        with np.errstate(invalid="ignore", over="ignore"):
            mean = np.average(values, axis=0, weights=self.sizes)
            spread = np.average((values - mean) ** 2, axis=0, weights=self.sizes)
        return mean, np.sqrt(spread / max(len(self.sizes) - 1, 1))

    def largest_within(self, limit: float) -> int:
        return int(np.argmax(np.where(self.badness <= limit, self.lams, -1)))

    def _gains_over(self, rival: np.ndarray, errors: float, least: float = 0.0) -> bool:
        """Whether the best lambda beats the scores `rival` materially, and by so many standard `errors` of the gain."""
        with np.errstate(invalid="ignore"):
            gain, stderr = self._over_folds(self.sign * (rival - self.scores[:, self.best]))
        best = self.mean[self.best]
        room = min(abs(best), abs(1 - best)) if self.score.greater_is_better else abs(best)  # many scores end at 1
        return bool(gain > max(MATERIAL * room, errors * stderr, least))

    def still_improves(self, clearly: bool = False) -> bool:
        """Whether the smallest lambda is the best, and better than one a few times as large."""
        last = self.lams.min()
        before = np.argmin(np.where(self.lams > last, abs(np.log(self.lams / (3 * last))), np.inf))
        return self.lams[self.best] == last and self._gains_over(
            self.scores[:, before], 2 * clearly, clearly * self.stderr[self.best]
        )

    def beats(self, other: "Curve") -> bool:
        """A best score at the edge of its grid is easier to beat than a minimum inside."""
        inside = other.lams.min() < other.lams[other.best]
        return self._gains_over(other.scores[:, other.best], errors=inside)


def _mean_of(per_row: Callable[[Response, np.ndarray, np.ndarray], np.ndarray]) -> Measure:
    def measure(held: HeldOut) -> np.ndarray:
        with np.errstate(over="ignore"):
            values = per_row(held.response, held.response.loss.b[held.rows, None], held.predictors)
            return held.weights @ values / held.weights.sum()

    return measure


def _deviance(response: Response, b: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Twice the loss above that of a perfect fit."""
    if response.name == "squared":
        return (u - b) ** 2
    loss = np.asarray(jax.jit(type(response.loss).row)(response.loss, u, np.broadcast_to(b, u.shape)))
    return 2 * (loss + (scipy.special.xlogy(b, b) - b if response.name == "poisson" else 0))


def _error(power: int) -> Measure:
    def per_row(response: Response, b: np.ndarray, u: np.ndarray) -> np.ndarray:
        error = abs(mean_response(response.name, u) - b) ** power
        return error.sum(axis=-1) if response.name == "multinomial" else error

    return _mean_of(per_row)


def _wrong(response: Response, b: np.ndarray, u: np.ndarray) -> np.ndarray:
    return u.argmax(axis=-1) != b.argmax(axis=-1) if response.name == "multinomial" else (u > 0) != (b > 0)


def read_score(scoring: Any, X: Any, inputs: Inputs) -> Score:
    """`X` is as it was given."""
    response = inputs.response
    own = {
        "deviance": _mean_of(_deviance),
        "mse": _error(2),
        "mae": _error(1),
        "misclassification": _mean_of(_wrong),
    }
    name = "deviance" if scoring is None else scoring
    if name in ("misclassification", "auc", "roc_auc", "accuracy") and response.name not in CLASSIFIERS:
        raise ValueError(f"the score {name!r} is for classes, not for the {response.name} loss")
    if name in list(own):
        return Score(name, own[name])
    from sklearn.metrics import get_scorer_names

    from .scorers import measure_with

    if callable(scoring):
        name = getattr(getattr(scoring, "_score_func", scoring), "__name__", "score")
        negated = getattr(scoring, "_sign", 1) < 0
        return Score(f"neg_{name}" if negated else name, measure_with(scoring, X, inputs), greater_is_better=True)
    known = {"auc": "roc_auc" if response.name == "logistic" else "roc_auc_ovr"}.get(str(name), name)
    if known not in get_scorer_names():
        raise ValueError(
            f"unknown scoring {name!r}; choose from {', '.join(own)}, auc, or a scikit-learn scorer or its name"
        )
    return Score(name, measure_with(known, X, inputs), greater_is_better=True)
