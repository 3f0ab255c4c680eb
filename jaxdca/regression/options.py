"""The keywords of `fit_path`, as they travel from any level to `read_inputs`."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Options:
    """As given, and not yet checked. `fit_path` explains them."""

    loss: Any = "squared"
    penalty: Any = "mcp"
    lams: Any = None
    n_lams: int = 100
    lam_ratio: float | None = None
    l1_ratio: float = 1.0
    fit_intercept: bool = True
    standardize: bool = True
    sample_weight: Any = None
    offset: Any = None
    penalty_factor: Any = None
    bounds: Any = None
    tol: float | None = None
    max_iter: int = 10_000
    progress: bool | None = None
    huber_delta: float = 1.345
    route: str = "auto"
    scale_y: bool = False
