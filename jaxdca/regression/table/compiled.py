"""Which paths can run as one compiled program each, and the precision and the matrix that they run on."""

import numpy as np
import scipy.sparse

from ...problem.penalties.penalty import LEAST_L1_RATIO
from ...tracing.types import Floats, HostMatrix
from .grid import free_variables
from .inputs import Inputs
from .matrix import on_host

AIM = 0.9  # Searches aim for this share of the tolerance. The rest is left for the rounding of the products.
# From this many lambdas of all targets and folds, the longer compilation is repaid within a few calls.
LEAST_FITS = 5000
_SINGLE_FROM = 1e-4  # From this given `tol` on, float32 serves. The certificate allows for its rounding.


def needs_one_pass(inputs: Inputs) -> bool:
    """Return whether one pass down the lambdas from 0, on working sets, is all that a path takes."""
    penalty = inputs.options.penalty
    if not (penalty.weighted_l1 and inputs.options.has_working_sets) or inputs.options.relax:
        return False
    if inputs.needs_multipliers or penalty.l1_ratio < LEAST_L1_RATIO:
        return False
    if not penalty.convex and (penalty.starts_convex or inputs.options.search == "thorough"):
        return False
    return inputs.options.box is None or (inputs.options.allows_zero and not free_variables(inputs).any())


def working_dtype(inputs: Inputs, sizes: Floats) -> np.dtype:
    """Return float32 if a loose `tol` was given, and columns of these `sizes` are well within its range."""
    is_loose = inputs.options.tol >= _SINGLE_FROM and inputs.options.tol_was_given
    return np.dtype(np.float32) if is_loose and np.all(abs(np.log10(sizes[sizes > 0])) < 8) else inputs.data.dtype


def centred(inputs: Inputs) -> tuple[HostMatrix, Floats]:
    """Return X in float64 for all weightings to share, and what has been taken off its columns."""
    X = on_host(inputs.data.X)
    if scipy.sparse.issparse(X) or not inputs.data.centres:
        return X.astype(float, copy=False), np.zeros(X.shape[1])
    shift = inputs.data.shares @ X
    return X - shift, shift
