"""Convex sets that the solution must lie in."""

from . import _stored
from .problem.constraints import Ball, Box, NonNegative, Projection, Simplex
from .problem.linear import Linear

__all__ = ["Ball", "Box", "Linear", "NonNegative", "Projection", "Simplex"]

_stored.store_as_public(__name__)
