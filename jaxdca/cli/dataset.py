"""What a reader returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..regression.table.response import LOSSES


@dataclass(frozen=True)
class Dataset:
    X: Any
    y: Any
    names: np.ndarray  # These are the names of the columns of X.
    groups: np.ndarray | None = None  # These are labels such as query ids, which cross-validation keeps together.
    categorical: tuple[str, ...] = ()  # These were named as such, for a table that is yet to be prepared.
    per_row: dict[str, np.ndarray] = field(default_factory=dict)  # These are keywords of `fit_path`.


@dataclass(frozen=True)
class Roles:
    """What the columns of a table are for, by name. All others are features."""

    targets: list[str]
    lists_targets: bool  # This tells whether each of those may be a list with commas.
    classes: bool  # This tells whether the target holds labels.
    drop: list[str]
    categorical: list[str]
    strata: list[str]
    per_row: dict[str, str]  # These are for keywords of `fit_path`.
    groups: str | None
    unpenalised: list[str]
    needs_frame: bool  # The fit must know the columns by name.
    missing: frozenset[str] | None  # These mark missing values, if the table is to be prepared.


def bundled(loss: str) -> tuple[str, Dataset]:
    """Return a real data set that ships with scikit-learn and suits the loss, and its name."""
    from sklearn import datasets

    loss = "logistic" if loss == "binomial" else loss
    name = {0: "diabetes", 2: "breast_cancer"}.get(int(min(LOSSES[loss].most_classes, 3)), "wine")
    data = getattr(datasets, f"load_{name}")()
    return f"scikit-learn's {name} data", Dataset(data.data, data.target, np.array(data.feature_names, object))
