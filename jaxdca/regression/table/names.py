"""The names that options can take. The command's help reads them, so this module does not import JAX."""

from typing import Literal, TypeAlias

LossName: TypeAlias = Literal[
    "squared", "logistic", "poisson", "huber", "multinomial", "binomial", "gamma", "tweedie", "negative-binomial",
    "cox", "quantile", "hinge", "square-root",
]  # fmt: skip
PenaltyName: TypeAlias = Literal["l1", "l1-l2", "mcp", "scad", "capped-l1", "log-sum"]
PenaltyAlias: TypeAlias = Literal["lasso", "ridge", "group-lasso", "group-mcp", "group-scad"]
TiesName: TypeAlias = Literal["efron", "breslow"]
WeightType: TypeAlias = Literal["frequency", "precision", "relative"]
RouteName: TypeAlias = Literal["auto", "host", "device"]
SearchName: TypeAlias = Literal["path", "thorough"]
