"""Stacks of paths and of cross-validations for least squares, from the fits on Gram matrices."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ...solver.loop.result import Status
from ...tracing.arrays import ceil_div
from ...tracing.types import Floats
from ..results.path import Path
from ..selection.folds import independent_folds
from ..selection.leftover import bar_for_all, bar_for_one, can_test_together, observations, whitening
from ..selection.result import CrossValidation
from ..selection.scores import FoldSizes
from ..selection.span import HELD_BACK
from ..table.compiled import centred
from ..table.matrix import on_host, pieces
from .squares import Fits, Nulls, Squares
from .stacks import Part, some_of
from .targets import Table

POWERS = {"deviance": 2, "mse": 2, "mae": 1}  # These are the scores that are a mean of a power of the errors.
_LEAST_SLAB = 64  # The null gradients of at least this many targets are one product.
_ERRORS_AT_ONCE = 2**18


class PathBatches:
    """Fits a slab of targets at a time. Several threads may call it."""

    def __init__(self, table: Table, like: Path, on_cpu: bool) -> None:
        """`like` is a stack with the fields that all targets share."""
        self.table = table
        self.like = like
        self.matrix = centred(table.inputs)
        self.whole = Squares(table.inputs, *self.matrix, table.inputs.data.weights, on_cpu)

    @property
    def slab(self) -> int:
        return ceil_div(_LEAST_SLAB, self.whole.chunk) * self.whole.chunk

    def __call__(self, places: np.ndarray) -> Part:
        """Return the stack of those targets that are finished."""
        fits = _paths(self.whole, self.whole.nulls(self._targets(places)), None)
        return _only(fits.certified, places, self._stack(fits))

    def _targets(self, places: np.ndarray) -> Floats:
        return self.table.targets.numbers(places) - self.table.inputs.data.response.offset

    def _stack(self, fits: Fits) -> Path:
        names = "lams", "coef", "intercept", "objective", "residual", "n_iter"
        status = np.full(fits.lams.shape, Status.CONVERGED, np.int32)
        return replace(self.like, **{name: getattr(fits, name) for name in names}, status=status, _mean_loss=fits.loss)


class ValidationBatches(PathBatches):
    """A target whose grid may be too narrow counts as unfinished, so that `cross_validate` can look into that."""

    def __init__(
        self, table: Table, like: CrossValidation, on_cpu: bool, weightings: list[Floats], tests: list[np.ndarray]
    ) -> None:
        super().__init__(table, like.path, on_cpu)
        inputs = table.inputs
        self.result = like
        self.tests = tests
        self.folds = [Squares(inputs, *self.matrix, weights, on_cpu) for weights in weightings]
        held = np.array([inputs.data.weights[rows].sum() for rows in tests])
        self.sizes = FoldSizes(held, independent_folds(tests, inputs.data.weights))
        self.n = observations(inputs)
        self.gram = np.asarray(self.whole.common.gram)
        columns = self.whole.columns
        self.whitening = None
        # Bounds close some columns, which can make a test of the others possible.
        if can_test_together(self.n, columns.live.sum() if inputs.options.box is None else 1, len(self.gram)):
            self.whitening = whitening(self.gram / np.outer(columns.size, columns.size), self.whole.dtype)

    def __call__(self, places: np.ndarray) -> Part:
        Y = self._targets(places)
        nulls = self.whole.nulls(Y)
        fits = _paths(self.whole, nulls, None)
        finished = fits.certified & ~self._may_leave_signal(nulls, fits)
        by_fold = []
        for fold, rows in zip(self.folds, self.tests, strict=True):
            own = fold.nulls(Y)
            trained = _paths(fold, own._replace(usable=own.usable & finished), fits.lams)
            finished = finished & trained.certified
            by_fold.append(self._scores(trained, Y[:, rows], rows))
        scores = np.array(by_fold)
        mean, stderr = self.sizes.mean_and_error(scores)
        each = np.arange(len(places))
        best = _largest_within(fits.lams, mean, mean.min(axis=1))
        within = _largest_within(fits.lams, mean, (mean + stderr)[each, best])
        at_the_end = (fits.lams[each, best] == fits.lams.min(axis=1)) & (np.ptp(fits.lams, axis=1) > 0)
        arrays: dict[str, Any] = {"scores": scores.swapaxes(0, 1), "index_best": best, "index_1se": within}
        stack = replace(self.result, path=self._stack(fits), mean=mean, stderr=stderr, **arrays)
        return _only(finished & ~at_the_end & np.isfinite(stderr).all(axis=1), places, stack)

    @np.errstate(all="ignore")
    def _scores(self, fits: Fits, Y: Floats, rows: np.ndarray) -> Floats:
        """Return them as (targets, lambdas), for the held-out `rows` of the targets."""
        inputs = self.table.inputs
        total = np.zeros(fits.lams.shape)
        for some in pieces(np.arange(len(rows)), max(_ERRORS_AT_ONCE // fits.lams.size, 16)):
            u = fits.coef @ on_host(inputs.data.X)[rows[some]].T.astype(float)
            errors = (u.toarray() if scipy.sparse.issparse(u) else u).reshape(*total.shape, -1)
            errors += fits.intercept[..., None]
            errors -= Y[:, None, some]
            total += abs(errors) ** POWERS[self.result.scoring] @ inputs.data.weights[rows[some]]
        return total / inputs.data.weights[rows].sum()

    @np.errstate(all="ignore")
    def _may_leave_signal(self, nulls: Nulls, fits: Fits) -> np.ndarray:
        """Return for each target whether the tests of `Leftover` could find any at its smallest lambda."""
        inputs = self.table.inputs
        columns = self.whole.columns
        last = np.arange(len(fits.lams)) * inputs.options.path_length + fits.lams.argmin(axis=1)
        coef = fits.coef[last]
        squares = 2 * fits.loss.ravel()[last]
        gradient = (nulls.pull + (coef @ scipy.sparse.diags_array(columns.scale)) @ self.gram) / columns.size
        largest = abs(gradient).max(axis=1)
        found = largest**2 > bar_for_one(self.n, len(self.gram)) * squares
        if inputs.options.lams is None and inputs.options.lam_ratio is None:
            found |= largest > HELD_BACK * abs(nulls.gradient / columns.size).max(axis=1)
        if self.whitening is not None:
            zeros = columns.live.sum() - np.diff(coef.indptr) if inputs.options.box is None else 0
            found |= np.sum((gradient @ self.whitening) ** 2, axis=1) > bar_for_all(self.n, zeros) * squares
        return found


def _paths(squares: Squares, nulls: Nulls, lams: Floats | None) -> Fits:
    chunks = [
        squares.fit(Nulls(*(field[some] for field in nulls)), None if lams is None else lams[some])
        for some in pieces(np.arange(len(nulls.value)), squares.chunk)
    ]
    join = {"coef": lambda parts: scipy.sparse.vstack(parts, format="csr")}
    return Fits(*(join.get(name, np.concatenate)([getattr(fits, name) for fits in chunks]) for name in Fits._fields))


def _largest_within(lams: Floats, mean: Floats, limit: Floats) -> np.ndarray:
    return np.argmax(np.where(mean <= limit[:, None], lams, -1), axis=1)


def _only(finished: np.ndarray, places: np.ndarray, stack: Any) -> Part:
    return places[finished], stack if finished.all() else some_of(stack, np.flatnonzero(finished))
