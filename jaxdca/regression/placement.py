"""Which route a fit takes, and on which device."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..arguments.notices import warn
from ..tracing.process import default_platform, double_precision, on_the_host
from ..tracing.types import ArrayInput
from .device import memory
from .device.route import DeviceRoute
from .host.route import HostRoute
from .multipliers.route import MultiplierRoute
from .route import Route
from .table.inputs import Inputs, read_inputs
from .table.matrix import on_host
from .table.options import Options

# The automatic route compares two estimates, neither of which has been measured on an accelerator.
HOST_RATE = 1e7  # The host fits a path on this many stored entries of X in a second, counting each output.
DEVICE_SECONDS = 1  # An accelerator takes this long for the kernels of a job, however small they are.
# Its programs take this long to compile. That counts even if they are stored, so that every run takes the same route.
COMPILE_SECONDS = 8


class Placement(NamedTuple):
    """Whether to leave an accelerator for the CPU, and the route."""

    on_cpu: bool
    kind: type[HostRoute] | type[DeviceRoute]

    @contextlib.contextmanager
    def set_up(self, inputs: Inputs) -> Iterator[None]:
        """Set JAX up in this thread."""
        follows_x = not self.on_cpu and inputs.data.device is not None
        device = jax.default_device(inputs.data.device) if follows_x else contextlib.nullcontext()
        with on_the_host() if self.on_cpu else double_precision(), device:
            yield


@contextlib.contextmanager
def open_route(X: ArrayInput, y: ArrayInput, options: Options, n_paths: float = 1) -> Iterator[Route]:
    """Check the arguments, and yield their route with JAX set up for it in this thread."""
    with on_the_host():
        inputs = read_inputs(X, y, options)
    with route_for(inputs, n_paths) as route:
        yield route


@contextlib.contextmanager
def route_for(inputs: Inputs, n_paths: float = 1) -> Iterator[Route]:
    placement = choose(inputs, n_paths)
    # JAX would compile anew for every selection of columns from an array of its own.
    if placement.on_cpu or placement.kind is not DeviceRoute:
        inputs = inputs.with_data(X=on_host(inputs.data.X))
    with placement.set_up(inputs):
        yield placement.kind(inputs)


def choose(inputs: Inputs, n_paths: float = 1) -> Placement:
    """Return the place for a job that is worth so many paths on the table."""
    platform = default_platform() if inputs.data.device is None else inputs.data.device.platform
    route = inputs.options.route
    if inputs.needs_multipliers:  # Its blocks are in float64.
        stays = {platform, default_platform()} == {"cpu"} or (route == "device" and platform != "tpu")
        return Placement(not stays, MultiplierRoute)
    penalty = inputs.options.penalty.as_given
    if route == "host" and not penalty.inherits_working_sets():
        raise ValueError(f"{type(penalty).__name__} cannot be cut down to a working set; use route='auto'")
    response = inputs.data.response
    unfit = platform == "tpu" and inputs.data.dtype == np.float64  # A TPU only emulates float64.
    small = n_paths * inputs.data.X.size * response.n_outputs / HOST_RATE < DEVICE_SECONDS + COMPILE_SECONDS
    # The host's Hessians across classes are those of the softmax.
    can_host = inputs.options.has_working_sets and not (response.n_outputs > 1 and response.loss._has_own_formula())
    host = route == "host" or (route == "auto" and can_host and (platform == "cpu" or unfit or small))
    if not (host or unfit or platform == "cpu"):
        host = not _fits(inputs)
    leaves = unfit or (host and {platform, default_platform()} != {"cpu"})
    return Placement(leaves, HostRoute if host and can_host else DeviceRoute)


def _fits(inputs: Inputs) -> bool:
    """Return whether the accelerator has room. If not, say so, or refuse if the user has asked for it."""
    needed = memory.Needs.of(inputs).least
    free = memory.free_bytes(inputs.data.device)
    if needed <= free:
        return True
    lack = f"this fit needs about {needed / 1e9:.3g} GB on the device, which has {free / 1e9:.3g} GB free"
    if inputs.options.route == "device":
        narrower = "pass X in float32, " if inputs.data.dtype == np.float64 else ""
        raise MemoryError(f"{lack}. Use route='auto' to fit it on the CPU, {narrower}or free some of that memory")
    warn(f"{lack}, so it runs on the CPU")
    return False
