"""Folds and half-samples as weightings of the rows: from the `cv` argument to their fits."""

import itertools
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse.csgraph

from ...arguments.checks import as_count, as_seed
from ...arguments.containers import column_names, read_labels, values_of
from ...arguments.notices import warn
from ...tracing.types import ArrayInput, Floats
from ..route import RawPath, Route, Tick
from ..table.inputs import Inputs

Split = tuple[np.ndarray, np.ndarray]  # These are the training rows and test rows.
_SMALL_STRATUM = 20  # The parts of a stratum with fewer rows would have hardly any risk sets.


def split(
    X: ArrayInput, inputs: Inputs, cv: Any, groups: ArrayInput | None, seed: int = 0
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the training weights and the test rows of each fold. `X` is as it was given."""
    n = len(inputs.data.weights)
    weightings = []
    tests = []
    for k, (train, test) in enumerate(_splits(X, inputs, 5 if cv is None else cv, groups, seed)):
        weights = inputs.data.weights * np.bincount(train, minlength=n)
        try:
            if not weights.any():
                raise ValueError("it has no rows of positive weight")
            inputs.data.response.check_optimum(weights, inputs.data.fit_intercept)
        except ValueError as error:
            raise ValueError(f"cannot train on fold {k}: {error}. Use fewer folds or another splitter") from error
        test = test[inputs.data.weights[test] > 0]
        if len(test):
            weightings.append(weights)
            tests.append(test)
    if not tests:
        raise ValueError("cv gives no fold with held-out rows of positive weight")
    return weightings, tests


def halves(inputs: Inputs, groups: ArrayInput | None, count: int, seed: int) -> list[np.ndarray]:
    """Return the weights of so many half-samples, in pairs that complement each other."""
    codes = None if groups is None else row_labels(groups, "groups", len(inputs.data.weights))[1]
    units = np.flatnonzero(inputs.data.weights) if codes is None else np.unique(codes[inputs.data.weights > 0])
    if len(units) < 4:
        raise ValueError(f"half-samples need at least 4 {'rows' if codes is None else 'groups'}, not {len(units)}")
    seeds = np.random.default_rng(seed).integers(2**32, size=count)
    for amiss, rows in inputs.data.response.needed_rows(inputs.data.fit_intercept).items():
        rows = np.flatnonzero(rows & (inputs.data.weights > 0))
        if len(np.unique(rows if codes is None else codes[rows])) == 1:
            unit = f"row {rows[0]}" if codes is None else f"the group of row {rows[0]}"
            warn(
                f"without {unit}, {amiss}, so every half-sample keeps it. Any column that sets it apart will look "
                "stable, and the bound does not hold; stability selection needs more such rows"
            )
    deals = (_deal(inputs, 2, codes, each) for each in seeds)
    return list(
        itertools.islice((np.where(deal != k, inputs.data.weights, 0) for deal in deals for k in range(2)), count)
    )


def reusable(
    X: ArrayInput, inputs: Inputs, cv: Any, groups: ArrayInput | None, seed: int
) -> tuple[Any, ArrayInput | None]:
    """Return a `cv` and `groups` for many targets. All get the same folds, unless classes or events decide."""
    if inputs.data.response.kinds is None:
        return list(_splits(X, inputs, 5 if cv is None else cv, groups, seed)), None
    return list(cv) if isinstance(cv, Iterator) else cv, groups


def independent_folds(tests: list[np.ndarray], weights: Floats) -> float:
    """Return the number of folds over how often they hold out the same row. Repeating a split brings no new rows."""
    times_held = np.bincount(np.concatenate(tests), minlength=len(weights))
    return len(tests) * float(weights @ (times_held > 0) / (weights @ times_held))


def _at_a_time(inputs: Inputs, n_lams: int) -> int:
    """Return how many paths have 2 GB of results."""
    return int(np.clip(2e9 // (8 * n_lams * inputs.data.n_variables * (2 if inputs.options.relax else 1)), 1, 20))


def whole_and_folds(route: Route, weightings: list[np.ndarray], tick: Tick) -> Iterator[RawPath]:
    """Yield the path of the whole table, and then that of each weighting on the same lambdas."""
    inputs = route.inputs
    # As one more lane, the whole table needs no program of its own. But under a limit it decides where the folds end.
    joins = route.side_by_side and inputs.options.max_nonzero is None
    n_joined = _at_a_time(inputs, inputs.options.path_length) - 1 if joins else 0
    first = route.fit([inputs.data.weights, *weightings[:n_joined]], None, tick)
    lams = first[0].lams
    while first:
        yield first.pop(0)
    to_the_end = route.with_options(replace(inputs.options, max_nonzero=None))
    yield from fits_of(to_the_end, weightings[n_joined:], lams, tick)


def fits_of(route: Route, weightings: list[np.ndarray], lams: Floats, tick: Tick) -> Iterator[RawPath]:
    """Yield a path for each weighting."""
    together = _at_a_time(route.inputs, len(lams))
    for first in range(0, len(weightings), together):
        yield from route.fit(weightings[first : first + together], lams, tick)


def _splits(X: ArrayInput, inputs: Inputs, cv: Any, groups: ArrayInput | None, seed: int) -> Iterator[Split]:
    rows = np.arange(len(inputs.data.weights))
    group_numbers = None if groups is None else row_labels(groups, "groups", len(rows))[1]
    if isinstance(cv, numbers.Real) or getattr(cv, "shape", None) == ():
        return _by_number(_deal(inputs, cv, group_numbers, as_seed(seed)))
    if hasattr(cv, "split") and not isinstance(cv, str):
        groups = None if groups is None else values_of(groups, "groups").ravel()
        y = inputs.data.response.y if inputs.data.response.kinds is None else inputs.data.response.kinds
        cv = cv.split(inputs.data.X if column_names(X) is None else X, y, groups)
    elif isinstance(cv, str) or not isinstance(cv, Iterable):
        raise ValueError(
            f"cv must be a number of folds, one fold number per row, a splitter or pairs of indices, not {cv!r}"
        )
    elif _is_one_per_row(cv):
        labels, folds = row_labels(cv, "cv", len(rows))
        if len(labels) < 2:
            raise ValueError("cv gives every row the same fold number, which leaves none to train on")
        return _by_number(np.where(np.array([label == -1 for label in labels.tolist()])[folds], -1, folds))
    return _checked(cv, rows)


def _is_one_per_row(cv: Any) -> bool:
    if isinstance(cv, list | tuple):
        return bool(cv) and (np.isscalar(cv[0]) or not hasattr(cv[0], "__len__"))
    if isinstance(cv, np.ndarray) and cv.dtype == object and cv.ndim == 1:
        return _is_one_per_row(list(cv))
    return isinstance(cv, range) or (hasattr(cv, "__array__") and np.shape(cv)[1:] in ((), (1,)))


def row_labels(value: Any, name: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    labels, codes = read_labels(value, name)
    if codes.shape not in ((n,), (n, 1)):
        raise ValueError(f"{name} has shape {codes.shape}, but X has {n} rows")
    return labels, codes.ravel()


def _checked(pairs: Iterable[Any], rows: np.ndarray) -> Iterator[Split]:
    for k, pair in enumerate(pairs):
        try:
            train, test = (rows[np.asarray(part) if len(part) else []] for part in pair)
        except (IndexError, TypeError, ValueError) as error:
            raise ValueError(f"fold {k} of cv must be a pair of training and test rows of X: {error}") from error
        yield train, test


def _by_number(folds: np.ndarray) -> Iterator[Split]:
    """Rows with the number -1 are never held out."""
    return ((np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds[folds >= 0]))


def _deal(inputs: Inputs, cv: Any, groups: np.ndarray | None, seed: int = 0) -> np.ndarray:
    """Return a fold number for each row: as scikit-learn's splitters deal them when shuffling with this seed."""
    rows = np.flatnonzero(inputs.data.weights)
    response = inputs.data.response
    units, what = (len(rows), "rows") if groups is None else (len(np.unique(groups[rows])), "groups")
    if not 2 <= cv <= units:
        raise ValueError(f"cv must be from 2 to the number of {what} (n_samples={units}), but is {cv}")
    count = int(as_count(cv, "cv"))
    folds = np.full(len(inputs.data.weights), -1)
    classes = None if response.kinds is None else np.unique(response.kinds[rows], return_inverse=True)[1]
    joined = _with_small_strata(response.strata[rows], None if groups is None else groups[rows], count)
    if groups is not None:
        numbers = np.unique(groups[rows], return_inverse=True)[1] if joined is None else joined
        folds[rows] = _deal_groups(count, numbers, classes, seed)
    elif joined is not None:
        folds[rows] = _deal_classes(count, np.where(np.bincount(joined, response.b[rows]) > 0, 1, 0), seed)[joined]
    elif classes is not None:
        folds[rows] = _deal_classes(count, classes, seed)
    else:
        folds[rows[np.random.RandomState(seed).permutation(len(rows))]] = np.sort(np.arange(len(rows)) % count)

    # No fit exists without these kinds of row, so those that would all be held out together stay in.
    for kind in (mask[rows] for mask in response.needed_rows(inputs.data.fit_intercept).values()):
        if len(np.unique(folds[rows[kind]])) == 1:
            folds[rows[kind] if groups is None else np.isin(groups, groups[rows[kind]])] = -1
    return folds


def _with_small_strata(strata: np.ndarray, groups: np.ndarray | None, count: int) -> np.ndarray | None:
    """Number the sets of rows that must stay together: the small strata, such as matched pairs, and any groups.

    It is `None` if no stratum is small, or if whole ones cannot fill `count` folds evenly.
    """
    n = len(strata)
    sizes = np.bincount(strata)[strata]
    small = np.flatnonzero((sizes < _SMALL_STRATUM) & (sizes <= n / count / 2))
    if not len(small):
        return None
    own = np.arange(n) if groups is None else np.unique(groups, return_inverse=True)[1]
    links = scipy.sparse.coo_array((np.ones(len(small)), (own[small], n + strata[small])), (n + strata.max() + 1,) * 2)
    joined = np.unique(scipy.sparse.csgraph.connected_components(links, directed=False)[1][own], return_inverse=True)[1]
    return joined if joined.max() + 1 >= count else None


def _deal_classes(count: int, classes: np.ndarray, seed: int) -> np.ndarray:
    """Line the rows up class by class, and count off. Unlike `StratifiedKFold`, it takes any number of folds."""
    random = np.random.RandomState(seed)
    folds = np.empty(len(classes), int)
    dealt = 0
    for first in np.sort(np.unique(classes, return_index=True)[1]):
        members = np.flatnonzero(classes == classes[first])
        folds[members] = random.permutation(np.sort((dealt + np.arange(len(members))) % count))
        dealt += len(members)
    return folds


def _deal_groups(count: int, groups: np.ndarray, classes: np.ndarray | None, seed: int) -> np.ndarray:
    from sklearn.model_selection import GroupKFold, StratifiedGroupKFold

    if classes is None or np.bincount(classes).max() < count:
        splits = GroupKFold(count, shuffle=True, random_state=seed).split(groups, None, groups)
    else:  # They are renumbered here, because before scikit-learn 1.8 its own shuffling undid the stratification.
        shuffled = np.argsort(np.random.RandomState(seed).permutation(groups.max() + 1))[groups]
        splits = StratifiedGroupKFold(count).split(groups, classes, shuffled)
    folds = np.empty(len(groups), int)
    for k, (_, test) in enumerate(splits):
        folds[test] = k
    return folds
