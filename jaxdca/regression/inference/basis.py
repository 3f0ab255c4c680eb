"""Projections onto some columns, in the inner product of the loss's Hessian."""

import functools

import numpy as np
import scipy.linalg

from ...tracing.types import Floats
from .expansion import Expansion

DETERMINED = 1e-10  # A column counts as determined by others if they leave this share of its sum of squares.


def dots(one: Floats, other: Floats) -> Floats:
    return np.einsum("ij,ij->i", one, other)


def pivoted(gram: Floats) -> tuple[np.ndarray, Floats]:
    """Return an order of the columns that has the independent ones first, and their rows of the Cholesky factor."""
    if not len(gram):
        return np.zeros(0, int), gram
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(gram, DETERMINED)
    return order - 1, np.triu(factor[:rank])


def independent(at: Expansion, columns: np.ndarray) -> np.ndarray:
    """Return as many of the columns as span them all."""
    order, factor = pivoted(gram_of(at, columns))
    return np.sort(columns[order[: len(factor)]])


def gram_of(at: Expansion, columns: np.ndarray) -> Floats:
    """Return the Hessian among the columns, for a mean curvature of 1."""
    stack = at.centred(at.sample.design.dense(columns))
    return at.hessian_times(stack) @ stack.T / at.curvature.sum()


class Basis:
    """An orthonormal basis of independent columns.

    Attributes:
        vectors: They are centred.
        images: The Hessian times each.
        mixing: The vectors are this matrix times the columns.
    """

    def __init__(self, at: Expansion, columns: np.ndarray) -> None:
        self.at = at
        self.columns = columns
        self.vectors = at.centred(at.sample.design.dense(columns))
        self.images = at.hessian_times(self.vectors)
        self.mixing = np.eye(len(columns))
        for _ in range(2):  # The second pass restores the digits that an ill-conditioned Gram matrix has lost.
            values, directions = np.linalg.eigh(self.images @ self.vectors.T)
            turn = (directions / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=0)))).T
            self.vectors = turn @ self.vectors
            self.images = turn @ self.images
            self.mixing = turn @ self.mixing

    def residuals(self, stack: Floats) -> Floats:
        stack = self.at.centred(stack)
        return stack - (stack @ self.images.T) @ self.vectors

    def own_parts(self, columns: np.ndarray) -> tuple[np.ndarray, Floats]:
        """Return which columns are members, and for those what the other members leave of them."""
        is_member = np.isin(columns, self.columns)
        mixing = self.mixing[:, np.searchsorted(self.columns, columns[is_member])].T
        return is_member, mixing / dots(mixing, mixing)[:, None] @ self.vectors

    @functools.cached_property
    def squares(self) -> Floats:
        """The curvature along what the basis leaves of each column of X."""
        left = self.at.column_squares - np.square(self.at.sample.products(self.images)).sum(axis=0)
        left[self.columns] = 0
        return left

    @functools.cached_property
    def floor(self) -> Floats:
        """A column is determined if less than this is left. The second term is the rounding of sparse products."""
        return DETERMINED * self.at.column_squares + 1e-14 * self.at.curvature.sum()
