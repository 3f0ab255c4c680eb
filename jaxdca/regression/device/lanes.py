"""How many lambdas, folds or starts go into one batch, and a path as a chain of such batches."""

from dataclasses import dataclass, field

import jax
import numpy as np

from ...problem.penalties.penalty import Penalty
from ...solver.newton import predict, settings
from ...tracing.arrays import cast, ceil_div
from ...tracing.process import on_accelerator
from ...tracing.types import Floats
from ..effort import Effort
from ..programs.sharing import size_class
from ..route import RawPath, Tick
from ..table.inputs import Inputs
from . import measures
from .chain import Chain, Fields
from .folds import Fold
from .memory import Needs
from .table import DeviceTable

LANES_ON_AN_ACCELERATOR = 100  # It solves this many lambdas of a convex path at once.
STARTS_ON_AN_ACCELERATOR = 16  # Each start has a working set of its own, so a CPU takes one at a time.
_SMALLEST_HESSIAN = 64  # Each larger program has four times as many variables, so that few are compiled.


@dataclass
class Lanes:
    """What goes in and comes out is on the table's own rows and variables. In between it is padded."""

    inputs: Inputs
    table: DeviceTable
    penalty: Penalty
    effort: Effort = field(init=False)  # This is the work for one fold.

    def __post_init__(self) -> None:
        self.effort = Effort.of(self.inputs, self.inputs.data.X.size, self.inputs.data.response.b.size)
        self.needs = Needs.of(self.inputs)
        self.shared = self.table.shared(self.penalty)

    def width(self, n_folds: int, convex: bool = False) -> int:
        """Return the most lambdas in a batch. On a CPU a nonconvex path goes one by one, which takes the least work."""
        length = self.inputs.options.path_length
        if convex or self.penalty.convex:
            most = LANES_ON_AN_ACCELERATOR if on_accelerator() else predict.window_width(length)
        else:
            most = settings.WINDOW if on_accelerator() else 1
        n_batches = ceil_div(length, min(most, self.needs.most_lanes(n_folds)))
        return ceil_div(length, n_batches)

    def starts_at_once(self) -> int:
        return min(self.needs.most_folds(), STARTS_ON_AN_ACCELERATOR) if on_accelerator() else 1

    def _stack(self, folds: list[Fold]) -> Fold:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(self.table.padding.fold, folds))
        return jax.device_put(cast(stacked, self.inputs.data.dtype))

    def gradients(self, folds: list[Fold]) -> tuple[Floats, Floats]:
        """Return the loss and the gradient of the coefficients at each fold's start."""
        values, gradients = jax.device_get(measures.gradients(self.shared, self._stack(folds)))
        return values, gradients[:, : self.table.padding.n_variables].astype(float)

    def hessian(self, fold: Fold, variables: np.ndarray) -> Floats:
        """Return the Hessian at the fold's start, among some variables and after them the intercepts."""
        layout = self.shared.layout
        entries = np.append(variables, np.arange(layout.n_penalised, layout.size))
        size = _SMALLEST_HESSIAN
        while size < len(entries):
            size *= 4
        repeated = np.resize(entries, min(size, layout.size)).astype(np.int32)
        block = measures.hessian(self.shared, cast(self.table.padding.fold(fold), self.inputs.data.dtype), repeated)
        return np.asarray(block, float)[: len(entries), : len(entries)]

    def chain(self, folds: list[Fold], tick: Tick, penalty: Penalty | None = None) -> Chain:
        """A `penalty` stands in for that of the fit. Each fold has a ridge gain of its own."""
        shared = self.shared if penalty is None else self.table.shared(penalty.replace(ridge_gain=None))
        self.effort.add_round(1, 0, 0)
        return Chain(shared, self._stack(folds), tick)

    def solve(self, chain: Chain, lams: Floats) -> Fields:
        options = self.inputs.options
        found = chain.solve(lams, options.tol, options.max_iter, options.slope_share)
        work = self.inputs.data.X.size if chain.plan is None else chain.plan.slots**2
        self.effort.add_round(len(lams), found["n_iter"].max(), work)
        coef = found["coef"][..., : self.table.padding.n_variables]
        return found | {"coef": coef, "intercept": found["intercept"] + self.table.level}

    def follow(
        self, folds: list[Fold], raw: list[RawPath], tick: Tick, convex: bool = False, max_nonzero: int | None = None
    ) -> None:
        """Fill in each fold's path, until each has had a fit with more than `max_nonzero` variables."""
        asked = raw[0].descending
        at = max(asked[0], *(path.null.lam_max(self.inputs, path.columns) for path in raw))
        chain = self.chain(folds, tick, self.penalty.convex_part() if convex else None)
        lams, places = predict.waypoints(chain.shared.penalty.convex, at, asked)
        width = self.width(len(folds), convex)
        windows = [slice(first, first + width) for first in range(0, len(lams), width)]
        if not chain.shared.penalty.convex:
            windows = predict.nonconvex_windows(np.array(lams), width)
            width = min(size_class(max(window.stop - window.start for window in windows), 2), width)
        ended = np.zeros(len(folds), bool)
        for window in windows:
            some = lams[window]
            rows = np.array(places[window])
            kept = np.flatnonzero(rows >= 0)
            for name, values in self.solve(chain, np.pad(some, (0, width - len(some)), mode="edge")).items():
                for path, lanes in zip(raw, values, strict=True):
                    getattr(path, name)[rows[kept]] = lanes[kept]
            tick(len(kept) * len(folds))
            if max_nonzero is not None:
                ended |= [bool((np.count_nonzero(path.coef[rows[kept]], axis=1) > max_nonzero).any()) for path in raw]
                if ended.all():
                    return
