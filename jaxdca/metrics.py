"""Diagonal metrics for `solvers.SPDCAe`."""

from .solver.metrics import AdaGrad, Curvature, Identity, SplitGradient

__all__ = ["AdaGrad", "Curvature", "Identity", "SplitGradient"]
