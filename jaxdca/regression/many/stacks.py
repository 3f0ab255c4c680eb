"""Results of many targets in few arrays.

A *stack* is a `Path` or a `CrossValidation` whose arrays have a first axis of targets, as `vmap` would return it. Its
coefficients are a sparse matrix with a row for each target and lambda. Its other fields are the same for all targets.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from ..results.held import HeldFits
from ..results.path import Path
from ..results.penalty_names import label
from ..results.pending import PendingDegrees, PendingRates
from ..selection.result import CrossValidation

Result = TypeVar("Result", Path, CrossValidation)
Part = tuple[np.ndarray, Any]  # These are the places of some targets, and their stack.

_PER_TARGET = {
    Path: (
        "lams", "coef", "intercept", "objective", "residual", "n_iter", "status", "_mean_loss", "_mfdr", "_degrees",
        "relaxed",
    ),
    CrossValidation: ("path", "scores", "mean", "stderr", "index_best", "index_1se", "candidates"),
}  # fmt: skip


@dataclass(frozen=True)
class Deferred:
    """Stands in a stack for a pending statistic. Its `fits` hold neither the table nor coefficients."""

    fits: HeldFits


def stack_of(result: Result) -> Result:
    """Return a stack of this one result."""

    def lift(name: str, value: Any) -> Any:
        if isinstance(value, PendingRates | PendingDegrees):
            return Deferred(replace(value.fits.without_table(), coef=np.empty(0)))
        return scipy.sparse.csr_array(value) if name == "coef" else np.asarray(value)[None]

    return _mapped(lift, [result], {})


def joined(stacks: Sequence[Result]) -> Result:
    """Return one stack from several of the same form."""

    def join(name: str, *values: Any) -> Any:
        if isinstance(values[0], Deferred):
            return values[0]
        return scipy.sparse.vstack(values, format="csr") if name == "coef" else np.concatenate(values)

    return stacks[0] if len(stacks) == 1 else _mapped(join, stacks, {})


def some_of(stack: Result, rows: np.ndarray) -> Result:
    """Return the stack of some of its targets."""

    def choose(name: str, value: Any) -> Any:
        if name == "coef":
            length = value.shape[0] // len(path_in(stack).lams)
            return value[(rows[:, None] * length + np.arange(length)).ravel()]
        return value if isinstance(value, Deferred) else value[rows]

    return _mapped(choose, [stack], {})


def one_of(stack: Result, row: int) -> Result:
    """Return the ordinary result of one target, but for what is `Deferred`."""

    def drop_axis(name: str, value: Any) -> Any:
        if name == "coef":
            return value.toarray()
        return value if isinstance(value, Deferred) else value[0] if value.ndim > 1 else value.item()

    return _mapped(drop_axis, [some_of(stack, np.array([row]))], {})


def path_in(result: Path | CrossValidation) -> Path:
    return result if isinstance(result, Path) else result.path


def paths_in(result: Path | CrossValidation) -> list[Path]:
    """Return those of the result and of its candidates, each once."""
    paths = [path_in(each) for each in (result, *getattr(result, "candidates", ()))]
    return list({id(path): path for path in paths}.values())


def merged(parts: Iterable[Part]) -> Iterator[Part]:
    """Join the stacks that have the same form."""
    alike: dict[Hashable, list[Part]] = {}
    for part in parts:
        alike.setdefault(_form(part[1]), []).append(part)
    for group in alike.values():
        yield np.concatenate([places for places, _ in group]), joined([stack for _, stack in group])


def _form(stack: Any) -> Hashable:
    """Return what must agree for stacks of one table to be joined."""
    if stack is None:
        return None
    baseline = stack._baseline and id(stack._baseline)
    if isinstance(stack, CrossValidation):
        choice = label(stack.penalty), stack.l1_ratio, stack.blend, stack._place
        return _form(stack.path), stack.scores.shape[1], choice, baseline, *map(_form, stack.candidates)
    classes = None if stack.classes is None else (stack.classes.dtype, *stack.classes)
    statistics = type(stack._mfdr), type(stack._degrees), stack._mfdr_doubt
    return stack.lams.shape[1], classes, stack._sizes, statistics, baseline, _form(stack.relaxed)


def _mapped(function: Callable[..., Any], results: Sequence[Result], seen: dict[tuple[int, ...], Any]) -> Result:
    """Apply `function(name, *values)` to each array. A path that candidates share is `seen` once, and stays shared."""

    def new(name: str, values: list[Any]) -> Any:
        if isinstance(values[0], tuple):
            return tuple(_mapped(function, each, seen) for each in zip(*values, strict=True))
        if type(values[0]) in _PER_TARGET:
            return _mapped(function, values, seen)
        return None if values[0] is None else function(name, *values)

    key = tuple(map(id, results))
    if key not in seen:
        changes = {name: new(name, [getattr(each, name) for each in results]) for name in _PER_TARGET[type(results[0])]}
        seen[key] = replace(results[0], **changes)
    return seen[key]
