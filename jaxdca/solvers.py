"""The methods and their settings."""

from . import _stored
from .solver.momentum import Contract, Restart
from .solver.rivals.adca import ADCA
from .solver.rivals.variants import FISTA, PDCA, SFBEM, SFISTA, PDCAe, paper
from .solver.spdcae import SPDCAe
from .solver.steps import Backtracking, FixedStep

__all__ = [
    "ADCA",
    "Backtracking",
    "Contract",
    "FISTA",
    "FixedStep",
    "PDCA",
    "PDCAe",
    "Restart",
    "SFBEM",
    "SFISTA",
    "SPDCAe",
    "paper",
]

_stored.store_as_public(__name__)
