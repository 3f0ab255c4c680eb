"""All that a compiled program depends on, as one digest."""

import functools
import hashlib
import os
import platform
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

# Those of JAX's settings that change what is traced or how it is compiled.
_SETTINGS = (
    "jax_enable_x64", "jax_default_matmul_precision", "jax_disable_most_optimizations", "jax_optimization_level",
    "jax_exec_time_optimization_effort", "jax_memory_fitting_level", "jax_use_shardy_partitioner",
)  # fmt: skip
_PROCESSOR = "vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU implementer", "CPU part"


@functools.cache
def _code() -> str | None:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest() if files else None


@functools.cache
def _processor() -> str | None:
    """Name the processor with its instruction sets, since a program that uses others would crash."""
    if sys.platform == "darwin":
        command = ["/usr/sbin/sysctl", "machdep.cpu.brand_string", "hw.optional"]
        return subprocess.run(command, capture_output=True, text=True).stdout or None
    lines = {
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.split(":")[0].strip() in _PROCESSOR
    }
    return "\n".join(sorted(lines)) if any(line.startswith(("flags", "Features")) for line in lines) else None


def _is_ours(structure: Any) -> bool:
    """Return whether no part of a pytree is of a class whose code the key would miss."""
    kind, _ = structure.node_data() or (tuple, None)
    known = kind in (tuple, list, dict, type(None)) or kind.__module__.partition(".")[0] == "jaxdca"
    return known and all(map(_is_ours, structure.children()))


def _spelled(structure: Any) -> str:
    kind, static = structure.node_data() or (object, None)
    return f"{kind.__qualname__}{static!r}({','.join(map(_spelled, structure.children()))})"


def key_of(structure: Any, device: Any, *details: object) -> str | None:
    """Return the key for arguments of this `structure`, or `None` if something that matters is unknown."""
    try:
        if device.platform not in ("cpu", "gpu") or not _is_ours(structure) or None in (_code(), _processor()):
            return None
    except OSError:
        return None
    spelled = _spelled(structure)
    if " at 0x" in spelled:  # A user's function shows only its address, where another process may have another.
        return None
    card = device.id, device.device_kind, getattr(device, "compute_capability", None)
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, device.client.platform_version
    settings = [jax.config.values.get(name) for name in _SETTINGS], os.environ.get("XLA_FLAGS", "")
    everything = _code(), versions, settings, platform.machine(), _processor(), card, spelled, details
    return hashlib.sha256(repr(everything).encode()).hexdigest()
