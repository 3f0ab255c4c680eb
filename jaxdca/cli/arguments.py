"""The command's options."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

from .. import __version__
from ..regression.table.names import LossName, PenaltyAlias, PenaltyName, SearchName, TiesName, WeightType

_EXAMPLES = """examples:
  jaxdca path --loss logistic --penalty l1-l2         on data that ships with scikit-learn
  jaxdca path train.svm.gz --loss logistic --output coefs.csv
  jaxdca cv houses.csv --target price --plot scores.png
  jaxdca cv trial.csv --loss cox --time days --event died --categorical centre
  jaxdca cv houses.csv --target price --prepare --penalty auto --save model
  jaxdca predict model new.csv --output predictions.csv
  jaxdca intervals trial.csv --target pressure --columns dose,sex --groups patient

exit status: 0 done, 1 bad input, 2 bad usage, 3 some lambdas did not converge, 130 interrupted"""


class _Columns(argparse.Namespace):
    """Keeps every value of a repeated flag that names a column. A column that was dropped would become a feature."""

    def __setattr__(self, name: str, value: Any) -> None:
        before = getattr(self, name, None)
        if before not in (None, value) and name in ("target", "strata"):
            value = [*([before] if isinstance(before, str) else before), value]
        elif before not in (None, value) and name in ("time", "event", "start", "weights", "offset", "groups"):
            raise argparse.ArgumentError(None, f"--{name} takes one column, but was given {before!r} and {value!r}")
        super().__setattr__(name, value)


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        return super().parse_known_args(args, _Columns() if namespace is None else namespace)


def parser() -> argparse.ArgumentParser:
    style = {"epilog": _EXAMPLES, "formatter_class": argparse.RawDescriptionHelpFormatter}
    top = _Parser("jaxdca", description="Sparse regression with certified paths.", **style)  # type: ignore[arg-type]
    top.add_argument("--version", action="version", version=f"jaxdca {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.", **style)  # type: ignore[arg-type]

    _add_options(command("path", "fit a regularisation path"), is_cv=False)
    _add_options(command("cv", "choose lambda by cross-validation"), is_cv=True)
    _add_prediction(command("predict", "predict for new rows with a saved model"))
    _add_intervals(command("intervals", "estimate effects, with intervals and p-values"))
    return top


def _lam(text: str) -> str | float:
    try:
        return text if text in ("best", "1se") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not best, 1se or a number") from None


def _add_prediction(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help="from --save, or from save() in Python")
    add("file", type=Path, metavar="FILE", help="with the model's columns, in any order; others are ignored")
    add("--lam", type=_lam, help="best (default), 1se or a number; a model from jaxdca path needs a number")
    offsets = command.add_mutually_exclusive_group().add_argument
    offsets("--offset", metavar="COLUMN", help="default: the one that the command fitted with")
    offsets("--no-offset", action="store_true", help="leave the offset out, as for rates")
    _add_text_options(add)
    add(
        "--keep", metavar="COLUMN", action="append", default=[], help="a column to copy, such as an id; may be repeated"
    )
    add("--output", type=Path, metavar="CSV", help="the prediction is its last column (default: the standard output)")


def _add_text_options(add: Callable[..., object]) -> None:
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, where the cells do not show it")
    add("--encoding", help="such as cp1250, where FILE is not Unicode")


def _add_input(command: argparse.ArgumentParser) -> None:
    several = "Where several columns are allowed, repeat the flag or list them as a,b."
    add = command.add_argument_group("input", several).add_argument
    formats = "LIBSVM, CSV, TSV or Parquet; plain, gzip, bzip2 or xz (default: bundled data)"
    add("file", nargs="?", type=Path, metavar="FILE", help=formats)
    add("--target", metavar="COLUMN", help="the column to predict, or several; it marks FILE as a table")
    add("--time", metavar="COLUMN", help="for cox, in place of --target: when a row ends")
    add("--event", metavar="COLUMN", help="for cox: 1, true or yes for an event; or COLUMN=VALUE, as in status=2")
    add("--start", metavar="COLUMN", help="for cox: when it enters, if that is late")
    add("--strata", metavar="COLUMN", help="for cox: labels that each get their own baseline hazard; may be several")
    add("--weights", metavar="COLUMN", help="the weight of each row; for binomial, its trials")
    add("--weight-type", choices=get_args(WeightType), help="what the weights mean (default: guessed from them)")
    add("--offset", metavar="COLUMN", help="added to the predictor, as the log of an exposure is")
    levels = "a column whose values are levels, which each get an indicator; may be repeated"
    add("--categorical", metavar="COLUMN", action="append", default=[], help=levels)
    add("--drop", metavar="COLUMN", action="append", default=[], help="a column to leave out; may be repeated")
    _add_text_options(add)
    add("--prepare", action="store_true", help="take the table as it comes: find levels and dates, impute, and pool")
    add(
        "--missing",
        metavar="MARK",
        action="append",
        default=[],
        help="with --prepare: a further mark of missing values",
    )
    add("--date-format", metavar="FORMAT", help="with --prepare: such as %%d/%%m/%%Y, where the dates do not show it")


def _add_model(add: Callable[..., object]) -> None:
    """Add the options that a path and the intervals share."""
    add("--loss", choices=get_args(LossName), default="squared", help="default: squared")
    add("--tweedie-power", type=float, default=1.5, metavar="P", help="between 1 and 2 (default: 1.5)")
    add("--ties", choices=get_args(TiesName), default="efron", help="of cox (default: efron)")
    free = "a column that is always in the model; may be repeated"
    add("--unpenalised", "--unpenalized", metavar="COLUMN", action="append", default=[], help=free)
    add("--no-intercept", action="store_true", help="fit no intercept")


def _add_intervals(command: argparse.ArgumentParser) -> None:
    _add_input(command)
    add = command.add_argument_group("model").add_argument
    add("--columns", metavar="COLUMN", action="append", default=[], help="those to report, in order (default: all)")
    add("--level", type=float, default=0.95, metavar="P", help="of the intervals (default: 0.95)")
    add("--groups", metavar="COLUMN", help="rows with the same label in it may be dependent")
    level = "the level to compare the others with (default: the commonest); may be repeated"
    add("--reference", metavar="COLUMN=LEVEL", action="append", default=[], help=level)
    _add_model(add)
    add = command.add_argument_group("output").add_argument
    add("--output", type=Path, metavar="CSV", help="a row per column: its estimate, interval and p-values")
    add("--plot", type=Path, metavar="IMAGE", help="draw a forest plot: .png, .svg or .pdf")


def _add_options(command: argparse.ArgumentParser, is_cv: bool) -> None:
    _add_input(command)
    add = command.add_argument_group("model").add_argument
    _add_model(add)
    add("--huber-delta", type=float, default=1.345, metavar="D", help="in the target's units (default: 1.345)")
    add("--dispersion", type=float, metavar="D", help="of negative-binomial: the variance is mean + D mean^2")
    add("--quantile", type=float, default=0.5, metavar="Q", help="of the quantile loss (default: 0.5)")
    add("--grouped", action="store_true", help="select a column for all outputs or classes, or for none")
    penalties = [*get_args(PenaltyName), *get_args(PenaltyAlias), *(["auto"] if is_cv else [])]
    add("--penalty", choices=penalties, default="mcp", help="default: mcp; a group is the levels of one column")
    add("--gamma", type=float, help="of mcp (default: 3) or scad (default: 3.7)")
    add("--l1-ratio", type=float, default=1.0, metavar="R", help="the penalty's share of lambda; the rest is ridge")
    add("--n-lams", type=int, default=100, metavar="N", help="the number of lambdas (default: 100)")
    add("--lam-ratio", type=float, metavar="R", help="the smallest lambda over the largest (default: 0.01)")
    add("--search", choices=get_args(SearchName), default="path", help="thorough tries more starts (default: path)")
    add("--no-standardize", action="store_true", help="penalise the coefficients in the file's own units")
    add("--tol", type=float, help="the residual to reach (default: 1e-6)")
    add("--max-iter", type=int, default=10_000, metavar="N", help="per lambda (default: 10000)")
    add("--max-nonzero", type=int, metavar="N", help="end the path before it has more non-zeros")
    if is_cv:
        add("--relax", action="store_true", help="also choose a blend with unpenalised refits")
        add("--folds", type=int, default=5, metavar="K", help="default: 5; rows with one qid stay together")
        add("--groups", metavar="COLUMN", help="rows with the same label in it stay in one fold")
        add("--seed", type=int, default=0, metavar="N", help="chooses the folds (default: 0)")
        add("--scoring", metavar="NAME", help="deviance (default), mse, mae, misclassification, auc, concordance, ...")

    add = command.add_argument_group("output").add_argument
    scores = "; then its mean score and standard error" if is_cv else ""
    add("--output", type=Path, metavar="CSV", help=f"a row per lambda: lambda, intercept, the features{scores}")
    add("--plot", type=Path, metavar="IMAGE", help=f"draw the {'scores' if is_cv else 'path'}: .png, .svg or .pdf")
    add("--save", type=Path, metavar="MODEL", help="for jaxdca predict, or jaxdca.load in Python")

    # Any unique beginning of an option will do. These stay valid, though other options begin alike.
    add("--e", dest="encoding", help=argparse.SUPPRESS)
    add("--g", dest="gamma", type=float, help=argparse.SUPPRESS)
    add("--h", action="help", help=argparse.SUPPRESS)
    add(*("--weights"[:end] for end in range(3, 9)), dest="weights", help=argparse.SUPPRESS)
    add("--m", "--ma", "--max", "--max-", dest="max_iter", type=int, help=argparse.SUPPRESS)
    add("--o", dest="output", type=Path, help=argparse.SUPPRESS)
    if not is_cv:
        add("--s", dest="search", choices=get_args(SearchName), help=argparse.SUPPRESS)
    else:  # These abbreviations worked before --seed and --groups made them ambiguous.
        add("--se", dest="search", choices=get_args(SearchName), help=argparse.SUPPRESS)
        add(*("--grouped"[:end] for end in range(4, 8)), dest="grouped", action="store_true", help=argparse.SUPPRESS)
