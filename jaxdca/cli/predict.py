"""`jaxdca predict`."""

import argparse
import re
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from ..arguments.containers import pandas
from ..regression.files import check_destination
from ..regression.loading import load
from ..regression.results.path import Path, likeliest, mean_response
from ..regression.selection.result import CrossValidation
from ..regression.table.categories import Encoding
from ..regression.table.preparation.prepared import Prepared
from . import output
from .cells import Cells
from .libsvm import read_libsvm, starts_like_libsvm
from .messages import tell, telling_warnings
from .tables import read_cells
from .text import reading

Columns = list[tuple[str, np.ndarray]]


def predict(args: argparse.Namespace) -> int:
    """Predict from a saved model, and return the exit status."""
    if args.output:
        check_destination(args.output, [args.model, args.file])
    saved = load(args.model)
    if not isinstance(saved, Path | CrossValidation):
        raise ValueError(f"{args.model} holds the models of many targets; save the one you need with result[i].save")
    model = _chosen(saved, args.lam)
    with telling_warnings(), reading(args.file, args.encoding) as (text, notes):
        is_libsvm = starts_like_libsvm(text) and all(re.fullmatch(r"x\d+", name) for name in _features(model))
        X, offset, kept = _from_libsvm(text, model, args) if is_libsvm else _from_table(text, model, args, notes)
        header, columns = zip(*kept, *_predictions(model, X, offset), strict=True)
    cells = [c.tolist() if c.dtype.kind == "f" else list(map(output.as_cell, c.tolist())) for c in columns]
    words = (word for column in cells if isinstance(column[0], str) for word in column)
    output.write_table(args.output, list(header), zip(*cells, strict=True), words)
    tell(f"{X.shape[0]} predictions {_which(saved, model, args.lam)}")
    if not model.converged.all():
        tell("warning: the fit at this lambda did not converge")
    return 0 if model.converged.all() else 3


def _chosen(saved: Path | CrossValidation, lam: Any) -> Path:
    """Return a path of one fit."""
    if isinstance(saved, CrossValidation):
        return saved._model("best" if lam is None else lam)
    if isinstance(lam, str) or (lam is None and len(saved.lams) > 1):
        raise ValueError(
            f"the model is a path without held-out scores, so give --lam a number from {saved.lams.min():.4g} to "
            f"{saved.lams.max():.4g}; or save one with jaxdca cv"
        )
    return saved._usable(saved.lams[0] if lam is None else lam)


def _which(saved: Path | CrossValidation, model: Path, lam: Any) -> str:
    """Say which model has predicted, and how to get the other one that a cross-validation chooses."""
    where = f"lambda = {model.lams[0]:.4g}, with {model.n_nonzero[0]} non-zeros"
    if not isinstance(saved, CrossValidation) or isinstance(lam, float):
        return f"at {where}"
    if lam == "1se":
        return f"by the model at lam_1se: {where}. For the one at lam_best, give --lam best"
    return f"by the model at lam_best: {where}. For the one at lam_1se, which jaxdca cv prints, give --lam 1se"


def _features(model: Path) -> list[str]:
    """Return the columns that a file must have."""
    return list(model._column_names() if model._encoding is None else model._encoding.columns)


def _offset_column(model: Path, args: argparse.Namespace) -> str | None:
    name = None if args.no_offset else args.offset or model._offset_column
    if name is None and model._had_offset and not args.no_offset:
        raise ValueError("the model was fitted with an offset: name its column with --offset, or give --no-offset")
    return name


def _from_libsvm(text: str, model: Path, args: argparse.Namespace) -> tuple[Any, float, Columns]:
    """An index that the file lacks is 0, and one that the model lacks is ignored."""
    if model.feature_names is None:
        raise ValueError("the model's columns have no names, so it is unclear which index each has in a LIBSVM file")
    if args.keep or _offset_column(model, args):
        raise ValueError("a LIBSVM file has no named columns to keep, or to take an offset from")
    data = read_libsvm(text)
    place = {name: j for j, name in enumerate(data.names)}
    padded = scipy.sparse.hstack([data.X, scipy.sparse.csr_matrix((data.X.shape[0], 1))], "csc")
    return padded[:, [place.get(name, -1) for name in model.feature_names]], 0.0, []


def _from_table(text: str, model: Path, args: argparse.Namespace, notes: list[str]) -> tuple[Any, Any, Columns]:
    names = _features(model)
    offset = _offset_column(model, args)
    table = read_cells(
        text, min(names, key=lambda name: name.startswith("Unnamed: ")), False, notes, alone=len(names) == 1
    )
    table = table.with_every_name() if isinstance(model._encoding, Prepared) else table
    places = table.each_column(names)
    levels = {} if model._encoding is None else model._encoding.levels
    if len(set(places)) < len(places):
        raise ValueError(
            f"column {table.cells.names[max(places, key=places.count)]!r} would stand for two of the model's"
        )
    kept = [(table.cells.names[j], table.cells.text[:, j]) for j in table.columns(*args.keep)]
    if isinstance(model._encoding, Prepared):
        offsets = replace(table.cells.only([table.column(offset)]), hints=False) if offset else None
        X = _raw_frame(model._encoding, table.cells.only(places), args.decimal, table.delimiter)
        return X, offsets.numbers(args.decimal, table.delimiter)[:, 0] if offsets else 0.0, kept
    numeric = [place for j, place in enumerate(places) if j not in levels] + ([table.column(offset)] if offset else [])
    numbers = table.cells.only(numeric).numbers(args.decimal, table.delimiter) if numeric else np.zeros((0, 0))
    X = numbers[:, : len(names)]
    if model._encoding is not None:
        X = _frame(model._encoding, table.cells.only(places), dict(zip(numeric, numbers.T, strict=True)), places)
    return X, numbers[:, -1] if offset else 0.0, kept


def _raw_frame(prepared: Prepared, cells: Cells, decimal: str | None, delimiter: str) -> Any:
    """Return the columns of a prepared model. Only its numbers are read here, since a file has its own decimal mark."""
    columns = dict(enumerate(cells.text.T))
    numeric = [j for j, recipe in enumerate(prepared.kept) if recipe.holds == "numbers"]
    if numeric:
        numbers = cells.only(numeric).numbers_or_gaps(decimal, delimiter, {"", *prepared.marks})
        columns |= dict(zip(numeric, numbers.T, strict=True))
    return pandas().DataFrame(columns).set_axis(prepared.columns, axis=1)


def _frame(encoding: Encoding, cells: Cells, numbers: dict[int, np.ndarray], places: list[int]) -> Any:
    columns = {}
    for j, name in enumerate(encoding.columns):
        if j in encoding.levels:
            columns[name] = pandas().Series(cells.only([j]).known_levels(encoding.known(j)), dtype=object)
        else:
            columns[name] = numbers[places[j]]
    return pandas().DataFrame(columns)


def _predictions(model: Path, X: Any, offset: Any) -> Columns:
    if model.intercept.ndim > 1 and np.ndim(offset):
        offset = np.repeat(offset[:, None], model.intercept.shape[1], axis=1)
    u = model.decision_function(X, offset)
    means = mean_response(model._kind, u)[:, 0]
    if model.classes is None:
        return list(zip(model._per_class(["prediction"]), means.reshape(len(means), -1).T, strict=True))
    chances = means.T if means.ndim == 2 else [1 - means, means]
    labels = np.array(list(map(output.as_label, model.classes[likeliest(u)[:, 0]].tolist())))
    if not model._kind.gives_probabilities:
        return [("margin", means), ("prediction", labels)]
    names = [f"probability:{output.as_label(label)}" for label in model.classes.tolist()]
    return [*zip(names, chances, strict=True), ("prediction", labels)]
