"""Convex sets that the solution must lie in."""

from . import _stored
from .problem.constraints import Box, NonNegative, Simplex

__all__ = ["Box", "NonNegative", "Simplex"]

_stored.store_as_public(__name__)
