"""What is tried once the path has been followed."""

import numpy as np

from ...solver.loop.result import Status
from ..route import Fitter, RawPath
from .pool import Pool
from .thorough import Thorough


def improve(fitter: Fitter, raw: RawPath) -> None:
    """Replace fits of a path that has just been followed by lower ones."""
    if needs_lasso(fitter):
        from_lasso(fitter, raw)
    if fitter.inputs.search == "thorough" and _is_nonconvex(fitter):
        Thorough(fitter, raw).run()


def _is_nonconvex(fitter: Fitter) -> bool:
    return not fitter.penalty.convex and bool(fitter.inputs.penalty.l1_ratio > 0)


def needs_lasso(fitter: Fitter) -> bool:
    return fitter.penalty.starts_convex and _is_nonconvex(fitter)


def from_lasso(fitter: Fitter, raw: RawPath) -> None:
    """A path keeps the columns that entered first, right or wrong. The lasso's solution has no such memory."""
    lasso = fitter.follow(lams := raw.descending, convex=True)
    # The library's penalties are proportional, and for others this only suggests starts.
    pool = Pool(fitter, raw, proportional=True, everywhere=False)
    known = np.where(raw.status == Status.CONVERGED, raw.objective, np.inf)
    pool.take(np.arange(len(lams)), fitter.descend(lams, list(lasso.coef), list(lasso.intercept), known=known))
    pool.settle()
