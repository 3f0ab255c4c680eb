"""Convex sets that the solution must lie in."""

from .problem.constraints import Box, NonNegative, Simplex

__all__ = ["Box", "NonNegative", "Simplex"]
