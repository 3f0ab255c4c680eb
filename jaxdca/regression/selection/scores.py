"""Scores of held-out rows, for all lambdas at once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special

from ...problem.losses.times import Times
from ...tracing.types import ArrayInput, Floats
from ..results.path import likeliest
from ..table.inputs import Inputs
from ..table.matrix import on_host, pieces, predictors
from .concordance import concordance
from .held_out import HeldOut

MATERIAL = 1e-3  # A gain below this share of a score is not worth another grid.


Measure = Callable[[HeldOut], np.ndarray]  # It gives one score per lambda.


@dataclass(frozen=True)
class Score:
    name: str
    measure: Measure
    greater_is_better: bool = False
    sums_events: bool = False


@dataclass(frozen=True)
class FoldSizes:
    """How much each fold counts.

    Attributes:
        weights: The held-out weight of each fold.
        independent: How many of the folds count as independent.
        amounts: For a score that is a sum over events, the weight of those in each fold.
    """

    weights: Floats
    independent: float
    amounts: Floats | None = None

    def only(self, kept: np.ndarray) -> "FoldSizes":
        amounts = None if self.amounts is None else self.amounts[kept]
        return FoldSizes(self.weights[kept], self.independent * kept.mean(), amounts)

    def mean_and_error(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the mean over the folds, and its standard error."""
        with np.errstate(invalid="ignore", over="ignore"):
            mean = expected = np.average(values, axis=0, weights=self.weights)
            if self.amounts is not None and self.amounts.any():
                # A fold with more events is bound to have a larger sum.
                expected = np.multiply.outer(
                    self.amounts / self.weights * self.weights.sum() / self.amounts.sum(), mean
                )
            spread = np.average((values - expected) ** 2, axis=0, weights=self.weights)
        return mean, np.sqrt(spread / max(self.independent - 1, 1))


class Curve:
    """The scores (folds, lambdas) of a cross-validation. Only the folds on which the score is `defined` count."""

    def __init__(self, score: Score, scores: Floats, defined: np.ndarray, sizes: FoldSizes, lams: Floats) -> None:
        self.score = score
        self.scores = scores
        self.defined = defined
        self.lams = lams
        if defined.sum() < min(2, len(defined)):
            raise ValueError(f"the score {score.name!r} is undefined on too many folds; use fewer or another score")
        self.sizes = sizes.only(defined)
        self.mean, self.stderr = self._over_folds(scores)
        if np.isnan(self.mean).all():
            raise ValueError(f"the score {score.name!r} is undefined on some fold; use fewer folds or another score")
        self.sign = -1 if score.greater_is_better else 1
        self.badness = np.where(np.isfinite(self.mean), self.sign * self.mean, np.inf)
        self.best = self.largest_within(self.badness.min())

    def _over_folds(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.sizes.mean_and_error(values[self.defined])

    def largest_within(self, limit: float) -> int:
        return int(np.argmax(np.where(self.badness <= limit, self.lams, -1)))

    @np.errstate(invalid="ignore", over="ignore")  # Scores may be infinite.
    def _gains_over(self, rival: np.ndarray, errors: float, least: float = 0.0) -> bool:
        """Return whether the best lambda beats the scores `rival` materially, and by so many standard `errors` of the
        gain.
        """
        gain, stderr = self._over_folds(self.sign * (rival - self.scores[:, self.best]))
        best = self.mean[self.best]
        room = min(abs(best), abs(1 - best)) if self.score.greater_is_better else abs(best)  # Many scores end at 1.
        return bool(gain > max(MATERIAL * room, errors * stderr, least))

    def within_one_error(self) -> int:
        """Return the place of the largest lambda that is within a standard error of the best."""
        return self.largest_within(float(self.badness[self.best]) + float(np.nan_to_num(self.stderr[self.best])))

    def still_improves(self, clearly: bool = False) -> bool:
        """Return whether the smallest lambda is the best, and better than one a few times as large."""
        last = self.lams.min()
        before = np.argmin(np.where(self.lams > last, abs(np.log(self.lams / (3 * last))), np.inf))
        errors = scipy.special.stdtrit(max(self.sizes.independent - 1, 1), 0.975)
        margins = (errors, self.stderr[self.best]) if clearly else (0.0, 0.0)
        return self.lams[self.best] == last and self._gains_over(self.scores[:, before], *margins)

    def clearly_beats(self, other: "Curve") -> bool:
        return self._gains_over(other.scores[:, other.best], errors=1)

    def beats(self, other: "Curve") -> bool:
        """A best score at the edge of its grid is easier to beat than a minimum inside."""
        inside = other.lams.min() < other.lams[other.best]
        return self._gains_over(other.scores[:, other.best], errors=inside)


def _deviance(held: HeldOut) -> Floats:
    """Return twice the loss above that of a perfect fit."""
    losses = [held.response.row_and_slope(u, held.rows)[0] for u in held.predictors.swapaxes(0, 1)]
    return 2 * (np.array(losses) - held.response.loss.least_loss(held.b)).T


def _error(held: HeldOut, power: int) -> Floats:
    errors = abs(held.response.loss.inverse_link(held.predictors) - held.b[:, None]) ** power
    return errors.reshape(*errors.shape[:2], -1).sum(axis=2)


def _wrong(held: HeldOut) -> np.ndarray:
    return likeliest(held.predictors) != likeliest(held.b[:, None])


# The scores that are a mean over rows, where lower is better. Each gives an array (rows, lambdas).
PER_ROW: dict[str, Measure] = {
    "deviance": _deviance,
    "mse": functools.partial(_error, power=2),
    "mae": functools.partial(_error, power=1),
    "misclassification": _wrong,
    **dict.fromkeys(("pinball", "hinge"), lambda held: _deviance(held) / 2),  # Each is the loss of its own family.
}


def _partial_deviance(held: HeldOut) -> Floats:
    """Return twice what held-out rows add to the negative log partial likelihood, for each unit of their weight.

    Among themselves they would have small risk sets, or none.
    """
    response = held.response
    X = on_host(held.inputs.data.X)
    both = held.training.copy()
    both[held.rows] += held.weights
    sides = [(response.coupled(weights), weights.sum()) for weights in (both, held.training) if weights.any()]
    scores = []
    for coef in pieces(held.coef[..., 0], 20):
        u = predictors(X, coef, np.zeros(len(coef))).T + response.offset
        with_them, *without = (total * loss.totals_and_slopes(u)[0] for loss, total in sides)
        scores.append(with_them - sum(without))
    return 2 * np.concatenate(scores) / held.weights.sum()


def _concordance(held: HeldOut) -> Floats:
    times = Times(*(None if each is None else each[held.rows] for each in Times.read(held.response.y, "y")))  # type: ignore[arg-type]
    return concordance(times, held.response.strata[held.rows], held.weights, held.predictors)


SURVIVAL = {
    "deviance": Score("deviance", _partial_deviance, sums_events=True),
    "concordance": Score("concordance", _concordance, greater_is_better=True),
}


def read_score(scoring: Any, X: ArrayInput, inputs: Inputs) -> Score:
    """`X` is as it was given."""
    loss = inputs.data.response.loss
    name = loss.default_score if scoring is None else scoring
    if loss.couples_rows and not callable(name):
        if name not in list(SURVIVAL):
            raise ValueError(
                f"the Cox loss has no score {name!r}; choose from {', '.join(SURVIVAL)}, or pass a function"
            )
        return SURVIVAL[name]
    if name == "concordance":
        raise ValueError(f"the score {name!r} is for the Cox loss, not for the {loss.family} loss")
    if name in ("pinball", "hinge") and name != loss.default_score:
        owner = "quantile" if name == "pinball" else name
        raise ValueError(f"the score {name!r} is for the {owner} loss, not for the {loss.family} loss")
    if name in ("misclassification", "auc", "roc_auc", "accuracy") and not loss.most_classes:
        raise ValueError(f"the score {name!r} is for classes, not for the {loss.family} loss")
    if isinstance(name, str) and name in PER_ROW:
        quietly = np.errstate(all="ignore")
        return Score(name, quietly(lambda held: held.weights @ PER_ROW[name](held) / held.weights.sum()))
    from sklearn.metrics import get_scorer_names

    from .scorers import measure_with

    if callable(scoring):
        name = getattr(getattr(scoring, "_score_func", scoring), "__name__", "score")
        negated = getattr(scoring, "_sign", 1) < 0
        return Score(f"neg_{name}" if negated else name, measure_with(scoring, X, inputs), greater_is_better=True)
    known = {"auc": "roc_auc_ovr" if loss.outputs else "roc_auc"}.get(str(name), name)
    if known not in get_scorer_names():
        raise ValueError(
            f"unknown scoring {name!r}; choose from {', '.join(PER_ROW)}, auc, or a scikit-learn scorer or its name"
        )
    return Score(name, measure_with(known, X, inputs), greater_is_better=True)
