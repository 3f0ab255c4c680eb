"""Linear constraints, and several constraints at once."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ..arguments.alignment import in_column_order, in_row_order, keep_labels, series_labels
from ..arguments.checks import as_float
from ..arguments.containers import column_names, values_of
from ..tracing.layout import Layout
from ..tracing.types import Array, Data, PyTree, static
from .constraints import Box, Constraint, Pieces, check_bounds
from .operators.matrices import Unshaped, as_operator, on_leaves
from .terms import Interval, Term, argument_shape, image_shape, rows_like


class Linear(Constraint):
    """`lower <= A x <= upper`. Equal bounds make an equality, and `None` or an infinity is no bound.

    Attributes:
        A: A dense or sparse matrix, one row, or a linear function of x. A matrix has a column for each entry of x, leaf
            after leaf, or for each row of an x that is a matrix itself.
        lower: A number, or one for each row.
        upper: The same.

    Examples:
        >>> import numpy as np
        >>> import jaxdca
        >>> from jaxdca import constraints, penalties
        >>> line = constraints.Linear([[1.0, 2.0]], 4.0, 4.0)
        >>> sol = jaxdca.solve(None, penalties.L1(), np.zeros(2), constraint=line)
        >>> [round(x, 3) for x in sol.x.tolist()], [round(y, 3) for y in sol.multipliers[0].tolist()]
        ([0.0, 2.0], [-0.5])
    """

    A: Any
    lower: Any = None
    upper: Any = None
    # For each entry of x, this is its column of A. A data frame may have them in another order than the loss.
    places: Data | None = None
    layout: Layout | None = static(default=None, repr=False)

    has_projection = False

    def __init__(self, A: Any, lower: Any = None, upper: Any = None) -> None:
        names = series_labels(A) if np.ndim(A) == 1 else column_names(A, "A")
        if np.ndim(A) == 1:
            A = (A if hasattr(A, "reshape") else values_of(A, "A")).reshape(1, -1)
        lower, upper = in_row_order(A=A, lower=lower, upper=upper)[1:]
        lower = as_float(-np.inf if lower is None else lower, "lower")
        upper = as_float(np.inf if upper is None else upper, "upper")
        self._set(A=as_operator(A), lower=lower, upper=upper, places=None, layout=None)
        if not isinstance(self.A, Unshaped):
            for name, bound in ("lower", lower), ("upper", upper):
                if bound.shape[:1] not in ((), (1,), self.A.out_shape[:1]) and bound.ndim >= len(self.A.out_shape):
                    raise ValueError(f"{name} has shape {bound.shape}, but A has {self.A.out_shape[0]} rows")
        check_bounds(lower, upper)
        if names is not None:
            self._set(places=np.arange(len(names), dtype=np.int32))
            keep_labels(self, places=list(names))

    def trace(self, x: PyTree) -> Self:
        return self.replace(A=on_leaves(self.A, x, "A"))

    def bind(self, layout: Layout) -> Self:
        return self.replace(layout=layout)

    def pieces(self, size: int) -> Pieces:
        layout = self.layout
        assert layout is not None
        shape = argument_shape(self.A, list(layout.shapes), "A")
        rows = image_shape(self.A, shape)
        lower = rows_like(self.lower, rows, "lower")
        upper = rows_like(self.upper, rows, "upper")
        lower = jnp.where(lower > upper, jnp.nan, lower)  # Traced bounds that cross must show in the status.
        entries: Data | None = layout.places_by_leaf()
        if self.places is not None:
            entries = jnp.arange(size, dtype=jnp.int32) if entries is None else jnp.asarray(entries)
            entries = entries.reshape(len(self.places), -1)[jnp.argsort(self.places)].ravel()
        return Pieces((), (Term(Interval(lower, upper), self.A, shape, entries, reported=rows),))


class Intersection(Constraint):
    """All of its `parts`."""

    parts: tuple[Constraint, ...]

    has_projection = False

    @property
    def is_empty(self) -> Array | None:
        boxes = [part.box for part in self.parts if part.box is not None]
        return Box.common_to(boxes).is_empty if boxes else None

    @classmethod
    def of(cls, given: Any, names: Any) -> Constraint | None:
        """Return one constraint for the argument of `solve`. Labels are matched to the `names` of the columns."""
        parts = [part for part in (given if isinstance(given, list | tuple) else [given]) if part is not None]
        if not all(isinstance(part, Constraint) for part in parts):
            raise TypeError(
                f"constraint must be an object such as constraints.NonNegative(), or a list of them, not {given!r}"
            )
        if names is not None:
            parts = [in_column_order(part, names, "the columns of A") for part in parts]
        return cls(tuple(parts)) if len(parts) > 1 else next(iter(parts), None)

    def trace(self, x: PyTree) -> Self:
        return self.replace(parts=tuple(part.trace(x) for part in self.parts))

    def bind(self, layout: Layout) -> Constraint:  # type: ignore[override]
        parts = tuple(part.bind(layout) for part in self.parts)
        boxes = [part.box for part in parts if part.box is not None]
        return Box.common_to(boxes) if len(boxes) == len(parts) else self.replace(parts=parts)

    def pieces(self, size: int) -> Pieces:
        boxes, terms = zip(*(part.pieces(size) for part in self.parts), strict=True)
        return Pieces(sum(boxes, ()), sum(terms, ()))
