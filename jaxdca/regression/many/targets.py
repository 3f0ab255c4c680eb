"""The columns of Y, and the table that they share."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse

from ...arguments.containers import column_names, take_columns, values_of
from ...problem.losses.rows import RowLoss
from ...tracing.process import on_the_host
from ...tracing.types import ArrayInput, Floats
from ..results.held import HeldFits, with_own_matrix
from ..table.inputs import Inputs
from ..table.options import Options
from ..table.response import Response

_NAMED = 5  # A message lists this many targets.


@dataclass(frozen=True)
class Targets:
    """Y, which is never converted as a whole if it is an array or a sparse matrix.

    Attributes:
        values: Shaped (rows, targets). Survival times add a last axis.
        frame: Y as given, if it is a data frame of labels. Each of its columns has a type and an order of its own.
    """

    values: Any
    names: np.ndarray | None
    frame: Any = None

    @classmethod
    def read(cls, Y: ArrayInput, family: type[RowLoss]) -> Self:
        if family.most_classes > 2:
            raise ValueError(f"the {family.family} loss has several outputs; call fit_path for each target")
        names = column_names(Y, "Y")
        values = scipy.sparse.csc_array(Y) if scipy.sparse.issparse(Y) else values_of(Y, "Y")
        wanted = (
            "(rows, targets, 2 or 3), with the times on its last axis" if family.couples_rows else "(rows, targets)"
        )
        if values.ndim != (3 if family.couples_rows else 2) or not values.shape[1]:
            raise ValueError(f"Y must have the shape {wanted}, but has {values.shape}")
        return cls(values, names, Y if names is not None and family.most_classes else None)

    def __len__(self) -> int:
        return self.values.shape[1]

    def column(self, place: int) -> ArrayInput:
        """Return one target, as `fit_path` takes it."""
        if self.frame is not None:
            return take_columns(self.frame, [place])
        return self.values[:, [place]].toarray() if scipy.sparse.issparse(self.values) else self.values[:, place]

    def numbers(self, places: np.ndarray) -> Floats:
        """Return a new array (targets, rows), which is NaN if the targets are not all real numbers."""
        block = self.values[:, places]
        block = block.toarray() if scipy.sparse.issparse(block) else block
        try:
            if block.dtype.kind in "biufO":
                return np.asarray(block.T, float)
        except (TypeError, ValueError):
            pass
        return np.full(block.T.shape, np.nan)

    def listed(self, places: Sequence[int]) -> str:
        """Return words such as "targets 'a', 'b' and 7 more"."""
        shown = [str(place) if self.names is None else repr(self.names[place]) for place in places[:_NAMED]]
        more = f" and {len(places) - _NAMED:,} more" if len(places) > _NAMED else ""
        return f"target{'s' if len(places) > 1 else ''} {', '.join(shown)}{more}"


@dataclass(frozen=True)
class Table:
    """A validated request. The response of its `inputs` is that of the first target that has one."""

    inputs: Inputs
    targets: Targets
    options: Options

    def response(self, place: int) -> Response:
        with on_the_host():
            return Response.read(
                self.targets.column(place), len(self.inputs.data.weights), self.options.offset, self.options
            )

    def own(self) -> Self:
        """Return a table that the caller cannot change unnoticed."""
        per_row: dict[str, Any] = copy.deepcopy(self.options.per_row)
        inputs = with_own_matrix(self.inputs)
        return type(self)(inputs, copy.deepcopy(self.targets), replace(self.options, **per_row))

    def restore(self, fits: HeldFits, place: int) -> HeldFits:
        """Give the fits of one target their rows again."""
        return replace(fits, inputs=fits.inputs.with_data(X=self.inputs.data.X, response=self.response(place)))
