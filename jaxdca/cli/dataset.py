"""What a reader returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..regression.table.response import LOSSES


@dataclass(frozen=True)
class Dataset:
    X: Any
    y: np.ndarray
    names: np.ndarray  # of the columns of X
    groups: np.ndarray | None = None  # query ids, which cross-validation keeps together


def bundled(loss: str) -> tuple[str, Dataset]:
    """A real data set that ships with scikit-learn and suits the loss, and its name."""
    from sklearn import datasets

    name = {0: "diabetes", 2: "breast_cancer"}.get(int(min(LOSSES[loss].most_classes, 3)), "wine")
    data = getattr(datasets, f"load_{name}")()
    return f"scikit-learn's {name} data", Dataset(data.data, data.target, np.array(data.feature_names, object))
