"""The penalty `g - h`."""

from . import _stored
from .problem.penalties.custom import Custom
from .problem.penalties.entrywise import L1, MCP, SCAD, CappedL1, L1Minus, L1MinusL2, LogSum, TopK
from .problem.penalties.groups import GroupLasso, GroupMCP, GroupSCAD
from .problem.penalties.spectral import Spectral
from .problem.penalties.variation import TotalVariation, TotalVariationMCP

__all__ = [
    "CappedL1",
    "Custom",
    "GroupLasso",
    "GroupMCP",
    "GroupSCAD",
    "L1",
    "L1Minus",
    "L1MinusL2",
    "LogSum",
    "MCP",
    "SCAD",
    "Spectral",
    "TopK",
    "TotalVariation",
    "TotalVariationMCP",
]

_stored.store_as_public(__name__)
