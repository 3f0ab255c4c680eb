"""The training table, which a path holds until the statistics that need it are asked for."""

from dataclasses import dataclass, fields, replace
from typing import Self

import jax
import numpy as np
import scipy.sparse

from ...tracing.types import Floats, HostMatrix
from ..table.columns import Columns
from ..table.inputs import Inputs
from ..table.matrix import on_host, pieces, predictors

_COPIED_UP_TO = 2**21  # This counts entries of X.
AT_ONCE = 2**22  # A temporary array has this many entries.


@dataclass(frozen=True)
class HeldFits:
    """The fits of a path in the user's units, with their table. No file ever holds one of these."""

    inputs: Inputs
    columns: Columns
    lams: Floats
    coef: Floats
    intercept: Floats

    def with_own_table(self) -> Self:
        """The caller may go on to change its arrays."""
        response = self.inputs.data.response
        parts = {field.name: getattr(response, field.name) for field in fields(response)}
        own = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, parts)
        return replace(self, inputs=with_own_matrix(self.inputs).with_data(response=replace(response, **own)))

    def without_table(self) -> Self:
        return replace(self, inputs=self.inputs.with_data(X=np.empty((0, self.inputs.data.X.shape[1]))))

    @property
    def shares(self) -> Floats:
        return self.inputs.data.shares

    def is_intact(self) -> bool:
        """Return whether the columns of X still have the sizes that they were fitted with."""
        live = self.columns.live
        return np.allclose(self.mean_squares(self.shares[None])[0, live], self.columns.size[live] ** 2, 0.01, 0)

    def predictors(self, some: np.ndarray) -> Floats:
        """Return them with the offset, for each of `some` fits."""
        u = predictors(on_host(self.inputs.data.X), self.coef[some].astype(float), self.intercept[some])
        return u.swapaxes(0, 1) + self.inputs.data.response.offset

    def mean_squares(self, weights: Floats) -> Floats:
        """Return the sum of the squares of each of the solver's columns, for a stack of weightings of the rows."""
        with np.errstate(all="ignore"):
            return _centred_squares(on_host(self.inputs.data.X), self.columns.centre, weights) / self.columns.scale**2


def with_own_matrix(inputs: Inputs) -> Inputs:
    """Copy a small X. A large one is checked before use."""
    return inputs.with_data(X=on_host(inputs.data.X).copy()) if inputs.data.X.size <= _COPIED_UP_TO else inputs


def _centred_squares(X: HostMatrix, centre: Floats, weights: Floats) -> Floats:
    """Return `weights @ (X - centre)^2`."""
    if scipy.sparse.issparse(X):
        X = X.astype(float)
        return weights @ X.power(2) - 2 * centre * (weights @ X) + np.outer(weights.sum(axis=1), centre**2)
    height = max(AT_ONCE // X.shape[1], 1)
    return sum(w.T @ (rows - centre) ** 2 for rows, w in zip(pieces(X, height), pieces(weights.T, height), strict=True))  # type: ignore[return-value]
