"""The smooth part `f`."""

from . import _stored
from .problem.losses import Huber, KullbackLeibler, Logistic, Multinomial, Poisson, RowLoss, Rowwise, Squared

__all__ = ["Huber", "KullbackLeibler", "Logistic", "Multinomial", "Poisson", "RowLoss", "Rowwise", "Squared"]

_stored.store_as_public(__name__)
