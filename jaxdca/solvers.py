"""The methods and their settings."""

from . import _stored
from .solver.momentum import Contract, Restart
from .solver.rivals.adca import ADCA
from .solver.rivals.dca import BoostedDCA, InertialDCA
from .solver.rivals.gist import GIST
from .solver.rivals.variants import FISTA, PDCA, SFBEM, SFISTA, PDCAe, paper
from .solver.spdcae import SPDCAe
from .solver.steps import Backtracking, FixedStep

__all__ = [
    "ADCA",
    "Backtracking",
    "BoostedDCA",
    "Contract",
    "FISTA",
    "FixedStep",
    "GIST",
    "InertialDCA",
    "PDCA",
    "PDCAe",
    "Restart",
    "SFBEM",
    "SFISTA",
    "SPDCAe",
    "paper",
]

_stored.store_as_public(__name__)
