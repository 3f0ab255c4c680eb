"""The keywords of `fit_path`, as they travel from any level to `read_inputs`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, Self, TypeAlias

from ...problem.constraints import Box
from ...problem.penalties.penalty import Penalty
from ...tracing.types import ArrayInput
from .names import LossName, PenaltyAlias, PenaltyName, RouteName, SearchName, TiesName, WeightType
from .preparation.settings import Preparation

LossOption: TypeAlias = LossName | Callable[..., Any]
PenaltyOption: TypeAlias = PenaltyName | Penalty | PenaltyAlias
PenaltyChoice: TypeAlias = PenaltyOption | Literal["auto"] | Sequence[PenaltyOption]
PerColumn: TypeAlias = ArrayInput | Mapping[Any, float]
Bounds: TypeAlias = Sequence[PerColumn | None] | Mapping[Any, Sequence[float | None]] | Box


@dataclass(frozen=True, kw_only=True)
class Options:
    """As given, and not yet checked. `fit_path` explains them."""

    loss: LossOption = "squared"
    penalty: PenaltyOption = "mcp"
    lams: ArrayInput | None = None
    n_lams: int = 100
    lam_ratio: float | None = None
    l1_ratio: float = 1.0
    fit_intercept: bool = True
    standardize: bool = True
    sample_weight: ArrayInput | None = None
    offset: ArrayInput | None = None
    penalty_factor: PerColumn | None = None
    bounds: Bounds | None = None
    tol: float | None = None
    max_iter: int = 10_000
    progress: bool | None = None
    huber_delta: float = 1.345
    route: RouteName = "auto"
    scale_y: bool = False
    search: SearchName = "path"
    grouped: bool = False
    tweedie_power: float = 1.5
    dispersion: float | None = None
    strata: ArrayInput | None = None
    ties: TiesName = "efron"
    relax: bool = False
    max_nonzero: int | None = None
    weight_type: WeightType | None = None
    quantile: float = 0.5
    prepare: bool | Preparation = False

    @property
    def per_row(self) -> dict[str, ArrayInput | None]:
        return {"sample_weight": self.sample_weight, "offset": self.offset, "strata": self.strata}

    @classmethod
    def of(cls, keywords: dict[str, Any], caller: str) -> Self:
        unknown = set(keywords) - {field.name for field in fields(cls)}
        if unknown:
            raise TypeError(f"{caller} got an unexpected keyword argument {min(unknown)!r}")
        return cls(**keywords)
