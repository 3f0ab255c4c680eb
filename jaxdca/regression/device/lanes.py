"""How many lambdas, folds or starts go into one batch, and a path as a chain of such batches."""

from dataclasses import dataclass

import jax
import numpy as np

from ...arguments.checks import memory_limit
from ...problem.penalties.penalty import Penalty
from ...tracing.arrays import cast
from ...tracing.types import Floats
from ..route import RawPath, Tick
from ..table.grid import waypoints
from ..table.inputs import Inputs
from .chain import Chain
from .folds import Fold, Shared

FINENESS = 2  # stops for each of the host's; with as few, correlated columns end in higher basins than there
STARTS_AT_ONCE = {"cpu": 1}  # each has its own working set, so on a CPU lanes only wait for each other
STARTS_ON_AN_ACCELERATOR = 16


@dataclass
class Lanes:
    inputs: Inputs
    shared: Shared
    level: Floats  # what has been taken off y, and so off the intercepts
    effort: float = 0.0  # as in `Fitter`, for one fold

    @property
    def device(self) -> jax.Device:
        return next(iter(jax.tree.leaves(self.shared.A)[0].devices()))

    def room(self, n_folds: int) -> int:
        """How many lanes each of so many folds can have."""
        inputs, stats = self.inputs, self.device.memory_stats() or {}
        free = stats.get("bytes_limit", memory_limit()) - stats.get("bytes_in_use", 0)
        per_lane = 32 * (inputs.data.response.loss.b.size + inputs.data.n_variables) * inputs.data.dtype.itemsize
        if n_folds * per_lane > free:
            raise MemoryError(
                f"{n_folds} paths at once need {n_folds * per_lane / 1e9:.1f} GB, over the device's limit of "
                f"{free / 1e9:.1f} GB; use fewer folds, or route='host'"
            )
        return max(int(free / 2 // (n_folds * per_lane)), 1)

    def width(self, n_folds: int, convex: bool = False) -> int:
        """Lambdas per batch. A nonconvex path is followed one by one, since a jump may end in a poor basin."""
        most = (10 if self.device.platform == "cpu" else 100) if convex or self.inputs.options.penalty.convex else 1
        return min(self.room(n_folds), most, self.inputs.options.path_length)

    def starts_at_once(self) -> int:
        return min(self.room(1), STARTS_AT_ONCE.get(self.device.platform, STARTS_ON_AN_ACCELERATOR))

    def stack(self, folds: list[Fold]) -> Fold:
        return jax.device_put(cast(jax.tree.map(lambda *leaves: np.stack(leaves), *folds), self.inputs.data.dtype))

    def chain(self, folds: list[Fold], tick: Tick, penalty: Penalty | None = None) -> Chain:
        """A `penalty` stands in for that of the fit."""
        shared = self.shared
        if penalty is not None:  # each fold has a ridge gain of its own
            shared = shared.replace(
                penalty=jax.device_put(cast(penalty.replace(ridge_gain=None), self.inputs.data.dtype))
            )
        self.effort += self.price(0, 1)
        return Chain(shared, self.stack(folds), tick)

    def price(self, iterations: float, lanes: int) -> float:
        """Of one batch, in the host's units."""
        return 500 + 2e-3 * self.inputs.data.X.size * (1 + lanes / 4) + 20 * iterations

    def solve(self, chain: Chain, lams: Floats) -> dict[str, np.ndarray]:
        found = chain.solve(
            lams, self.inputs.options.tol, self.inputs.options.max_iter, self.inputs.options.slope_share
        )
        self.effort += self.price(found["n_iter"].max(), len(lams))
        return found | {"intercept": found["intercept"] + self.level}

    def follow(
        self, folds: list[Fold], raw: list[RawPath], tick: Tick, convex: bool = False, max_nonzero: int | None = None
    ) -> None:
        """Fill in each fold's path, until each has had a fit with more than `max_nonzero` variables."""
        inputs, asked, width = self.inputs, raw[0].descending, self.width(len(folds), convex)
        at = max(asked[0], *(path.null.lam_max(inputs, path.columns) for path in raw))
        chain = self.chain(folds, tick, self.shared.penalty.convex_part() if convex else None)
        lams, places = waypoints(chain.shared.penalty.convex, at, asked, FINENESS)
        ended = np.zeros(len(folds), bool)
        for start in range(0, len(lams), width):
            some, rows = lams[start : start + width], np.array(places[start : start + width])
            kept = np.flatnonzero(rows >= 0)
            for name, values in self.solve(chain, np.pad(some, (0, width - len(some)), mode="edge")).items():
                for path, lanes in zip(raw, values, strict=True):
                    getattr(path, name)[rows[kept]] = lanes[kept]
            tick(len(kept) * len(folds))
            if max_nonzero is not None:
                ended |= [bool((np.count_nonzero(path.coef[rows[kept]], axis=1) > max_nonzero).any()) for path in raw]
                if ended.all():
                    return
