"""How many lambdas, folds or starts go into one batch, and a path as a chain of such batches."""

from dataclasses import dataclass, field

import jax
import numpy as np

from ...arguments.checks import memory_limit
from ...problem.penalties.penalty import Penalty
from ...solver.newton.predict import waypoints, window_width
from ...tracing.arrays import cast
from ...tracing.types import Floats
from ..effort import Effort
from ..route import RawPath, Tick
from ..table.inputs import Inputs
from .chain import Chain
from .folds import Fold, Shared

LANES_ON_AN_ACCELERATOR = 100  # It solves this many lambdas of a convex path at once.
STARTS_ON_AN_ACCELERATOR = 16  # Each start has a working set of its own, so a CPU takes one at a time.


@dataclass
class Lanes:
    inputs: Inputs
    shared: Shared
    level: Floats  # This has been taken off y, and so off the intercepts
    effort: Effort = field(init=False)  # This is the work for one fold.

    def __post_init__(self) -> None:
        self.effort = Effort.of(self.inputs, self.inputs.data.X.size, self.inputs.data.response.b.size)

    @property
    def device(self) -> jax.Device:
        return next(iter(jax.tree.leaves(self.shared.A)[0].devices()))

    def room(self, n_folds: int) -> int:
        """Return how many lanes each of so many folds can have."""
        inputs = self.inputs
        stats = self.device.memory_stats() or {}
        free = stats.get("bytes_limit", memory_limit()) - stats.get("bytes_in_use", 0)
        per_lane = 32 * (inputs.data.response.loss.b.size + inputs.data.n_variables) * inputs.data.dtype.itemsize
        if n_folds * per_lane > free:
            raise MemoryError(
                f"{n_folds} paths at once need {n_folds * per_lane / 1e9:.1f} GB, over the device's limit of "
                f"{free / 1e9:.1f} GB; use fewer folds, or route='host'"
            )
        return max(int(free / 2 // (n_folds * per_lane)), 1)

    def width(self, n_folds: int, convex: bool = False) -> int:
        """Return the lambdas per batch. A nonconvex path goes one by one, since a jump may end in a poor basin."""
        length = self.inputs.options.path_length
        most = window_width(length) if self.device.platform == "cpu" else LANES_ON_AN_ACCELERATOR
        return min(self.room(n_folds), length, most if convex or self.inputs.options.penalty.convex else 1)

    def starts_at_once(self) -> int:
        return min(self.room(1), 1 if self.device.platform == "cpu" else STARTS_ON_AN_ACCELERATOR)

    def stack(self, folds: list[Fold]) -> Fold:
        return jax.device_put(cast(jax.tree.map(lambda *leaves: np.stack(leaves), *folds), self.inputs.data.dtype))

    def chain(self, folds: list[Fold], tick: Tick, penalty: Penalty | None = None) -> Chain:
        """A `penalty` stands in for that of the fit."""
        shared = self.shared
        if penalty is not None:  # Each fold has a ridge gain of its own.
            shared = shared.replace(
                penalty=jax.device_put(cast(penalty.replace(ridge_gain=None), self.inputs.data.dtype))
            )
        self.effort.add_round(1, 0, 0)
        return Chain(shared, self.stack(folds), tick)

    def solve(self, chain: Chain, lams: Floats) -> dict[str, np.ndarray]:
        found = chain.solve(
            lams, self.inputs.options.tol, self.inputs.options.max_iter, self.inputs.options.slope_share
        )
        work = self.inputs.data.X.size if chain.plan is None else chain.plan.slots**2
        self.effort.add_round(len(lams), found["n_iter"].max(), work)
        return found | {"intercept": found["intercept"] + self.level}

    def follow(
        self, folds: list[Fold], raw: list[RawPath], tick: Tick, convex: bool = False, max_nonzero: int | None = None
    ) -> None:
        """Fill in each fold's path, until each has had a fit with more than `max_nonzero` variables."""
        inputs = self.inputs
        asked = raw[0].descending
        width = self.width(len(folds), convex)
        at = max(asked[0], *(path.null.lam_max(inputs, path.columns) for path in raw))
        chain = self.chain(folds, tick, self.shared.penalty.convex_part() if convex else None)
        lams, places = waypoints(chain.shared.penalty.convex, at, asked)
        ended = np.zeros(len(folds), bool)
        for start in range(0, len(lams), width):
            some = lams[start : start + width]
            rows = np.array(places[start : start + width])
            kept = np.flatnonzero(rows >= 0)
            for name, values in self.solve(chain, np.pad(some, (0, width - len(some)), mode="edge")).items():
                for path, lanes in zip(raw, values, strict=True):
                    getattr(path, name)[rows[kept]] = lanes[kept]
            tick(len(kept) * len(folds))
            if max_nonzero is not None:
                ended |= [bool((np.count_nonzero(path.coef[rows[kept]], axis=1) > max_nonzero).any()) for path in raw]
                if ended.all():
                    return
