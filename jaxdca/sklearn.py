"""Estimators with scikit-learn's interface."""

from . import _stored
from .regression.estimators import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV

__all__ = ["DCClassifier", "DCClassifierCV", "DCRegressor", "DCRegressorCV"]

_stored.store_as_public(__name__)
