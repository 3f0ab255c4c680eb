"""Whether the parts of a loaded result fit together. An edited file passes its checksums, and could predict wrongly."""

from typing import Any, TypeAlias

import numpy as np

from ..solver.loop.result import Status
from .many.results import ManyCrossValidations, ManyPaths
from .many.stacks import one_of, path_in, paths_in
from .results.path import Path
from .selection.result import CrossValidation

Saved: TypeAlias = Path | CrossValidation | ManyPaths | ManyCrossValidations


def check_result(result: Any) -> Saved:
    """Return the result, or raise a `ValueError` that names the part at fault."""
    if isinstance(result, CrossValidation):
        _check_validation(result)
    elif isinstance(result, Path):
        _check_path(result)
    elif isinstance(result, ManyPaths | ManyCrossValidations):
        _check_many(result)
    else:
        raise ValueError("it holds no path or cross-validation")
    return result


def _require(holds: object, part: str) -> None:
    if not holds:
        raise ValueError(f"its arrays do not fit together: see {part!r}")


def _require_shape(record: Any, shape: tuple[int, ...], *names: str, optional: bool = False) -> None:
    for name in names:
        array = getattr(record, name)
        fits = isinstance(array, np.ndarray) and array.shape == shape and array.dtype.kind in "iuf"
        _require(fits or (optional and array is None), name.lstrip("_"))


def _check_path(path: Path) -> None:
    n_lams = len(path.lams)
    n_columns, *outputs = path.coef.shape[1:]
    family = path._kind
    _require_shape(path, (n_lams,), "lams", "objective", "residual", "n_iter", "status", "_mean_loss")
    _require_shape(path, (n_lams,), "_mfdr", "_degrees", optional=True)
    _require_shape(path, (n_lams, n_columns, *outputs), "coef")
    _require_shape(path, (n_lams, *outputs), "intercept")
    _require_shape(path, (n_columns,), "_scale")
    _require(n_lams and np.all(path.lams >= 0), "lams")
    _require(np.isin(path.status, list(Status)).all(), "status")
    _require(path.feature_names is None or len(path.feature_names) == n_columns, "feature_names")
    _require(path._encoding is None or len(path._encoding.source) == n_columns, "encoding")
    for recipe in getattr(path._encoding, "recipes", ()):
        _require(recipe.holds in ("numbers", "dates", "levels", "left out") and np.isfinite(recipe.fill), "recipes")
        _require(len(recipe.levels) == len(recipe.counts), "recipes")
    _require((path.classes is not None) == (family.most_classes > 0), "loss")
    _require((path._baseline is not None) == family.couples_rows, "loss")
    _require(bool(outputs) == (family.most_classes > 2 or (family.quadratic and path._outputs is not None)), "loss")
    _require(path._labels is None or len(path._labels) == (outputs or [2])[0], "classes")
    _check_baseline(path._baseline, n_lams)
    if path.relaxed is not None:
        _check_path(path.relaxed)
        _require(path.relaxed.coef.shape == path.coef.shape and path.relaxed.loss == path.loss, "relaxed")


def _check_baseline(baseline: Any, n_lams: int) -> None:
    if baseline is not None:
        _require_shape(baseline, (len(baseline.times),), "times", "strata")
        _require_shape(baseline, (n_lams, len(baseline.times)), "logs")


def _check_validation(cv: CrossValidation) -> None:
    _check_path(cv.path)
    n_lams = len(cv.path.lams)
    _require_shape(cv, (n_lams,), "mean", "stderr")
    _require_shape(cv, (len(cv.scores), n_lams), "scores")
    for name, count in ("index_best", n_lams), ("index_1se", n_lams), ("_place", len(cv.candidates) or 1):
        place = getattr(cv, name)
        if type(place) is not int or not 0 <= place < count:
            raise ValueError(f"its {name.lstrip('_')} is {place!r}, but must be a whole number from 0 to {count - 1}")
    _require(cv.blend == 0 or (0 < cv.blend <= 1 and cv.path.relaxed is not None), "blend")
    _check_baseline(cv._baseline, n_lams)
    for candidate in cv.candidates:
        _check_validation(candidate)


def _check_many(many: Any) -> None:
    """The shapes of a stack show in its last result. Its values are checked for all targets at once."""
    _require(many._table is None, "table")
    _require(np.array_equal(np.sort(np.concatenate(many._places)), np.arange(len(many))), "places")
    _require(many.target_names is None or many.target_names.shape == (len(many),), "target_names")
    first = path_in(many._stacks[0])
    for places, stack in zip(many._places, many._stacks, strict=True):
        _require(isinstance(stack, Path if isinstance(many, ManyPaths) else CrossValidation), "stacks")
        check_result(one_of(stack, len(places) - 1))
        for path in paths_in(stack):
            _require(len(path.lams) == len(places) and np.all(path.lams >= 0), "lams")
            _require(path.coef.shape == (path.lams.size, first.coef.shape[1]) and path.loss == first.loss, "coef")
            _require_shape(path, path.lams.shape, "intercept", "residual", "status")
            _require(np.isin(path.status, list(Status)).all(), "status")
        for cv in (stack, *stack.candidates) if isinstance(stack, CrossValidation) else ():
            _require_shape(cv, cv.path.lams.shape, "mean")
            _require_shape(cv, places.shape, "index_best", "index_1se")
            _require(np.isin([cv.index_best, cv.index_1se], np.arange(cv.path.lams.shape[1])).all(), "index_best")
