"""The smooth part `f`."""

from . import _stored
from .problem.losses.amounts import Huber, Rowwise, Squared
from .problem.losses.classes import Logistic, Multinomial
from .problem.losses.counts import KullbackLeibler, Poisson
from .problem.losses.rows import RowLoss

__all__ = ["Huber", "KullbackLeibler", "Logistic", "Multinomial", "Poisson", "RowLoss", "Rowwise", "Squared"]

_stored.store_as_public(__name__)
