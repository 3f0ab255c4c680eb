"""Diagonal metrics for `solvers.SPDCAe`."""

from . import _stored
from .solver.metrics import AdaGrad, Curvature, Identity, SplitGradient

__all__ = ["AdaGrad", "Curvature", "Identity", "SplitGradient"]

_stored.store_as_public(__name__)
