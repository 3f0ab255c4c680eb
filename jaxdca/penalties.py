"""The penalty `g - h`."""

from . import _stored
from .problem.penalties.analysis import Analysis
from .problem.penalties.custom import Custom
from .problem.penalties.entrywise import L1, MCP, SCAD, CappedL1, L1Minus, L1MinusL2, LogSum, TopK
from .problem.penalties.groups import GroupLasso, GroupMCP, GroupSCAD
from .problem.penalties.sparse_groups import SparseGroupLasso
from .problem.penalties.spectral import Spectral
from .problem.penalties.sums import Sum  # noqa: F401  (a stored sum names it)
from .problem.penalties.variation import TotalVariation, TotalVariationMCP

__all__ = [
    "Analysis",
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
    "SparseGroupLasso",
    "Spectral",
    "TopK",
    "TotalVariation",
    "TotalVariationMCP",
]

_stored.store_as_public(__name__)
