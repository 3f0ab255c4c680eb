"""Which route a fit takes, and on which device."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..tracing.process import default_platform, double_precision
from ..tracing.types import Given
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
def open_route(X: Given, y: Given, options: Options) -> Iterator[Route]:
    """Check the arguments, and yield their route with JAX set up for it in this thread."""
    with double_precision():
        inputs = read_inputs(X, y, options)
    with route_for(inputs) as route:
        yield route


@contextlib.contextmanager
def route_for(inputs: Inputs) -> Iterator[Route]:
    with double_precision():
        on_cpu, kind = choose(inputs)
        device = _cpu() if on_cpu else inputs.device
        if on_cpu and inputs.device is not None and inputs.device.platform != "cpu":
            inputs = replace(inputs, X=on_host(inputs.X))
        with contextlib.nullcontext() if device is None else jax.default_device(device):
            yield kind(inputs)


def choose(inputs: Inputs) -> tuple[bool, type[HostRoute] | type[DeviceRoute]]:
    """Whether to leave the device that X is on, or would be put on, for the CPU; and the route."""
    platform = default_platform() if inputs.device is None else inputs.device.platform
    if inputs.route == "host" and not inputs.has_working_sets:
        raise ValueError(f"{type(inputs.penalty).__name__} cannot be cut down to a working set; use route='auto'")
    unfit = platform == "tpu" and inputs.dtype == np.float64  # a TPU only emulates float64
    small = getattr(inputs.X, "nnz", inputs.X.size) * inputs.response.n_outputs < LEAST_FOR_A_DEVICE
    suits_host = inputs.has_working_sets and (platform == "cpu" or unfit or small)
    host = inputs.route == "host" or (inputs.route == "auto" and suits_host)
    return (host and default_platform() != "cpu") or unfit, HostRoute if host else DeviceRoute


def _cpu() -> Any:
    """`None` if JAX was started without one, as under `JAX_PLATFORMS=cuda`. The default device then has to do."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
