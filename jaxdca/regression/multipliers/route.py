"""The route itself. Like the host's, it fits one path in each thread."""

from ...tracing.types import Floats
from ..host.route import HostRoute, design_of
from ..route import Tick
from .fitter import MultiplierFitter


class MultiplierRoute(HostRoute):
    def _fitter(self, weights: Floats, tick: Tick) -> MultiplierFitter:
        options = self.inputs.options
        if options.search == "thorough" and not options.penalty.convex:
            raise ValueError(
                "search='thorough' needs a smooth loss and a penalty whose prox is exact within the bounds"
            )
        return MultiplierFitter(self, design_of(self.X, weights, self.inputs), weights, tick)
