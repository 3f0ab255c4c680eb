"""The penalties that a cross-validation compares, and those that `"auto"` stands for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...problem.penalties.entrywise import MCP, SCAD
from ...tracing.process import on_the_host
from ...tracing.types import ArrayInput
from ..table.columns import moments, require_finite
from ..table.inputs import Inputs, read_inputs, refuse_tracing
from ..table.matrix import on_host
from ..table.options import Options, PenaltyOption

# The concavities of "auto", as the curvature of the loss over these. But for least squares, that curvature falls as the
# fit sharpens, so a penalty must start milder to stay mild.
_MILD_IF_QUADRATIC = 8.0
_MILD = 30.0
_STRONG = 2.7
_MOST_CONCAVE = 1.5  # This is 1 over the concavity, which MCP and SCAD need above 1.


@dataclass(frozen=True)
class Candidate:
    penalty: PenaltyOption  # It is as given.
    inputs: Inputs


def is_auto(penalty: object) -> bool:
    return isinstance(penalty, str) and penalty == "auto"


def read_candidates(X: ArrayInput, y: ArrayInput, options: Options) -> list[Candidate]:
    """Return every penalty with every `l1_ratio`. The table is read once, and all are checked before any is fitted."""
    refuse_tracing(options.penalty, options.l1_ratio)
    penalties = _listed(options.penalty, "penalty")
    ratios = _listed(options.l1_ratio, "l1_ratio")
    if len(penalties) > 1 and any(map(is_auto, penalties)):
        raise ValueError("'auto' stands for a list of penalties, so it cannot be one in a list")
    auto = is_auto(penalties[0])
    with on_the_host():
        inputs = read_inputs(X, y, replace(options, penalty="l1" if auto else penalties[0], l1_ratio=ratios[0]))
        penalties = _automatic(inputs) if auto else penalties
        pairs = [(penalty, ratio) for penalty in penalties for ratio in ratios]
        others = [inputs.with_penalty(replace(options, penalty=p, l1_ratio=ratio)) for p, ratio in pairs[1:]]
    return [Candidate(penalty, each) for (penalty, _), each in zip(pairs, [inputs, *others], strict=True)]


def _listed(value: Any, name: str) -> list[Any]:
    if not (isinstance(value, list | tuple) or (hasattr(value, "__array__") and np.ndim(value) == 1)):
        return [value]
    if not len(value):
        raise ValueError(f"{name} is an empty list; give at least one")
    return list(value) if isinstance(value, list | tuple) else np.asarray(value).tolist()


def _automatic(inputs: Inputs) -> list[PenaltyOption]:
    """`gamma` is 1 over a curvature, so the same number is mild for one loss or scale and drastic for another."""
    curvature = _usual_curvature(inputs)
    mild, strong = (
        float(f"{max(ratio / curvature, _MOST_CONCAVE):.2g}")
        for ratio in (_MILD_IF_QUADRATIC if inputs.data.response.loss.quadratic else _MILD, _STRONG)
    )
    return ["l1", MCP(gamma=mild), SCAD(gamma=1 + strong)]


def _usual_curvature(inputs: Inputs) -> float:
    """Return the curvature of the loss along a typical column, near the null model."""
    response = inputs.data.response
    weights = inputs.data.shares
    if response.loss.couples_rows:
        curvature = float(weights @ response.b)
    elif not response.loss.is_smooth:  # Averaged over the rows, a kink is curved by 1 over the spread of the targets.
        curvature = (float(np.cov(response.b - response.offset, aweights=weights, bias=True)) or 1.0) ** -0.5
    else:
        u = response.offset + inputs.data.first_intercept(weights)
        with np.errstate(all="ignore"):
            rows = response.hessian_diagonal(u)
        curvature = float(np.mean(weights[weights > 0] @ rows[weights > 0]))
    if not inputs.data.standardize:
        X = on_host(inputs.data.X)
        mean, square = moments(X, weights)
        require_finite(X, square, inputs.data.names)
        sizes = square - inputs.data.centre(mean) ** 2
        varies = sizes > 1e-12 * square
        curvature *= np.median(sizes[varies]) if varies.any() else 1
    return float(curvature) if 1e-100 < curvature < np.inf else 1.0
