"""Estimators with scikit-learn's interface."""

from .regression.estimators import DCClassifier, DCClassifierCV, DCRegressor, DCRegressorCV

__all__ = ["DCClassifier", "DCClassifierCV", "DCRegressor", "DCRegressorCV"]
