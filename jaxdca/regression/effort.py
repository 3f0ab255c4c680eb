"""A count of a route's work. Unlike a clock it is the same in every run, so a search can be steered by it."""

from dataclasses import dataclass

from .table.inputs import Inputs


@dataclass
class Effort:
    """Work in rough microseconds of one core.

    Attributes:
        product: One pass through the data.
        fit: What each fit adds to that: the loss of every row, and the check of every variable.
    """

    product: float
    fit: float
    total: float

    @classmethod
    def of(cls, inputs: Inputs, entries: float, rows: float) -> "Effort":
        """Return the effort of passes over so many entries that give so many predictors, starting with one read."""
        product = 4e-4 * entries
        fit = 15 + 0.02 * inputs.data.n_variables + (0.004 if inputs.data.response.loss.quadratic else 0.02) * rows
        return cls(product, fit + product * inputs.data.response.n_outputs / 6, 1000 + 5 * product)

    def add_round(self, fits: int, iterations: int, work: float) -> None:
        call = 300 if work > 0 else 0
        self.total += call + self.product + fits * self.fit + iterations * (1.5 + 1e-4 * work)

    def add_hessian(self, gradients: float) -> None:
        """Count a Hessian that costs so many evaluations of the gradient."""
        self.total += 50 + gradients * (self.product + self.fit)
