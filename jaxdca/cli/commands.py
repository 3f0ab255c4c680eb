"""`jaxdca path` and `jaxdca cv`."""

import argparse
import time
from typing import Any

import numpy as np

from ..regression.fit import fit_path
from ..regression.results.coefficients import Coefficients, ratios
from ..regression.results.mfdr import LOW_RATE, last_within
from ..regression.results.path import Path
from ..regression.selection.result import CrossValidation
from ..regression.selection.validation import cross_validate
from ..regression.table.terms import ALIASES, PENALTIES
from . import output
from .dataset import Dataset
from .messages import exit_status, telling_warnings
from .source import check_destinations, read_source


def run(args: argparse.Namespace) -> int:
    """Run the command, and return the exit status."""
    check_destinations(args.file, args.output, args.plot, args.save)
    figure = args.plot and output.new_figure(args.plot)
    options = _fit_options(args)
    source, data, shared = read_source(args)
    with telling_warnings() as caught:
        _fit_and_report(args, options | shared, source, data, figure)
    return exit_status(caught)


def _fit_and_report(args: argparse.Namespace, options: dict[str, Any], source: str, data: Dataset, figure: Any) -> None:
    began = time.perf_counter()
    cv = None
    if args.command == "cv":
        folds = {"cv": args.folds, "groups": data.groups, "seed": args.seed}
        cv = cross_validate(data.X, data.y, scoring=args.scoring, **folds, **options)
    path = cv.path if cv else fit_path(data.X, data.y, **options)
    names = data.names if path.feature_names is None else path.feature_names
    (cv or path)._amend(feature_names=names, _offset_column=args.offset)
    seconds = time.perf_counter() - began

    if args.output:
        header, rows = (path._at(path.lams, cv.blend) if cv and cv.blend else path).table()
        if cv:
            header = [*header, "cv_mean", "cv_stderr"]
            rows = np.column_stack([rows, cv.mean, cv.stderr])
        output.write_table(args.output, header, ((row + 0.0).tolist() for row in rows))
    if args.save:
        (cv or path).save(args.save)
    if figure:
        if cv:
            cv.plot(figure.add_subplot())
        else:  # The columns of a raw table are in all kinds of units.
            path.plot(figure.add_subplot(), standardize=args.prepare)
        output.write_figure(args.plot, figure)

    print(f"{source}: {data.X.shape[0]} rows, {path.coef.shape[1]} features; {args.loss} loss, {args.penalty} penalty")
    prepared = None if path._encoding is None else path._encoding.summary()
    if prepared:
        print(prepared)
    if path.intercept.ndim == 1 and path.classes is not None:
        print(f"positive class: {path.classes[1]}")
    print(f"\n{(cv or path)._summary(12, with_rates=False)}\n")  # Scripts may rely on these columns.
    print(_chosen(cv) + "\n" if cv else _trusted(path), end="")
    if cv and args.save:
        print(
            f"jaxdca predict will use the model at lam_best = {cv.lam_best:.4g}, with "
            f"{cv._model('best').n_nonzero[0]} non-zeros; for the one at lam_1se above, give it --lam 1se\n"
        )
    certified = f"{path.converged.sum()} of {len(path.lams)} lambdas certified"
    print(f"{certified} in {seconds:.2f} s, compilation included", flush=True)


def _fit_options(args: argparse.Namespace) -> dict[str, Any]:
    if args.gamma is not None and args.penalty.removeprefix("group-") not in ("mcp", "scad"):
        raise ValueError(f"--gamma belongs to mcp and scad, not to {args.penalty}")
    if args.dispersion is not None and args.loss != "negative-binomial":
        raise ValueError(f"--dispersion belongs to negative-binomial, not to {args.loss}")
    if args.dispersion is None and args.loss == "negative-binomial":
        raise ValueError("the negative-binomial loss needs --dispersion D: the variance is mean + D mean^2")
    if args.penalty == "ridge" and args.l1_ratio != 1:
        raise ValueError("--l1-ratio is 0 for ridge; for an elastic net, give --penalty l1")
    shape: dict[str, Any] = {} if args.gamma is None else {"gamma": args.gamma}
    return {
        "penalty": (ALIASES | PENALTIES)[args.penalty](**shape) if shape else args.penalty,
        "relax": getattr(args, "relax", False),
        "search": args.search,
        "standardize": not args.no_standardize,
        **{name: getattr(args, name) for name in ("l1_ratio", "n_lams", "lam_ratio", "tol", "max_iter", "max_nonzero")},
        **{name: getattr(args, name) for name in ("dispersion", "huber_delta", "quantile", "grouped")},
    }


def _chosen(cv: CrossValidation) -> str:
    """Return the model at `lam_1se`, as far as it fits on a screen."""
    model = cv._model("1se")
    table = Coefficients.of(model._column_names(), model.coef[0], model.intercept[0])
    terms, values, _ = table.listed(model._output_labels, intercept=bool(model.intercept.any()))
    lines = [f"  {value:12.5g}  {name}" for name, value in zip(terms[:20], values, strict=False)]
    if model._kind.has_ratios and lines:
        width = max(map(len, lines))
        lines = [f"{line:<{width}}  ratio {ratio:.4g}" for line, ratio in zip(lines, ratios(values), strict=False)]
    more = [f"  and {len(terms) - 20} more; see --output"] if len(terms) > 20 else []
    rates = cv.path._sound_rates()
    rate = np.nan if rates is None else rates[cv.index_1se]
    trust = [] if np.isnan(rate) else [f"their marginal false discovery rate (mfdr) is {rate:.3f}"]
    return "\n".join([f"coefficients at lam_1se = {cv.lam_1se:.4g}:", *lines, *more, *trust, ""])


def _trusted(path: Path) -> str:
    """Return how far down the path the marginal false discovery rate stays low, if it is defined."""
    rates = path._sound_rates()
    last = None if rates is None else last_within(rates, path.lams)
    if last is None:
        return ""
    where = f"down to lambda = {path.lams[last]:.4g}, with {path.n_nonzero[last]} non-zeros"
    return f"the marginal false discovery rate (mfdr) stays within {LOW_RATE} {where}\n"
