"""What is tried once the path has been followed."""

from dataclasses import replace

import numpy as np

from ...tracing.types import Floats
from ..route import Fitter, RawPath
from .pool import Pool
from .refits import refit
from .thorough import Thorough


def finish(fitter: Fitter, raw: RawPath, weights: Floats) -> RawPath:
    """Return a path that has just been followed up to its end, with any lower fits that are found, and its refits."""
    inputs = fitter.inputs
    raw = raw.up_to(inputs.options.max_nonzero)
    if not len(raw.lams):
        return raw
    if needs_lasso(fitter):
        from_lasso(fitter, raw)
    if inputs.options.search == "thorough" and _is_nonconvex(fitter):
        Thorough(fitter, raw).run()
    raw = raw.up_to(inputs.options.max_nonzero)
    return replace(raw, refits=refit(fitter, raw, weights)) if inputs.options.relax else raw


def _is_nonconvex(fitter: Fitter) -> bool:
    return not fitter.penalty.convex and bool(fitter.inputs.options.penalty.l1_ratio > 0)


def needs_lasso(fitter: Fitter) -> bool:
    return fitter.penalty.starts_convex and _is_nonconvex(fitter)


def from_lasso(fitter: Fitter, raw: RawPath) -> None:
    """A path keeps the columns that entered first, right or wrong. The lasso's solution has no such memory."""
    lams = raw.descending
    lasso = fitter.follow(lams, convex=True)
    # The library's penalties are proportional, and for others this only suggests starts.
    pool = Pool(fitter, raw, proportional=True, everywhere=False)
    pool.take(np.arange(len(lams)), fitter.descend(lams, list(lasso.coef), list(lasso.intercept), known=raw))
    pool.settle()
