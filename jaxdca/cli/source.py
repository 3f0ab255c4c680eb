"""The table and the model that the options of a fitting command name."""

import argparse
from pathlib import Path
from typing import Any

from ..arguments.labels import MISSING_MARKS
from ..regression.files import check_destination
from ..regression.table.preparation.settings import Preparation
from ..regression.table.response import takes_labels
from .dataset import Dataset, Roles, bundled
from .libsvm import looks_like_libsvm, read_libsvm
from .roles import read_table
from .text import reading


def check_destinations(source: Path | None, *destinations: Path | None) -> None:
    """Refuse, before any work is done, files that cannot be written or would replace the source or each other."""
    used = [source]
    for destination in filter(None, destinations):
        check_destination(destination, used)
        used.append(destination)


def read_source(args: argparse.Namespace) -> tuple[str, Dataset, dict[str, Any]]:
    """Return the name of the data, the data, and the keywords of `fit_path` that every fitting command has."""
    if not args.prepare and (args.missing or args.date_format):
        raise ValueError("--missing and --date-format need --prepare")
    source, data = _load(args)
    options = {name: getattr(args, name) for name in ("loss", "tweedie_power", "ties", "weight_type")}
    options |= {"fit_intercept": not args.no_intercept, **data.per_row}
    if args.prepare:
        options["prepare"] = Preparation(
            missing=_marks(args), date_format=args.date_format, categorical=data.categorical
        )
    return source, data, options


def _roles(args: argparse.Namespace) -> Roles | None:
    """Return the roles of the columns, or `None` unless the file is a table."""
    by_group = getattr(args, "penalty", "").startswith("group-")
    times = [name for name in (args.start, args.time, args.event) if name is not None]
    if args.loss != "cox" and (times or args.strata is not None):
        raise ValueError("--time, --event, --start and --strata need --loss cox")
    if args.loss == "cox" and (None in (args.time, args.event) or args.target is not None):
        raise ValueError("the cox loss needs a FILE with --time COLUMN and --event COLUMN, and no --target")
    given = {"sample_weight": args.weights, "offset": args.offset}
    per_row = {keyword: name for keyword, name in given.items() if name is not None}
    if times or args.target is not None:
        targets = times or _listed(args.target)
        strata = _listed(args.strata)
        needs_frame = bool(args.unpenalised) or by_group or args.command == "intervals"
        missing = frozenset(["", *_marks(args)]) if args.prepare else None
        return Roles(
            targets, not times, takes_labels(args.loss), args.drop, args.categorical, strata, per_row,
            getattr(args, "groups", None), args.unpenalised, needs_frame, missing,
        )  # fmt: skip
    if by_group:
        raise ValueError(f"--penalty {args.penalty} is for a table, which needs --target COLUMN")
    for option in "drop", "decimal", "categorical", "weights", "offset", "groups", "unpenalised":
        if getattr(args, option, None):
            raise ValueError(f"--{option} is for a table, which needs --target COLUMN")
    return None


def _marks(args: argparse.Namespace) -> list[str]:
    return [*MISSING_MARKS, *args.missing]


def _listed(value: str | list[str] | None) -> list[str]:
    return [] if value is None else [value] if isinstance(value, str) else value


def _load(args: argparse.Namespace) -> tuple[str, Dataset]:
    roles = _roles(args)
    if args.file is None:
        if roles is not None:
            raise ValueError(f"{'--time' if args.target is None else '--target'} needs a FILE")
        return bundled(args.loss)
    with reading(args.file, args.encoding) as (text, notes):
        if roles is not None:
            return args.file.name, read_table(text, roles, args.decimal, notes)
        if not looks_like_libsvm(text):
            raise ValueError("this is not LIBSVM. For a CSV or TSV table, name the column to predict with --target")
        return args.file.name, read_libsvm(text)
