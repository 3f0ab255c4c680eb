"""Which route a fit takes, and on which device."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from ..tracing.process import default_platform, double_precision, on_the_host
from ..tracing.types import ArrayInput
from .device.route import DeviceRoute
from .host.route import HostRoute
from .route import Route
from .table.inputs import Inputs, read_inputs
from .table.matrix import on_host
from .table.options import Options

# Stored entries of X, times the outputs. An estimate: an accelerator needs about a second for the hundred thousand
# kernels of a path however small they are, and in that time the host fits a path on so many entries.
LEAST_FOR_A_DEVICE = 10**7


@contextlib.contextmanager
def open_route(X: ArrayInput, y: ArrayInput, options: Options) -> Iterator[Route]:
    """Check the arguments, and yield their route with JAX set up for it in this thread."""
    with on_the_host():
        inputs = read_inputs(X, y, options)
    with route_for(inputs) as route:
        yield route


@contextlib.contextmanager
def route_for(inputs: Inputs) -> Iterator[Route]:
    on_cpu, kind = choose(inputs)
    if on_cpu or kind is HostRoute:  # JAX would compile anew for every selection of columns from an array of its own
        inputs = inputs.with_data(X=on_host(inputs.data.X))
    with placed(inputs):
        yield kind(inputs)


@contextlib.contextmanager
def placed(inputs: Inputs) -> Iterator[None]:
    """Set JAX up in this thread for the route of the inputs."""
    on_cpu = choose(inputs)[0]
    device = (
        contextlib.nullcontext() if on_cpu or inputs.data.device is None else jax.default_device(inputs.data.device)
    )
    with on_the_host() if on_cpu else double_precision(), device:
        yield


def choose(inputs: Inputs) -> tuple[bool, type[HostRoute] | type[DeviceRoute]]:
    """Return whether to leave an accelerator for the CPU, and the route."""
    platform = default_platform() if inputs.data.device is None else inputs.data.device.platform
    penalty = getattr(inputs.options.penalty, "inner", inputs.options.penalty)
    # A subclass that has only lost its parent's shortcuts still runs on the CPU, in the device route's programs.
    inherits_sets = any(vars(kind).get("working_sets") for kind in type(penalty).__mro__)
    if inputs.options.route == "host" and not inherits_sets:
        raise ValueError(f"{type(penalty).__name__} cannot be cut down to a working set; use route='auto'")
    unfit = platform == "tpu" and inputs.data.dtype == np.float64  # A TPU only emulates float64.
    small = getattr(inputs.data.X, "nnz", inputs.data.X.size) * inputs.data.response.n_outputs < LEAST_FOR_A_DEVICE
    # The host's Hessians across classes are those of the softmax.
    can_host = inputs.options.has_working_sets and not (
        inputs.data.response.n_outputs > 1 and inputs.data.response.loss._has_own_formula()
    )
    suits_host = can_host and (platform == "cpu" or unfit or small)
    host = inputs.options.route == "host" or (inputs.options.route == "auto" and suits_host)
    leaves = unfit or (host and {platform, default_platform()} != {"cpu"})
    return leaves, HostRoute if host and can_host else DeviceRoute
