"""The smooth part `f`."""

from .problem.losses import Huber, KullbackLeibler, Logistic, Multinomial, Poisson, RowLoss, Rowwise, Squared

__all__ = ["Huber", "KullbackLeibler", "Logistic", "Multinomial", "Poisson", "RowLoss", "Rowwise", "Squared"]
