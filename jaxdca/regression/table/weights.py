"""Sample weights, and what they say of the size of the sample."""

from typing import NamedTuple, get_args

import numpy as np

from ...arguments import checks
from ...tracing.types import ArrayInput, Floats
from .names import WeightType
from .response import Response
from .terms import per_item


class SampleSize(NamedTuple):
    """The size of a sample under one meaning of its weights.

    Attributes:
        n: The number of independent observations. Under the Cox loss only events count.
        total: What the mean loss is multiplied by to give the negative log likelihood.
    """

    weight_type: WeightType
    n: float
    total: float


def read_weights(sample_weight: ArrayInput | None, n: int) -> np.ndarray:
    weights = per_item(1.0 if sample_weight is None else sample_weight, "sample_weight", n, "rows")
    checks.require(weights, "sample_weight", lambda w: (w >= 0) & np.isfinite(w), "finite and non-negative")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; at least one weight must be non-zero")
    return weights


def read_weight_types(given: object, weights: Floats, response: Response) -> tuple[WeightType, ...]:
    """Return what the weights are taken to mean. If that is a guess, the other meanings that they could have follow."""
    if given is not None:
        if not isinstance(given, str) or given not in get_args(WeightType):
            raise ValueError(f"unknown weight_type {given!r}; choose from {', '.join(get_args(WeightType))}")
        return (given,)  # type: ignore[return-value]
    whole = np.round(weights)
    if np.array_equal(weights, whole) and (weights.max() == 1 or response.loss.weights_are_trials):
        return ("frequency",)
    others: list[WeightType] = []
    if response.classes is None and not response.loss.couples_rows:  # A label or a time is no mean of observations.
        others.append("precision")
    if np.array_equal(weights, whole):
        return "frequency", *others, "relative"
    if np.allclose(weights, whole, rtol=1e-3, atol=0):
        others.append("frequency")
    return "relative", *others


def sample_size(weight_type: WeightType, weights: Floats, response: Response) -> SampleSize:
    counted = weights * response.b if response.loss.couples_rows else weights
    n = float(counted.sum() if weight_type == "frequency" else np.count_nonzero(counted))
    unit = counted.sum() / n if weight_type == "relative" else 1.0
    return SampleSize(weight_type, n, float(weights.sum() / unit))


def guessed(taken: str, other: str) -> str:
    """Begin a warning that the guess at the meaning of the weights has mattered."""
    meanings = {
        "frequency": "counts of repeated rows",
        "precision": "exposures, or numbers of observations that each row is the mean of",
        "relative": "only relative, as sampling weights are",
    }
    return (
        f"sample_weight was taken to be {meanings[taken]}. If so, pass weight_type={taken!r}. If it is "
        f"{meanings[other]}, pass weight_type={other!r}, since then"
    )
