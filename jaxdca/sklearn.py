"""Estimators with scikit-learn's interface."""

from . import _stored
from .regression.estimators.classifiers import DCClassifier, DCClassifierCV
from .regression.estimators.regressors import DCRegressor, DCRegressorCV
from .regression.estimators.survival import DCCox, DCCoxCV

__all__ = ["DCClassifier", "DCClassifierCV", "DCCox", "DCCoxCV", "DCRegressor", "DCRegressorCV"]

_stored.store_as_public(__name__)
