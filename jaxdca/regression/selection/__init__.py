"""Choosing lambda: cross-validation, its folds, its scores and the span of its grid."""
