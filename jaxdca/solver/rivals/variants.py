"""The methods that are settings of SPDCAe, and the settings that the paper published."""

from typing import Any, Self

from ...problem.problem import Problem
from ...tracing.types import Scalar
from ..metrics import AdaGrad, Identity, Metric, SplitGradient
from ..momentum import Contract, Restart
from ..spdcae import SPDCAe
from ..state import Solver
from ..steps import Backtracking, FixedStep, StepRule
from .adca import ADCA


class PDCA(SPDCAe):
    """The proximal DC algorithm of Gotoh, Takeda and Tono: the fixed step `1 / L`, no extrapolation."""

    def __init__(self, L: Scalar | None = None) -> None:
        SPDCAe.__init__(self, Identity(), FixedStep(L), Contract(0.0), lookahead=False)


class PDCAe(SPDCAe):
    """The pDCAe of Wen, Chen and Pong: the fixed step `1 / L`, with fixed and adaptive restarts."""

    def __init__(self, L: Scalar | None = None, period: int = 200) -> None:
        SPDCAe.__init__(self, Identity(), FixedStep(L), Restart(period), lookahead=False)


class SFISTA(SPDCAe):
    """Algorithm 2 of the paper, for convex penalties: no restarts, and an error of order `1 / k^2`."""

    def __init__(self, metric: Metric | None = None, step: StepRule | None = None) -> None:
        SPDCAe.__init__(self, metric, step or Backtracking(), Contract(1.0), lookahead=False)

    def resolve(self, problem: Problem) -> Self:
        if not problem.penalty.convex:
            name = type(self).__name__
            raise ValueError(f"{name} needs a convex penalty; for {type(problem.penalty).__name__} use SPDCAe")
        return super().resolve(problem)


class SFBEM(SFISTA):
    """The method of Bonettini, Porta and Ruggiero: SFISTA with monotone backtracking from the guess `L`."""

    def __init__(self, metric: Metric | None = None, L: Scalar | None = None, grow: Scalar = 2.0) -> None:
        SFISTA.__init__(self, metric, Backtracking(L, grow, shrink=1.0, adaptive=False))


class FISTA(SFISTA):
    """The method of Beck and Teboulle, with the fixed step `1 / L`.

    Its backtracking form is `SFBEM(metrics.Identity())`.
    """

    def __init__(self, L: Scalar | None = None) -> None:
        SFISTA.__init__(self, Identity(), FixedStep(L))


def paper(name: str, experiment: str) -> Solver:
    """Return the exact settings of a method in one of the paper's experiments.

    Args:
        name: For `"logistic"`: `"SPDCAe1"`, `"PDCAe1"`, `"pDCAe"`, `"ADCA"` or `"pDCA"`. For `"poisson"`:
            `"SPDCAe1"`, `"PDCAe1"`, `"SPDCAe0"` or `"PDCAe0"`. The S marks a variable metric; 1 marks
            non-monotone and 0 monotone backtracking.
        experiment: `"logistic"` or `"poisson"`.

    Examples:
        >>> from jaxdca import solvers
        >>> solvers.paper("SPDCAe1", "logistic").metric
        AdaGrad()
    """

    def variant(metric: Metric, L: float, *, monotone: bool = False) -> SPDCAe:
        rule: dict[str, Any] = {"grow": 1.2, "shrink": 1.0} if monotone else {"grow": 2.0, "shrink": 0.5}
        step = Backtracking(L, **rule, hold_every=5, floor=1e-10, adaptive=False)
        return SPDCAe(metric, step, Restart(200, in_metric=False), lookahead=False)

    experiments: dict[str, dict[str, Solver]] = {
        "logistic": {
            "SPDCAe1": variant(AdaGrad(), 1.0),
            "PDCAe1": variant(Identity(), 0.1),
            "pDCAe": PDCAe(),
            "ADCA": ADCA(q=3),
            "pDCA": PDCA(),
        },
        "poisson": {
            "SPDCAe1": variant(SplitGradient(bound=1e13), 0.1),
            "PDCAe1": variant(Identity(), 1e-5),
            "SPDCAe0": variant(SplitGradient(bound=1e13), 0.1, monotone=True),
            "PDCAe0": variant(Identity(), 1e-5, monotone=True),
        },
    }
    if experiment not in experiments:
        raise ValueError(f"unknown experiment {experiment!r}; choose from {', '.join(experiments)}")
    methods = experiments[experiment]
    if name not in methods:
        raise ValueError(f"the {experiment} experiment has no method {name!r}; choose from {', '.join(methods)}")
    return methods[name]
