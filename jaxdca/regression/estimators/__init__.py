"""scikit-learn estimators on top of `fit_path` and `cross_validate`."""
