"""What the library must know of the process: its device, and its precision."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
R = TypeVar("R")


def default_platform() -> str:
    """Return where JAX would put a new array, `jax.default_device` included."""
    chosen = jax.config.jax_default_device
    return jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)


def default_device() -> jax.Device:
    """Return the device on which JAX would put a new array. Outside a trace only."""
    return next(iter(jax.device_put(False).devices()))


def on_accelerator() -> bool:
    """Return whether JAX would put a new array elsewhere than on a CPU."""
    return default_platform() != "cpu"


def cpu_device() -> Any:
    """Return the CPU to use in place of the default device.

    It is `None` if JAX was started without one, as under `JAX_PLATFORMS=cuda`. The default device then has to do.
    """
    chosen = jax.config.jax_default_device
    if chosen is not None and default_platform() == "cpu":
        return None if isinstance(chosen, str) else chosen
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Compute in float64 on the CPU. A GPU reserves most of its memory as soon as anything is put on it."""
    elsewhere = on_accelerator() and cpu_device()
    with double_precision(), jax.default_device(elsewhere) if elsewhere else contextlib.nullcontext():
        yield


def double_precision() -> contextlib.AbstractContextManager[Any]:
    """Allow float64 in this thread, inside a `with` block."""
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(True)
    from jax import experimental  # JAX 0.7

    return experimental.enable_x64()  # type: ignore[attr-defined]


def at_full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Give the products that `function` traces the highest precision, unless they ask for another."""

    @functools.wraps(function)
    def precise(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise
