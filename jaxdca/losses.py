"""The loss `f`."""

from . import _stored
from .problem.losses.amounts import Huber, Rowwise, Squared
from .problem.losses.classes import Binomial, Logistic, Multinomial
from .problem.losses.counts import KullbackLeibler, NegativeBinomial, Poisson
from .problem.losses.nonsmooth import Hinge, Quantile, SquareRoot
from .problem.losses.positive import Gamma, Tweedie
from .problem.losses.rows import RowLoss
from .problem.losses.survival import Cox
from .problem.losses.times import RiskSets  # noqa: F401  (a stored Cox loss names it)

__all__ = [
    "Binomial",
    "Cox",
    "Gamma",
    "Hinge",
    "Huber",
    "KullbackLeibler",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Quantile",
    "RowLoss",
    "Rowwise",
    "SquareRoot",
    "Squared",
    "Tweedie",
]

_stored.store_as_public(__name__)
