"""The results of `fit_many` and `cross_validate_many`."""

import functools
import numbers
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, Literal

import numpy as np
import scipy.sparse

from ...arguments.alignment import in_row_order
from ...solver.loop.result import Status, count_statuses
from ...tracing.types import ArrayInput, Floats
from ..results.path import Path, mean_response, with_offset
from ..results.pending import PendingDegrees, PendingRates
from ..results.saving import save
from ..results.text import spaced, with_column
from ..selection.result import CrossValidation
from ..table.matrix import fitted_columns, read_new_rows
from .stacks import Deferred, Result, merged, one_of, path_in, paths_in, stack_of
from .targets import Table


@dataclass(frozen=True, eq=False, repr=False)
class _Many(Generic[Result]):
    target_names: np.ndarray | None
    _places: tuple[np.ndarray, ...]  # These are the places of the targets in each stack.
    _stacks: tuple[Result, ...]
    _table: Table | None = field(default=None, kw_only=True)  # It is kept if statistics that are still pending need it.

    def __getstate__(self) -> dict[str, Any]:
        """What is pending is computed now, so that no file holds the table."""
        parts = [part for each in zip(self._places, self._stacks, strict=True) for part in self._settled(*each)]
        known = {each.name: getattr(self, each.name) for each in fields(self)}
        places, stacks = zip(*parts, strict=True)
        return known | {"_places": places, "_stacks": stacks, "_table": None}

    def _settled(self, places: np.ndarray, stack: Result) -> Iterator[tuple[np.ndarray, Result]]:
        def settle(place: int) -> Result:
            result = self[place]
            for path in paths_in(result):
                vars(path).update(path.__getstate__())
            return stack_of(result)

        if not any(isinstance(value, Deferred) for path in paths_in(stack) for value in vars(path).values()):
            return iter([(places, stack)])
        return merged((np.array([place]), settle(place)) for place in places)

    def __len__(self) -> int:
        return sum(map(len, self._places))

    def __iter__(self) -> Iterator[Result]:
        return (self[place] for place in range(len(self)))

    def __getitem__(self, target: int | str) -> Result:
        place = self._place_of(target)
        which, row = self._where[place]
        result = one_of(self._stacks[which], row)
        for path in paths_in(result):
            self._resume(path, place)
        return result

    def _resume(self, path: Path, place: int) -> None:
        """Give a path the pending statistics that `fit_path` would have."""
        makers = {"_mfdr": lambda fits: PendingRates(fits, path._mean_loss), "_degrees": PendingDegrees}
        for name, make in makers.items():
            deferred = getattr(path, name)
            if isinstance(deferred, Deferred):
                fits = replace(deferred.fits, lams=path.lams, coef=path.coef, intercept=path.intercept)
                vars(path)[name] = make(fits if self._table is None else self._table.restore(fits, place))

    def _place_of(self, target: object) -> int:
        if isinstance(target, str):
            if self.target_names is None:
                raise KeyError(f"the targets have no names, since Y was no data frame; use a place, not {target!r}")
            places = self._by_name.get(target, [])
            if len(places) != 1:
                raise KeyError(f"{'several targets are' if places else 'no target is'} named {target!r}")
            return places[0]
        if not isinstance(target, numbers.Integral) or isinstance(target, bool):
            raise TypeError(f"a target is chosen by its place or its name, not by {target!r}")
        if not -len(self._where) <= int(target) < len(self._where):
            raise IndexError(f"there is no target {target}: there are {len(self)}")
        return int(target) % len(self._where)

    @functools.cached_property
    def _by_name(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(() if self.target_names is None else self.target_names):
            places.setdefault(name, []).append(place)
        return places

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(np.concatenate(self._places))

    @functools.cached_property
    def _where(self) -> np.ndarray:
        """For each target, its stack and its row in that."""
        pairs = [np.stack([np.full(len(p), i), np.arange(len(p))], axis=1) for i, p in enumerate(self._places)]
        return np.concatenate(pairs)[self._order]

    def _each(self, of_stack: Callable[[Result], np.ndarray]) -> np.ndarray:
        return np.concatenate([of_stack(stack) for stack in self._stacks])[self._order]

    @property
    def feature_names(self) -> np.ndarray | None:
        """As in `Path`."""
        return path_in(self._stacks[0]).feature_names

    @property
    def status(self) -> np.ndarray:
        """For each target, the highest `Status` code along its path."""
        return self._each(lambda stack: path_in(stack).status.max(axis=1))

    @property
    def converged(self) -> np.ndarray:
        """For each target, whether every lambda of its path is certified."""
        return self.status == Status.CONVERGED

    def _saved_fields(self) -> dict[str, Any]:
        return {name: value for name, value in self.__getstate__().items() if name != "_table"}

    def save(self, file: str | os.PathLike[str]) -> None:
        """Write a file for `jaxdca.load`; see `Path.save`."""
        save(self, file)

    def _summary(self, rows: int | None, columns: dict[str, np.ndarray]) -> str:
        status: np.ndarray = self.status
        failed = np.flatnonzero(status != Status.CONVERGED)
        shown: np.ndarray = np.union1d(spaced(len(status), rows), failed[:rows])
        lines: list[str] = ["target", *map(str, shown if self.target_names is None else self.target_names[shown])]
        header: str
        for header in columns:
            lines = with_column(lines, [header, *map("{:.6g}".format, columns[header][shown])])
        return "\n".join([repr(self), *with_column(lines, ["status", *(Status(code).label for code in status[shown])])])

    def __repr__(self) -> str:
        path = path_in(self._stacks[0])
        sizes = f"{len(self)} targets, {path.coef.shape[1]} columns"
        return f"{type(self).__name__}({path.loss} loss, {sizes}, {count_statuses(self.status)})"


class ManyPaths(_Many[Path]):
    """A path for each target, held sparse. `result[i]`, or `result[name]`, makes the ordinary `Path` of one.

    Attributes:
        target_names: The column names of Y if it was a data frame, else `None`.
    """

    def summary(self, rows: int | None = 12) -> str:
        """Return a table of so many evenly spaced targets, or of all, and of as many that did not converge."""
        columns = {
            "largest lambda": self._each(lambda stack: stack.lams.max(axis=1)),
            "most non-zeros": self._each(_most_nonzeros),
            "largest residual": self._each(lambda stack: stack.residual.max(axis=1)),
        }
        return self._summary(rows, columns)

    def _record(self) -> tuple[str, dict[str, Any]]:
        return "many paths", self._saved_fields()


class ManyCrossValidations(_Many[CrossValidation]):
    """A cross-validation for each target. `result[i]`, or `result[name]`, makes the ordinary `CrossValidation` of one.

    Attributes:
        target_names: The column names of Y if it was a data frame, else `None`.
    """

    @property
    def lam_best(self) -> Floats:
        """For each target, the lambda with the best mean score. It is NaN for one that was not fitted."""
        return self._lams("best")

    @property
    def lam_1se(self) -> Floats:
        """For each target, the largest lambda whose mean score is within one standard error of the best."""
        return self._lams("1se")

    @functools.cached_property
    def coef(self) -> scipy.sparse.csr_array:
        """The coefficients at `lam_best`, as a sparse matrix `(n_targets, n_features)`."""
        return self._coef("best")

    @functools.cached_property
    def intercept(self) -> Floats:
        """The intercepts at `lam_best`. It is NaN for a target that could not be fitted."""
        return self._intercept("best")

    def predict(
        self, X: ArrayInput, offset: ArrayInput | None = None, *, lam: Literal["best", "1se"] = "best"
    ) -> np.ndarray:
        """Return the mean response of each target at its own lambda: `(n_samples, n_targets)`. See `Path.predict`."""
        if not isinstance(lam, str) or lam not in ("best", "1se"):
            raise ValueError(f"lam must be 'best' or '1se', not {lam!r}; for any other, use result[i].predict")
        path = self._stacks[0].path
        offset = in_row_order(X=X, offset=offset)[1]
        X = fitted_columns(X, path.feature_names, path._encoding)
        u = read_new_rows(X, path.coef.shape[1], path.feature_names, path._encoding) @ self._coef(lam).T
        u = (u.toarray() if scipy.sparse.issparse(u) else u) + self._intercept(lam)
        return mean_response(path._kind, with_offset(u, offset, None, path._had_offset))

    def summary(self, rows: int | None = 12) -> str:
        """Return a table of so many evenly spaced targets, or of all, and of as many that did not converge."""
        scores = self._each(lambda cv: cv.mean.ravel()[_chosen(cv, "best")])
        counts = np.diff(self.coef.indptr)
        return self._summary(rows, {"lam_best": self.lam_best, "non-zeros": counts, self._stacks[0].scoring: scores})

    def _lams(self, choice: str) -> Floats:
        lams = self._each(lambda cv: cv.path.lams.ravel()[_chosen(cv, choice)])
        return np.where(np.isin(self.status, [Status.CONSTANT_TARGET, Status.UNFITTABLE]), np.nan, lams)

    def _coef(self, choice: str) -> scipy.sparse.csr_array:
        parts = [_blended(cv, choice, lambda path: path.coef) for cv in self._stacks]
        return scipy.sparse.vstack(parts, format="csr")[self._order]

    def _intercept(self, choice: str) -> Floats:
        return self._each(lambda cv: _blended(cv, choice, lambda path: path.intercept.ravel()))

    def _record(self) -> tuple[str, dict[str, Any]]:
        return "many cross-validations", self._saved_fields()


def _most_nonzeros(stack: Any) -> np.ndarray:
    return np.diff(stack.coef.indptr).reshape(stack.lams.shape).max(axis=1)


def _chosen(stack: CrossValidation, choice: str) -> np.ndarray:
    """Return the place of each target's lambda among all fits of the stack."""
    count, length = stack.mean.shape
    return np.arange(count) * length + (stack.index_best if choice == "best" else stack.index_1se)


def _blended(stack: CrossValidation, choice: str, of_path: Callable[[Path], Any]) -> Any:
    rows = _chosen(stack, choice)
    refits = stack.path.relaxed
    if not stack.blend or refits is None:
        return of_path(stack.path)[rows]
    return (1 - stack.blend) * of_path(stack.path)[rows] + stack.blend * of_path(refits)[rows]
